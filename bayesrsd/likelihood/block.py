"""One independent block of the data vector: from galaxies to data."""

from functools import cached_property

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.cosmology.frames import frame_velocity
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.harmonics.window import window_of
from bayesrsd.likelihood.blindness import patterns
from bayesrsd.likelihood.projection import EIGENVALUE_FLOOR, Projection
from bayesrsd.likelihood.settings import Settings
from bayesrsd.sky.coordinates import rotation
from bayesrsd.survey.binning import Points
from bayesrsd.survey.noise import shot_noise
from bayesrsd.survey.region import Sample


class Block:
    """All that defines a region's data vector but the galaxies themselves.

    Harmonics are taken in the mask's own coordinates, so the mask is never resampled.
    """

    def __init__(self, sample: Sample, volume: Volume, settings: Settings) -> None:
        self.sample, self.settings, stretch = sample, settings, sample.evolution.stretch
        discrete = settings.covariance == "discrete"
        self.window = window = window_of(volume, discrete)
        self.basis = basis = window.basis
        power = settings.weights(basis.k)
        self.radial = radial = RadialModes(basis, sample.selection, power, discrete, stretch)
        self._to_mask = rotation("galactic", sample.mask.coordinates)

        sigma = settings.smearing(settings.data_sigma_v)
        s, counts = radial.counts(sigma)
        few, a, alpha = radial.few(s), basis.radial_index, basis.angular_index
        r, _, slopes = radial.smoothed(sigma)
        velocity = self._to_mask @ frame_velocity(sample.frame)
        dipole = -window.dipole(velocity / 100)[alpha] * (radial.mix @ (stretch(r) @ slopes))[a]
        if sample.census:
            mean = sample.alpha * sum(self.transform(points) for points, *_ in sample.randoms())
        else:
            mean = window.monopole()[alpha] * (radial.mix @ (counts @ few))[a]
        self.expected = mean + dipole
        """Eq. (14): the modes of a survey with no clustering and no noise."""

        sky, factor = shot_noise(sample, s, counts)
        overlap = basis.overlap(basis.volume.mask if sky is volume.mask else sky)
        noise = radial.mix @ (few.T * (counts * factor) @ few) @ radial.mix.T
        templates = [
            across[alpha, None] * (radial.mix @ (few.T * counts @ along))[a]
            for across, along in patterns(sample, window, s)
        ]
        self.projection = Projection(window.noise(overlap, noise), np.hstack(templates))
        self.size = self.projection.size
        self.degree_whitening = [
            _inverse_root(overlap.diagonal()[d.angular].mean() * noise[d.radial, d.radial])
            for d in basis.degrees
        ]
        """N^(−1/2) within each degree, for N averaged over its angular functions."""
        pairs = zip(self.degree_whitening, basis.degrees, strict=True)
        self.mean_whitening = [w @ radial.mix[d.radial] for w, d in pairs]
        """The same, from the few functions."""
        self.latest_transfer: tuple[object, Array] | None = None
        """Signals with the same waves and responses share it."""

    @cached_property
    def modes(self) -> Array:
        """Eq. (6), for the sample's own galaxies."""
        return self.transform(self.sample.points) - self.expected

    @cached_property
    def whitened_modes(self) -> list[Array]:
        """Each degree's modes in units of their shot noise, as [radial function, angular one]."""
        parts = zip(self.basis.degrees, self.degree_whitening, strict=True)
        return [w @ self.modes[d.modes].reshape(len(w), -1) for d, w in parts]

    def transform(self, points: Points) -> Array:
        """The sum in Eq. (6)."""
        return self.basis.transform(self.radial, points.directions @ self._to_mask.T, *points[1:])

    def data(self, points: Points) -> Array:
        """Eq. (15): the data vector of these galaxies."""
        return self.projection.vectors((self.transform(points) - self.expected)[None])[0]


def _inverse_root(matrix: Array) -> Array:
    scale = matrix.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    kept = values > EIGENVALUE_FLOOR
    return (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T * scale
