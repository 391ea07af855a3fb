"""One way in for every table: files of any format, URLs, and tables in memory."""

import glob
import gzip
import io
import os
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from astropy.table import Table, represent_mixins_as_columns, vstack

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import PathArg
from bayesrsd.io import files, formats
from bayesrsd.io.columns import find_column, name_key, origin, split_label
from bayesrsd.io.files import (
    absolute,
    decode,
    file_name,
    is_url,
    locate,
    pick,
    read_bytes,
    read_text,
    reading,
)
from bayesrsd.io.text import parse_table

_CHUNK = 500_000
_LARGE = 2**25
FITS_MAGIC = b"SIMPLE  ="
_MAGIC = {"fits": FITS_MAGIC, "parquet": b"PAR1\x15", "hdf5": b"\x89HDF", "numpy": b"\x93NUMPY"}
_DELIMITED = {"text": None, "csv": ",", "tsv": "\t"}
_NOT_A_TABLE = re.compile(r"(?i)/$|(^|/)(\.|__MAC|readme)")


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to read. Most fields are the keywords of `Catalogue`.

    ``expect`` lists the columns that will be used, which need not be there. They mark the header
    of a text table. If there is a ``keep``, a large FITS or Parquet file gives only those columns
    and the ones that it accepts. In text, a column that is ``exact`` may hold identifiers.
    ``missing`` lists words that stand for no value.
    """

    expect: Sequence[str] = ()
    keep: formats.Keep | None = None
    exact: formats.Keep = lambda label: False
    missing: Sequence[str] = ()
    names: Sequence[str] | None = None
    sha256: str | None = None
    hdu: int | str | None = None
    format: str | None = None
    delimiter: str | None = None
    readme: PathArg | None = None
    readme_sha256: str | None = None


def read_table(source: Any, **options: Any) -> Table:
    """The table in a file, at a URL or in memory. The options are the fields of `Request`.

    Its ``meta`` is the file's, with ``file_name``, and any ``reader_warnings`` and ``unread``
    columns. Without ``names`` or a header, the columns are ``col1``, ``col2``, ….
    """
    return stack(_parts(source, Request(**options)))


def read_chunks(source: Any, **options: Any) -> Iterator[Table]:
    """`read_table`, some rows at a time. A large FITS or Parquet file is never held whole."""
    before = 0
    for part in _parts(source, Request(**options)):
        for start in range(0, len(part), _CHUNK):
            table = part[start : start + _CHUNK]
            table.meta["rows_before"] = before + start
            yield table
        before += len(part)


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


def stack(chunks: Iterator[Table]) -> Table:
    """One table of them all, with the first's ``meta``."""
    first, *rest = chunks
    whole = vstack([first, *rest], metadata_conflicts="silent") if rest else first
    whole.meta = first.meta
    return whole


def _parts(source: Any, o: Request) -> Iterator[Table]:
    if not isinstance(source, str | os.PathLike):
        yield _finish(_from_memory(source), o, {})
        return
    name, path, streamed = file_name(source), locate(source, o.sha256), False
    for table in _streamed(path, name, o):
        streamed = True
        yield _finish(table, o, {"file_name": name})
    if not streamed:
        yield _finish(_parse(read_bytes(path), path, name, o), o, {"file_name": name})


def _streamed(path: Path, name: str, o: Request) -> Iterator[Table]:
    """The needed columns of a large FITS or Parquet file, in chunks; nothing for other files."""
    if not os.path.isfile(path) or path.stat().st_size < _LARGE:  # noqa: PTH113
        return
    wanted = {name_key(x) for label in o.expect for x in (label, label.partition(".")[0])}

    def keep(label: str) -> bool:
        return bool(o.names or not o.keep or name_key(label) in wanted or o.keep(label))

    opener: Any = gzip.open if path.suffix == ".gz" else open
    with reading(name, "a table"), opener(path, "rb") as stream:
        kind = _binary_kind(stream.read(16), name, o)
    with opener(path, "rb") as stream:
        if kind == "fits":
            yield from formats.fits_chunks(stream, name, o.hdu, keep, _CHUNK)
        elif kind == "parquet":
            yield from formats.parquet_chunks(stream, name, keep, _CHUNK)


def _binary_kind(data: bytes, name: str, o: Request) -> str | None:
    kind = next((kind for kind, magic in _MAGIC.items() if data.startswith(magic)), None)
    if kind and o.format not in (None, kind):
        raise InputError(f"{name} is {kind}, but `format` is {o.format!r}. Remove `format`.")
    return kind


