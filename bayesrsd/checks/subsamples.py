"""Does the answer hold when the sample is cut back?"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import healpy as hp
import numpy as np
from scipy.special import ndtr

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.checks.baseline import Baseline, not_run, panel, verdict
from bayesrsd.checks.tasks import Outcome, messages
from bayesrsd.core.errors import InputError, RunError
from bayesrsd.core.types import Array
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.results import Verdict
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.settings import Settings
from bayesrsd.sky.coordinates import rotation
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.region import Region
from bayesrsd.survey.selection import FittedSelection
from bayesrsd.survey.survey import Survey, replaced

NO_FLUX = "It needs a `flux` or `magnitude` column, named in [catalogue]."

_SHARES = {"k_max": (0.7, 0.85), "r_max": (0.6, 0.8), "mask": (0.75,), "flux_limit": (0.5, 0.75)}
_OTHER_SHARE = _SHARES["flux_limit"][-1]
# The label of each test's axis, and the words for a value on it.
_AXES = {
    "k_max": (r"$k_\mathrm{max}$ [$h$/Mpc]", "k_max = {:.3g}"),
    "r_max": (r"$r_\mathrm{max}$ [Mpc/$h$]", "r_max = {:.0f}"),
    "mask": ("share of the open sky", "{:.0%} of the sky"),
    "flux_limit": ("share of the galaxies, brightest first", "the brightest {:.0%}"),
    "other_flux": (f"the brightest {_OTHER_SHARE:.0%} by", "{}"),
}

# A smaller sample's modes are not quite a subset of the larger's, so it keeps some noise of its
# own: this share of its variance.
_OWN_VARIANCE = 0.1

_ADVICE = {
    "k_max": "The model fails on small scales, or the spectrum's shape is wrong: lower k_max, or "
    "free the shape, and sigma_v if you have fixed it.",
    "r_max": "Clustering changes with distance. Distant galaxies are brighter and often more "
    "biased: give b(r) in [analysis] bias, or else check the selection function.",
    "mask": "The sky near the mask's edges differs from the rest: use a more cautious mask.",
    "flux_limit": "The faintest galaxies cluster differently: raise the flux limit, or if bias "
    "depends on luminosity, derive b(r) from the magnitudes.",
    "other_flux": "The result depends on how flux is measured: look for errors in either column.",
}


def has_flux(analysis: Analysis) -> bool:
    return all(x.survey.catalogue.flux or x.survey.catalogue.magnitude for x in analysis.regions)


def brightness(catalogue: Catalogue, column: str | None = None) -> Array:
    """A number that rises with flux: the survey's own column, or another of the same kind."""
    name = column or catalogue.flux or catalogue.magnitude or ""
    values = catalogue.column(name)
    if blanks := int(np.isnan(values).sum()):
        raise InputError(
            f"{catalogue.name}: {blanks:,} galaxies have no {name}. Fill them in, or cut on it."
        )
    return values if catalogue.flux else -values


def tasks(base: Baseline, other_flux: str | None, seed: int) -> dict[str, Callable[[], Outcome]]:
    """A fit for each variation; `judge` expects these names."""
    variations = [(test, share) for test in ("k_max", "r_max", "mask") for share in _SHARES[test]]
    if has_flux(base.analysis) and not any(region.randoms for region in base.analysis.regions):
        # The whole sample's selection is refitted too.
        variations += [("flux_limit", share) for share in (*_SHARES["flux_limit"], 1.0)]
        variations += [("other_flux", _OTHER_SHARE)] if other_flux else []
    return {
        f"{test} {share}": partial(_fit, base, test, share, other_flux, (seed, i))
        for i, (test, share) in enumerate(variations)
    }


def judge(
    base: Baseline, outcomes: dict[str, Outcome], other_flux: str | None
) -> dict[str, Verdict]:
    """A verdict on each variation. ``outcomes`` also holds the whole sample's, as ``whole``."""
    why = "The randoms describe only the whole sample." if has_flux(base.analysis) else NO_FLUX
    verdicts = dict.fromkeys(_ADVICE, not_run(why))
    for test, shares in _SHARES.items():
        if f"{test} {shares[0]}" in outcomes:
            verdicts[test] = _nested(base, test, outcomes)
    if "flux_limit 1.0" in outcomes:
        verdicts["other_flux"] = _other_flux(base, outcomes, other_flux)
    return verdicts


def _nested(base: Baseline, test: str, outcomes: dict[str, Outcome]) -> Verdict:
    settings, large = base.analysis.settings, outcomes.get(f"{test} 1.0", outcomes["whole"])
    fits = {_value(settings, test, share): outcomes[f"{test} {share}"] for share in _SHARES[test]}
    usable = {x: fit for x, fit in fits.items() if "mean" in fit}
    if not usable or "mean" not in large:
        return not_run(messages(*fits.values(), large)[0])
    thinned = (test, settings.modes) == ("mask", "sphere")
    variances = [_nested_variance(fit, large, x if thinned else 1) for x, fit in usable.items()]
    x = [*usable, _value(settings, test, 1)]
    return _compare(base, test, [*usable.values(), large], variances, x)


