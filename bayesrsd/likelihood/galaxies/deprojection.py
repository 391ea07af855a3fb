"""The errors in the mean density that the data must be blind to: the templates t of Eq. (15)."""

from collections.abc import Iterator

import healpy as hp
import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.harmonics.pixels import power_of_two, resample, ring_map
from bayesrsd.harmonics.window import Window
from bayesrsd.sky.coordinates import rotation
from bayesrsd.sky.mask import Mask
from bayesrsd.sky.template import Template
from bayesrsd.survey.expected import Expected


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
