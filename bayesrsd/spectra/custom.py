"""Spectra that the user supplies, as a table or a function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, Literal

import numpy as np

from bayesrsd._types import Array, PathArg
from bayesrsd.errors import InputError, choose
from bayesrsd.loglog import LogLog
from bayesrsd.parameters import Parameter, Values, count
from bayesrsd.spectra.base import DELTA_01, PIVOT, Spectrum, normalise


class Tabulated(Spectrum):
    """The shape of a tabulated spectrum, with the amplitude ``delta_01`` free.

    Beyond each end, the table continues as the power law through its last two rows.

    Parameters
    ----------
    source
        A file whose first two columns are k and P, or the pair of arrays ``(k, P)``.
    units
        Those of k: ``"h/Mpc"``, or ``"1/Mpc"`` together with ``h``. There is no default.
    sha256
        The checksum, if ``source`` is a URL.
    """

    kind = "table"
    parameters: Mapping[str, Parameter] = {"delta_01": DELTA_01}

    def __init__(
        self,
        source: PathArg | tuple[Any, Any],
        *,
        units: Literal["h/Mpc", "1/Mpc"],
        h: float | None = None,
        sha256: str | None = None,
    ) -> None:
        self.units = choose("unit of k", units, ("h/Mpc", "1/Mpc"))
        if (units == "1/Mpc") != (h is not None) or (h is not None and not 0.1 < h < 2):
            raise InputError(
                "A table in 1/Mpc needs h, such as 0.6736, and a table in h/Mpc takes none; "
                f"got units = {units!r} and h = {h}."
            )
        self._table = LogLog.read(source, "k", "P", sha256=sha256)
        self.name = "arrays" if isinstance(source, tuple) else Path(source).name
        self.source, self.h, self.sha256 = self._table.source, h, sha256
        self._h = h or 1.0
        low, high = (k / self._h for k in self._table.span)
        if not low <= PIVOT <= high:
            raise InputError(
                f"{self.name}: k runs from {low:g} to {high:g} h/Mpc and misses {PIVOT}, where "
                "delta_01 is defined. Check its units, or extend the table."
            )

    def power(self, k: Array, values: Values) -> Array:
        shape = self._table(np.append(k, PIVOT) * self._h)
        return normalise(shape[:-1], shape[-1], values["delta_01"])

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "source": self.name, "units": self.units}


class Function(Spectrum):
    """Any function ``P(k, **parameters)``, with k an array in h/Mpc and P in (Mpc/h)³.

    Parameters
    ----------
    function
        Its arguments after k name the parameters, and their defaults make them optional. The
        value at one k must not depend on which other k are passed.
    parameters
        The names, for a function that takes only ``**parameters``.
    k_min
        P is taken as zero below this.
    breaks
        Wavenumbers at which P jumps.
    """

    kind = "function"

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Sequence[str] = (),
        *,
        k_min: float = 0.0,
        breaks: Sequence[float] = (),
    ) -> None:
        if not 0 <= k_min < np.inf:
            raise InputError(f"A function's k_min must be finite and not negative; got {k_min}.")
        parameters = [parameters] if isinstance(parameters, str) else parameters
        self.function, self.k_min, self.breaks = function, float(k_min), tuple(breaks)
        self.name = getattr(function, "__name__", type(function).__name__)
        arguments = list(inspect.signature(function).parameters.values())[1:]
        named = [a for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
        if arguments and not named and not parameters:
            raise InputError(
                f"The signature of {self.name} does not name its parameters. Name them there, "
                f"or pass br.Function({self.name}, parameters=[...])."
            )
        defaults = {a.name: float(a.default) for a in named if isinstance(a.default, Real)}
        required = [a.name for a in named if a.default is a.empty]
        self.parameters = {
            name: Parameter("", default=defaults.get(name))
            for name in (*required, *defaults, *parameters)
        }

    def power(self, k: Array, values: Values) -> Array:
        inside = k >= self.k_min
        power = np.zeros((count(values), len(k)))
        for i, row in enumerate(power):
            point = {name: float(values[name][i, 0]) for name in self.parameters}
            # The function supplies its own defaults, which may be integers or flags.
            given = {n: value for n, value in point.items() if value != self.parameters[n].default}
            row[inside] = self.function(k[inside], **given)
        return power

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "name": self.name, "k_min": self.k_min}


def as_spectrum(given: Spectrum | Callable[..., Any]) -> Spectrum:
    """A model as it is, or a plain function as a model."""
    if isinstance(given, type) or not callable(given):
        raise InputError(f"{given!r} is not a spectrum. Pass one such as br.CDM().")
    return given if isinstance(given, Spectrum) else Function(given)
