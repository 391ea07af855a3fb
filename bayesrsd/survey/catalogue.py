"""A galaxy catalogue: directions and redshifts, with an account of every row."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from astropy import units as u
from astropy.table import Table

from bayesrsd._types import Array
from bayesrsd.errors import InputError, choose
from bayesrsd.options import takes
from bayesrsd.readers.columns import (
    column_unit,
    find_column,
    numeric_column,
    origin,
    to_number,
)
from bayesrsd.readers.download import absolute
from bayesrsd.readers.tables import read_table
from bayesrsd.survey import sky
from bayesrsd.survey.angles import DEGREES_PER, as_list, read_angles
from bayesrsd.survey.diagnosis import rows as diagnosis
from bayesrsd.survey.options import Columns
from bayesrsd.survey.redshifts import SPEED_OF_LIGHT, frame_velocity


class Catalogue:
    """The galaxies of a survey that pass the cuts and have a position and a redshift.

    Parameters
    ----------
    source
        A path, a URL, an astropy Table, a DataFrame, a structured array or a dict of arrays.
        Without one, ``lon``, ``lat``, ``cz``, ``z``, ``flux`` and ``magnitude`` are arrays or
        Quantities of shape (n,), not column names.
    lon, lat
        The columns of the position. Each may be a list of the parts of a sexagesimal angle,
        such as ``["DE-", "DEd", "DEm", "DEs"]``.
    cz, z
        The column of the redshift: one of the two. cz is in km/s unless it has a unit.
    coordinates
        The system of ``lon`` and ``lat``: ``galactic``, ``icrs``, ``b1950``, ``ecliptic``,
        ``ecliptic_b1950`` or ``supergalactic``.
    frame
        The rest frame of the redshifts: ``heliocentric``, ``cmb``, ``local_group``, or a
        Galactic velocity against the CMB in km/s.
    cuts
        Ranges to keep, ends included, in the file's units: ``{"Ks": {"max": 11.75}}``.
    missing
        Values of the redshift column that stand for no redshift.
    angle_unit
        ``deg``, ``rad``, or ``hour`` for longitudes in hours and latitudes in degrees. By
        default the file's unit, or else degrees, with a sexagesimal right ascension in hours.
    flux, magnitude
        The columns of the apparent brightness.
    sha256
        The checksum of the file. A URL needs one.
    names
        A name for every column, in place of the file's.
    hdu
        Which table, where a file has several.
    readme, readme_sha256
        The ReadMe of a VizieR table, if it is not beside the table, and its checksum.

    Attributes
    ----------
    directions
        Galactic unit vectors, of shape (n, 3).
    cz
        In km/s and in ``frame``, of shape (n,).
    counts
        The rows ``read``, ``cut`` and ``unusable``; read = cut + unusable + n.
    warnings
        What looks suspicious.
    """

    @takes(Columns)
    def __init__(self, source: Any = None, **options: Any) -> None:
        self.options = o = Columns(**options)
        if (o.cz is None) == (o.z is None):
            raise InputError("A catalogue needs exactly one of `cz` (in km/s) and `z`.")
        frame_velocity(o.frame)
        self.frame = o.frame if isinstance(o.frame, str) else tuple(map(float, o.frame))
        self.coordinates = sky.canonical(o.coordinates)
        self.cuts = _check_cuts(o.cuts or {})
        unit = o.angle_unit
        if unit is not None:
            unit = choose("angle_unit", _UNIT_NAMES.get(unit, unit), DEGREES_PER)

        roles = ("lon", "lat", "cz", "z", "flux", "magnitude")
        given = {role: getattr(o, role) for role in roles if getattr(o, role) is not None}
        if source is None:
            table, given = _table_of_arrays(given), {k: k for k in given}
            self.options = replace(o, **given)
        else:
            wanted = [name for value in given.values() for name in as_list(value)]
            table = read_table(
                source,
                expect=[name for name in (*wanted, *self.cuts) if isinstance(name, str)],
                names=o.names,
                sha256=o.sha256,
                hdu=o.hdu,
                readme=o.readme,
                readme_sha256=o.readme_sha256,
            )
        self.source = absolute(source) if isinstance(source, str | os.PathLike) else None
        self.name: str = table.meta["file_name"] if self.source else "arrays"
        self.warnings: list[str] = table.meta.pop("reader_warnings", [])
        self.meta = {k: v for k, v in table.meta.items() if k != "file_name"}
        self.flux: str | None = given.get("flux")
        self.magnitude: str | None = given.get("magnitude")
        table.meta["file_name"] = self.name

        rows = self._select(table, given, "cz" if o.z is None else "z", o.missing, unit)
        self._columns = _numeric_columns(table, rows, [self.flux, self.magnitude, *self.cuts])

    def __len__(self) -> int:
        return len(self.cz)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {what}" for what, count in self.counts.items())
        return f"<Catalogue {self.name}: {len(self):,} galaxies ({counts}); {self.frame} cz>"

    def column(self, name: str) -> Array:
        """A numeric column over the usable rows, in the file's units, with NaN for blanks."""
        return numeric_column(self._columns, name)

    def subset(self, keep: Array) -> Self:
        """The galaxies where ``keep``, of shape (n,), is true. The others count as cut."""
        keep = np.asarray(keep)
        if keep.dtype != bool or keep.shape != self.cz.shape:
            raise InputError(f"A subset of {self.name} needs {len(self):,} booleans, one a galaxy.")
        other = copy.copy(self)
        other.directions, other.cz = self.directions[keep], self.cz[keep]
        other._columns = self._columns[keep] if self._columns.columns else self._columns
        other.counts = self.counts | {"cut": self.counts["cut"] + int((~keep).sum())}
        other.warnings, other.source = list(self.warnings), None
        return other

    def _select(
        self, table: Table, given: dict[str, Any], key: str, missing: Any, angle_unit: str | None
    ) -> Array:
        """Set the directions, redshifts and counts, and return the indices of the usable rows."""
        ra = self.coordinates in ("icrs", "b1950")
        lon = read_angles(table, given["lon"], unit=angle_unit, ra=ra)
        lat_unit = "deg" if angle_unit == "hour" else angle_unit
        lat = read_angles(table, given["lat"], unit=lat_unit, ra=False)
        cz = _read_cz(table, given[key], key, missing)
        if as_list(given["lon"]) == as_list(given["lat"]):
            raise InputError(f"{self.name}: `lon` and `lat` are the same column. Correct one.")

        passed = self._apply_cuts(table)
        placed = np.isfinite(lon.degrees) & np.isfinite(lat.degrees)
        rows = np.flatnonzero(passed & placed & np.isfinite(cz))
        self.counts = {
            "read": len(table),
            "cut": int((~passed).sum()),
            "unusable": int(passed.sum()) - len(rows),
        }
        if not len(rows):
            raise InputError(
                f"{self.name}: no galaxies are left. Of {len(table):,} rows, "
                f"{self.counts['cut']:,} were cut and {self.counts['unusable']:,} have no redshift "
                "or position. Check `cuts`, `missing` and the column names."
            )
        if (lost := passed & ~placed & np.isfinite(cz)).any():
            self.warnings.append(
                f"{self.name}: {lost.sum():,} rows with a redshift have no position and are left "
                f"out, starting at data row {lost.argmax() + 1}."
            )

        x, y, self.cz = lon.degrees[rows], lat.degrees[rows], cz[rows]
        self.warnings += diagnosis.of_angles(x, y, rows, assumed=lon.assumed, name=self.name)
        self.warnings += diagnosis.of_redshifts(self.cz, rows, key=key, name=self.name)
        self.warnings += diagnosis.of_duplicates(x, y, self.cz, rows, name=self.name)
        self.directions = sky.unit_vectors(x, y) @ sky.rotation(self.coordinates, "galactic").T
        return rows

    def _apply_cuts(self, table: Table) -> Array:
        passed = np.ones(len(table), dtype=bool)
        for name, ends in self.cuts.items():
            values = numeric_column(table, name)
            limits = np.array([ends.get("min", -np.inf), ends.get("max", np.inf)])
            dtype = table[find_column(table, name)].dtype
            if dtype.kind == "f":
                # A stored float32 0.6 is above the float64 0.6, and ends are included.
                with np.errstate(over="ignore"):
                    limits = limits.astype(dtype)
            inside = (values >= limits[0]) & (values <= limits[1])
            blank = np.isnan(values)
            if not inside.any() and not blank.all():
                raise InputError(
                    f"{self.name}: no galaxies are left by the cut {ends} on {name!r}, which runs "
                    f"from {np.nanmin(values):g} to {np.nanmax(values):g}. Widen the cut."
                )
            if blank.any():
                self.warnings.append(
                    f"{self.name}: {blank.sum():,} rows have no {name!r}, and so fail its cut."
                )
            passed &= inside
        return passed


