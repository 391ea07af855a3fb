"""The interface that every power-spectrum model follows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrsd.core.parameters import Parameter, Values, columns, complete
from bayesrsd.core.types import Array

PIVOT = 0.1
"""The wavenumber, in h/Mpc, at which ``delta_01`` is defined."""

HIGHEST_K = 30.0
"""Where the integral for σ₈ ends, and so how far a spectrum must be defined."""


DELTA_01 = Parameter(r"\Delta_{0.1}", low=0, amplitude=True)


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


def edges_of(spectrum: Spectrum) -> tuple[float, ...]:
    """The k at which it starts or jumps, which are all that a quadrature in k depends on."""
    return spectrum.k_min, *spectrum.breaks
