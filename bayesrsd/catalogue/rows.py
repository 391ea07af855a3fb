"""From the rows of a table to angles, redshifts and weights, with an account of each row."""

import re
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from bayesrsd.catalogue.mistakes import check_system, is_weight, of_angles, of_redshifts
from bayesrsd.catalogue.options import Columns, Weight
from bayesrsd.core.errors import InputError, choose, suggest
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.io.columns import (
    BLANKS,
    column_unit,
    find_column,
    name_key,
    numeric_column,
    origin,
    parse_unit,
    place,
    text_column,
    to_number,
)
from bayesrsd.sky.coordinates import canonical, rotation, unit_vectors

_ENDS = ("min", "max", "keep", "drop")
_UNIT_NAMES = {
    **dict.fromkeys(("degree", "degrees"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("hours", "hourangle"), "hour"),
}
DEGREES_PER = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0}

_NUMBER = r"(\d{1,3}(?:\.\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([-+]?) ?{_NUMBER}(?: ?([hd°º:]) ?| |$)(?:{_NUMBER}(?: ?[m'′’:] ?| |$))?"
    rf"(?:{_NUMBER} ?(?:[s\"″”]|'')?)?"
)
# VizieR's labels for tenths of a minute, and for tenths and hundredths of a second.
_FINE_LABELS = {"dm": 1 / 600, "ds": 1 / 36_000, "cs": 1 / 360_000}


class Rows:
    """The rows that pass the cuts and have a position and a redshift. ``index`` counts from 0."""

    def __init__(self, table: Table, o: Columns) -> None:
        self.name, self.coordinates = origin(table), canonical(str(o.coordinates))
        self.warnings: list[str] = []
        self.hopeless: list[str] = []
        """What to say of each cut that no row passes."""
        unit = o.angle_unit
        if unit is not None:
            unit = choose("angle_unit", _UNIT_NAMES.get(unit, unit), DEGREES_PER)
        assert o.lon is not None and o.lat is not None
        equatorial = self.coordinates in ("icrs", "b1950")
        lon, self.assumed = read_angles(table, o.lon, unit=unit, ra=equatorial)
        lat, _ = read_angles(table, o.lat, unit="deg" if unit == "hour" else unit, ra=False)
        check_system(table, [*as_list(o.lon), *as_list(o.lat)], self.coordinates)
        self.key = "cz" if o.z is None else "z"
        cz = _read_cz(table, getattr(o, self.key), self.key, o.missing, o.redshift_unit)
        if as_list(o.lon) == as_list(o.lat):
            raise InputError(f"{self.name}: `lon` and `lat` are the same column. Correct one.")

        passed = self._apply_cuts(table, check_cuts(o.cuts or {}))
        placed = np.isfinite(lon) & np.isfinite(lat)
        self.index = rows = np.flatnonzero(passed & placed & np.isfinite(cz))
        self.counts = {
            "read": len(table),
            "cut": int((~passed).sum()),
            "unusable": int(passed.sum()) - len(rows),
        }
        if (lost := passed & ~placed & np.isfinite(cz)).any():
            first = table.meta.get("rows_before", 0) + lost.argmax() + 1
            self.warnings.append(
                f"{self.name}: {lost.sum():,} rows with a redshift have no position and are left "
                f"out, starting at data row {first}."
            )
        self.lon, self.lat, self.cz = lon[rows], lat[rows], cz[rows]
        self.weights = _read_weights(table, o.weight, rows)

    @property
    def directions(self) -> Array:
        """Galactic unit vectors."""
        return unit_vectors(self.lon, self.lat) @ rotation(self.coordinates, "galactic").T

    def mistakes(self) -> list[str]:
        """Refuse positions and redshifts that cannot be right, and warn of doubtful ones."""
        if not len(self.index):
            return []
        angles = of_angles(self.lon, self.lat, self.index, assumed=self.assumed, name=self.name)
        return angles + of_redshifts(self.cz, self.index, key=self.key, name=self.name)

    def _apply_cuts(self, table: Table, cuts: Mapping[str, Mapping[str, Any]]) -> Array:
        passed = np.ones(len(table), dtype=bool)
        for name, ends in cuts.items():
            for end in sorted(ends.keys() & {"keep", "drop"}):
                passed &= self._among(table, find_column(table, name), ends[end]) == (end == "keep")
            if not ends.keys() & {"min", "max"}:
                continue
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
                self.hopeless.append(
                    f"{self.name}: no galaxies are left by the cut {ends} on {name!r}, which runs "
                    f"from {np.nanmin(values):g} to {np.nanmax(values):g}. Widen the cut."
                )
            if blank.any():
                self.warnings.append(
                    f"{self.name}: {blank.sum():,} rows have no {name!r}, and so fail its cut."
                )
            passed &= inside
        return passed

    def _among(self, table: Table, label: str, listed: list[Any]) -> Array:
        """Whether each cell is one of these words or numbers."""
        if (kind := table[label].dtype.kind) in "biuf":
            cells = np.ma.filled(table[label], 0) if kind in "iu" else numeric_column(table, label)
            values = [to_number(x) if isinstance(x, str) else x for x in listed]
        else:
            cells, values = np.array(text_column(table, label)), list(map(str, listed))
        hits = [(cells == x) & ~np.ma.getmaskarray(table[label]) for x in values]
        absent = [x for x, hit in zip(listed, hits, strict=True) if not hit.any()]
        # A chunk may well lack a value, and so does the blank column of a mock.
        if absent and "rows_before" not in table.meta and np.any(cells == cells):
            hint = suggest(str(absent[0]), np.unique(cells))
            self.warnings.append(f"{self.name}: no row has {label} = {absent[0]!r}. {hint}")
        return np.any(hits, axis=0)


