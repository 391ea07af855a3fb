"""How clustering makes the number of galaxies in a survey vary from one universe to the next."""

import itertools
from collections.abc import Sequence

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

from bayesrsd.core.quadrature import gauss_legendre, panel_edges
from bayesrsd.core.types import Array, Profile
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.functions import bessel_spline
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.harmonics.pixels import power_of_two, resample, ring_map
from bayesrsd.survey.expected import Expected


def cosmic_variance(
    expected: Expected,
    volume: Volume,
    tracer: Sequence[tuple[float, Kernel]],
    power: Profile,
    edges: Array,
    weight: Profile = np.ones_like,
) -> Array:
    """The covariance of the fractional change in Σ ``weight``(s) over the shells between ``edges``.

    It is Eq. (12), with the mask itself as the only angular function.
    """
    big_l = min(round(6 / np.sqrt(expected.mask.f_sky) / volume.fill), 500)
    k_limit = 25 / np.diff(edges).min() + big_l / edges[-1]
    width = 7 / edges[-1]
    k, dk = gauss_legendre(panel_edges(0, k_limit, width / 4.0 ** np.arange(1, 4), width), 12)
    bessel, shells = bessel_spline(np.arange(big_l + 1), k_limit * edges[-1]), []
    for low, high in itertools.pairwise(edges):
        r, dr = gauss_legendre(panel_edges(low, high, [], 10 / k_limit), 12)
        galaxies, ends = dr * r**2 * expected.selection(r), np.array([max(low, 1e-6), high])
        # A flow moves galaxies along the weight's slope, and carries them across both ends.
        slopes = galaxies * (weight(r + 1e-4) - weight(r)) / 1e-4
        slopes = np.append(slopes, [1, -1] * ends**2 * expected.selection(ends) * weight(ends))
        response = np.zeros((len(k), big_l + 1))
        for w, kernel in tracer:
            at, values = (
                (np.append(r, ends), slopes) if kernel.velocity else (r, galaxies * weight(r))
            )
            values = w * values * kernel.profile(at)
            part = np.array(
                [values @ bessel(q * at, kernel.velocity) / q**kernel.velocity for q in k]
            )
            response += part * (kernel.scale(k)[:, None] if kernel.scale else 1)
        shells.append(response / (galaxies @ weight(r)))
    measure = 2 / np.pi * dk * k**2 * power(k)
    return np.einsum("ikl,jkl,k,l->ij", shells, shells, measure, _spectrum(volume.mask, big_l))


def _spectrum(mask: Array, big_l: int) -> Array:
    """Σ_μ (∫ M Y_Lμ / ∫ M)², for each L."""
    nside = power_of_two(max(big_l, 32))
    sky = ring_map(nside, *resample(mask, nside))
    with threadpool_limits(1, "openmp"):
        spectrum = hp.anafast(sky, lmax=big_l, iter=0)
    return (2 * np.arange(big_l + 1) + 1) * spectrum / (4 * np.pi * sky.mean()) ** 2
