"""What the draws say about P(k): its amplitudes, its envelope and its bands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesrsd.core.parameters import Values, count, select
from bayesrsd.core.types import Array
from bayesrsd.cosmology.amplitudes import B_SIGMA_8, F_SIGMA_8, dimensionless, sigma_8
from bayesrsd.cosmology.bands import Bands
from bayesrsd.cosmology.spectra import DELTA_01, PIVOT, Spectrum
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import BandPowers, Marginal
from bayesrsd.inference.statistics import marginal
from bayesrsd.likelihood.covariance.observable import Signal
from bayesrsd.likelihood.model import Model

_STAND_IN_DRAWS, _STAND_IN_TOLERANCE = 8, 0.1  # The tolerance is in units of σ₈'s sd.


@dataclass(frozen=True, eq=False)
class Power:
    draws: dict[str, Array]
    marginals: dict[str, Marginal]
    bands: BandPowers | None
    arrays: dict[str, Array]
    warnings: list[str]


def summarise_power(
    model: Model, spectrum: Spectrum, prior: JointPrior, draws: Array, local: Array
) -> Power:
    """``spectrum`` is the model's, or its stand-in. ``local`` holds the local amplitudes' draws."""
    settings, values, given = model.settings, prior.values(draws), prior.parameters
    sigma, beyond = sigma_8(spectrum, values, settings.k_max)
    warnings = []
    if spectrum is not model.spectrum:  # Correct the stand-in's σ₈ by the spectrum itself.
        few = slice(None, None, 1 + len(sigma) // _STAND_IN_DRAWS)
        ratio = sigma_8(model.spectrum, select(values, few), settings.k_max)[0] / sigma[few]
        sigma = sigma * ratio.mean()
        if ratio.std() > max(_STAND_IN_TOLERANCE * np.log(sigma).std(), 1e-6):
            warnings.append(f"Each draw's sigma_8 is good only to {ratio.std():.1%}.")
    beta = values["beta"][:, 0] if model.galaxies else 1  # Without them, the spectrum is f²P.
    delta = dimensionless(spectrum, np.array([PIVOT]), values)[:, 0] ** 0.5
    named = {"sigma_8": (B_SIGMA_8.label, sigma)} if model.galaxies else {}
    named["f_sigma_8"] = F_SIGMA_8.label, beta * sigma
    named["mass_amplitude"] = r"\beta\Delta_{0.1}", beta * delta
    if model.galaxies and "beta" not in given:
        named["beta"] = model.parameters["beta"].label, values["beta"][:, 0]
    if model.galaxies and "delta_01" not in given:
        named["delta_01"] = DELTA_01.label, delta

    k = np.geomspace(1 / settings.r_max, 2.5 * settings.k_max, 200)
    arrays, bands = {"power_k": k, "power_quantiles": envelope(spectrum, k, values)}, None
    if isinstance(spectrum, Bands):
        signals = [each.signal(each, spectrum, values) for each in model.observables]
        shape: Callable[[Array], Array] = partial(spectrum.base, **spectrum.values)
        centres = effective_wavenumbers(list(filter(None, signals)), spectrum.edges, shape)
        base, arrays["power_base"] = (x**3 * shape(x) / (2 * np.pi**2) for x in (centres, k))
        powers = base * 10.0 ** np.hstack([values[name] for name in spectrum.parameters])
        named |= {f"delta2_{i}": (rf"\Delta^2_{{{i}}}", x) for i, x in enumerate(powers.T, 1)}
        free = np.ptp(powers, axis=0) > 0
        correlation = np.eye(len(free))
        if free.any():
            correlation[np.ix_(free, free)] = np.corrcoef(powers[:, free].T)
        covariance = np.cov(powers.T) * np.outer(free, free)
        parts = np.array(spectrum.edges), centres, base, correlation, covariance
        bands = BandPowers(*(part.tolist() for part in parts))

    named |= {"b_sigma_8": named["sigma_8"]} if model.galaxies else {}
    shares = dict.fromkeys(["sigma_8", "b_sigma_8"], beyond)
    marginals = {
        name: Marginal(**marginal(x, local), label=label, share_beyond_k_max=shares.get(name))
        for name, (label, x) in named.items()
    }
    return Power({name: x for name, (_, x) in named.items()}, marginals, bands, arrays, warnings)


def envelope(spectrum: Spectrum, k: Array, values: Values) -> Array:
    """Quantiles of Δ²(k) over the draws. `reconstruct` knows a stored run's spectrum by these."""
    some = select(values, slice(None, None, 1 + count(values) // 2000))
    return np.quantile(dimensionless(spectrum, k, some), [0.025, 0.16, 0.5, 0.84, 0.975], 0)


def effective_wavenumbers(
    signals: Sequence[Signal], edges: Sequence[float], shape: Callable[[Array], Array]
) -> Array:
    """The mean ln k of each band, weighted by the data's sensitivity to P of this shape."""
    moment, total = sums = np.zeros((2, len(edges) + 1))
    for k, sensitivity in ((each.k, each.sensitivity) for each in signals):
        base = shape(k)
        strength = sensitivity.strength(base[None])[0]
        seen = (sensitivity.multiplicity * strength / (1 + strength) ** 2) @ sensitivity.windows
        band = np.searchsorted(edges, k, side="right")
        sums += [np.bincount(band, seen * base * x, len(total)) for x in (np.log(k), 1)]
    starts = np.array([min(edges, default=1) / 2, *edges])  # for a band that the data cannot see
    return np.exp(np.divide(moment, total, out=np.log(starts), where=total > 0))
