"""The interface that every power-spectrum model follows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError, suggest

PIVOT = 0.1
"""The wavenumber, in h/Mpc, at which ``delta_01`` is defined."""

HIGHEST_K = 30.0
"""Where the integral for σ₈ ends, and so how far a spectrum must be defined."""


@dataclass(frozen=True)
class Parameter:
    """A model parameter: its TeX label, the values it can take, and its value if omitted."""

    label: str
    low: float = -np.inf
    high: float = np.inf
    default: float | None = None
    amplitude: bool = False
    """True if it only rescales fixed functions of k, so that one set of matrices serves."""


DELTA_01 = Parameter(r"\Delta_{0.1}", low=0, amplitude=True)


class Spectrum(ABC):
    """A model of the real-space galaxy power spectrum.

    A subclass sets ``kind`` and ``parameters`` and defines `power`.
    """

    kind: str
    """Its name in a config, and that of its file of default priors."""

    parameters: Mapping[str, Parameter]

    breaks: tuple[float, ...] = ()
    """Wavenumbers at which P jumps; the quadrature in k breaks there."""

    k_min: float = 0.0
    """P is zero below this."""

    @abstractmethod
    def power(self, k: Array, values: Mapping[str, Array]) -> Array:
        """P in (Mpc/h)³, of shape (draws, len(k)); each value has the shape (draws, 1)."""

    def __call__(self, k: Any, **values: float) -> Array:
        """P(k) in (Mpc/h)³ at k in h/Mpc, for one set of parameters."""
        k = np.asarray(k, dtype=float)
        columns = {n: np.full((1, 1), v) for n, v in complete(self.parameters, values).items()}
        return self.power(k.ravel(), columns).reshape(k.shape)

    def for_survey(self, r_max: float, k_max: float) -> "Spectrum":
        """This model, with any setting that depends on the survey filled in."""
        return self

    def for_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> "Spectrum":
        """A quick stand-in over these parameter ranges, if this model is slow to evaluate."""
        return self

    def describe(self) -> dict[str, Any]:
        """The model's kind and settings, as plain values."""
        return {"kind": self.kind}

    def __repr__(self) -> str:
        settings = (f"{k}={v!r}" for k, v in self.describe().items() if k != "kind")
        return f"{type(self).__name__}({', '.join(settings)})"


def model_parameters(spectrum: Spectrum, sigma_v: float) -> dict[str, Parameter]:
    """Every parameter of the likelihood: β, the spectrum's, and the two nuisances."""
    beta = {"beta": Parameter(r"\beta")}
    nuisances = {
        "sigma_v": Parameter(r"\sigma_v", 0, 10_000, default=sigma_v),
        "shot_noise": Parameter(r"A_\mathrm{shot}", 0.001, default=1.0),
    }
    if taken := set(spectrum.parameters) & {*beta, *nuisances}:
        raise InputError(f"The likelihood has its own {min(taken)!r}; rename the spectrum's.")
    return beta | dict(spectrum.parameters) | nuisances


def normalise(shape: Array, at_pivot: Array, delta_01: Array) -> Array:
    """Scale a shape so that k³P/2π² is ``delta_01``² at the pivot."""
    return shape * (2 * np.pi**2 / PIVOT**3 * delta_01**2 / at_pivot)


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
    check_names(parameters, values)
    full = {}
    for name, p in parameters.items():
        try:
            full[name] = float(values.get(name, p.default))
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one number; got {values[name]!r}.") from None
        if not (np.isfinite(full[name]) and p.low <= full[name] <= p.high):
            raise InputError(
                f"{name} = {full[name]:g} is outside what the model can take; "
                f"give a finite value in [{p.low:g}, {p.high:g}]."
            )
    return full
