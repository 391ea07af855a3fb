"""How the parameters weight the fixed matrices of Eq. (17)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.likelihood.covariance.interpolation import Interpolation
from bayesrsd.likelihood.covariance.observable import Amplitudes


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of the matrices, as a function of the parameters. It is small, and pickles."""

    spectrum: Spectrum
    signals: Sequence[tuple[Amplitudes, Sequence[str]]]
    """For each signal, its amplitudes and the names of its dampings."""
    noises: Sequence[Amplitudes]
    k: Sequence[Array] = ()
    """For each signal, the nodes for P."""
    interpolations: Mapping[str, Interpolation] = field(default_factory=dict)

    def __call__(self, values: Values) -> Array:
        """Shape (draws, matrices): each signal's in turn, then each noise's.

        They are NaN where P is not a number, or is negative.
        """
        parts = []
        for (amplitudes, dampings), k in zip(self.signals, self.k, strict=True):
            terms = _outer(usable(self.spectrum.power(k, values)), amplitudes(values))
            for name in reversed(dampings):
                if len((between := self.interpolations[name]).nodes) > 1:
                    terms = _outer(between.weights(values[name][:, 0]), terms)
            parts.append(terms)
        return np.concatenate([*parts, *(noise(values) for noise in self.noises)], axis=1)


def usable(power: Array) -> Array:
    """P, or NaN where no spectrum could have such a value."""
    return np.where((power >= 0) & (power < np.inf), power, np.nan)


def _outer(slow: Array, fast: Array) -> Array:
    return (slow[:, :, None] * fast[:, None]).reshape(len(fast), -1)
