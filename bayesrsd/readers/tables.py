"""One way in for every table: files of any format, URLs, and tables in memory."""

import glob
import gzip
import io
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, represent_mixins_as_columns

from bayesrsd._types import PathArg
from bayesrsd.errors import InputError, suggest
from bayesrsd.readers.columns import numeric_column
from bayesrsd.readers.decoding import decode, read_bytes, read_text
from bayesrsd.readers.download import absolute, file_name, is_url, locate
from bayesrsd.readers.text import parse_table

__all__ = ["numeric_column", "read_table"]

_CHUNK = 500_000
FITS_MAGIC = b"SIMPLE  ="
_HDF5_MAGIC = b"\x89HDF\r\n\x1a\n"
_BYTE_BY_BYTE = re.compile(r"^Byte-by-byte Description of file:(.*)$", re.IGNORECASE | re.MULTILINE)


def read_table(
    source: Any,
    *,
    expect: Sequence[str] = (),
    names: Sequence[str] | None = None,
    sha256: str | None = None,
    hdu: int | str | None = None,
    readme: PathArg | None = None,
    readme_sha256: str | None = None,
) -> Table:
    """Read a table, knowing its format by its content.

    Parameters
    ----------
    source
        A path, a URL, an astropy Table, a DataFrame, a structured array or a dict of arrays.
    expect
        Column names that help to find the header of a text table. They need not be there.
    names
        A name for every column, in place of the file's. Without these or a header, the columns
        are ``col1``, ``col2``, ….
    sha256
        The checksum of the file as it is stored. A URL needs one.
    hdu
        Which table, where a file has several: a FITS extension's number or name, an HDF5 path,
        or a VOTable's number (from 0) or name.
    readme, readme_sha256
        The ReadMe of a VizieR fixed-width table, and its checksum. By default, a ``ReadMe``
        beside the table is used if it describes that table.

    Returns
    -------
    astropy.table.Table
        Its ``meta`` is the file's, with ``file_name`` added, and ``reader_warnings`` if there
        are any.
    """
    if not isinstance(source, str | os.PathLike):
        return _rename(_unfold(_from_memory(source)), names, "The table")
    name = file_name(source)
    path = locate(source, sha256)
    data = read_bytes(path)
    if data.startswith(FITS_MAGIC):
        table = read_fits(data, name, hdu)
    elif data.startswith(_HDF5_MAGIC):
        table = _read_hdf5(data, name, hdu)
    else:
        text = decode(data, name)
        del data
        if readme is not None:
            description = read_text(locate(readme, readme_sha256))
            table = _read_vizier(text, name, description)
        elif not is_url(source) and (beside := _readme_beside(path)):
            table = _read_vizier(text, name, beside)
        else:
            table = _read_marked_text(text, name, hdu)
        if table is None:
            table = parse_table(text, name, expect=expect, names=names)
    table.meta["file_name"] = name
    return _rename(_unfold(table), names, name)


def expand(source: Any) -> list[Any]:
    """The files that a list or a pattern such as ``*.fits`` stands for, or else the one source."""
    if isinstance(source, list | tuple) and all(isinstance(x, str | os.PathLike) for x in source):
        if not source:
            raise InputError("The list of files is empty. Name at least one.")
        files = [file for each in source for file in expand(each)]
        if len({absolute(file) for file in files}) < len(files):
            raise InputError(f"A file is named twice in {list(source)}. Name each once.")
        return files
    if not isinstance(source, str | os.PathLike) or is_url(source) or Path(source).exists():
        return [source]
    return sorted(glob.glob(str(Path(source).expanduser()))) or [source]  # noqa: PTH207


def read_chunks(source: Any, **options: Any) -> Iterator[Table]:
    """`read_table`, some rows at a time. A FITS file is never held whole, whatever its size."""
    plain = not isinstance(source, str | os.PathLike)
    path = None if plain else locate(source, options.get("sha256"))
    if path and (chunks := _fits_chunks(path, file_name(source), options.get("hdu"))):
        tables = (_rename(table, options.get("names"), path.name) for table in chunks)
    else:
        whole = read_table(source, **options)
        tables = (whole[start : start + _CHUNK] for start in range(0, len(whole), _CHUNK))
    before = 0
    for table in tables:
        table.meta |= {"rows_before": before} | ({} if plain else {"file_name": file_name(source)})
        before += len(table)
        yield table


