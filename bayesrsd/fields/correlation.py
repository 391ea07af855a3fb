"""How a field at any point correlates with itself, and with the modes of one region: Eq. (28)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import spherical_jn

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values
from bayesrsd.core.quadrature import gauss_legendre, lagrange_weights, panel_edges
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.spectra import HIGHEST_K, Spectrum
from bayesrsd.harmonics.functions import bessel_spline, real_harmonics
from bayesrsd.harmonics.radial import continuous_waves
from bayesrsd.likelihood.covariance.covariance import Factor
from bayesrsd.likelihood.galaxies.observable import Transfer
from bayesrsd.likelihood.galaxies.responses import response_weights

_BEYOND = 400.0  # Mpc/h past r_max, from where nothing correlates with the survey
_NODES = (1 + np.polynomial.chebyshev.chebpts1(8)) / 2  # across a shell, for interpolation
_BYTES = 6e7  # for the points in hand


@dataclass(frozen=True)
class Quantity:
    """The density, the velocity's potential or its radial slope, smoothed over lengths in Mpc/h."""

    kind: Literal["density", "potential", "radial"]
    gaussian: float = 0.0
    sphere: float = 0.0

    @property
    def is_flow(self) -> bool:
        return self.kind != "density"

    def window(self, k: Array) -> Array:
        x = k * self.sphere + 1e-9
        return np.exp(-((k * self.gaussian) ** 2) / 2) * 3 * spherical_jn(1, x) / x

    def kernel(self, k: Array, r: Array, bessel: CubicSpline) -> Array:
        """Eq. (28)'s K_L, without its factor of H₀β: shape (r, k, L)."""
        power = {"density": 0, "radial": 1, "potential": 2}[self.kind]
        return bessel(np.outer(r, k), self.kind == "radial") * (self.window(k) / k**power)[:, None]


@dataclass(frozen=True)
class Unconstrained:
    """A Gaussian field with the spectrum ``power``, resolved between these ``edges`` in k."""

    power: Profile
    edges: Array

    def variance(self, quantity: Quantity) -> float:
        """Of the density, or of one component of the displacement."""
        parts = self._measure(quantity, self._panels(quantity.sphere))[1]
        return float(parts.sum() / (3 if quantity.is_flow else 1) + self._tail(quantity))

    def radial_covariance(self, quantity: Quantity, directions: Array, r: Array) -> Array:
        """Between the radial displacements of each pair of points."""
        positions = directions * r[:, None]
        apart, cosine = cdist(positions, positions), directions @ directions.T
        k, measure = self._measure(quantity, self._panels(apart.max()))
        # Nodes are dense where the correlations bend, at small separations.
        s = (apart.max() + 1) * np.linspace(0, 1, 1500) ** 2
        x = np.outer(s, k) + 1e-9
        across = CubicSpline(s, spherical_jn(1, x) / x @ measure)
        along = CubicSpline(s, spherical_jn(2, x) / x**2 @ (measure * k**2))
        towards = r[:, None] - r * cosine  # Each line of sight, times the separation.
        tail = self._tail(quantity) * np.exp(-((apart * self.edges[-1]) ** 2) / 2)
        return cosine * (across(apart) + tail) + towards * towards.T * along(apart)

    def _tail(self, quantity: Quantity) -> float:
        """The variance beyond the last edge: the data miss it, and only neighbours share it."""
        edges = np.geomspace(self.edges[-1], max(HIGHEST_K, self.edges[-1]), 12)
        return self._measure(quantity, edges)[1].sum() / (3 if quantity.is_flow else 1)

    def _panels(self, reach: float) -> Array:
        return panel_edges(self.edges[0], self.edges[-1], self.edges, 10 / (reach + 1))

    def _measure(self, quantity: Quantity, edges: Array) -> tuple[Array, Array]:
        k, dk = gauss_legendre(edges, 12)
        spectrum = self.power(k) * quantity.window(k) ** 2 / (2 * np.pi**2)
        return k, dk * spectrum * (1 if quantity.is_flow else k**2)


@dataclass(frozen=True, eq=False)
class Filtered:
    """A quantity at some points: cᵀC⁻¹d as [draw, point], and L⁻¹c as [few draws, point, mode]."""

    means: Array
    whitened: Array


