"""Longitudes and latitudes: decimal, sexagesimal, or split over columns."""

import re
from collections.abc import Sequence

import numpy as np
from astropy import units as u
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.io.columns import (
    BLANKS,
    column_unit,
    find_column,
    numeric_column,
    origin,
    place,
    text_column,
    to_number,
)

DEGREES_PER = {"deg": 1.0, "rad": 180 / np.pi, "hour": 15.0}

_NUMBER = r"(\d{1,3}(?:\.\d*)?)"
_SEXAGESIMAL = re.compile(
    rf"([-+]?) ?{_NUMBER}(?: ?([hd°º:]) ?| |$)(?:{_NUMBER}(?: ?[m'′’:] ?| |$))?"
    rf"(?:{_NUMBER} ?(?:[s\"″”]|'')?)?"
)
# VizieR's labels for tenths of a minute, and for tenths and hundredths of a second.
_FINE_LABELS = {"dm": 1 / 600, "ds": 1 / 36_000, "cs": 1 / 360_000}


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
    parts = [numeric_column(table, label) for label in labels]
    total = np.zeros(len(table))
    for rank, (label, values) in enumerate(zip(labels, parts, strict=True)):
        fine = re.fullmatch(r"(?:ra|de)\w*(dm|ds|cs)", label.casefold())
        step = scale
        if rank:
            step = _file_scale(table, label) or scale * (
                _FINE_LABELS[fine[1]] if fine else 60**-rank
            )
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
    negative = np.any([np.signbit(values) & ~np.isnan(values) for values in parts], axis=0)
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