def reader_options(o: Columns, more: Collection[str] = ()) -> dict[str, Any]:
    """The keywords of `read_table`; ``more`` holds the `name_key` of other columns to read."""
    roles: Any = (o.lon, o.lat, o.cz, o.z, o.flux, o.magnitude, *factors(o.weight), *(o.cuts or ()))
    expect = [name for role in roles for name in as_list(role) if isinstance(name, str)]
    region = name_key(getattr(o, "shuffled_within", None) or "PHOTSYS")

    def keep(label: str) -> bool:
        return (o.weight is None and is_weight(label)) or name_key(label) in (region, *more)

    keys = ("names", "sha256", "hdu", "format", "delimiter", "readme", "readme_sha256")
    return {key: getattr(o, key) for key in keys} | {"expect": expect, "keep": keep}


def factors(weight: Any) -> list[list[str]]:
    """The columns of each factor of a weight."""
    return [] if weight is None else [as_list(factor) for factor in as_list(weight)]


def _read_weights(table: Table, weight: Weight | None, rows: Array) -> Array:
    """The product of the factors. One of several columns is 1 plus the excess of each over 1."""
    product = np.ones(len(rows))
    for names in factors(weight):
        values = np.sum([numeric_column(table, x)[rows] for x in names], 0) - (len(names) - 1)
        if (bad := ~(np.isfinite(values) & (values >= 0))).any():
            raise InputError(
                f"{place(table, ' + '.join(names), rows[bad][0])}: the weight is "
                f"{values[bad][0]:g}, and {bad.sum():,} in all are negative or not finite. Mend "
                "them, or leave those rows out with a cut."
            )
        product *= values
    return product


