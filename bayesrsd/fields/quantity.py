"""The fields that can be reconstructed, and their statistics before any data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import spherical_jn

from bayesrsd.core.quadrature import gauss_legendre, panel_edges
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.spectra.base import HIGHEST_K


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
