"""From galaxies to the whitened data vector."""

import numpy as np

from bayesrsd._types import Array
from bayesrsd.harmonics.angular import Window
from bayesrsd.harmonics.basis import Basis
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.harmonics.transform import transform
from bayesrsd.likelihood.settings import Settings
from bayesrsd.likelihood.whitening import EIGENVALUE_FLOOR, Whitening
from bayesrsd.survey.mask import Mask
from bayesrsd.survey.redshifts import frame_velocity
from bayesrsd.survey.selection import Selection
from bayesrsd.survey.sky import rotation


class DataSpace:
    """All that defines a data vector but the galaxies themselves.

    Harmonics are taken in the mask's own coordinates, so the mask is never resampled.
    """

    def __init__(self, mask: Mask, selection: Selection, settings: Settings) -> None:
        self.settings = settings
        self.basis = basis = Basis.build(settings.r_max, settings.k_max)
        discrete = settings.covariance == "discrete"
        self.radial = RadialModes(
            basis, selection, settings.weights(basis.k), settings.r_min, discrete
        )
        self.window = Window(basis, mask.values, self.radial.big_l)
        self._to_mask = rotation("galactic", mask.coordinates)

        sigma = settings.smearing(settings.sigma_v)
        s, weights = self.radial.counts(sigma)
        g = self.radial.g(s)
        weighted = g.T * weights
        noise = weighted @ g
        monopole, a = self.window.monopole(), basis.radial_index
        templates = monopole[:, None] * (weighted @ selection.freedom(s))[a]
        velocity = self._to_mask @ frame_velocity(settings.frame)
        dipole = -self.window.dipole(velocity / 100) * self.radial.smoothed(sigma)[2].sum(axis=0)[a]
        self.expected = monopole * weighted.sum(axis=1)[a] + dipole
        """The modes of a survey with no clustering and no noise."""

        self.whitening = Whitening(self.window.noise(noise), templates)
        self.size = self.whitening.size
        self.block_whitening = np.zeros_like(noise)
        """N^(−1/2) within each ℓ, for N averaged over m: shape (a, a′)."""
        for _, block, _ in basis.blocks:
            self.block_whitening[block, block] = _inverse_root(mask.f_sky * noise[block, block])

    def modes(self, directions: Array, distances: Array) -> Array:
        """D = Σ g Y − mean − dipole, for Galactic unit vectors and distances in Mpc/h."""
        return transform(self.radial, directions @ self._to_mask.T, distances) - self.expected

    def data(self, directions: Array, distances: Array) -> Array:
        """The whitened data vector of these galaxies."""
        return self.whitening.vectors(self.modes(directions, distances)[None])[0]


def _inverse_root(matrix: Array) -> Array:
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > EIGENVALUE_FLOOR
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T * scale
