"""From the rows of a table to angles, redshifts and weights, with an account of each row."""

import re
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import MaskedColumn, Table

from bayesrsd.catalogue import claims
from bayesrsd.catalogue.cuts import Cut, check_cuts
from bayesrsd.catalogue.mistakes import of_angles, of_redshifts
from bayesrsd.catalogue.options import Columns, Weight, as_list, factors
from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, as_frame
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
    """The rows that pass the cuts and have a position and a redshift. ``index`` counts from 0.

    ``inherited`` names the options that were given for another table, and only lent to this one.
    """

    def __init__(self, table: Table, o: Columns, inherited: Collection[str] = ()) -> None:
        self.name, self.coordinates = origin(table), canonical(str(o.coordinates))
        unit = o.angle_unit
        if unit is not None:
            unit = choose("angle_unit", _UNIT_NAMES.get(unit, unit), DEGREES_PER)
        assert o.lon is not None and o.lat is not None
        equatorial = self.coordinates in ("icrs", "b1950")
        lat_unit, positions = "deg" if unit == "hour" else unit, _without_sentinels(table, o)
        lon, per_lon = read_angles(positions, o.lon, unit=unit, ra=equatorial)
        lat, per_lat = read_angles(positions, o.lat, unit=lat_unit, ra=False)
        names = [*as_list(o.lon), *as_list(o.lat)]
        claims.check_system(table, names, self.coordinates, "coordinates" in inherited)
        self.key = "cz" if o.z is None else "z"
        label = find_column(table, getattr(o, self.key))
        cz, per_cz = _read_cz(table, label, self.key, o.missing, o.redshift_unit)
        self.frame, notes = claims.frame_of(table, label, as_frame(o.frame), "frame" in inherited)
        if as_list(o.lon) == as_list(o.lat):
            raise InputError(f"{self.name}: `lon` and `lat` are the same column. Correct one.")
        self._assumed = per_lon is None
        self.scales = {"lon": per_lon or 1.0, "lat": per_lat or 1.0, self.key: per_cz}
        """Degrees, or km/s, to each unit of these columns."""

        self.cut = Cut(table, check_cuts(o.cuts or {}))
        self.warnings = self.cut.warnings + notes + claims.of_flows(label, self.name)
        passed, placed = self.cut.passed, np.isfinite(lon) & np.isfinite(lat)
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

    def mistakes(self, every: bool = False) -> list[str]:
        """Refuse what cannot be right, and warn of the doubtful. ``every`` row may be needed."""
        if not len(self.index):
            return []
        angles = of_angles(self.lon, self.lat, self.index, assumed=self._assumed, name=self.name)
        return angles + of_redshifts(self.cz, self.index, every, key=self.key, name=self.name)


def reader_options(o: Columns, more: Collection[str] = (), measured: Any = ()) -> dict[str, Any]:
    """The keywords of `read_table`.

    ``measured`` names other columns that it needs, and ``more`` has the `name_key` of any to keep.
    """
    roles: Any = (o.lon, o.lat, o.cz, o.z, o.flux, o.magnitude, *factors(o.weight), *measured)
    measures = [name for role in roles for name in as_list(role) if isinstance(name, str)]
    parts = map(name_key, as_list(getattr(o, "shuffled_within", None) or "PHOTSYS"))
    wanted, numbers = {*parts, *more}, set(map(name_key, measures))
    keys = ("names", "sha256", "hdu", "format", "delimiter", "readme", "readme_sha256")
    return {key: getattr(o, key) for key in keys} | {
        "expect": [*measures, *(o.cuts or ())],
        "keep": lambda x: (o.weight is None and claims.is_weight(x)) or name_key(x) in wanted,
        "exact": lambda label: name_key(label) not in numbers,
        "missing": [x for x in _sentinels(o.missing) if isinstance(x, str)],
    }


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


def _sentinels(missing: Any) -> list[Any]:
    return [missing] if isinstance(missing, str | Real) else list(missing)


def marked_column(table: Table, label: str, missing: Any) -> tuple[Array, Array]:
    """A column's numbers, with NaN for the words in ``missing``; and which are numbers of it."""
    numbers = [to_number(str(x)) for x in _sentinels(missing)]
    words = [x for x, number in zip(_sentinels(missing), numbers, strict=True) if number is None]
    values = numeric_column(table, label, blanks=words)
    # The tolerance is for a sentinel such as -9.99 that was stored as float32.
    close = [np.isclose(values, x, rtol=1e-7, atol=0) for x in numbers if x is not None]
    return values, np.any([np.zeros(len(table), bool), *close], axis=0)


def _without_sentinels(table: Table, o: Columns) -> Table:
    """With no position where ``missing`` marks both angles, or one that cannot be an angle."""
    if not (_sentinels(o.missing) and isinstance(o.lon, str) and isinstance(o.lat, str)):
        return table
    labels, marks = [find_column(table, name) for name in (o.lon, o.lat)], []
    blank, words = np.zeros(len(table), bool), [str(x).casefold() for x in _sentinels(o.missing)]
    for label, limit in zip(labels, (360, 90), strict=True):
        try:
            values, marked = marked_column(table, label, o.missing)
            blank |= np.isnan(values) | (marked & (abs(values) > limit))
            marks.append(marked)
        except InputError:  # Sexagesimal text
            blank |= np.isin([cell.casefold() for cell in text_column(table, label)], words)
    blank |= marks[0] & marks[1] if marks[1:] else False
    table = table.copy(copy_data=False)
    for label in labels:
        table[label] = MaskedColumn(table[label], mask=blank | np.ma.getmaskarray(table[label]))
    return table


def _read_cz(
    table: Table, label: str, key: str, missing: Any, given: str | None
) -> tuple[Array, float]:
    """cz in km/s, with NaN where there is none; and the km/s to each unit of the column."""
    values, marked = marked_column(table, label, missing)
    values[marked] = np.nan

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
        return values * scale, float(scale)


def read_angles(
    table: Table, names: str | Sequence[str], *, unit: str | None, ra: bool
) -> tuple[Array, float | None]:
    """One coordinate in degrees, NaN where blank; and the degrees to a unit, None if only assumed.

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
        return _join(table, parts, sign, conventional), scale or 1.0
    if table[parts[0]].dtype.kind not in "biuf":
        cells = text_column(table, parts[0])
        if any(to_number(cell) is None and _match(cell) for cell in cells):
            return _parse(table, parts[0], cells, conventional), scale or 1.0
    with np.errstate(over="ignore"):
        return numeric_column(table, parts[0]) * (scale or 1.0), scale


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
