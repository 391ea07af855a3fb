"""A galaxy catalogue: directions and redshifts, with an account of every row."""

import copy
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from astropy.table import Table

from bayesrsd.catalogue import mistakes
from bayesrsd.catalogue.cuts import check_cuts
from bayesrsd.catalogue.options import Columns
from bayesrsd.catalogue.rows import Rows, reader_options
from bayesrsd.core.errors import InputError
from bayesrsd.core.inputs import Editable
from bayesrsd.core.options import takes
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import as_frame
from bayesrsd.io.columns import (
    WHOLE,
    column_unit,
    exact_column,
    find_column,
    name_key,
    numeric_column,
    origin,
)
from bayesrsd.io.files import absolute
from bayesrsd.io.tables import expand, read_table
from bayesrsd.sky.coordinates import canonical

_FEW_WORDS = 30


class Catalogue(Editable):
    """The galaxies of a survey that pass the cuts and have a position and a redshift.

    Parameters
    ----------
    source
        A path, a URL, a list or pattern of paths, an astropy Table, a DataFrame, a structured array
        or a dict of arrays. Without one, ``lon``, ``lat``, ``cz``, ``z``, ``weight``, ``flux`` and
        ``magnitude`` are arrays or Quantities of shape (n,), not column names.
    lon, lat
        The columns of the position. Each may be a list of the parts of a sexagesimal angle,
        such as ``["DE-", "DEd", "DEm", "DEs"]``.
    cz, z
        The column of the redshift: one of the two. cz is in km/s unless it has a unit.
    coordinates
        The system of ``lon`` and ``lat``: ``galactic``, ``icrs``, ``b1950``, ``ecliptic``,
        ``ecliptic_b1950`` or ``supergalactic``.
    frame
        The rest frame of the redshifts: ``heliocentric``, ``cmb``, ``local_group``,
        ``galactocentric``, or a Galactic velocity against the CMB in km/s.
    weight
        The column of completeness weights, or a list of columns to multiply. A list within that
        list is 1 plus the excess of each column over 1. ``[]`` means that there are none.
    preset
        ``desi``, ``eboss`` or ``boss``: the columns, coordinates, frame and weights of that survey.
    cuts
        Ranges to keep, ends included, in the file's units: ``{"Ks": {"max": 11.75}}``; or
        values to ``keep`` or ``drop``: ``{"CLASS": {"keep": "GALAXY"}}``.
    missing
        Values that stand for no redshift, or for no position.
    angle_unit
        ``deg``, ``rad``, or ``hour`` for longitudes in hours and latitudes in degrees. By
        default the file's unit, or else degrees, with a sexagesimal right ascension in hours.
    redshift_unit
        Such as ``m/s``, or ``1e-5`` for z, where the file gives no unit or an unknown one.
    flux, magnitude
        The columns of the apparent brightness.
    sha256
        The checksum of the file. A URL needs one.
    names
        A name for every column, in place of the file's.
    hdu
        Which table, where a file has several.
    format, delimiter
        The file's format and what separates its cells, where its content leaves a doubt.
    readme, readme_sha256
        The ReadMe of a VizieR table, if it is not beside the table, and its checksum.

    Attributes
    ----------
    directions
        Galactic unit vectors, of shape (n, 3).
    cz
        In km/s and in ``frame``, of shape (n,).
    weights
        Of shape (n,); ones, if there are none.
    counts
        The rows ``read``, ``cut`` and ``unusable``; read = cut + unusable + n.
    warnings
        What looks suspicious.
    """

    @takes(Columns)
    def __init__(self, source: Any = None, **options: Any) -> None:
        self.given = Columns(**options)
        o = Columns(**self.given.completed())
        self.frame, self.coordinates = as_frame(o.frame), canonical(str(o.coordinates))
        self.cuts = check_cuts(o.cuts or {})
        if source is None:
            roles = ("lon", "lat", "cz", "z", "flux", "magnitude", "weight")
            table, o = table_of_arrays(o, roles)
            self.given = replace(self.given, **{role: role for role in table.colnames})  # type: ignore[arg-type]
            parts, files = [table], expand(None)
        else:
            files = expand(source)
            parts = (read_table(file, **reader_options(o)) for file in files)  # type: ignore[assignment]
        self.options, self.flux, self.magnitude = o, o.flux, o.magnitude
        self.source = source_of(files)
        self.warnings: list[str] = []
        self._units: dict[str, tuple[str, Any]] = {}
        rows, self._columns = zip(*map(self._read, parts), strict=True)
        self._rows, self._scales = [part.index for part in rows], rows[0].scales
        self._files = [(absolute(x), stamp(x)) for x in files] if self.source else []

        self.name: str = rows[0].name + (f" and {len(rows) - 1} more" if rows[1:] else "")
        self.counts = {key: sum(part.counts[key] for part in rows) for key in rows[0].counts}
        self._account_for(rows)
        self.directions, self.cz, self.weights, lon, lat = (
            np.concatenate([getattr(part, name) for part in rows])
            for name in ("directions", "cz", "weights", "lon", "lat")
        )
        self._kept, self._start = np.arange(len(self)), _start_of_longitude(lon)
        starts = np.cumsum([0, *(part.counts["read"] for part in rows)])
        index = np.concatenate([x + start for x, start in zip(self._rows, starts, strict=False)])
        self.warnings += mistakes.of_duplicates(
            lon, lat, self.cz, self.weights, index, name=self.name
        )

    def __len__(self) -> int:
        return len(self.cz)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {what}" for what, count in self.counts.items())
        return f"<Catalogue {self.name}: {len(self):,} galaxies ({counts}); {self.frame} cz>"

    def column(self, name: str) -> Array:
        """A numeric column over the usable rows, in the file's units, with NaN for blanks.

        Identifiers that are too long for floats stay integers, with their blanks masked.
        """
        tables = self._tables([name])
        values = np.concatenate([numeric_column(table, name) for table in tables])[self._kept]
        if (abs(values) >= WHOLE).any():
            whole = np.ma.concatenate([exact_column(table, name) for table in tables])[self._kept]
            if whole.dtype.kind in "iu":
                return whole if np.ma.is_masked(whole) else whole.data
        return values

    def subset(self, keep: Array) -> Self:
        """The galaxies where ``keep``, of shape (n,), is true. The others count as cut."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self.cz.shape:
            raise InputError(f"A subset of {self.name} needs {len(self):,} booleans, one a galaxy.")
        other = copy.copy(self)
        other.directions, other.cz = self.directions[keep], self.cz[keep]
        other.weights, other._kept = self.weights[keep], self._kept[keep]
        other.counts = self.counts | {"cut": self.counts["cut"] + int((~keep).sum())}
        other.warnings, other.source = list(self.warnings), None
        return other

    def _tables(self, names: Sequence[str]) -> list[Table]:
        """Each file's usable rows, read again if any of these columns was left there."""
        tables = []
        for i, table in enumerate(self._columns):
            unread = set(map(name_key, table.meta["unread"]))
            if any(name not in table.colnames and name_key(name) in unread for name in names):
                path, before = self._files[i]
                if stamp(path) != before:
                    raise InputError(f"{path} has changed or gone, so {names[0]!r} cannot be read.")
                options = reader_options(self.options)
                options["expect"] += names
                table = read_table(path, **options)[self._rows[i]]
            tables += [table] if len(self._rows[i]) else []
        return tables

    def _account_for(self, files: Sequence[Rows]) -> None:
        """A cut may empty one file, or name a value that it lacks; but not so with them all."""
        filled = [part for part in files if part.counts["read"]] or files
        absent = {
            k: x for k, x in filled[0].cut.absent.items() if all(k in p.cut.absent for p in filled)
        }
        self.warnings += {key[0]: words for key, words in reversed(absent.items())}.values()
        if not any(len(part.index) for part in files):
            hopeless = [words for part in files for words in part.cut.hopeless[:1]]
            raise InputError(
                " ".join(hopeless[:3])
                or f"{self.name}: no galaxies are left. Of {self.counts['read']:,} rows, "
                f"{self.counts['cut']:,} were cut and {self.counts['unusable']:,} have no redshift "
                "or position. Check `cuts`, `missing` and the column names. "
                + " ".join(self.warnings)
            )
        for part in files:
            if part.counts["unusable"] and not len(part.index):
                self.warnings.append(f"{part.name} has no row with a redshift and a position.")

    def _read(self, table: Table) -> tuple[Rows, Table]:
        """One file's usable rows, and the columns of them that are worth keeping."""
        self.warnings += table.meta.pop("reader_warnings", [])
        self.meta = {k: v for k, v in table.meta.items() if k not in ("file_name", "unread")}
        name = table.meta["file_name"] = table.meta["file_name"] if self.source else "arrays"
        rows = Rows(table, self.options)
        ranges = [key for key, ends in self.cuts.items() if ends.keys() & {"min", "max"}]
        needed = [key for key in (self.flux, self.magnitude, *ranges) if key]
        for key in needed:
            if (unit := column_unit(table, find_column(table, key))) is not None:
                first, theirs = self._units.setdefault(key, (name, unit))
                if unit != theirs:
                    raise InputError(
                        f"{key!r} is in {theirs} in {first}, but {unit} in {name}. Convert one."
                    )
        columns = _worth_keeping(table, rows.index, needed)
        if self.source:  # One element of a vector is read when it is asked for, too.
            vectors = [label for label, x in table.columns.items() if x.ndim > 1]
            columns.meta["unread"] = [*table.meta.get("unread", ()), *vectors]
        self.warnings += rows.warnings + rows.mistakes()
        self.warnings += mistakes.of_weights(columns, self.options.weight, name=name)
        return rows, columns