def _parse(data: bytes, path: Path, name: str, o: Request) -> Table:
    if data.startswith(b"PK\x03\x04") and not files.foreign_format(data):
        with reading(name, "a zip archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [x for x in archive.namelist() if not _NOT_A_TABLE.search(x)]
            size = sum(x.file_size for x in archive.filelist)
            files.check_size(size, files.MAX_BYTES, name)
            if all(file.endswith(".npy") for file in members):
                return formats.read_numpy(data, name, o.hdu, o.expect)
            chosen = pick(dict(enumerate(members)), o.hdu, name) if members[1:] else 0
            data, o = archive.read(members[chosen]), replace(o, hdu=None) if members[1:] else o
    match _binary_kind(data, name, o):
        case "fits":
            return formats.read_fits(data, name, o.hdu)
        case "parquet":
            return stack(formats.parquet_chunks(io.BytesIO(data), name, bool, _CHUNK))
        case "hdf5":
            return formats.read_hdf5(data, name, o.hdu, () if o.names else o.expect)
        case "numpy":
            return formats.read_numpy(data, name, o.hdu, o.expect)
    text = decode(data, name)
    del data
    table = _parse_text(text, path, name, o)
    if warnings := formats.server_warnings(text, name):
        table.meta.setdefault("reader_warnings", []).extend(warnings)
    return table


def _parse_text(text: str, path: Path, name: str, o: Request) -> Table:
    head, kind = text[:100_000].lstrip(), o.format or (o.delimiter and "text")
    if o.readme is not None:
        return formats.read_vizier(
            text, name, read_text(locate(o.readme, o.readme_sha256)), o.missing
        )
    if not kind and (readme := formats.readme_beside(path)):
        return formats.read_vizier(text, name, readme, o.missing)
    if head.lower().startswith(("<!doctype html", "<html")):
        raise InputError(f"{name} is a web page, not a table. Download the raw file instead.")
    if not kind:
        kind = next((k for k, mark in formats.MARKS.items() if re.search(mark, head, re.M)), "text")
        # Any table may list its columns as SExtractor does, and be asked for them by number.
        if kind == "sextractor" and (o.names or all(re.match(r"col\d", x) for x in o.expect)):
            kind = "text"
    if kind in _MAGIC:
        raise InputError(f"{name} is text, but `format` is {kind!r}. Remove `format`.")
    if choose("format", kind, [*_DELIMITED, *formats.MARKS, *_MAGIC]) in formats.MARKS:
        return formats.read_marked(text, name, kind, o.hdu, o.missing)
    delimiter = o.delimiter or _DELIMITED[kind]
    table = parse_table(
        text, name, expect=o.expect, names=o.names, delimiter=delimiter, exact=o.exact
    )
    if len(systems := set(re.findall(r"^#Coosys\s+\S+\s+(.*)", head, re.M))) == 1:
        table.meta["COOSYS"] = systems.pop()
    return table


def _finish(table: Table, o: Request, meta: dict[str, str]) -> Table:
    """Plain columns under the right names, with each expected element of a vector, as ``x[2]``."""
    if not table.columns:  # An empty part of a catalogue need not say what it would have held.
        table = Table(names=list(o.names or dict.fromkeys(o.expect)) or None)
    _unfold(table)
    used = [x for x in table.itercols() if name_key(x.info.name) in map(name_key, o.expect)]
    if len(table) == 1 and used[1:] and all(x.ndim > 1 for x in used):  # each column in one cell
        cells = {
            k: table.MaskedColumn(x[0], unit=x.unit) for k, x in table.columns.items() if x.ndim > 1
        }
        meta, table = {**table.meta, **meta}, formats.of_one_length(cells, origin(table), o.expect)
    table.meta |= meta
    if o.names and table.colnames != list(o.names):
        if not len(table.colnames) == len(o.names) == len(set(o.names)):
            raise InputError(
                f"{origin(table)} has {len(table.colnames)} columns, but `names` lists "
                f"{len(set(o.names))} different ones. Name each once."
            )
        table = Table(table, names=o.names, copy=False)
    vectors = {name_key(label) for label, x in table.columns.items() if x.ndim == 2}
    for wanted in o.expect:
        base, index = split_label(wanted)
        if index.isdecimal() and name_key(base) in vectors:
            vector = table[find_column(table, base)]
            if int(index) >= (size := vector.shape[1]):
                raise InputError(f"{origin(table)}: {base} has the elements 0 to {size - 1} only.")
            table[wanted] = vector[:, int(index)]
    return table


def _from_memory(source: Any) -> Table:
    try:
        if hasattr(source, "dtypes") and hasattr(source, "iloc"):
            named = all(x is not None and x not in source.columns for x in source.index.names)
            return Table.from_pandas(
                (source.reset_index() if named else source).rename(columns=str)
            )
        columns = dict(source) if isinstance(source, Mapping) else source
        return Table(columns, copy=False).copy(copy_data=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"This {type(source).__name__} is not a table ({error}). Give a path, a Table, a "
            "DataFrame, a structured array or a dict of arrays of one length."
        ) from error


def _unfold(table: Table) -> None:
    """Replace objects such as a SkyCoord ``c`` by their plain columns, ``c.ra`` and ``c.dec``."""
    for label in table.colnames:
        if not hasattr(table[label], "dtype"):
            parts = represent_mixins_as_columns(table[[label]])
            frame = [getattr(table[label], key, "") for key in ("name", "equinox")]
            for part in parts.itercols():
                part.info.meta = {"COOSYS": " ".join(map(str, frame))}
            table.remove_column(label)
            table.add_columns(list(parts.columns.values()))
