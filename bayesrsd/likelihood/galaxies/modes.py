"""The modes of one region: their mean, their shot noise, and the errors that they are blind to."""

from collections.abc import Iterator

import healpy as hp
import numpy as np

from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.background import frame_velocity
from bayesrsd.harmonics.basis import EIGENVALUE_FLOOR, Volume
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.harmonics.window import Window, window_of
from bayesrsd.likelihood.covariance.projection import Projection
from bayesrsd.likelihood.settings import Settings
from bayesrsd.sky.coordinates import rotation
from bayesrsd.sky.mask import Mask
from bayesrsd.sky.pixels import power_of_two, resample, ring_map
from bayesrsd.sky.template import Template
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
        self.latest_transfer: tuple[object, Array] | None = None
        """Eq. (10) is large, so every spectrum shares this one place for it."""

    def transform(self, points: Points) -> Array:
        """The sum in Eq. (6), over points at Galactic unit vectors."""
        turned = Points(points.directions @ self.to_mask.T, *points[1:])
        return self.basis.transform(self.radial.components, self.radial.coefficients, turned)

    def mean(self, randoms: UsedRandoms | None = None) -> Array:
        """Eq. (14): that sum for a survey with no clustering and no noise."""
        if randoms is None:
            return self._smooth + self._dipole
        total = sum(map(self.transform, randoms.points()))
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


def patterns(expected: Expected, window: Window, s: Array) -> Iterator[tuple[Array, Array]]:
    """Each kind of error: ∫ dΩ A_α times its pattern on the sky, and its shapes at distances s."""
    basis, v = window.basis, window.basis.volume

    def polynomials(degree: int) -> Array:
        return np.polynomial.legendre.legvander(2 * (s - v.r_min) / v.depth - 1, degree)

    if expected.shuffled:  # That erases the true n̄(r), on every scale that the modes see.
        every = polynomials(int(v.k_max * v.depth / 2) + 5)
        for part in expected.shuffled:
            yield basis.moments(part), every
    else:
        yield window.monopole(), expected.selection.freedom(s)
    for template in expected.templates:
        yield basis.moments(_masked(template, expected.mask)), polynomials(template.options.degree)


def _masked(template: Template, mask: Mask) -> Array:
    """M times the template, which is first given a mean of 0 and an r.m.s. of 1 there."""
    turned = template.coordinates != mask.coordinates
    nside = min(power_of_two(max(mask.nside, template.nside * (1 + turned))), 2048)
    pixels, completeness = resample(mask.values, nside)
    centres = rotation(mask.coordinates, "galactic") @ hp.pix2vec(nside, pixels, nest=True)
    values = template.at(centres.T)
    known = np.isfinite(values)
    if not (known.any() and np.ptp(values[known])):
        return np.zeros(12 * nside**2)
    values = values[known] - np.average(values[known], weights=completeness[known])
    return ring_map(nside, pixels[known], completeness[known] * values / values.std())
