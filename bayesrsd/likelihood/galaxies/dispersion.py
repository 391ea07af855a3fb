"""A free σ_v: whether the modes can feel it, and how many nodes it needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.likelihood.covariance.observable import Interpolation, gauss_nodes
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.settings import Settings
from bayesrsd.survey.expected import Expected

_KNEE = 1.7  # in Eq. (29). Fitted on surveys with k_max = 0.13–0.19, it was within 10% of this.
_UNFELT = 0.5  # σ. Holding σ_v then narrows β's error by 3%, as half the effect mimics β.
_EDGE = 0.15  # h/Mpc. Galaxies scatter across a shell's ends, which adds this / depth to k²μ².
_DENSE = 10.0  # a signal-to-noise
_EIGHTHS = (np.arange(8) + 0.5) / 8


def interpolations(
    regions: Sequence[Modes], strength: Array, sigma_v: Array
) -> list[Interpolation]:
    """For these draws of σ_v, given the signal-to-noise of each radial function."""
    modes = regions[0]
    k = np.concatenate([each.basis.k for each in regions])
    counts = np.concatenate([each.basis.multiplicity for each in regions])
    waves = _PlaneWaves(modes.settings, modes.expected, k, counts, strength)
    knee = _KNEE / modes.settings.k_max / waves.scatter
    return [replace(x, error=waves.error(x, sigma_v)) for x in gauss_nodes(sigma_v, knee, most=8)]


def felt(settings: Settings, expected: Expected, n_modes: int, sigma_v: Array, held: float) -> bool:
    """Whether so many modes of a dense survey could tell these draws of σ_v from one value."""
    k, each = settings.k_max * _EIGHTHS ** (1 / 3), np.ones(len(_EIGHTHS))
    waves = _PlaneWaves(settings, expected, k, n_modes / len(k) * each, _DENSE * each)
    return waves.error(Interpolation(np.array([held])), sigma_v) > _UNFELT


@dataclass(frozen=True, eq=False)
class _PlaneWaves:
    """So many ``modes`` at each k, of this signal-to-noise, which need no radial integral.

    On the surveys tried, an error above 0.03 came out at least half its true size. A slow tail
    below 0.01, which is due to the survey's edges, is missed.
    """

    settings: Settings
    expected: Expected
    k: Array
    modes: Array
    strength: Array

    @property
    def scatter(self) -> float:
        """In Mpc/h for each km/s of σ_v, at a typical distance."""
        stretch = self.expected.evolution.stretch(np.array([0.8 * self.settings.r_max])).item()
        return stretch / 100 / 3**0.5

    def error(self, between: Interpolation, sigma_v: Array) -> float:
        """The r.m.s. error in ln L, over the data and over these draws."""
        s = self.settings
        mu = 1 if s.covariance == "discrete" else _EIGHTHS
        radial = (self.k[:, None] * mu) ** 2 + _EDGE / (s.r_max - s.r_min)
        exact, at_nodes = (
            self.strength[:, None, None] * np.exp(-radial[..., None] * (self.scatter * x) ** 2)
            for x in (sigma_v, between.nodes)
        )
        relative = (at_nodes @ between.weights(sigma_v).T - exact) / (1 + exact)
        return float(np.sqrt(self.modes @ (relative**2).mean(axis=(1, 2)) / 2))
