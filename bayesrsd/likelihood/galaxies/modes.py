"""The modes of one region: their test functions, their mean and their shot noise."""

import numpy as np

from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.frames import frame_velocity
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.harmonics.window import window_of
from bayesrsd.likelihood.covariance.projection import EIGENVALUE_FLOOR, Projection
from bayesrsd.likelihood.galaxies.deprojection import patterns
from bayesrsd.likelihood.settings import Settings
from bayesrsd.sky.coordinates import rotation
from bayesrsd.survey.expected import Expected
from bayesrsd.survey.found import UsedRandoms


class Modes:
    """The map from points in one region to its share of the data vector.

    Harmonics are taken in the mask's own coordinates, so the mask is never resampled.
    """

    def __init__(self, expected: Expected, volume: Volume, settings: Settings) -> None:
        self.expected, self.settings, stretch = expected, settings, expected.evolution.stretch
        discrete = settings.covariance == "discrete"
        self.window = window = window_of(volume, discrete)
        self.basis = basis = window.basis
        power = settings.weights(basis.k)
        self.radial = radial = RadialModes(basis, expected.selection, power, discrete, stretch)
        self.to_mask = rotation("galactic", expected.mask.coordinates)

        sigma = settings.smearing(settings.data_sigma_v)
        s, counts = radial.counts(sigma)
        at_s, c = radial.components(s), radial.coefficients
        a, alpha = basis.radial_index, basis.angular_index
        r, _, slopes = radial.smoothed(sigma)
        velocity = self.to_mask @ frame_velocity(expected.frame)
        self._dipole = -window.dipole(velocity / 100)[alpha] * (c @ (stretch(r) @ slopes))[a]
        self._smooth = window.monopole()[alpha] * (c @ (counts @ at_s))[a]

        sky, factor = expected.shot_noise(s, counts)
        overlap = basis.overlap(basis.volume.mask if sky is volume.mask else sky)
        noise = c @ (at_s.T * (counts * factor) @ at_s) @ c.T
        templates = [
            across[alpha, None] * (c @ (at_s.T * counts @ along))[a]
            for across, along in patterns(expected, window, s)
        ]
        self.projection = Projection(window.noise(overlap, noise), np.hstack(templates))
        self.size = self.projection.size
        self.whitening = [
            _inverse_root(overlap.diagonal()[d.angular].mean() * noise[d.radial, d.radial])
            for d in basis.degrees
        ]
        """N^(−1/2) within each degree, for N averaged over its angular functions."""

    def transform(self, points: Points) -> Array:
        """The sum in Eq. (6), over points at Galactic unit vectors."""
        turned = Points(points.directions @ self.to_mask.T, *points[1:])
        return self.basis.transform(self.radial.components, self.radial.coefficients, turned)

    def mean(self, randoms: UsedRandoms | None = None) -> Array:
        """Eq. (14): that sum for a survey with no clustering and no noise."""
        if randoms is None:
            return self._smooth + self._dipole
        total = sum(self.transform(points) for points, _ in randoms.chunks())
        return self.expected.noise.alpha * total + self._dipole

    def data(self, fluctuation: Array) -> Array:
        """Eq. (15): the data vector, from the `transform` of the galaxies less its `mean`."""
        return self.projection.vectors(fluctuation[None])[0]

    def by_degree(self, fluctuation: Array) -> list[Array]:
        """Each degree's modes in units of their shot noise, as [radial function, angular one]."""
        parts = zip(self.basis.degrees, self.whitening, strict=True)
        return [w @ fluctuation[d.modes].reshape(len(w), -1) for d, w in parts]


def _inverse_root(matrix: Array) -> Array:
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > EIGENVALUE_FLOOR
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T * scale
