"""Finding a column by name, and reading its numbers and its unit."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from bayesrsd.core.errors import InputError, suggest
from bayesrsd.core.types import Array

BLANKS = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "...", "…", "?", "\\n"}
    | {"nan", "na", "n/a", "#n/a", "<na>", "null", "none"}
)
"""Cells that stand for no value, in lower case."""

WHOLE = 2**53
"""From here on, floats cannot tell whole numbers apart."""

_BRACKETS = re.compile(r"([^\[(]+)(?:\[(.*)\]|\((.*)\))")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "D": "e", "d": "e", "_": "?"})
_UNITS = {
    **dict.fromkeys(("deg", "degs", "degree", "degrees", "°", "d:m:s", "dms"), "deg"),
    **dict.fromkeys(("rad", "radian", "radians"), "rad"),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "h:m:s", "hms"), "h"),
    **dict.fromkeys(("km/s", "km/sec", "kms", "kms-1", "kms^-1"), "km/s"),
    "sec": "s",
}


def split_label(label: str) -> tuple[str, str]:
    """A label such as ``cz [km/s]`` as its name and the text in its brackets, if any."""
    match = _BRACKETS.fullmatch(label.strip())
    return (match[1].strip(), match[2] or match[3] or "") if match else (label.strip(), "")


def name_key(label: str) -> str:
    """What is left of a label without its unit, its letter case and its word separators."""
    return re.sub(r"[\s_]+", "", split_label(label)[0]).casefold()


def find_column(table: Table, name: str) -> str:
    """The table's own spelling of ``name``: an exact match, or else the only near one."""
    if not isinstance(name, str):
        raise InputError(f"With a file or a table, give the name of a column; got {name!r:.60}.")
    labels = table.colnames
    bare = not split_label(name)[1]
    for matches in (
        [label for label in labels if label == name],
        [label for label in labels if _squeeze(label) == _squeeze(name)],
        [label for label in labels if bare and split_label(label)[0] == name],
        [label for label in labels if bare and name_key(label) == name_key(name)],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            options = " or ".join(map(repr, matches))
            raise InputError(f"{origin(table)}: {name!r} could be {options}. Spell it exactly.")
    hint = suggest(name, [*labels, *table.meta.get("unread", ())])
    if labels[:1] == ["col1"]:
        hint += " No header was found; `names` can supply one."
    raise InputError(f"{origin(table)} has no column {name!r}. {hint}")


def numeric_column(table: Table, name: str, *, blanks: Collection[str] = ()) -> Array:
    """A column as float64, of shape (n,), with NaN for masked and blank cells and ``blanks``."""
    label = find_column(table, name)
    data, masked = _unpack(table, label)
    if data.dtype.kind in "biuf":
        with np.errstate(invalid="ignore"):
            return np.where(masked, np.nan, data.astype(float))
    skipped = {text.casefold() for text in blanks}
    values = np.full(len(data), np.nan)
    for row, cell in enumerate(text_column(table, label)):
        value = np.nan if cell.casefold() in skipped else to_number(cell)
        if value is None:
            mend = (
                "Write the file with one decimal mark and no thousands separators."
                if re.fullmatch(r"[-+]?\d[\d,.'’\s]+", cell)
                else "Correct or blank the cell, or choose another column."
            )
            raise InputError(f"{place(table, label, row)}: {cell[:40]!r} is not a number. {mend}")
        values[row] = value
    return values


def exact_column(table: Table, name: str) -> "np.ma.MaskedArray[Any, Any]":
    """A column's integers, floats or stripped text as they are stored, with the blanks masked."""
    data, masked = _unpack(table, label := find_column(table, name))
    if data.dtype.kind in "biuf":
        return np.ma.array(data, mask=masked | (data != data))
    cells = np.array(text_column(table, label), dtype=str)
    return np.ma.array(cells, mask=cells == "")


def text_column(table: Table, label: str) -> list[str]:
    """A column's cells as stripped text, empty where masked."""
    data, masked = _unpack(table, label)
    cells = (c.decode("latin-1") if isinstance(c, bytes) else str(c) for c in data.tolist())
    return ["" if hidden else cell.strip() for cell, hidden in zip(cells, masked, strict=True)]


def to_number(cell: str) -> float | None:
    """A cell's value, NaN if it is blank, or None if it is other text."""
    if cell.casefold() in BLANKS:
        return np.nan
    try:
        return float(cell.translate(_SPELLINGS))
    except ValueError:
        return None


def parse_unit(text: str) -> Any:
    """The astropy unit for a text: None if it is blank, an UnrecognizedUnit if unknown."""
    text = text.strip("\"' ")
    if match := re.fullmatch(r"[A-Za-z ]*\[(.*)\]|\((.*)\)", text):  # as in Velocity[km/s]
        text = (match[1] or match[2] or "").strip()
    if text.casefold() in BLANKS | {"dimensionless", "unitless"}:
        return None
    text = _UNITS.get(text.casefold().replace(" ", ""), text)
    try:
        return u.Unit(text, parse_strict="silent")
    except (ValueError, TypeError, ArithmeticError):
        return u.UnrecognizedUnit(text)


def column_unit(table: Table, label: str) -> Any:
    """A column's unit, from the file or from brackets in its label; None if it has none."""
    unit = getattr(table[label], "unit", None)
    if isinstance(unit, u.UnrecognizedUnit):
        return parse_unit(unit.name)
    if unit is None:
        # Brackets also hold remarks, as in "RA (J2000)" and "V(h)" for a heliocentric velocity.
        unit = parse_unit(split_label(label)[1])
        known = (u.rad, u.km / u.s, u.s)
        return unit if unit is not None and any(map(unit.is_equivalent, known)) else None
    return None if unit == u.dimensionless_unscaled else unit


def origin(table: Table) -> str:
    """What messages call the table."""
    return str(table.meta.get("file_name", "the table"))


def place(table: Table, label: str, row: int) -> str:
    """Where a cell is, for a message. ``row`` counts from 0, and the message from 1."""
    return (
        f"{origin(table)}, column {label!r}, data row {table.meta.get('rows_before', 0) + row + 1}"
    )


def _squeeze(label: str) -> str:
    return "".join(label.split()).casefold()


def _unpack(table: Table, label: str) -> tuple[Array, Array]:
    column = table[label]
    data = np.asarray(getattr(column, "unmasked", column))
    if data.size != len(table) or data.dtype.kind not in "biufSUTO":
        raise InputError(
            f"{origin(table)}: column {label!r} does not hold one number a row. Choose another, "
            f"or one element, such as '{label}[0]'."
        )
    masked = np.broadcast_to(getattr(column, "mask", False), data.shape)
    return data.reshape(-1), masked.reshape(-1)