def columns_of(catalogue: Catalogue, names: Sequence[str]) -> dict[str, Any]:
    """The `exact_column` of each of these that the catalogue has, and can still read."""
    found, held = {}, set(column_keys(catalogue))
    names = [name for name in names if name_key(name) in held]
    with suppress(InputError):
        tables = catalogue._tables(names)
        for name in names:
            with suppress(InputError):
                parts = [exact_column(table, name) for table in tables]
                found[name] = np.ma.concatenate(parts)[catalogue._kept]
    return found


def column_keys(catalogue: Catalogue) -> list[str]:
    """The `name_key` of each column that was kept, or left in the files."""
    return [name_key(x) for part in catalogue._columns for x in part.colnames + part.meta["unread"]]


def units_of(catalogue: Catalogue) -> tuple[dict[str, float], float]:
    """The `Rows.scales` of its file, and the longitude at which that starts to go round."""
    return catalogue._scales, catalogue._start


def _start_of_longitude(lon: Array) -> float:
    usual = lon.min() >= 0 and lon.max() <= 360
    return 0.0 if usual else round((lon.min() + lon.max()) / 2) - 180.0


def source_of(files: Sequence[Any]) -> str | list[str] | None:
    """Where these were read from, as a config would give it; None if they were in memory."""
    if not isinstance(files[0], str | os.PathLike):
        return None
    return [absolute(file) for file in files] if files[1:] else absolute(files[0])


