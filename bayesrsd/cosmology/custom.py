"""Spectra that the user supplies, as a table or a function."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from bayesrsd.core.errors import InputError, choose, logger
from bayesrsd.core.parameters import Parameter, Values, count
from bayesrsd.core.types import Array, PathArg
from bayesrsd.cosmology.spectra import DELTA_01, PIVOT, Spectrum, normalise
from bayesrsd.io.curves import Curve, LogLog, Quantity, read_curve

_K = Quantity("k", r"k.*|wavenumbers?", r"k(h|avg|eff|mean)?", {})
_P = Quantity(
    "P",
    r"p(0|gg?|cb|dd|(k|ow|l|nl|nonl|m|z|delta|tot).*)?|.*(power|pk)",
    r"pk?(0|lin|linear)?",
    {
        r"(delta|δ|d|del)(2|²|sq).*|delta|δ|k3p.*|dimensionless.*": "the dimensionless Δ²",
        r"tk?|tf|transfer.*|(t|d|delta)?(cdm|baryons?)(k2)?|(t|d|delta)(b|c|g|m|tot)(k2)?": (
            "a transfer function"
        ),
        r"z|redshift": "a redshift",
    },
)
_INVERSE = r"\W{0,3}[-−⁻][1¹]"
_UNIT = re.compile(
    rf"(?P<h>k ?/ ?h\b|\bk_?h\b|(?<![a-z])(little)?h[\s/*._]*(per_)?mpc"
    rf"|mpc ?/ ?h\){_INVERSE}|mpc{_INVERSE}[}} *]*h\b(?! ?=))"
    rf"|(?<!s)/ ?mpc|mpc{_INVERSE}|(inv|per|1)_?mpc",
    re.IGNORECASE,
)


class Tabulated(Spectrum):
    """The shape of a tabulated spectrum, with the amplitude ``delta_01`` free.

    Beyond each end, the table continues as the power law through its last two rows.

    Parameters
    ----------
    source
        A file with columns of k and P, or the pair of arrays ``(k, P)``. The rows may be in
        either order, and zeros at the ends are left out.
    units
        Those of k: ``"h/Mpc"``, or ``"1/Mpc"`` together with ``h``. There is no default, and a
        unit that the file states must agree.
    columns
        The names of the columns of k and P. By default they are those that the header calls so,
        or else the first two.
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
        columns: Sequence[str] | None = None,
        sha256: str | None = None,
    ) -> None:
        self.units = choose("unit of k", units, ("h/Mpc", "1/Mpc"))
        if (units == "1/Mpc") != (h is not None) or (h is not None and not 0.1 < h < 2):
            raise InputError(
                "A table in 1/Mpc needs h, such as 0.6736, and a table in h/Mpc takes none; "
                f"got units = {units!r} and h = {h}."
            )
        curve = read_curve(source, _K, _P, columns, sha256)
        self.name = "arrays" if isinstance(source, tuple) else curve.name
        self.source, self.h, self.columns, self.sha256 = curve.source, h, columns, sha256
        self._table = curve.function
        if (stated := _stated_unit(curve)) not in (None, units):
            raise InputError(
                f"{self.name} says that k is in {stated}, but `units` is {units!r}. Set `units` "
                f"to {stated!r}, or correct the file's header."
            )
        if not isinstance(source, tuple) and (other := _resemblance(self._table)):
            logger.warning(f"{self.name} has the shape of {other}. Check that it holds P(k).")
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


def _stated_unit(curve: Curve) -> str | None:
    """The unit of k, from its column, or else from the comments if they name only one."""
    # A number in between makes it the unit of that number, as of a pivot scale.
    remarks = re.findall(
        r"(?i)\b(?:k|units?|wavenumbers?)\b(?:[^\d\n]|(?<![\d.])1(?![\d.]))*", curve.comments
    )
    for texts in (curve.labels[:1], remarks):
        if found := {"h/Mpc" if m["h"] else "1/Mpc" for text in texts if (m := _UNIT.search(text))}:
            return found.pop() if len(found) == 1 else None
    return None


def _resemblance(table: LogLog) -> str | None:
    """What else a table looks like, judged by its slopes on large and small scales."""
    if table.span[0] > 2e-3 or table.span[1] < 0.3:
        return None
    large, small = np.log2(table(np.array([2e-3, 0.3])) / table(np.array([1e-3, 0.15])))
    if large > 3 and small > 0:
        return "Δ² = k³P/2π²"
    if abs(large) < 0.2 and small < -0.05:
        return "a transfer function or a logarithm"
    return None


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
