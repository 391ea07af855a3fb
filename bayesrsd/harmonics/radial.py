"""Radial test functions, and their response to the waves of the density field."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.quadrature import gauss_legendre, panel_edges
from bayesrsd.core.types import Array, Profile
from bayesrsd.harmonics.basis import Basis, Volume
from bayesrsd.harmonics.functions import bessel_spline, evaluate, neumann_roots, normalisation
from bayesrsd.harmonics.kernel import Kernel

ORDER = 12
"""Nodes in each panel of r or k."""

_PHASE = 14.0  # Radians of oscillation across a panel that ORDER nodes integrate to 1e-7.
_REACH = 6.0  # The Gaussian is followed for this many σ.
_NEGLIGIBLE = 1e-7  # as a share of one test function; below it is the error of `bessel_spline`
_AT_ONCE = 12  # wavenumbers, whose Bessel functions then stay in the cache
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


def discrete_limits(basis: Basis) -> tuple[int, int]:
    """The highest L and n of the discrete sum: 30 and 20, or more for a larger basis."""
    return max(30, basis.ell_max + 7), max(20, int((basis.ell == 1).sum()) + 12)


def continuous_waves(
    volume: Volume, k_min: float, breaks: Iterable[float], beyond: float = 0
) -> Waves:
    """Gauss–Legendre nodes for (2/π) ∫ k² dk, between the volume and points up to ``beyond`` it."""
    width = _PHASE / (2 * volume.r_max + beyond)
    towards_zero = width / 4.0 ** np.arange(1, 7)
    # Where the data see P best, panels are halved, so that a kink in it costs little.
    halves = np.arange(width / 2, volume.k_max + width / 2, width / 2)
    breaks = [*breaks, *towards_zero, *halves]
    edges = panel_edges(k_min, volume.k_limit, breaks, width)
    k, weights = gauss_legendre(edges, ORDER)
    return Waves(k[None], (2 / np.pi * k**2 * weights)[None], edges)


def discrete_waves(basis: Basis) -> Waves:
    """The sphere's own Neumann modes."""
    big_l, count = discrete_limits(basis)
    roots = [neumann_roots(ell, np.pi * (count + ell + 2))[:count] for ell in range(big_l + 1)]
    k = np.array(roots) / basis.volume.r_max
    norm = normalisation(np.arange(big_l + 1)[:, None], k, basis.volume.r_max)
    return Waves(k, norm**2, np.empty(0))