def _other_flux(base: Baseline, outcomes: dict[str, Outcome], column: str | None) -> Verdict:
    if column is None:
        return not_run("It needs a second flux or magnitude column: `other_flux` in [check].")
    share, regions = _OTHER_SHARE, base.analysis.regions
    fits = [outcomes[x] for x in (f"other_flux {share}", f"flux_limit {share}", "flux_limit 1.0")]
    if not all("mean" in fit for fit in fits):
        return not_run("The selection function could not be fitted to these samples.")
    # Each sample differs from the whole by the galaxies it drops; the two differ by those that
    # only one of them drops.
    lost = [(_brightest(x, share) & ~_brightest(x, share, column))[x.found.used] for x in regions]
    unshared = min(np.concatenate(lost).mean() / (share * (1 - share)), 1)
    variance = 2 * unshared * _nested_variance(fits[1], fits[2]) + 1e-4 * fits[1]["variance"]
    catalogue = regions[0].survey.catalogue
    names = [column, catalogue.flux or catalogue.magnitude]
    return _compare(base, "other_flux", fits[:2], [variance], names)


def _nested_variance(small: Outcome, large: Outcome, sky: float = 1.0) -> Array:
    """Of the difference between two estimates: σ²_small − σ²_large, if the samples truly nest.

    A smaller ``sky`` keeps nearly as many of the sphere's modes in less volume, so it gains
    information from smaller scales. Only that share of the large sample's is common to both.
    """
    covariance = np.minimum(large["variance"], sky * small["variance"])
    return (1 + _OWN_VARIANCE) * small["variance"] + large["variance"] - 2 * covariance


def _compare(
    base: Baseline, test: str, fits: list[Outcome], variances: list[Array], x: Sequence[Any]
) -> Verdict:
    """Each fit against the last, given the variance of each difference."""
    xlabel, wording = _AXES[test]
    means, scatter = np.array([fit["mean"][0] for fit in fits]), np.sqrt(variances)
    z = np.array([fit["linear"][0] - fits[-1]["linear"][0] for fit in fits[:-1]]) / scatter
    worst, i = np.unravel_index(np.abs(z).argmax(), z.shape)
    text = (
        f"{base.prior.names[i]} is {means[worst, i]:.2f} with {wording.format(x[worst])} and "
        f"{means[-1, i]:.2f} with {wording.format(x[-1])}, a difference of {abs(z[worst, i]):.1f}σ."
    )
    panels = [
        panel(x, means[:, j], [*scatter[:, j], 0], means[-1, j], xlabel, label, "reference")
        for j, label in enumerate(base.labels)
    ]
    return verdict(2 * ndtr(-np.abs(z)), text, _ADVICE[test], panels)


def _fit(base: Baseline, test: str, share: float, column: str | None, seed: Any) -> Outcome:
    settings, value = base.analysis.settings, _value(base.analysis.settings, test, share)
    changes: dict[str, Any] = {test: value} if test in ("k_max", "r_max") else {}
    if test == "r_max" and settings.evolves:
        changes = {"r_max": None, "z_max": float(settings.redshift(np.array(value)))}
    try:
        surveys = [_cut_back(region, test, share, column) for region in base.analysis.regions]
        analysis = base.analysis.varied(surveys, **changes)
        # A smaller volume has a local amplitude of its own.
        prior = joint_prior(analysis, base.whole.given) if test in ("r_max", "mask") else base.whole
        evaluator = Evaluator(analysis.model, prior, analysis.data)
        return base.estimate(evaluator, np.random.default_rng(seed))
    except (InputError, RunError, np.linalg.LinAlgError) as error:
        return {"warnings": [f"The {test} test cannot keep just {share:.0%}: {error}"]}


def _value(settings: Settings, test: str, share: float) -> float:
    """The k_max or r_max that keeps this share of its range, or else the share itself."""
    if test == "r_max":
        return settings.r_min + share * (settings.r_max - settings.r_min)
    return share * (settings.k_max if test == "k_max" else 1)


def _cut_back(region: Region, test: str, share: float, column: str | None) -> Survey:
    survey = region.survey
    if test in ("flux_limit", "other_flux"):
        bright = _brightest(region, share, column if test == "other_flux" else None)
        own = survey.selection
        refit = own if isinstance(own, FittedSelection) and own.adapts else FittedSelection()
        return replaced(survey, catalogue=survey.catalogue.subset(bright), selection=refit)
    mask = survey.mask * _interior(region.expected.mask, share) if test == "mask" else survey.mask
    # The selection stays as it was fitted to the whole sample.
    return replaced(survey, mask=mask, selection=survey.selection and region.expected.selection)


def _brightest(region: Region, share: float, column: str | None = None) -> Array:
    """The rows above the flux limit that keeps this share of the galaxies in use."""
    flux = brightness(region.survey.catalogue, column)
    return flux >= np.quantile(flux[region.found.used], 1 - share)


def _interior(mask: Mask, share: float) -> Mask:
    """This share of the open sky, furthest from the mask's edges and then from the Galaxy."""
    own = np.transpose(hp.pix2vec(64, np.arange(12 * 64**2)))
    directions = own @ rotation(mask.coordinates, "galactic").T
    values = mask.at(directions)
    depth = hp.smoothing(values, fwhm=np.radians(20), lmax=64) + 0.01 * np.abs(directions[:, 2])
    inside = depth >= np.quantile(depth[values > 0], 1 - share)
    return Mask(inside.astype(float), coordinates=mask.coordinates)