def stamp(file: Any) -> tuple[int, int] | None:
    """What changes when a file is rewritten."""
    path = Path(absolute(file))
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None


def table_of_arrays(options: Any, roles: Sequence[str]) -> tuple[Table, Any]:
    """The arrays that some options hold, and those options with the columns' names instead."""
    arrays = {role: x for role in roles if (x := getattr(options, role)) is not None}
    for key, value in arrays.items():
        if isinstance(value, str):
            raise InputError(f"`{key}` names the column {value!r}, but no file or table is given.")
    shapes = {key: np.shape(value) for key, value in arrays.items()}
    if len(set(shapes.values())) > 1 or len(shapes["lon"]) != 1:
        raise InputError(f"A catalogue's arrays must be 1-D and of one length; got {shapes}.")
    table = read_table({k: np.asarray(v) if hasattr(v, "iloc") else v for k, v in arrays.items()})
    return table, replace(options, **{role: role for role in arrays})


def _worth_keeping(table: Table, rows: Array, required: Sequence[str]) -> Table:
    """The columns of numbers, and of a few words. Names are let go, which keeps a pickle small."""
    kept = Table(meta={"file_name": f"The numeric part of {origin(table)}", "unread": []})
    needed, some = {find_column(table, x) for x in required}, table[:: 1 + len(table) // 200]
    for label, column in table.columns.items():
        if label in needed:
            numeric_column(table, label)  # A bad cell is refused now, under its own row.
        with suppress(InputError):
            cells = exact_column(some, label)
            if cells.dtype.kind == "U" and len(set(cells.data)) > _FEW_WORDS:
                numeric_column(some, label)
            kept[label] = column[rows]
    return kept