class Correlation:
    """``solved`` holds C⁻¹d for each draw, and ``factors`` C itself for a few of them."""

    def __init__(
        self,
        transfer: Transfer,
        spectrum: Spectrum,
        values: Values,
        solved: Array,
        factors: dict[int, Factor],
        amplitude: Array,
    ) -> None:
        self._modes, self._factors = transfer.modes, factors
        basis, radial = self._modes.basis, self._modes.radial
        self.waves = continuous_waves(basis.volume, spectrum.k_min, spectrum.breaks, _BEYOND)
        sigma = self._modes.settings.smearing(values["sigma_v"][0, 0])
        every = np.arange(radial.big_l + 1)
        self._transfer = radial.transfer(self.waves, sigma, transfer.kernels, every)
        power = spectrum.power(self.waves.k[0], values) * np.sqrt(self.waves.measure) * amplitude
        weights = response_weights(transfer.responses, values)[:, :, None] * power[:, None]
        self._spans = [_span(weights), _span(weights * 100 * values["beta"][:, :, None])]

        self._window = basis.window(basis.big_l, whole=True)
        self._shell = 10 / basis.volume.k_limit
        self._shells = int((basis.volume.r_max + _BEYOND) / self._shell)
        reach = basis.volume.k_limit * self._shells * self._shell
        self._bessel = bessel_spline(np.arange(basis.big_l + 1), reach)
        modes = np.zeros((len(solved), len(self._window[0]), len(basis.k)))
        modes[:, basis.angular_index, basis.radial_index] = self._modes.projection.transposed(
            solved
        )
        self._solved = radial.coefficients.T @ modes.mT
        self._cache: dict[tuple[Quantity, int], Array] = {}

    def filter(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, errors: bool
    ) -> list[Filtered]:
        """Without ``errors``, there is only the mean over the draws."""
        draws, few = (len(self._solved), len(self._factors)) if errors else (1, 0)
        shapes = (draws, len(r)), (few, len(r), self._modes.size)
        found = [Filtered(*map(np.zeros, shapes)) for _ in quantities]
        shell, across = np.divmod(r / self._shell, 1)
        degrees, angular = len(self._window), len(self._window[0])
        step = max(int(_BYTES / 8 / degrees / (degrees + errors * angular)), 1)

        def work(index: int) -> None:
            kernels = [self._radial(quantity, index) for quantity in quantities if errors]
            series = [self._series(kernel, True) for kernel in kernels]
            series = series or [self._mean_series(quantity, index) for quantity in quantities]
            own = np.flatnonzero(shell == index)
            for points in np.array_split(own, -(-len(own) // step)):
                harmonics = real_harmonics(degrees - 1, directions[points] @ self._modes.to_mask.T)
                between = lagrange_weights(_NODES, across[points])
                for out, each in zip(found, series, strict=True):
                    at_nodes = (each @ harmonics).reshape(draws, len(_NODES), -1)
                    out.means[:, points] = (at_nodes * between.T).sum(axis=1)
                if errors:
                    sky = np.empty((len(points), degrees, angular))
                    for big, w in enumerate(self._window):
                        sky[:, big] = harmonics[big**2 : (big + 1) ** 2].T @ w.T
                    for out, kernel in zip(found, kernels, strict=True):
                        out.whitened[:, points] = self._whitened(kernel, between, sky)

        indices = np.unique(shell[shell < self._shells]).astype(int).tolist()
        thread_map(work, indices, 2 * _BYTES + 8 * degrees**2 * len(_NODES) * draws * len(found))
        return found

    def _radial(self, quantity: Quantity, index: int) -> Array:
        """The integral over k, at the nodes of one shell: [draw, node, L, p]."""
        kernel = quantity.kernel(self.waves.k[0], (index + _NODES) * self._shell, self._bessel)
        mixtures, functions = self._spans[quantity.is_flow]
        terms = [
            np.tensordot(functions[:, None] * each[:, None], transfer, ((2, 3), (0, 2)))
            for each, transfer in zip(
                kernel.transpose(2, 0, 1).copy(), self._transfer.swapaxes(0, 1), strict=True
            )
        ]
        return np.tensordot(mixtures, np.stack(terms, axis=2), 1)

    def _mean_series(self, quantity: Quantity, index: int) -> Array:
        """It is small, and a search for distances asks for it many times."""
        if (quantity, index) not in self._cache:
            self._cache[quantity, index] = self._series(self._radial(quantity, index), False)
        return self._cache[quantity, index]

    def _series(self, kernel: Array, each_draw: bool) -> Array:
        """The mean field's harmonic coefficients: [(draw, node), Lμ]."""
        parts = []
        for radial, w in zip(kernel.transpose(2, 0, 1, 3), self._window, strict=True):
            terms = radial @ self._solved
            parts.append((np.vstack(terms) if each_draw else terms.mean(axis=0)) @ w)
        return np.hstack(parts)

    def _whitened(self, kernel: Array, between: Array, sky: Array) -> Array:
        own, rows = self._modes, []
        for draw, factor in self._factors.items():
            radial = np.tensordot(between, own.radial.coefficients @ kernel[draw].mT, 1)
            parts = [radial[:, d.radial] @ sky[:, :, d.angular] for d in own.basis.degrees]
            modes = np.hstack([part.reshape(len(sky), -1) for part in parts])
            rows.append(factor.whiten(own.projection.vectors(modes)))
        return np.array(rows)


def _span(weights: Array) -> tuple[Array, Array]:
    """The draws' weights [draw, response, k], as mixtures of the few functions that span them."""
    left, strength, right = np.linalg.svd(weights.reshape(len(weights), -1), full_matrices=False)
    kept = strength >= 1e-12 * strength[0]
    return (left * strength)[:, kept], right[kept].reshape(-1, *weights.shape[1:])