def _fits_chunks(path: Path, name: str, hdu: int | str | None) -> Iterator[Table] | None:
    """The rows of a binary table, each chunk as a FITS file of its own; None for any other file."""
    from astropy.io import fits

    opener: Any = gzip.open if path.suffix == ".gz" else open
    with reading(name, "a table"), opener(path, "rb") as stream:
        if stream.read(len(FITS_MAGIC)) != FITS_MAGIC:
            return None
    with reading(name, "FITS"), fits.open(path) as file:
        part = _table_part(file, hdu, name)
        header, start = part.header.copy(), part.fileinfo()["datLoc"]
    if header["XTENSION"] != "BINTABLE" or header["PCOUNT"]:
        return None

    def chunks(rows: int, width: int) -> Iterator[Table]:
        with opener(path, "rb") as stream:
            stream.seek(start)
            for first in range(0, rows, _CHUNK):
                header["NAXIS2"] = min(_CHUNK, rows - first)
                with reading(name, "FITS"):
                    data = stream.read(size := header["NAXIS2"] * width)
                if len(data) < size:
                    raise InputError(f"{name} is truncated. Download or copy it again.")
                head = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()
                yield read_fits(b"".join([head, data, bytes(-size % 2880)]), name, None)

    return chunks(header["NAXIS2"], header["NAXIS1"])


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Report the failure of another library's reader as bad input.

    Damaged files raise nearly every type of exception there. The warnings are about departures
    from a standard, mostly in units, which are checked when a column is used.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name} cannot be read as {kind}: {str(error).strip()[:300]}. It may be truncated "
            "or damaged; fetch or write it again."
        ) from error


def read_fits(data: bytes, name: str, hdu: int | str | None) -> Table:
    """The chosen table of a FITS file, or its only one."""
    from astropy.io import fits

    with reading(name, "FITS"), fits.open(io.BytesIO(data)) as file:
        part = _table_part(file, hdu, name)
        if (end := part.fileinfo()["datLoc"] + part.size) > len(data):
            raise InputError(
                f"{name} is truncated: it has {len(data):,} bytes, but its header promises "
                f"{end:,}. Download or copy it again."
            )
        table = Table.read(part, unit_parse_strict="silent")
        if isinstance(part, fits.TableHDU):
            _mask_blank_fields(table, part, data)
        return table


def _table_part(file: Any, hdu: int | str | None, name: str) -> Any:
    kinds = ("BINTABLE", "TABLE", "A3DTABLE")
    tables = {i: x.name for i, x in enumerate(file) if x.header.get("XTENSION") in kinds}
    return file[_pick(tables, hdu, name)]


def _mask_blank_fields(table: Table, part: Any, data: bytes) -> None:
    """Mask the blank numbers of an ASCII extension, which astropy may read as zeros."""
    shape = part.header["NAXIS2"], part.header["NAXIS1"]
    grid = np.frombuffer(data, np.uint8, shape[0] * shape[1], part.fileinfo()["datLoc"])
    for column in part.columns:
        field = grid.reshape(shape)[:, column.start - 1 : column.start - 1 + column.format.width]
        blank = (field == ord(" ")).all(axis=1)
        if column.null is not None:
            texts = np.ascontiguousarray(field).view(f"S{field.shape[1]}").ravel()
            blank |= np.strings.strip(texts) == str(column.null).strip().encode()
        table[column.name] = table.MaskedColumn(table[column.name], mask=blank)


def _pick(tables: Mapping[int, str], hdu: int | str | None, name: str) -> int:
    """The number of the table that ``hdu`` names, among a file's numbered tables."""
    if not tables:
        raise InputError(f"{name} holds no table. It is truncated or an image; check the file.")
    key = str(hdu).strip("/").casefold()
    matches = [i for i, x in tables.items() if hdu is None or key in (str(i), x.casefold())]
    if len(matches) == 1:
        return matches[0]
    listing = ", ".join(f"{i} ({label or 'unnamed'})" for i, label in tables.items())
    problem = "holds several tables" if matches else f"has no table {hdu!r}"
    raise InputError(f"{name} {problem}. Set `hdu` to one of: {listing}.")


def _read_hdf5(data: bytes, name: str, hdu: int | str | None) -> Table:
    """A compound dataset, or a group with one dataset a column."""
    import h5py

    with reading(name, "HDF5"), h5py.File(io.BytesIO(data), "r") as file:
        paths: list[str] = []
        file.visit(paths.append)
        found: dict[str, list[Any]] = {}
        for path in paths:
            item = file[path]
            if isinstance(item, h5py.Dataset) and item.ndim == 1 and "__table_col" not in path:
                key = path if item.dtype.names else path.rpartition("/")[0]
                found.setdefault(key, []).append(item)
        path = list(found)[_pick(dict(enumerate(found)), hdu, name)]
        if found[path][0].dtype.names:
            return Table.read(file, path=path, format="hdf5")
        if len({len(item) for item in found[path]}) > 1:
            raise InputError(f"{name}: the datasets of /{path} differ in length. Make them equal.")
        table = Table()
        for item in found[path]:
            unit = item.attrs.get("unit", item.attrs.get("units"))
            table[item.name.rpartition("/")[2]] = Table.Column(item[()], unit=unit)
        return table


