"""The parameters of a model, and values for them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from bayesrsd.core.errors import InputError, suggest
from bayesrsd.core.types import Array

Values: TypeAlias = Mapping[str, Array]
"""Every parameter of a model, each as a column of shape (draws, 1)."""


@dataclass(frozen=True)
class Parameter:
    """A parameter of a model.

    Parameters
    ----------
    label, low, high, default
        Its TeX label, the range of values that it can take, and its value if omitted.
    amplitude
        True if it only rescales fixed functions, so that one set of matrices serves all its values.
    group
        A name that stands for all such parameters at once, as ``f`` does for the bands.
    """

    label: str
    low: float = -np.inf
    high: float = np.inf
    default: float | None = None
    amplitude: bool = False
    group: str | None = None


def columns(point: Mapping[str, float]) -> Values:
    """One point, as a single draw."""
    return {name: np.full((1, 1), value) for name, value in point.items()}


def select(values: Values, rows: slice | Array) -> Values:
    """Some of the draws."""
    return {name: column[rows] for name, column in values.items()}


def count(values: Values) -> int:
    """The number of draws."""
    return max(map(len, values.values()), default=1)


def ungroup(parameters: Mapping[str, Parameter], given: Mapping[str, Any]) -> dict[str, Any]:
    """Hand what is given for a group, such as ``f``, to each member that has nothing of its own."""
    groups = {p.group for p in parameters.values()} - set(parameters)
    shared = {n: given[str(p.group)] for n, p in parameters.items() if p.group in groups & {*given}}
    return shared | {name: value for name, value in given.items() if name not in groups}


def check_names(parameters: Mapping[str, Parameter], given: Mapping[str, Any]) -> None:
    """Refuse a name that the model lacks, and the lack of one that it needs."""
    for name in given:
        if name not in parameters:
            raise InputError(f"This model has no parameter {name!r}. {suggest(name, parameters)}")
    missing = [n for n, p in parameters.items() if n not in given and p.default is None]
    if missing:
        raise InputError(f"Nothing is given for {', '.join(missing)}, which this model needs.")


def complete(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> dict[str, float]:
    """Checked values of all the parameters, with defaults for those omitted."""
    check_names(parameters, values := ungroup(parameters, values))
    full = {}
    for name, p in parameters.items():
        try:
            full[name] = float(values[name] if name in values or p.default is None else p.default)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one number; got {values[name]!r}.") from None
        if not (np.isfinite(full[name]) and p.low <= full[name] <= p.high):
            raise InputError(
                f"{name} = {full[name]:g} is outside what the model can take; "
                f"give a finite value in [{p.low:g}, {p.high:g}]."
            )
    return full
