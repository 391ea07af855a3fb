"""What every model of the real-space power spectrum is, and those in closed form."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values, columns, complete
from bayesrsd.core.types import Array

PIVOT = 0.1
"""The wavenumber, in h/Mpc, at which ``delta_01`` is defined."""

HIGHEST_K = 30.0
"""Where the integral for σ₈ ends, and so how far a spectrum must be defined."""


DELTA_01 = Parameter(r"\Delta_{0.1}", low=0, amplitude=True)

FIDUCIAL = {"delta_01": 0.18**0.5, "gamma": 0.2}
"""The CDM spectrum that sets the default weights, and that bands multiply by default."""

# Steeper than this, the signal would come from ever higher k and σ₈ would diverge.
_HIGHEST_SLOPE = 0.5


class Spectrum(ABC):
    """A model of the real-space galaxy power spectrum.

    A subclass sets ``kind`` and ``parameters`` and defines `power`.
    """

    kind: str
    """Its name in a config, and that of its file of default priors."""

    parameters: Mapping[str, Parameter]
    """A `Parameter` for each name that `power` reads."""

    breaks: tuple[float, ...] = ()
    """Wavenumbers at which P jumps; the quadrature in k breaks there."""

    k_min: float = 0.0
    """P is zero below this."""

    @abstractmethod
    def power(self, k: Array, values: Values) -> Array:
        """P in (Mpc/h)³, of shape (draws, len(k)); each value has the shape (draws, 1)."""

    def __call__(self, k: Any, **values: float) -> Array:
        """P(k) in (Mpc/h)³ at k in h/Mpc, for one set of parameters."""
        k = np.asarray(k, dtype=float)
        return self.power(k.ravel(), columns(complete(self.parameters, values))).reshape(k.shape)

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


def normalise(shape: Array, at_pivot: Array, delta_01: Array) -> Array:
    """Scale a shape so that k³P/2π² is ``delta_01``² at the pivot: Eq. (3)."""
    return shape * (2 * np.pi**2 / PIVOT**3 * delta_01**2 / at_pivot)


def transfer(q: Array) -> Array:
    """The transfer function of CDM, at q = k/Γ."""
    return (1 + (6.4 * q + (3.0 * q) ** 1.5 + (1.7 * q) ** 2) ** 1.13) ** (-1 / 1.13)


class CDM(Spectrum):
    """The CDM fitting function of Bond & Efstathiou (1984).

    P ∝ k^n_s / [1 + (6.4q + (3q)^1.5 + (1.7q)²)^1.13]^(2/1.13), with q = k/Γ.
    The parameters are ``delta_01``, ``gamma`` and ``n_s``, which is 1 if omitted.
    """

    kind = "cdm"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "gamma": Parameter(r"\Gamma", 0.001, 10),
        "n_s": Parameter("n_s", -0.5, 3, default=1.0),
    }

    def power(self, k: Array, values: Values) -> Array:
        k = np.append(k, PIVOT)
        shape = k ** values["n_s"] * transfer(k / values["gamma"]) ** 2
        return normalise(shape[:, :-1], shape[:, -1:], values["delta_01"])


class PowerLaw(Spectrum):
    """P ∝ k^slope above ``k_min`` and zero below, with parameters ``delta_01`` and ``slope``.

    Without the cut-off, a slope of −1 or less would give an infinite bulk flow.
    """

    kind = "power_law"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "slope": Parameter("n", -4, _HIGHEST_SLOPE),
    }

    def __init__(self, k_min: float = 0.001) -> None:
        if not 0 < k_min < PIVOT:
            raise InputError(f"A power law's k_min must lie between 0 and {PIVOT}; got {k_min}.")
        self.k_min = float(k_min)

    def power(self, k: Array, values: Values) -> Array:
        shape = (k >= self.k_min) * (np.maximum(k, self.k_min) / PIVOT) ** values["slope"]
        return normalise(shape, np.ones(1), values["delta_01"])

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "k_min": self.k_min}


class BrokenPowerLaw(Spectrum):
    """Two power laws that join smoothly: P ∝ 1 / (x^−n_s + x^−slope), with x = k/k_turn.

    The parameters are ``delta_01``, ``k_turn``, the ``slope`` above the turnover, and the slope
    ``n_s`` below it, which is 1 if omitted.
    """

    kind = "broken_power_law"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "k_turn": Parameter(r"k_\mathrm{turn}", 1e-4, 10),
        "slope": Parameter("n", -6, 0),
        "n_s": Parameter("n_s", 0, 4, default=1.0),
    }

    def power(self, k: Array, values: Values) -> Array:
        x = np.append(k, PIVOT) / values["k_turn"]
        shape = x ** values["n_s"] / (1 + x ** (values["n_s"] - values["slope"]))
        return normalise(shape[:, :-1], shape[:, -1:], values["delta_01"])
