"""How a survey's counts and its own clustering vary from one universe to the next."""

import itertools
from collections.abc import Sequence
from functools import partial

import healpy as hp
import numpy as np
from scipy.optimize import minimize_scalar
from threadpoolctl import threadpool_limits

from bayesrsd.core.quadrature import gauss_legendre, panel_edges
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.background import growth
from bayesrsd.cosmology.spectra import CDM
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.functions import bessel_spline
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood.galaxies.observable import GalaxyModes, Transfer
from bayesrsd.likelihood.galaxies.responses import KAISER
from bayesrsd.likelihood.settings import LocalAmplitude
from bayesrsd.sky.pixels import power_of_two, resample, ring_map
from bayesrsd.survey.expected import Expected, shell_volumes
from bayesrsd.survey.region import Region

_MATTER = 0.52  # Δ_0.1 of ΛCDM's matter today
_BIASES = (0.5, 8.0)  # Beyond these, a first fit says more about noise than about galaxies.
_GIVEN = 0.6  # what a mean density that is not the survey's own adds to ξ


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
        counts = galaxies * weight(r)
        # A flow moves galaxies along the weight's slope, and carries them across both ends.
        slopes = galaxies * (weight(r + 1e-4) - weight(r)) / 1e-4
        slopes = np.append(slopes, [1, -1] * ends**2 * expected.selection(ends) * weight(ends))
        response = np.zeros((len(k), big_l + 1))
        for w, kernel in tracer:
            at, values = (np.append(r, ends), slopes) if kernel.velocity else (r, counts)
            values = w * values * kernel.profile(at)
            part = [values @ bessel(q * at, kernel.velocity) / q**kernel.velocity for q in k]
            response += np.array(part) * (kernel.scale(k)[:, None] if kernel.scale else 1)
        shells.append(response / counts.sum())
    measure = 2 / np.pi * dk * k**2 * power(k)
    return np.einsum("ikl,jkl,k,l->ij", shells, shells, measure, _spectrum(volume.mask, big_l))


def _spectrum(mask: Array, big_l: int) -> Array:
    """Σ_μ (∫ M Y_Lμ / ∫ M)², for each L."""
    nside = power_of_two(max(big_l, 32))
    sky = ring_map(nside, *resample(mask, nside))
    with threadpool_limits(1, "openmp"):
        spectrum = hp.anafast(sky, lmax=big_l, iter=0)
    return (2 * np.arange(big_l + 1) + 1) * spectrum / (4 * np.pi * sky.mean()) ** 2


def local_amplitude(galaxies: GalaxyModes, region: Region, fluctuation: Array) -> LocalAmplitude:
    """The width of Eq. (25), for one region. It is the same for every spectrum."""
    (delta, rate), (_, distances, weights) = _matter(region.expected), region.found.points
    transfer = galaxies.transfer(CDM(), KAISER)
    bias = _first_fit(transfer, fluctuation, CDM()(transfer.k, delta_01=delta, gamma=0.2), rate)
    return _width(region, galaxies.volume, bias, distances, weights, weights)


def expected_local_amplitude(region: Region, volume: Volume, delta_01: float) -> LocalAmplitude:
    """The same before any galaxy is seen, for those of this amplitude."""
    expected, bias = region.expected, np.clip(delta_01 / _matter(region.expected)[0], *_BIASES)
    r, volumes = shell_volumes(expected.mask, np.linspace(volume.r_min, volume.r_max, 41))
    return _width(region, volume, bias, r, volumes * expected.selection(r), expected.noise.unit)


def _matter(expected: Expected) -> tuple[float, float]:
    """Its Δ_0.1 and growth rate at the pivot."""
    factor, rate = growth(np.array([expected.cone.z_pivot or 0, 0]), expected.cone.omega_m)
    return _MATTER * factor[0] / factor[1], rate[0]


def _width(
    region: Region, v: Volume, bias: float, distances: Array, weights: Array, each: Array | float
) -> LocalAmplitude:
    """For these ``weights`` of galaxies at the ``distances``, of which ``each`` has this much."""
    expected, (delta, rate) = region.expected, _matter(region.expected)

    def weight(r: Array) -> Array:
        return 1 / (1 + expected.selection(r) * expected.power)

    tracer = [(w, x.kernel(expected)) for w, x in zip([bias, rate], KAISER, strict=True)]
    matter, edges = partial(CDM(), delta_01=delta, gamma=0.2), np.array([v.r_min, v.r_max])
    variance = cosmic_variance(expected, v, tracer, matter, edges, weight).item()
    counts = weights * weight(distances)
    sigma_b = np.sqrt(variance + counts @ (each * weight(distances)) / counts.sum() ** 2)
    bias *= np.average(expected.evolution.relative_bias(distances), weights=counts)
    width = (1 / bias + _GIVEN * region.given_density) * sigma_b
    return LocalAmplitude(*(float(f"{x:.3g}") for x in (width, sigma_b, bias)))


def _first_fit(transfer: Transfer, fluctuation: Array, matter: Array, rate: float) -> float:
    """The bias that best explains the variance of each mode, taken on its own."""
    modes = transfer.modes
    seen = np.concatenate([(x**2).mean(axis=1) for x in modes.by_degree(fluctuation)])
    responses = [transfer.response(w, modes.settings.data_sigma_v) for w in np.diag([1, rate])]
    terms = [
        np.concatenate([x.diagonal() for x in transfer.uncoupled(transfer.radial(matter, *pair))])
        for pair in itertools.combinations_with_replacement(responses, 2)
    ]

    def misfit(bias: float) -> float:
        expected = 1 + np.polyval(terms, bias)
        return modes.basis.multiplicity @ (seen / expected + np.log(expected))

    return float(minimize_scalar(misfit, bounds=_BIASES, method="bounded").x)