class RadialModes:
    """Eq. (5): the test functions g_a(s), each a radial function over 1 + n̄(s) P_w(k_a).

    They are sums, with ``coefficients[a, p]``, of a few principal ``components``, which all the
    integrals are done for. ``weight_power`` is P_w at the basis's k, and ``stretch`` turns the
    scatter σ into that at each distance. With ``discrete``, the outer boundary is left undistorted
    and fingers of God only damp each function.
    """

    def __init__(
        self,
        basis: Basis,
        density: Profile,
        weight_power: Array,
        discrete: bool,
        stretch: Profile = np.ones_like,
    ) -> None:
        self.basis, self.density, self.discrete, self._stretch = basis, density, discrete, stretch
        self.r_min, self.r_max = basis.volume.r_min, basis.volume.r_max
        self.big_l = discrete_limits(basis)[0] if discrete else basis.big_l
        s = np.linspace(max(self.r_min, 1e-6 * self.r_max), self.r_max, 2048)
        g = basis.radial(s) / (1 + density(s)[:, None] * weight_power)
        if discrete:
            self.components, self.coefficients = CubicSpline(s, g), np.eye(len(basis.k))
        else:
            norms = np.linalg.norm(g, axis=0)
            left, strength, right = np.linalg.svd(g / norms, full_matrices=False)
            kept = strength > _NEGLIGIBLE
            self.components = CubicSpline(s, left[:, kept])
            self.coefficients = (right.T * strength)[:, kept] * norms[:, None]

    def counts(self, sigma: float) -> tuple[Array, Array]:
        """Nodes s, and weights for ∫ ds s² n̄_s: the galaxies per steradian in redshift space."""
        r, weights = self._nodes(sigma)
        if self.discrete:
            return r, weights
        s, kernel, _ = self._scatter(r, sigma)
        return s.ravel(), (weights[:, None] * kernel).ravel()

    def smoothed(self, sigma: float) -> tuple[Array, Array, Array]:
        """Eq. (7): nodes r, and ḡ and ḡ′ there, each (r, p) and times the weights for ∫ dr r² n̄."""
        r, weights = self._nodes(sigma)
        if self.discrete:
            damping = np.exp(-((self.basis.k * sigma) ** 2) / 2)
            g, slope = (weights[:, None] * damping * self.components(r, n) for n in (0, 1))
            if self.r_min == 0:
                return r, g, slope
            # Galaxies do cross an inner boundary, which puts a delta function in ḡ′.
            edge = np.array([self.r_min])
            step = self.r_min**2 * self.density(edge) * damping * self.components(edge)
            return np.append(r, edge), np.vstack([g, 0 * step]), np.vstack([slope, step])
        s, *kernels = self._scatter(r, sigma)
        at_s = self.components(s)
        g, slope = (np.einsum("r,rs,rsa->ra", weights, k, at_s, optimize=True) for k in kernels)
        return r, g, slope

    def transfer(
        self, waves: Waves, sigma: float, kernels: Sequence[Kernel], multipoles: Array | None = None
    ) -> Array:
        """Eq. (10) for each kernel, as [kernel, L, p, q], scaled so that a variance is Σ_q P R².

        It is for the basis's own L, or for these ``multipoles``.
        """
        r, *smoothed = self.smoothed(sigma)
        weighted = [(smoothed[each.velocity] * each.profile(r)[:, None]).T for each in kernels]
        big = self.basis.multipoles(self.big_l) if multipoles is None else multipoles
        bessel = bessel_spline(big, waves.k.max() * r.max())
        transfer = np.empty((len(kernels), len(big), self.coefficients.shape[1], waves.k.shape[1]))

        def fill(start: int) -> None:
            k = waves.k[:, start : start + _AT_ONCE].T
            for velocity in (False, True):
                j = evaluate(bessel, r[:, None, None] * k, velocity)
                # Continuous waves share one k among all L.
                j = j[:, :, 0] if k.shape[1] == 1 else j[:, :, big, big]
                for out, each, g in zip(transfer, kernels, weighted, strict=True):
                    if each.velocity == velocity:
                        sums = np.tensordot(g, j, 1) / k**velocity
                        out[..., start : start + _AT_ONCE] = sums.transpose(2, 0, 1)

        thread_map(fill, range(0, waves.k.shape[1], _AT_ONCE))
        for out, each in zip(transfer, kernels, strict=True):
            out *= (np.sqrt(waves.measure) * (each.scale(waves.k) if each.scale else 1))[:, None]
        return transfer

    def _nodes(self, sigma: float) -> tuple[Array, Array]:
        """Nodes in true distance, and weights for ∫ dr r² n̄."""
        r_max = self.r_max
        width = _PHASE / (self.basis.volume.k_limit + self.basis.volume.k_max)
        breaks = [width / 16, width / 4]
        widest = sigma * self._stretch(np.linspace(self.r_min, r_max, 9)).max()
        reach = 0.0 if self.discrete else _REACH * max(widest, _SHARP)
        for boundary in (self.r_min, r_max):
            breaks += [boundary - reach, boundary, boundary + reach]
        edges = panel_edges(max(self.r_min - reach, 0), r_max + reach, breaks, width)
        r, weights = gauss_legendre(edges, ORDER)
        return r, weights * r**2 * self.density(r)

    def _scatter(self, r: Array, sigma: float) -> tuple[Array, Array, Array]:
        """Where galaxies at r appear within the survey, with the Gaussian's weights and d/dr."""
        width = np.maximum(sigma * self._stretch(r), _SHARP)[:, None]
        span = r[:, None] + _REACH * width * np.linspace(-1, 1, 4)
        s, weights = gauss_legendre(np.clip(span, self.r_min, self.r_max), ORDER)
        x = (s - r[:, None]) / width
        kernel = weights * np.exp(-(x**2) / 2) / (width * np.sqrt(2 * np.pi))
        return s, kernel, kernel * x / width