_UNIT_NAMES = {
    **dict.fromkeys(("degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("hours", "hourangle"), "hour"),
}


def _check_cuts(cuts: Mapping[str, Any]) -> dict[str, dict[str, float]]:
    checked = {}
    for name, given in cuts.items():
        items = given.items() if isinstance(given, Mapping) else ()
        ends = {choose("end of a cut", k, ("min", "max")): v for k, v in items if v is not None}
        if not ends or not all(isinstance(end, Real) and end == end for end in ends.values()):
            raise InputError(f"The cut on {name!r} needs a number for min or max; got {given!r}.")
        if ends.get("min", -np.inf) > ends.get("max", np.inf):
            raise InputError(f"The cut on {name!r} has min above max: {ends}. Exchange them.")
        checked[name] = {end: float(value) for end, value in ends.items()}
    return checked


def _table_of_arrays(arrays: dict[str, Any]) -> Table:
    for key, value in arrays.items():
        if isinstance(value, str):
            raise InputError(f"`{key}` names the column {value!r}, but no file or table is given.")
    shapes = {key: np.shape(value) for key, value in arrays.items()}
    if len(set(shapes.values())) > 1 or len(shapes["lon"]) != 1:
        raise InputError(f"A catalogue's arrays must be 1-D and of one length; got {shapes}.")
    return read_table({k: np.asarray(v) if hasattr(v, "iloc") else v for k, v in arrays.items()})


def _read_cz(table: Table, name: str, key: str, missing: Any) -> Array:
    """cz in km/s, with NaN where there is none."""
    label = find_column(table, name)
    sentinels = [missing] if isinstance(missing, str | Real) else list(missing)
    values = numeric_column(table, label, blanks=[x for x in sentinels if isinstance(x, str)])
    for sentinel in sentinels:
        number = to_number(str(sentinel))
        if number is not None:
            # The tolerance is for a sentinel such as -9.99 that was stored as float32.
            values[np.isclose(values, number, rtol=1e-7, atol=0)] = np.nan

    unit = column_unit(table, label)
    speed = unit is not None and unit.is_equivalent(u.km / u.s)
    where = f"{origin(table)}: column {label!r} is in {str(unit)!r}"
    if key == "z" and speed:
        raise InputError(f"{where}, so it is cz and not z. Give it as `cz`.")
    if speed:
        scale = unit.to(u.km / u.s)
    elif unit is None or (unit == u.h and "(h)" in label):  # V(h) is heliocentric, not in hours
        scale = SPEED_OF_LIGHT if key == "z" else 1.0
    elif key == "z" and (unit.is_equivalent(u.one) or str(unit).casefold() in ("redshift", "z")):
        scale = SPEED_OF_LIGHT * (unit.to(u.one) if unit.is_equivalent(u.one) else 1.0)
    else:
        raise InputError(f"{where}, which is not a unit of {key}. Check the column and its unit.")
    with np.errstate(over="ignore"):
        return values * scale


def _numeric_columns(table: Table, rows: Array, required: Sequence[str | None]) -> Table:
    """The columns that hold numbers. Text is let go, which keeps a pickle small."""
    kept = Table(meta={"file_name": f"The numeric part of {origin(table)}"})
    needed = {find_column(table, name) for name in required if name is not None}
    for label, column in table.columns.items():
        plain = getattr(column, "dtype", np.dtype(object)).kind in "biuf" and column.ndim == 1
        if plain or label in needed:
            kept[label] = numeric_column(table, label)[rows]
    return kept
