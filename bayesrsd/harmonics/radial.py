"""Radial test functions, and their response to density and velocity waves."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.interpolate import CubicSpline

from bayesrsd._types import Array
from bayesrsd.harmonics.basis import Basis, bessel_spline, neumann_roots, normalisation
from bayesrsd.quadrature import gauss_legendre, panel_edges

Profile: TypeAlias = Callable[[Array], Array]

ORDER = 12
"""Nodes in each panel of r or k."""

_PHASE = 14.0  # Radians of oscillation across a panel that ORDER nodes integrate to 1e-7.
_REACH = 6.0  # The Gaussian is followed for this many σ.
_SHARP = 1e-3  # σ = 0 is taken as the limit, reached at this many Mpc/h.


@dataclass(frozen=True, eq=False)
class Waves:
    """The waves j_L(kr) Y_LM that the density field is summed over.

    ``k`` has the shape (1, q) or (L, q). A wave contributes P(k) ``measure`` to the variance.
    """

    k: Array
    measure: Array
    edges: Array
    """The panels of a continuous integral; empty for discrete modes."""


def continuous_limits(basis: Basis) -> tuple[int, float]:
    """The highest L and k needed: 89 and 0.85 h/Mpc at r_max = 200 and k_max = 0.13.

    The edges of the mask and of the survey mix in waves beyond the basis with tails that fall as
    a power of the excess in L and in kR, so the margins are mostly additive.
    """
    return basis.ell_max + 55 + basis.ell_max // 2, 1.5 * basis.k_max + 130 / basis.r_max


def discrete_limits(basis: Basis) -> tuple[int, int]:
    """The highest L and n of the discrete sum: 30 and 20, or more for a larger basis."""
    return max(30, basis.ell_max + 7), max(20, int((basis.ell == 1).sum()) + 12)


def continuous_waves(basis: Basis, k_min: float, breaks: Iterable[float]) -> Waves:
    """Gauss–Legendre nodes for (2/π) ∫ k² dk."""
    width = _PHASE / (2 * basis.r_max)
    towards_zero = width / 4.0 ** np.arange(1, 7)
    # Where the data see P best, panels are halved, so that a kink in it costs little.
    halves = np.arange(width / 2, basis.k_max + width / 2, width / 2)
    breaks = [*breaks, *towards_zero, *halves]
    edges = panel_edges(k_min, continuous_limits(basis)[1], breaks, width)
    k, weights = gauss_legendre(edges, ORDER)
    return Waves(k[None], (2 / np.pi * k**2 * weights)[None], edges)


def discrete_waves(basis: Basis) -> Waves:
    """The sphere's own Neumann modes."""
    big_l, count = discrete_limits(basis)
    roots = [neumann_roots(ell, np.pi * (count + ell + 2))[:count] for ell in range(big_l + 1)]
    k = np.array(roots) / basis.r_max
    norm = normalisation(np.arange(big_l + 1)[:, None], k, basis.r_max)
    return Waves(k, norm**2, np.empty(0))


