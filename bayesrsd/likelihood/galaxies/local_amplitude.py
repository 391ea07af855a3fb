"""The variance that a Gaussian likelihood misses: how far a survey's own clustering may stray."""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import growth
from bayesrsd.cosmology.spectra.analytic import CDM
from bayesrsd.likelihood.galaxies.cosmic_variance import cosmic_variance
from bayesrsd.likelihood.galaxies.observable import GalaxyModes
from bayesrsd.likelihood.galaxies.responses import Density, Velocity
from bayesrsd.likelihood.galaxies.transfer import Transfer
from bayesrsd.likelihood.parameters import LocalAmplitude
from bayesrsd.survey.region import Region

_MATTER = 0.52  # Δ_0.1 of ΛCDM's matter today
_BIASES = (0.5, 8.0)  # Beyond these, a first fit says more about noise than about galaxies.
_GIVEN = 0.6  # what a mean density that is not the survey's own adds to ξ


def local_amplitude(galaxies: GalaxyModes, region: Region, fluctuation: Array) -> LocalAmplitude:
    """The width of Eq. (25), for one region. It is the same for every spectrum."""
    expected, v, (_, distances, weights) = region.expected, galaxies.volume, region.found.points
    factor, rate = growth(np.array([expected.cone.z_pivot or 0, 0]), expected.cone.omega_m)
    matter = partial(CDM(), delta_01=_MATTER * factor[0] / factor[1], gamma=0.2)
    transfer = galaxies.transfer(CDM(), [Density(), Velocity()])
    bias = _first_fit(transfer, fluctuation, matter(transfer.k), rate[0])

    def weight(r: Array) -> Array:
        return 1 / (1 + expected.selection(r) * expected.power)

    tracer, edges = list(zip([bias, rate[0]], transfer.kernels, strict=True)), [v.r_min, v.r_max]
    variance = cosmic_variance(expected, v, tracer, matter, np.array(edges), weight).item()
    counts = weights * weight(distances)
    sigma_b = np.sqrt(variance + counts @ counts / counts.sum() ** 2)
    bias *= np.average(expected.evolution.relative_bias(distances), weights=counts)
    width = (1 / bias + _GIVEN * region.given_density) * sigma_b
    return LocalAmplitude(*(float(f"{x:.3g}") for x in (width, sigma_b, bias)))


def _first_fit(transfer: Transfer, fluctuation: Array, matter: Array, rate: float) -> float:
    """The bias that best explains the variance of each mode, taken on its own."""
    modes = transfer.modes
    seen = np.concatenate([(x**2).mean(axis=1) for x in modes.by_degree(fluctuation)])
    density, velocity = (
        transfer.response(w, modes.settings.data_sigma_v) for w in np.diag([1, rate])
    )
    terms = [
        np.concatenate([x.diagonal() for x in transfer.uncoupled(transfer.radial(matter, *pair))])
        for pair in ((density, density), (density, velocity), (velocity, velocity))
    ]

    def misfit(bias: float) -> float:
        expected = 1 + np.polyval(terms, bias)
        return modes.basis.multiplicity @ (seen / expected + np.log(expected))

    return float(minimize_scalar(misfit, bounds=_BIASES, method="bounded").x)
