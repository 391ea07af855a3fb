"""A free σ_v: whether the modes can feel it, and how the signal is interpolated in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyroots

from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.analytic import CDM, FIDUCIAL
from bayesrsd.likelihood.settings import Settings
from bayesrsd.likelihood.signal import Signal
from bayesrsd.survey.region import Sample

TOLERANCE = 0.07
"""On the r.m.s. error that interpolation brings to ln L, over the prior."""

_MOST_NODES = 8
_KNEE = 1.7  # in Eq. (29). Fitted on surveys with k_max = 0.13–0.19, it was within 10% of this.
_UNFELT = 0.5  # σ. Holding σ_v then narrows β's error by 3%, as half the effect mimics β.
_EDGE = 0.15  # h/Mpc. Galaxies scatter across a shell's ends, which adds this / depth to k²μ².
_DENSE = 10.0  # a signal-to-noise
_EIGHTHS = (np.arange(8) + 0.5) / 8


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Eq. (29): the signal as a polynomial in U(σ_v), through its values at ``nodes``."""

    nodes: Array
    knee: float = 1.0
    error: float = 0.0
    """An estimate of the r.m.s. error that it brings to ln L."""

    def variable(self, sigma_v: Array) -> Array:
        """U, in which the signal is nearly linear."""
        return 1 / (1 + (sigma_v / self.knee) ** 2)

    def weights(self, sigma_v: Array) -> Array:
        """Of each node: shape (draws, nodes)."""
        return lagrange_weights(self.variable(self.nodes), self.variable(sigma_v))

    def remainder(self, sigma_v: Array) -> Array:
        """To leading order, the error is proportional to this."""
        return (self.variable(sigma_v)[:, None] - self.variable(self.nodes)).prod(axis=1)


def interpolations(signals: Sequence[Signal], sigma_v: Array) -> list[Interpolation]:
    """For these draws of σ_v, with ever more nodes. They are the same for every spectrum."""
    if not np.ptp(sigma_v):
        return [Interpolation(sigma_v[:1])]
    settings, sample = signals[0].block.settings, signals[0].block.sample
    k = np.concatenate([signal.block.basis.k for signal in signals])
    modes = np.concatenate([signal.block.basis.multiplicity for signal in signals])
    strength = np.concatenate([s.strength(CDM()(s.k, **FIDUCIAL)[None])[0] for s in signals])
    waves = _PlaneWaves(settings, sample, k, modes, strength)

    knee = _KNEE / settings.k_max / waves.scatter
    u, found = Interpolation(sigma_v, knee).variable(sigma_v), []
    x = (u - u.mean()) / u.std()
    for count in range(2, min(len(np.unique(x)), _MOST_NODES) + 1):
        # Gauss's nodes for the prior: the roots of the remainder that is least over the draws.
        roots = u.mean() + u.std() * polyroots([*-polyfit(x, x**count, count - 1), 1]).real
        between = Interpolation(knee * np.sqrt(abs(1 / roots - 1)), knee)
        found.append(replace(between, error=waves.error(between, sigma_v)))
    return found


def felt(settings: Settings, sample: Sample, n_modes: int, sigma_v: Array, held: float) -> bool:
    """Whether so many modes of a dense survey could tell these draws of σ_v from one value."""
    k, each = settings.k_max * _EIGHTHS ** (1 / 3), np.ones(len(_EIGHTHS))
    waves = _PlaneWaves(settings, sample, k, n_modes / len(k) * each, _DENSE * each)
    return waves.error(Interpolation(np.array([held])), sigma_v) > _UNFELT


@dataclass(frozen=True, eq=False)
class _PlaneWaves:
    """So many ``modes`` at each k, of this signal-to-noise, which need no radial integral.

    On the surveys tried, an error above 0.03 came out at least half its true size. A slow tail
    below 0.01, which is due to the survey's edges, is missed.
    """

    settings: Settings
    sample: Sample
    k: Array
    modes: Array
    strength: Array

    @property
    def scatter(self) -> float:
        """In Mpc/h for each km/s of σ_v, at a typical distance."""
        stretch = self.sample.evolution.stretch(np.array([0.8 * self.settings.r_max])).item()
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
