"""Formats that describe themselves, binary or text, each read by its own library."""

import io
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.table.meta import get_header_from_yaml

from bayesrsd.core.errors import InputError, suggest
from bayesrsd.io.columns import BLANKS, name_key, to_number
from bayesrsd.io.files import pick, read_text, reading

Keep = Callable[[str], bool]
"""Whether to read the column of this name."""

MARKS = {
    "ecsv": r"\A# %ECSV",
    "votable": r"\A(?=<)[\s\S]*<(\w+:)?VOTABLE",
    "tdat": r"^<HEADER>\s*$",
    "ipac": r"^\|.*\|\s*\n\|\s*(double|real|float|int|long|char)\s*\|"
    r"|\A(\\.*\n|\n)*(\|.*\| *\n){1,4} +[^|\n(]*\d[^|\n]*$",
    "mrt": r"(?i)^Byte-by-byte Description of file:(.*)$",
    "rdb": r"\A(#.*\n)*[^#\n].*\n\d*[NS](\t\d*[NS])+$",
    "sextractor": r"\A# +1 +\w+.*\n(# +\d+ +\w+.*\n)+ *[-+]?\d",
}
"""How each format shows in the start of a file."""

# A column's line in a ReadMe: a note's star, limits, "?=" with the null, and the order of the rows.
_NULL = re.compile(
    r"^([ \d-]+ [AIFE][\d.]+ +\S+ +(\S+) +)\*? ?(?:[\[\]]\S*?[\[\]])?\*? ?\?\*?=(\S+?)"
    r"(?:[-+]=?)?\*?(?=\s|$)"
)


def read_fits(data: bytes, name: str, hdu: int | str | None) -> Table:
    """The chosen table of a FITS file, or its only one."""
    with reading(name, "FITS"), fits.open(io.BytesIO(data)) as file:
        part = _table_part(file, hdu, name, data.__len__)
        _check_length(len(data), part.fileinfo()["datLoc"] + part.size, name)
        return _fits_table(part, name)


def _fits_table(part: Any, name: str, keep: Keep | None = None) -> Table:
    table = Table.read(part, unit_parse_strict="silent", mask_invalid=not keep)
    if keep:
        kept = table[list(filter(keep, table.colnames)) or table.colnames[:1]]
        kept.meta["unread"] = [x for x in table.colnames if x not in kept.colnames]
        (table := kept).convert_bytestring_to_unicode()
    # astropy compares TNULL with the scaled values, and reads blank ASCII numbers as zeros.
    for column in (x for x in part.columns if x.name in table.colnames):
        stored, values = part.data.view(np.ndarray)[column.name], part.data[column.name]
        if isinstance(part, fits.TableHDU):
            null = np.isin(np.strings.strip(stored), [b"", str(column.null).strip().encode()])
        elif column.null is not None and stored.dtype.kind in "iu":
            null = stored == column.null
            # Against the standard, astropy writes the TNULL of an unsigned column as its value.
            other = (values == column.null) & (values.dtype.kind == "u") & ~null
            if null.any() and other.any():
                doubt = f"{name}: the TNULL of {column.name} may be its stored or its scaled"
                table.meta["reader_warnings"] = [f"{doubt} value. The commoner is taken."]
            null = max(null, other, key=np.sum)
        else:
            continue
        table[column.name] = MaskedColumn(values, mask=null, unit=table[column.name].unit)
    return table