class RadialModes:
    """The test functions g_a(s) = c j_ℓ(ks) / (1 + n̄(s) P_w(k)), for r_min < s < r_max.

    ``weight_power`` is P_w at the basis's k. With ``discrete``, the outer boundary is left
    undistorted and fingers of God only damp each function.
    """

    def __init__(
        self, basis: Basis, density: Profile, weight_power: Array, r_min: float, discrete: bool
    ) -> None:
        self.basis, self.density, self.r_min, self.discrete = basis, density, r_min, discrete
        self.big_l = (discrete_limits(basis) if discrete else continuous_limits(basis))[0]
        s = np.linspace(max(r_min, 1e-6 * basis.r_max), basis.r_max, 2048)
        bessel = bessel_spline(basis.ell_max, basis.k_max * basis.r_max)
        g = np.array([bessel(k * s)[:, ell] for ell, k in zip(basis.ell, basis.k, strict=True)]).T
        self.g = CubicSpline(s, g * basis.norm / (1 + density(s)[:, None] * weight_power))

    def counts(self, sigma: float) -> tuple[Array, Array]:
        """Nodes s, and weights for ∫ ds s² n̄_s: the galaxies per steradian in redshift space."""
        r, weights = self._nodes(sigma)
        if self.discrete:
            return r, weights
        s, kernel, _ = self._scatter(r, sigma)
        return s.ravel(), (weights[:, None] * kernel).ravel()

    def smoothed(self, sigma: float) -> tuple[Array, Array, Array]:
        """Nodes r, and ḡ and ḡ′ there, each (r, a) and times the weights for ∫ dr r² n̄."""
        r, weights = self._nodes(sigma)
        if self.discrete:
            damping = np.exp(-((self.basis.k * sigma) ** 2) / 2)
            g, slope = (weights[:, None] * damping * self.g(r, n) for n in (0, 1))
            if self.r_min == 0:
                return r, g, slope
            # Galaxies do cross an inner boundary, which puts a delta function in ḡ′.
            edge = np.array([self.r_min])
            step = self.r_min**2 * self.density(edge) * damping * self.g(edge)
            return np.append(r, edge), np.vstack([g, 0 * step]), np.vstack([slope, step])
        s, *kernels = self._scatter(r, sigma)
        at_s = self.g(s)
        g, slope = (np.einsum("r,rs,rsa->ra", weights, k, at_s, optimize=True) for k in kernels)
        return r, g, slope

    def transfer(self, waves: Waves, sigma: float, bias: Profile) -> tuple[Array, Array]:
        """F and V, each [L, a, q], scaled so that a variance is Σ_q P (F + βV)²."""
        r, g, slope = self.smoothed(sigma)
        g = g * bias(r)[:, None]
        bessel = bessel_spline(self.big_l, waves.k.max() * r.max())
        density, velocity = np.empty((2, waves.k.shape[1], len(self.basis.k), self.big_l + 1))
        each = np.arange(self.big_l + 1)
        for q, k in enumerate(waves.k.T):
            j, dj = (bessel(r[:, None] * k, n) for n in (0, 1))
            own = each % len(k)  # Continuous waves share one k among all L.
            density[q], velocity[q] = g.T @ j[:, own, each], slope.T @ dj[:, own, each] / k
        root = np.sqrt(waves.measure)[:, None, :]
        return np.ascontiguousarray(density.T * root), np.ascontiguousarray(velocity.T * root)

    def _nodes(self, sigma: float) -> tuple[Array, Array]:
        """Nodes in true distance, and weights for ∫ dr r² n̄."""
        r_max = self.basis.r_max
        width = _PHASE / (continuous_limits(self.basis)[1] + self.basis.k_max)
        breaks = [width / 16, width / 4]
        reach = 0.0 if self.discrete else _REACH * max(sigma, _SHARP)
        for boundary in (self.r_min, r_max):
            breaks += [boundary - reach, boundary, boundary + reach]
        edges = panel_edges(max(self.r_min - reach, 0), r_max + reach, breaks, width)
        r, weights = gauss_legendre(edges, ORDER)
        return r, weights * r**2 * self.density(r)

    def _scatter(self, r: Array, sigma: float) -> tuple[Array, Array, Array]:
        """Where galaxies at r appear within the survey, with the Gaussian's weights and d/dr."""
        sigma = max(sigma, _SHARP)
        span = r[:, None] + _REACH * sigma * np.linspace(-1, 1, 4)
        s, weights = gauss_legendre(np.clip(span, self.r_min, self.basis.r_max), ORDER)
        x = (s - r[:, None]) / sigma
        kernel = weights * np.exp(-(x**2) / 2) / (sigma * np.sqrt(2 * np.pi))
        return s, kernel, kernel * x / sigma
