"""One independent block of the data vector: from galaxies to whitened modes."""

import numpy as np

from bayesrsd._types import Array
from bayesrsd.harmonics import basis_class
from bayesrsd.harmonics.basis import Basis, Volume
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.harmonics.window import Window
from bayesrsd.likelihood.settings import Settings
from bayesrsd.likelihood.whitening import EIGENVALUE_FLOOR, Whitening
from bayesrsd.survey.redshifts import frame_velocity
from bayesrsd.survey.sample import Sample
from bayesrsd.survey.sky import rotation


class Block:
    """All that defines a region's data vector but the galaxies themselves.

    Harmonics are taken in the mask's own coordinates, so the mask is never resampled.
    """

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.sample, self.settings = sample, settings
        mask, selection = sample.survey.mask, sample.selection
        volume = Volume(mask.values, settings.r_min, settings.r_max, settings.k_max)
        self.basis: Basis = basis_class("sphere")(volume)
        basis, discrete = self.basis, settings.covariance == "discrete"
        self.radial = RadialModes(basis, selection, settings.weights(basis.k), discrete)
        self.window = Window(basis, self.radial.big_l)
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
        """Eq. (14): the modes of a survey with no clustering and no noise."""

        self.whitening = Whitening(self.window.noise(noise), templates)
        self.size = self.whitening.size
        self.mean_whitening = [
            _inverse_root(mask.f_sky * noise[d.radial, d.radial]) for d in basis.degrees
        ]
        """N^(−1/2) within each degree, for N averaged over its angular functions."""

    def modes(self, directions: Array, distances: Array) -> Array:
        """Eq. (6), for Galactic unit vectors and distances in Mpc/h."""
        own = directions @ self._to_mask.T
        return self.basis.transform(self.radial, own, distances) - self.expected

    def data(self, directions: Array, distances: Array) -> Array:
        """Eq. (15): the whitened data vector of these galaxies."""
        return self.whitening.vectors(self.modes(directions, distances)[None])[0]


def _inverse_root(matrix: Array) -> Array:
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > EIGENVALUE_FLOOR
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T * scale
