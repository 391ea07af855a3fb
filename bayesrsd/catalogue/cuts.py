"""Which rows pass a catalogue's cuts. Whole numbers may be identifiers, and compare exactly."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from astropy.table import Table

from bayesrsd.core.errors import InputError, choose, suggest
from bayesrsd.core.types import Array
from bayesrsd.io.columns import WHOLE, exact_column, find_column, numeric_column, origin, to_number

_ENDS = ("min", "max", "keep", "drop")


def check_cuts(cuts: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The cuts, with plain numbers for ``min`` and ``max`` and lists for ``keep`` and ``drop``."""
    checked = {}
    for name, given in cuts.items():
        items = given.items() if isinstance(given, Mapping) else ()
        ends = {choose("end of a cut", k, _ENDS): v for k, v in items if v is not None}
        lists = {k: _listed(ends.pop(k)) for k in ("keep", "drop") if k in ends}
        numbers = all(isinstance(end, Real) and end == end for end in ends.values())
        if not ((ends or lists) and numbers and all(lists.values())):
            raise InputError(
                f"The cut on {name!r} needs a number for min or max, or values to keep or drop; "
                f"got {given!r}."
            )
        if ends.get("min", -np.inf) > ends.get("max", np.inf):
            raise InputError(f"The cut on {name!r} has min above max: {ends}. Exchange them.")
        plain = {k: int(x) if isinstance(x, Integral) else float(x) for k, x in ends.items()}
        checked[name] = plain | lists
    return checked


def _listed(given: Any) -> list[Any]:
    several = isinstance(given, list | tuple | set | range) or np.ndim(given)
    return [x.item() if isinstance(x, np.generic) else x for x in (given if several else [given])]


class Cut:
    """Which rows of a table have ``passed`` all the ``cuts``, and what there is to say of them.

    ``hopeless`` describes each range that no row is in, and ``absent`` each value that no row has.
    They matter only if the same is true of a catalogue's other files.
    """

    def __init__(self, table: Table, cuts: Mapping[str, Mapping[str, Any]]) -> None:
        self._table, self.passed = table, np.ones(len(table), dtype=bool)
        self.warnings: list[str] = []
        self.hopeless: list[str] = []
        self.absent: dict[tuple[str, Any], str] = {}
        for name, ends in cuts.items():
            for end in sorted(ends.keys() & {"keep", "drop"}):
                self.passed &= self._among(name, ends[end]) == (end == "keep")
            if ends.keys() & {"min", "max"}:
                self.passed &= self._within(name, ends)

    def _within(self, name: str, ends: Mapping[str, Any]) -> Array:
        values, file = _numbers(self._table, name), origin(self._table)
        # A plain number takes the column's precision: a stored float32 0.6 is above a float64 0.6.
        with np.errstate(over="ignore", invalid="ignore"):
            low, high = ends.get("min", -np.inf), ends.get("max", np.inf)
            inside = (values.data >= low) & (values.data <= high) & ~values.mask
        if not inside.any() and len(seen := values.compressed()):
            self.hopeless.append(
                f"{file}: no galaxies are left by the cut {ends} on {name!r}, which runs from "
                f"{seen.min():g} to {seen.max():g}. Widen the cut."
            )
        if blank := values.mask.sum():
            self.warnings.append(f"{file}: {blank:,} rows have no {name!r}, and so fail its cut.")
        return inside

    def _among(self, name: str, listed: Sequence[Any]) -> Array:
        """Text matches as it is written. A number matches by value, if no cell spells it so."""
        cells, file = exact_column(self._table, name), origin(self._table)
        distinct, index = np.unique(cells.data, return_inverse=True)
        shown = np.unique(index[~cells.mask])
        rows = dict(zip(distinct[shown].tolist(), shown[:, None].tolist(), strict=True))
        if text := distinct.dtype.kind == "U":
            for word, own in list(rows.items()):
                rows.setdefault(_value(word), []).extend(own)
        hits = np.zeros(len(distinct), dtype=bool)
        for given in listed:
            value = _value(given) if isinstance(given, str) and not text else given
            if distinct.dtype.kind == "f" and value is not None:
                if isinstance(value, int) and abs(value) >= WHOLE:
                    self.warnings.append(
                        f"{file}: {name!r} is stored as floats, which cannot tell {value} from its "
                        "neighbours. Write the column as integers or as text."
                    )
                with np.errstate(over="ignore"):
                    value = distinct.dtype.type(value).item()
            found = rows.get(str(given)) or rows.get(value, [])
            hits[found] = True
            if not found and len(shown):  # The blank column of a mock lacks every value.
                first = not any(key[0] == name for key in self.absent)
                hint = suggest(str(given), distinct[shown[:2000]]) if first else ""
                self.absent[name, given] = f"{file}: no row has {name} = {given!r}. {hint}"
        return hits[index] & ~cells.mask


def _value(word: str) -> float | None:
    return int(word) if word.removeprefix("-").removeprefix("+").isdecimal() else to_number(word)


def _numbers(table: Table, name: str) -> Any:
    """A masked column, in which text has become numbers without losing a digit."""
    cells = exact_column(table, name)
    if cells.dtype.kind != "U":
        return cells
    values = numeric_column(table, find_column(table, name))
    blank = np.isnan(values)
    if (abs(values) >= WHOLE).any():
        values = np.array(list(map(_value, cells.filled("nan").tolist())), dtype=object)
    return np.ma.array(values, mask=blank)


def passing_value(ends: Mapping[str, Any], near: float | None = None) -> Any:
    """A value that passes a cut, and is ``near`` this one if it can be. NaN passes only `drop`."""
    low, high = ends.get("min", -np.inf), ends.get("max", np.inf)
    start = [] if near is None else [min(max(near, low), high)]
    if low == -np.inf and high == np.inf and near is None:
        start = [np.nan]
    steps = range(len(ends.get("drop", ())) + 1)
    between = [low + (high - low) / (i + 2) for i in steps]
    trials = [*start, *(x for i in steps for x in (low + i, high - i)), *between, *steps]
    trials = ends.get("keep") or [x for x in trials if x in start or np.isfinite(x)]
    return next((x for x in trials if Cut(Table({"x": [x]}), {"x": ends}).passed[0]), trials[0])