def check_cuts(cuts: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The cuts, with floats for ``min`` and ``max`` and lists for ``keep`` and ``drop``."""
    checked = {}
    for name, given in cuts.items():
        items = given.items() if isinstance(given, Mapping) else ()
        ends = {choose("end of a cut", k, _ENDS): v for k, v in items if v is not None}
        lists = {k: as_list(ends.pop(k)) for k in ("keep", "drop") if k in ends}
        numbers = all(isinstance(end, Real) and end == end for end in ends.values())
        if not ((ends or lists) and numbers and all(lists.values())):
            raise InputError(
                f"The cut on {name!r} needs a number for min or max, or values to keep or drop; "
                f"got {given!r}."
            )
        if ends.get("min", -np.inf) > ends.get("max", np.inf):
            raise InputError(f"The cut on {name!r} has min above max: {ends}. Exchange them.")
        checked[name] = {end: float(value) for end, value in ends.items()} | lists
    return checked


def _read_cz(table: Table, name: str, key: str, missing: Any, given: str | None) -> Array:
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
    if given is not None:
        stated, unit = unit, parse_unit(given)
        known = isinstance(stated, u.UnitBase) and not isinstance(stated, u.UnrecognizedUnit)
        if known and stated != unit:
            raise InputError(
                f"{origin(table)}: column {label!r} is in {str(stated)!r}, but redshift_unit is "
                f"{given!r}. Remove redshift_unit, or correct the file."
            )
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
        raise InputError(f"{where}, which is not a unit of {key}. Check it, or set redshift_unit.")
    with np.errstate(over="ignore"):
        return values * scale


def read_angles(
    table: Table, names: str | Sequence[str], *, unit: str | None, ra: bool
) -> tuple[Array, bool]:
    """One coordinate in degrees, NaN where blank; and whether degrees were only assumed.

    It comes from one column, or from an optional sign and two or three. ``unit`` is a key of
    `DEGREES_PER`, and has to agree with the file's. ``ra`` marks a right ascension, whose
    sexagesimal form is in hours by convention.
    """
    labels = [find_column(table, name) for name in as_list(names)]
    sign = _signs(table, labels[0]) if len(labels) > 1 else None
    parts = labels if sign is None else labels[1:]
    if not 1 <= len(parts) <= 3:
        raise InputError(
            f"{origin(table)}: {labels} is not an angle. List a sign if there is one, then "
            "degrees or hours, minutes and seconds."
        )
    scale = _scale(table, parts[0], unit)
    conventional = scale or (15.0 if ra else 1.0)
    if len(labels) > 1:
        return _join(table, parts, sign, conventional), False
    if table[parts[0]].dtype.kind not in "biuf":
        cells = text_column(table, parts[0])
        if any(to_number(cell) is None and _match(cell) for cell in cells):
            return _parse(table, parts[0], cells, conventional), False
    with np.errstate(over="ignore"):
        return numeric_column(table, parts[0]) * (scale or 1.0), scale is None


def as_list(names: str | Sequence[str]) -> list[str]:
    """One column name or several, as a list."""
    return list(names) if isinstance(names, list | tuple) else [names]  # type: ignore[list-item]


def _file_scale(table: Table, label: str) -> float | None:
    """Degrees per unit of a column, by the file; None if it gives no unit that is an angle."""
    unit = column_unit(table, label)
    if unit is not None and unit.is_equivalent(u.deg):
        return float(unit.to(u.deg))
    if unit is not None and unit.is_equivalent(u.h):
        return 15 * float(unit.to(u.h))
    return None


def _scale(table: Table, label: str, unit: str | None) -> float | None:
    scale, stated = _file_scale(table, label), column_unit(table, label)
    if unit is None and scale is None and stated is not None:
        raise InputError(
            f"{origin(table)}: column {label!r} is in {str(stated)!r}, which is not a known "
            "angle. Choose another column, or set angle_unit."
        )
    if unit is not None and scale is not None and not np.isclose(scale, DEGREES_PER[unit]):
        raise InputError(
            f"{origin(table)}: column {label!r} is in {str(stated)!r}, but angle_unit makes it "
            f"{unit!r}. Remove angle_unit, or correct the file."
        )
    return scale if unit is None else DEGREES_PER[unit]


def _signs(table: Table, label: str) -> Array | None:
    """±1 for each row if this is a column of signs, where a blank is +; otherwise None."""
    signs = {"": 1.0, "nan": 1.0, "None": 1.0, "+": 1.0, "-": -1.0, "−": -1.0, "–": -1.0}
    cells = text_column(table, label)
    known = [cell in signs for cell in cells]
    if all(known):
        return np.array([signs[cell] for cell in cells])
    if label.endswith("-") or "+" in cells:
        row = known.index(False)
        raise InputError(f"{place(table, label, row)}: {cells[row]!r} is not + or -. Correct it.")
    return None


def _join(table: Table, labels: list[str], sign: Array | None, scale: float) -> Array:
    parts = np.array([numeric_column(table, label) for label in labels])
    total = np.zeros(len(table))
    for rank, (label, values) in enumerate(zip(labels, parts, strict=True)):
        fine = re.fullmatch(r"(?:ra|de)\w*(dm|ds|cs)", label.casefold())
        share = _FINE_LABELS[fine[1]] if fine else 60**-rank
        step = (_file_scale(table, label) or scale * share) if rank else scale
        # Rounding leaves the odd 60.0 in real catalogues.
        limit = scale * 60.0 ** (1 - rank) if rank else 360.0
        if (over := np.abs(values) > limit / step * (1 + 1e-9)).any():
            row = int(over.argmax())
            raise InputError(
                f"{place(table, label, row)}: {values[row]:g} is over {limit / step:g}. Check the "
                "order and units of the parts; a right ascension in degrees needs "
                'angle_unit = "deg".'
            )
        # Catalogues leave the seconds blank where a position is known only to the minute.
        total += step * np.abs(np.nan_to_num(values) if rank == 2 else values)
    negative = (np.signbit(parts) & ~np.isnan(parts)).any(axis=0)
    if sign is not None:
        return np.where(negative, -1, sign) * total
    zero = parts[0] == 0
    doubtful = zero.sum() >= (1 if table[labels[0]].dtype.kind in "iu" else 12)
    if doubtful and negative.any() and not negative[zero].any():
        raise InputError(
            f"{place(table, labels[0], int(zero.argmax()))}: +00° and -00° cannot be told apart, "
            "as the column has lost the sign of zero. List a column of signs first, or read the "
            "original text file."
        )
    return np.where(negative, -total, total)


def _match(cell: str) -> re.Match[str] | None:
    tidy = " ".join(cell.lower().split()).replace("−", "-").replace("–", "-").replace(",", ".")
    match = _SEXAGESIMAL.fullmatch(tidy)
    # Only the last part may have a fraction, and a bare number is not sexagesimal.
    if match is None or not (match[3] or match[4] or match[5]):
        return None
    given = [part for part in match.group(2, 4, 5) if part]
    return None if "." in "".join(given[:-1]) else match


def _parse(table: Table, label: str, cells: list[str], scale: float) -> Array:
    """Sexagesimal text in degrees. astropy's Angle would take a minute for a million rows."""
    degrees = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if cell.casefold() in BLANKS:
            continue
        match = _match(cell)
        parts = [float(part or 0) for part in match.group(2, 4, 5)] if match else []
        if match is None or max(parts[1:]) > 60:
            raise InputError(
                f"{place(table, label, row)}: {cell[:40]!r} is not a sexagesimal angle such as "
                "12:34:56.7, as others in the column are. Correct or blank the cell."
            )
        step = {"h": 15.0, "d": 1.0, "°": 1.0, "º": 1.0}.get(match[3], scale)
        if step == 15 and parts[0] > 24:
            raise InputError(
                f"{place(table, label, row)}: {cell!r} is over 24 hours. If the right ascensions "
                'are in degrees, set angle_unit = "deg".'
            )
        size = step * (parts[0] + parts[1] / 60 + parts[2] / 3600)
        degrees[row] = -size if match[1] == "-" else size
    return degrees
