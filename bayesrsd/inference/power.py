"""What the draws say about P(k): its amplitudes, its envelope and its bands."""

from dataclasses import dataclass

import numpy as np

from bayesrsd.core.parameters import Values, count, select
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.bands import Bands
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.inference.results import BandPowers, Marginal
from bayesrsd.inference.statistics import marginal
from bayesrsd.likelihood import derived
from bayesrsd.likelihood.model import Model

_STAND_IN_DRAWS, _STAND_IN_TOLERANCE = 8, 0.1  # The tolerance is in units of σ₈'s sd.


@dataclass(frozen=True, eq=False)
class Power:
    draws: dict[str, Array]
    marginals: dict[str, Marginal]
    bands: BandPowers | None
    arrays: dict[str, Array]
    warnings: list[str]


def summarise_power(model: Model, spectrum: Spectrum, values: Values) -> Power:
    """``spectrum`` is the model's, or its stand-in."""
    settings = model.settings
    sigma, beyond = derived.sigma_8(spectrum, values, settings.k_max)
    warnings = []
    if spectrum is not model.spectrum:  # Correct the stand-in's σ₈ by the spectrum itself.
        few = slice(None, None, 1 + len(sigma) // _STAND_IN_DRAWS)
        ratio = derived.sigma_8(model.spectrum, select(values, few), settings.k_max)[0] / sigma[few]
        sigma = sigma * ratio.mean()
        if ratio.std() > max(_STAND_IN_TOLERANCE * np.log(sigma).std(), 1e-6):
            warnings.append(f"Each draw's sigma_8 is good only to {ratio.std():.1%}.")
    named = derived.amplitudes(spectrum, values, sigma)

    k = np.geomspace(1 / settings.r_max, 2.5 * settings.k_max, 200)
    some = select(values, slice(None, None, 1 + count(values) // 2000))
    envelope = derived.dimensionless(spectrum, k, some)
    quantiles = np.quantile(envelope, [0.025, 0.16, 0.5, 0.84, 0.975], 0)
    arrays, bands = {"power_k": k, "power_quantiles": quantiles}, None
    if isinstance(spectrum, Bands):
        transfers = [each.clustering(spectrum, values).transfer for each in model.galaxies]
        centres = derived.effective_wavenumbers(transfers, spectrum)
        base, arrays["power_base"] = (
            x**3 * spectrum.base(x, **spectrum.values) / (2 * np.pi**2) for x in (centres, k)
        )
        powers = base * 10.0 ** np.hstack([values[name] for name in spectrum.parameters])
        named |= {f"delta2_{i}": (rf"\Delta^2_{{{i}}}", x) for i, x in enumerate(powers.T, 1)}
        free = np.ptp(powers, axis=0) > 0
        correlation = np.eye(len(free))
        if free.any():
            correlation[np.ix_(free, free)] = np.corrcoef(powers[:, free].T)
        bands = BandPowers([*spectrum.edges], centres.tolist(), base.tolist(), correlation.tolist())

    shares = {"sigma_8": beyond}
    marginals = {
        name: Marginal(**marginal(x), label=label, share_beyond_k_max=shares.get(name))
        for name, (label, x) in named.items()
    }
    return Power({name: x for name, (_, x) in named.items()}, marginals, bands, arrays, warnings)
