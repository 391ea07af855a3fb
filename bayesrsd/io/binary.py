"""Tables in FITS, Parquet, HDF5 and NumPy's files, each read by its own library."""

import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.table.meta import get_header_from_yaml

from bayesrsd.core.errors import InputError
from bayesrsd.io.columns import name_key
from bayesrsd.io.decoding import pick, reading

Keep = Callable[[str], bool]
"""Whether to read the column of this name."""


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
        from pyarrow import parquet
    except ImportError as error:
        raise InputError(f"{name} is Parquet, which needs pyarrow: pip install pyarrow.") from error
    with reading(name, "Parquet"):
        file = parquet.ParquetFile(stream, pre_buffer=False)
        labels, notes = file.schema_arrow.names, file.schema_arrow.metadata or {}
        yaml = notes.get(b"table_meta_yaml", b"datatype: []").decode().split("\n")
        about = {x["name"]: x for x in get_header_from_yaml(yaml)["datatype"]}
        kept = [x for x in labels if keep(x.removesuffix(".mask"))] or labels[:1]
        batches = file.iter_batches(most, columns=kept)
    while True:
        with reading(name, "Parquet"):
            if (batch := next(batches, None)) is None:
                return
            table = Table(meta={"unread": [x for x in labels if x not in kept]})
            for field, cells in zip(batch.schema, batch.columns, strict=True):
                own = {k.decode(): v.decode() for k, v in (field.metadata or {}).items()}
                own |= about.get(field.name, {})
                values = cells.to_numpy(zero_copy_only=False)
                if "list" in str(field.type) and len(set(map(np.shape, values))) == 1:
                    values = np.stack(values)
                mask = f"{field.name}.mask"
                table[field.name] = MaskedColumn(
                    values,
                    mask=np.asarray(batch[mask]) if mask in kept else False,
                    unit=own.get("unit"),
                    description=own.get("description"),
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