def fits_chunks(
    stream: Any, name: str, hdu: int | str | None, keep: Keep, most: int
) -> Iterator[Table]:
    """A binary table, some rows at a time; nothing for any other table."""
    with reading(name, "FITS"):
        part = _table_part(fits.open(stream), hdu, name, lambda: stream.seek(0, io.SEEK_END))
        header, start = part.header.copy(), part.fileinfo()["datLoc"]
        rows, width = header["NAXIS2"], header["NAXIS1"]
        step = max(1, min(most, 2**24 // width))
        stream.seek(start)
    for first in range(0, rows * (header["XTENSION"] == "BINTABLE" and not header["PCOUNT"]), step):
        header["NAXIS2"] = min(step, rows - first)
        with reading(name, "FITS"):
            data = stream.read(size := header["NAXIS2"] * width)
            if len(data) < size:
                _check_length(stream.tell(), start + rows * width, name)
            data = b"".join([header.tostring().encode(), data, bytes(-size % 2880)])
            part = fits.BinTableHDU.fromstring(data, uint=True, character_as_bytes=True)
            table = _fits_table(part, name, keep)
        yield table


def _table_part(file: Any, hdu: int | str | None, name: str, measure: Callable[[], int]) -> Any:
    kinds = ("BINTABLE", "TABLE", "A3DTABLE")
    tables = {i: x.name for i, x in enumerate(file) if x.header.get("XTENSION") in kinds}
    if not tables:
        _check_length(size := measure(), size + -size % 2880, name)
    part = file[pick(tables, hdu, name)]
    if not any(key in part.header for key in ("RADESYS", "RADECSYS", "EQUINOX")):
        part.header.extend([*file[0].header["RADE*SYS"].cards, *file[0].header["EQUINOX*"].cards])
    return part


def _check_length(found: int, promised: int, name: str) -> None:
    if found < promised:
        raise InputError(
            f"{name} is truncated: it has {found:,} bytes, but its header promises "
            f"{promised:,}. Download or copy it again."
        )


def parquet_chunks(stream: Any, name: str, keep: Keep, most: int) -> Iterator[Table]:
    """The rows of a Parquet file, with the units and masks that astropy writes there."""
    try:
        from pyarrow import parquet, types
    except ImportError as error:
        raise InputError(f"{name} is Parquet, which needs pyarrow: pip install pyarrow.") from error
    with reading(name, "Parquet"):
        file = parquet.ParquetFile(stream, pre_buffer=False)
        labels, notes = file.schema_arrow.names, file.schema_arrow.metadata or {}
        yaml = notes.get(b"table_meta_yaml", b"datatype: []").decode().split("\n")
        about = {x["name"]: x for x in get_header_from_yaml(yaml)["datatype"]}
        kept = [x for x in labels if keep(x.removesuffix(".mask"))] or labels[:1]
        batches = file.iter_batches(most, columns=kept)
        if not file.metadata.num_rows:
            batches = iter([file.read(kept)])
    while True:
        with reading(name, "Parquet"):
            if (batch := next(batches, None)) is None:
                return
            table = Table(meta={"unread": [x for x in labels if x not in kept]})
            for field, cells in zip(batch.schema, batch.columns, strict=True):
                own = {k.decode(): v.decode() for k, v in (field.metadata or {}).items()}
                own |= about.get(field.name, {})
                mask = f"{field.name}.mask"
                hidden = np.asarray(batch[mask]) if mask in kept else False
                if types.is_integer(field.type):  # A null would turn them all into floats.
                    hidden, cells = hidden | np.asarray(cells.is_null()), cells.fill_null(0)
                values = cells.to_numpy(zero_copy_only=False)
                if "list" in str(field.type) and len(set(map(np.shape, values))) == 1:
                    values = np.stack(values)
                table[field.name] = MaskedColumn(
                    values, mask=hidden, unit=own.get("unit"), description=own.get("description")
                )
        yield table


def read_hdf5(data: bytes, name: str, hdu: int | str | None, expect: Sequence[str]) -> Table:
    """A compound dataset, or a group with one dataset a column."""
    import h5py

    with reading(name, "HDF5"), h5py.File(io.BytesIO(data), "r") as file:
        paths: list[str] = []
        file.visit(paths.append)
        found: dict[str, dict[str, Any]] = {}
        for path in paths:
            if isinstance(x := file[path], h5py.Dataset) and x.ndim and "__table_col" not in path:
                group, _, label = path.rpartition("/")
                members = dict.fromkeys(x.dtype.names or [label], x)
                found.setdefault(path if x.dtype.names else group, {}).update(members)
        every = dict(enumerate(k for k in found if any(x.ndim == 1 for x in found[k].values())))
        wanted = set(map(name_key, expect))
        useful = {i: x for i, x in every.items() if wanted <= set(map(name_key, found[x]))}
        path = every[pick(useful if useful and hdu is None else every, hdu, name)]
        if isinstance(file[path or "/"], h5py.Dataset):
            return Table.read(file, path=path, format="hdf5")
        columns = {
            label: Column(x[()], unit=x.attrs.get("unit", x.attrs.get("units")))
            for label, x in found[path].items()
        }
        return of_one_length(columns, name, expect)


def read_numpy(data: bytes, name: str, hdu: int | str | None, expect: Sequence[str]) -> Table:
    """An array with named fields or in rows, or an archive of one or of one array a column."""
    with reading(name, "a NumPy file"):
        array = np.load(io.BytesIO(data), allow_pickle=False)
        if isinstance(array, Mapping):
            whole = [k for k, x in array.items() if x.dtype.names or len(array) == 1 or k == hdu]
            if not whole:
                return of_one_length(array, name, expect)
            array = array[whole[pick(dict(enumerate(whole)), hdu, name)]]
        if array.dtype.names:
            return Table(array)
        return Table({f"col{j}": x for j, x in enumerate(array.reshape(len(array), -1).T, 1)})


def of_one_length(arrays: Mapping[str, Any], name: str, expect: Sequence[str]) -> Table:
    """The arrays that are as long as the expected ones. The others are not columns."""
    lengths = {label: len(x) for label, x in arrays.items() if np.ndim(x)}
    used = {k: n for k, n in lengths.items() if name_key(k) in map(name_key, expect)}
    used = used or {k: n for k, n in lengths.items() if np.ndim(arrays[k]) == 1}
    if len(set(used.values())) != 1:
        raise InputError(f"{name}: the columns differ in length: {used}. Choose ones that match.")
    return Table({label: arrays[label] for label, n in lengths.items() if n in used.values()})


def read_marked(
    text: str, name: str, kind: str, hdu: int | str | None, missing: Sequence[str]
) -> Table:
    """A table in one of the formats of `MARKS`."""
    with reading(name, kind.upper()):
        if kind == "votable":
            return _read_votable(text, name, hdu)
        lines = text.strip("\n").split("\n")
        if kind == "tdat" and "<END>" not in text.upper():
            raise InputError(f"{name} is truncated: it has no <END>. Fetch it again.")
        if kind == "mrt":
            return _read_cds(lines, missing)
        return _read_typed(lines, kind, missing)


def _read_typed(lines: list[str], kind: str, missing: Sequence[str]) -> Table:
    """A table that declares its columns' types, though perhaps not the blanks among its numbers."""
    blanks, fills = BLANKS | {word.casefold() for word in missing}, [("", "0")]
    while True:
        try:
            more = {"fill_values": fills} if fills[1:] else {}
            return Table.read(lines, format=f"ascii.{kind}", guess=False, **more)
        except ValueError as error:
            found = re.match(r"Column (.+) failed to convert: .*'(.*)'", str(error))
            if not found or (fill := (found[2], "0", found[1])) in fills:
                raise
            if found[2].casefold() not in blanks and found[2].strip("-."):
                raise ValueError(f"{error}. If that is no value, list it in `missing`") from None
            fills.append(fill)  # type: ignore[arg-type]


def server_warnings(text: str, name: str) -> list[str]:
    """A warning if the server that wrote this says that it did not send every row."""
    for note in re.findall(r"<INFO\b[^>]*>|^[#\\].*", f"{text[:99_999]}\n{text[-99_999:]}", re.M):
        failed = "QUERY_STATUS" in note and re.search("OVERFLOW|ERROR", note)
        if failed or re.search("truncated result|result truncated", note, re.I):
            said = f"{name}: the server cut the result short ({' '.join(note.split())[:100]})."
            return [f"{said} Rows are missing: repeat the query with a higher limit, or in parts."]
    return []


def _read_votable(text: str, name: str, hdu: int | str | None) -> Table:
    from astropy.io import votable

    if re.search(r"<STREAM[^>]*href", text):
        raise InputError(f"{name} only links to its rows. Save it with the rows inside.")
    # The text is decoded already, so the encoding that it declares no longer holds.
    body = '<?xml version="1.0" encoding="utf-8"?>' + re.sub(r"^\s*<\?xml[^>]*>", "", text)
    file = votable.parse(io.BytesIO(body.encode()), verify="ignore")
    tables = list(file.iter_tables())
    part = tables[pick({i: x.name or "" for i, x in enumerate(tables)}, hdu, name)]
    table = part.to_table(use_names_over_ids=True)
    systems = {x.ID: f"{x.system} {x.equinox or ''}" for x in file.iter_coosys()}
    for field, column in zip(part.fields, table.itercols(), strict=True):
        column.meta["COOSYS"] = systems.get(field.ref, "")
    if len(systems) == 1 and not any(field.ref in systems for field in part.fields if field.ref):
        (table.meta["COOSYS"],) = systems.values()
    return table


def _read_cds(lines: list[str], missing: Sequence[str]) -> Table:
    """astropy knows one spelling of a null, and compares it as text: -1. is not -1."""
    nulls = {m[2]: to_number(m[3]) for m in map(_NULL.match, lines[:5000]) if m}
    lines[:5000] = [_NULL.sub(r"\1?=\3", line) for line in lines[:5000]]
    table = _read_typed(lines, "cds", missing)
    for label in nulls.keys() & table.colnames:
        table[label] = MaskedColumn(table[label])
        table[label].mask |= np.asarray(table[label]) == nulls[label]
    return table


def _stem(name: str) -> str:
    return re.sub(r"\.(gz|bz2|xz)$", "", name)


def _section(readme: str, name: str) -> list[str] | None:
    """The lines of a ReadMe's byte-by-byte description of a file, if it has one."""
    for match in re.finditer(MARKS["mrt"], readme, re.M):
        if any(Path(_stem(name)).match(x) for x in re.findall(r"[\w*?][^\s,]*", match[1])):
            lines = readme[match.start() :].split("\n")
            rules = [i for i, line in enumerate(lines) if line.startswith(("-----", "====="))]
            return lines[: rules[2] + 1] if len(rules) > 2 else lines
    return None


def readme_beside(path: Path) -> str | None:
    """The text of a ReadMe in the same folder, if it describes this file."""
    for candidate in ("ReadMe", "ReadMe.txt"):
        readme = path.with_name(candidate)
        text = read_text(readme) if readme.is_file() else ""
        if _section(text, path.name):
            return text
        if _section(text, whole := re.sub(r"\.\d+$", "", _stem(path.name))):
            raise InputError(f"{path.name} is one part of a table. Name {whole}, to read them all.")
    return None


def read_vizier(text: str, name: str, readme: str, missing: Sequence[str]) -> Table:
    """A fixed-width table, as its ReadMe describes it."""
    section = _section(readme, name)
    if section is None:
        described = [x for files in re.findall(MARKS["mrt"], readme, re.M) for x in files.split()]
        hint = suggest(name, described) if described else "It has no byte-by-byte description."
        raise InputError(f"The ReadMe does not describe {name}; keep VizieR's file name. {hint}")
    rows = [line for line in text.split("\n") if line.strip()]
    with reading(name, "the table that its ReadMe describes"):
        table = _read_cds(section + rows, missing)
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
