"""Positive functions given as tables: P(k) and n̄(r)."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.types import Array, PathArg
from bayesrsd.io.files import absolute, file_name, locate, read_text

_LOGARITHM = r"(log|ln|lg).*"
_ASIDE = r".*(err|sig|std|var|shot).*|.(min|max|low?|hi(gh)?)\d*"


class LogLog:
    """Monotone cubic interpolation in the logarithms, and power laws beyond the ends."""

    def __init__(self, x: Array, y: Array) -> None:
        from scipy.interpolate import PchipInterpolator

        self.x, self.y = x, y
        self.span = (float(x[0]), float(x[-1]))
        self._spline = PchipInterpolator(np.log(x), np.log(y))
        self._slopes = (np.diff(np.log(y)) / np.diff(np.log(x)))[[0, -1]]

    def __call__(self, x: Array) -> Array:
        x = np.maximum(x, 1e-30)
        inside = np.clip(x, *self.span)
        slope = np.where(x < inside, *self._slopes)
        return np.exp(self._spline(np.log(inside)) + slope * np.log(x / inside))


@dataclass(frozen=True)
class Quantity:
    """What a column is to hold. The patterns are for labels as `_bare` leaves them."""

    symbol: str
    names: str
    preferred: str
    """The names that win where several fit."""
    mistakes: Mapping[str, str]
    """The names of other things, and what those are. These may also match a label as it stands."""


@dataclass(frozen=True)
class Curve:
    """A function as it was read, with what its file says of it."""

    function: LogLog
    source: PathArg | tuple[Array, Array]
    name: str
    zero_until: float
    """The greatest x among the zeros that come before the function, or 0."""
    labels: Sequence[str]
    """Of x and y, each with any unit."""
    comments: str


def read_curve(
    source: Any, x: Quantity, y: Quantity, columns: Sequence[str] | None, sha256: str | None
) -> Curve:
    """From a file or a pair of arrays, in either order, and without any zeros at the ends."""
    both = f"{x.symbol} and {y.symbol}"
    if isinstance(source, str | os.PathLike):
        xs, ys, labels, comments = _read_columns(source, x, y, columns, sha256)
        name, source = file_name(source), absolute(source)
    elif not (isinstance(source, tuple) and len(source) == 2):
        raise InputError(
            f"A table of {y.symbol} is a file, or a pair of arrays written ({x.symbol}, "
            f"{y.symbol}); got a {type(source).__name__}."
        )
    elif columns is not None:
        raise InputError("`columns` applies only to a file. Remove it.")
    else:
        name, comments, labels = f"The table of {y.symbol}", "", ["", ""]
        xs, ys = source = tuple(np.asarray(c, dtype=float) for c in source)
    alike = xs.ndim == 1 and xs.shape == ys.shape
    if not alike or len(filled := np.flatnonzero((xs != 0) & (ys != 0))) < 2:
        raise InputError(f"{name} needs two or more rows of {both} that are not zero.")
    rows = np.arange(filled[0], filled[-1] + 1)[:: -1 if xs[filled[0]] > xs[filled[-1]] else 1]
    a, b = xs[rows], ys[rows]
    bad = ~np.isfinite(a + b)  # These are named first, as an infinity upsets the order too.
    if bad.any() or (bad := (np.diff(a, prepend=0) <= 0) | (b <= 0)).any():
        row = rows[bad.argmax()]
        raise InputError(
            f"{name}, row {row + 1}: {x.symbol} = {xs[row]:g}, {y.symbol} = {ys[row]:g}. Both must "
            f"be positive, not logarithms, and {x.symbol} must only rise or only fall. Mend or "
            "remove the row, or choose other `columns`."
        )
    return Curve(LogLog(a, b), source, name, xs[xs < a[0]].max(initial=0), labels, comments)


def _read_columns(
    path: PathArg, x: Quantity, y: Quantity, columns: Sequence[str] | None, sha256: str | None
) -> tuple[Array, Array, list[str], str]:
    """The two columns, their labels, and the lines above the first row of numbers."""
    from bayesrsd.io.columns import find_column, numeric_column
    from bayesrsd.io.tables import read_table

    if columns is not None and (isinstance(columns, str) or len(set(columns)) != 2):
        raise InputError(f"`columns` names those of {x.symbol} and {y.symbol}; got {columns!r}.")
    name, table = file_name(path), read_table(path, sha256=sha256, expect=columns or ())
    for message in table.meta.get("reader_warnings", ()):
        logger.warning(message)
    labels = table.colnames
    if len(labels) < 2:
        raise InputError(f"{name} needs two columns, {x.symbol} and {y.symbol}.")
    if {"ra", "dec"} <= set(map(_bare, labels)):
        raise InputError(
            f"{name} is a catalogue of positions, not a table of {y.symbol} against {x.symbol}. "
            "Give it as the catalogue or as the randoms."
        )
    comments = ""
    with suppress(InputError):  # A binary file has none.
        lines = read_text(locate(path, sha256)).split("\n")
        comments = "\n".join(takewhile(lambda line: not re.match(r'[\s"]*[-+.]?\d', line), lines))
    if labels[1] == "col2":
        labels = _missed_header(comments, len(labels), x, y) or labels
    if columns:
        found = table.colnames
        chosen = [
            labels.index(c) if c in labels else found.index(find_column(table, c)) for c in columns
        ]
    else:
        chosen = _choose(labels, x, y, name)
    # A title of two words can pass for a header, so one that does not name x says little.
    headed = bool(columns) or re.fullmatch(x.names, _bare(labels[chosen[0]]))
    for i, wanted in zip(chosen, (x, y), strict=True):
        mistakes = {_LOGARITHM: "a logarithm", **(wanted.mistakes if headed else {})}
        for pattern, what in mistakes.items():
            if re.fullmatch(pattern, _bare(labels[i])) or re.fullmatch(pattern, labels[i]):
                raise InputError(
                    f"{name}: column {i + 1}, {labels[i]!r}, is {what}, not {wanted.symbol}. Write "
                    f"a table of {x.symbol} and {y.symbol} themselves, or choose other `columns`."
                )
    xs, ys = (numeric_column(table, table.colnames[i]) for i in chosen)
    return xs, ys, [f"{labels[i]} {table.columns[i].unit or ''}".strip() for i in chosen], comments


def _missed_header(comments: str, width: int, x: Quantity, y: Quantity) -> list[str] | None:
    """The names in a header that has commas, spaces in its units, or a remark at its end."""
    line = comments.strip().split("\n")[-1]
    words = re.findall(r"[^\s,#%\[(]+(?:\s*[\[(][^\])]*[\])][^\s,]*)*", line)
    if line.count(",") == width - 1 > len(words) - 1:  # The last columns have no names.
        words += [f"col{i + 1}" for i in range(len(words), width)] if line.endswith(",") else []
    # A longer line may be prose, so it counts only if it shows that the second column is not y.
    other = "|".join([_ASIDE, *y.mistakes])
    telling = len(words) > width and all(map(re.fullmatch, (x.names, other), map(_bare, words)))
    return words[:width] if telling or len(words) == width else None


def _choose(labels: list[str], x: Quantity, y: Quantity, name: str) -> list[int]:
    """The columns that are named as x and y; or the first two, if no name says otherwise."""
    bare = ["" if re.fullmatch(_ASIDE, _bare(label)) else _bare(label) for label in labels]
    chosen, fits = [], []
    for default, wanted in enumerate((x, y)):
        fits.append(named := [i for i, n in enumerate(bare) if re.fullmatch(wanted.names, n)])
        best = [i for i in named if re.fullmatch(wanted.preferred, bare[i])] or named
        chosen.append([default] if default in named or not fits[0] else best or [default])
    ask = f"Set `columns` to those of {x.symbol} and {y.symbol}, among: {', '.join(labels)}."
    (i, *others), (j, *more) = chosen
    if others or more or i == j or not (bare[i] and bare[j]) or (i and not fits[1]):
        raise InputError(f"{name} does not make clear which columns to use. {ask}")
    if len(labels) > 2 and fits[1] != [j]:
        logger.warning(f"{name}: {labels[i]!r} and {labels[j]!r} are used. {ask}")
    return [i, j]


def _bare(label: str) -> str:
    """A label in lower case, without a column number, punctuation, or its brackets and the rest."""
    label = re.sub(r"^(\d+[:.]|\[)\s*", "", label).replace("n̄", "nbar")
    return re.sub(r"[\W_]", "", re.split(r"[(\[]", label)[0]).lower()