def _read_marked_text(text: str, name: str, hdu: int | str | None) -> Table | None:
    """A table in a text format that announces itself, or None for any other text."""
    head = text[:100_000].lstrip()
    if head.startswith("# %ECSV"):
        with reading(name, "ECSV"):
            return Table.read(text.lstrip().split("\n"), format="ascii.ecsv")
    if head.startswith("<") and "<VOTABLE" in head:
        return _read_votable(text, name, hdu)
    if head.lower().startswith(("<!doctype html", "<html")):
        raise InputError(f"{name} is a web page, not a table. Download the raw file instead.")
    if re.search(r"^\|.*\|\s*\n\|\s*(?:double|real|float|int|long|char)\s*\|", head, re.MULTILINE):
        with reading(name, "an IPAC table"):
            return Table.read(text.split("\n"), format="ascii.ipac", guess=False)
    if _BYTE_BY_BYTE.search(head):
        with reading(name, "a journal's machine-readable table"):
            return Table.read(text.rstrip("\n").split("\n"), format="ascii.cds", guess=False)
    return None


def _read_votable(text: str, name: str, hdu: int | str | None) -> Table:
    from astropy.io import votable

    # The text is decoded already, so the encoding that it declares no longer holds.
    body = '<?xml version="1.0" encoding="utf-8"?>' + re.sub(r"^\s*<\?xml[^>]*>", "", text)
    with reading(name, "a VOTable"):
        if re.search(r"<STREAM[^>]*href", body):
            raise InputError(f"{name} only links to its rows. Save it with the rows inside.")
        tables = list(votable.parse(io.BytesIO(body.encode()), verify="ignore").iter_tables())
        index = _pick({i: table.name or "" for i, table in enumerate(tables)}, hdu, name)
        return tables[index].to_table(use_names_over_ids=True)


def _stem(name: str) -> str:
    return re.sub(r"\.(gz|bz2|xz)$", "", name)


def _section(readme: str, name: str) -> list[str] | None:
    """The lines of a ReadMe's byte-by-byte description of a file, if it has one."""
    for match in _BYTE_BY_BYTE.finditer(readme):
        if any(Path(_stem(name)).match(x) for x in re.findall(r"[\w*?][^\s,]*", match[1])):
            lines = readme[match.start() :].split("\n")
            rules = [i for i, line in enumerate(lines) if line.startswith(("-----", "====="))]
            return lines[: rules[2] + 1] if len(rules) > 2 else lines
    return None


def _readme_beside(path: Path) -> str | None:
    for candidate in ("ReadMe", "ReadMe.txt"):
        readme = path.with_name(candidate)
        if readme.is_file() and _section(text := read_text(readme), path.name):
            return text
    return None


def _read_vizier(text: str, name: str, readme: str) -> Table:
    section = _section(readme, name)
    if section is None:
        described = [x for files in _BYTE_BY_BYTE.findall(readme) for x in files.split()]
        hint = suggest(name, described) if described else "It has no byte-by-byte description."
        raise InputError(f"The ReadMe does not describe {name}; keep VizieR's file name. {hint}")
    rows = [line for line in text.split("\n") if line.strip()]
    with reading(name, "the table that its ReadMe describes"):
        table = Table.read(section + rows, format="ascii.cds", guess=False)
    summary = re.search(rf"^ *{re.escape(_stem(name))} +\d+ +(\d+)", readme, re.MULTILINE)
    if summary and len(table) != int(summary[1]):
        message = f"{name} has {len(table):,} rows, but its ReadMe lists {int(summary[1]):,}."
        if len(table) < int(summary[1]):
            raise InputError(
                f"{message} It looks truncated: download it again. If you removed rows, correct "
                "Records in the ReadMe."
            )
        table.meta["reader_warnings"] = [f"{message} Check that the two belong together."]
    return table


def _from_memory(source: Any) -> Table:
    try:
        if hasattr(source, "dtypes") and hasattr(source, "iloc"):
            return Table.from_pandas(source.rename(columns=str))
        return Table(dict(source) if isinstance(source, Mapping) else source, copy=False).copy(
            False
        )
    except (TypeError, ValueError) as error:
        raise InputError(
            f"This {type(source).__name__} is not a table ({error}). Give a path, a Table, a "
            "DataFrame, a structured array or a dict of arrays of one length."
        ) from error


def _unfold(table: Table) -> Table:
    """Replace objects such as a SkyCoord ``c`` by their plain columns, ``c.ra`` and ``c.dec``."""
    for label in table.colnames:
        if not hasattr(table[label], "dtype"):
            parts = represent_mixins_as_columns(table[[label]])
            table.remove_column(label)
            table.add_columns(list(parts.columns.values()))
    return table


def _rename(table: Table, names: Sequence[str] | None, name: str) -> Table:
    if not names or table.colnames == list(names):
        return table
    if not len(table.colnames) == len(names) == len(set(names)):
        raise InputError(
            f"{name} has {len(table.colnames)} columns, but `names` lists {len(set(names))} "
            "different ones. Name each once."
        )
    return Table(table, names=names, copy=False)
