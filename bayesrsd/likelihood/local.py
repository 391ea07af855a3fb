"""The variance that a Gaussian likelihood misses: how far a survey's own clustering may stray."""

from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import growth
from bayesrsd.cosmology.spectra.analytic import CDM
from bayesrsd.inference.results import LocalAmplitude
from bayesrsd.likelihood.block import Block
from bayesrsd.likelihood.counts import clustering
from bayesrsd.likelihood.responses.kaiser import Density, Velocity
from bayesrsd.likelihood.signal import Signal

_MATTER = 0.52  # Δ_0.1 of ΛCDM's matter today
_BIASES = (0.5, 8.0)  # Beyond these, a first fit says more about noise than about galaxies.
_GIVEN = 0.6  # what a mean density that is not the survey's own adds to ξ


def local_amplitude(block: Block) -> LocalAmplitude:
    """The width of Eq. (25), for one region. It is the same for every spectrum."""
    sample, settings, v = block.sample, block.settings, block.basis.volume
    factor, rate = growth(np.array([settings.z_pivot or 0, 0]), settings.omega_m)
    matter = partial(CDM(), delta_01=_MATTER * factor[0] / factor[1], gamma=0.2)
    signal = Signal(block, CDM(), [Density(), Velocity()])
    bias = _first_fit(signal, matter(signal.k), rate[0])

    def weight(r: Array) -> Array:
        return 1 / (1 + sample.selection(r) * sample.power)

    tracer = list(zip([bias, rate[0]], signal.kernels, strict=True))
    variance = clustering(sample, v, tracer, matter, np.array([v.r_min, v.r_max]), weight).item()
    counts = sample.weights * weight(sample.distances)
    sigma_b = np.sqrt(variance + counts @ counts / counts.sum() ** 2)
    bias *= np.average(sample.evolution.relative_bias(sample.distances), weights=counts)
    given = sample.survey.selection is not None and not sample.survey.selection.adapts
    width = (1 / bias + _GIVEN * given) * sigma_b
    return LocalAmplitude(*(float(f"{x:.3g}") for x in (width, sigma_b, bias)))


def _first_fit(signal: Signal, matter: Array, rate: float) -> float:
    """The bias that best explains the variance of each mode, taken on its own."""
    block = signal.block
    seen = np.concatenate([(modes**2).mean(axis=1) for modes in block.whitened_modes])
    density, velocity = (
        signal.response(w, block.settings.data_sigma_v) for w in np.diag([1, rate])
    )
    terms = [
        np.concatenate([x.diagonal() for x in signal.outline(signal.radial(matter, *pair))])
        for pair in ((density, density), (density, velocity), (velocity, velocity))
    ]

    def misfit(bias: float) -> float:
        expected = 1 + np.polyval(terms, bias)
        return block.basis.multiplicity @ (seen / expected + np.log(expected))

    return float(minimize_scalar(misfit, bounds=_BIASES, method="bounded").x)
