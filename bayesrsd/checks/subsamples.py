"""Does the answer hold when the sample is cut back?"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import healpy as hp
import numpy as np

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.checks.baseline import (
    SIMULATED,
    Baseline,
    against_chance,
    not_run,
    panel,
    quiet_prior,
    verdict,
)
from bayesrsd.checks.tasks import Outcome, messages
from bayesrsd.core.errors import InputError, RunError
from bayesrsd.core.types import Array, Profile
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import Verdict
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import Factor
from bayesrsd.likelihood.galaxies.overlap import covariances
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

_SHELLS = 10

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
    """For each kind of cut, its fits from the largest sample down; `judge` expects these names."""
    steps = {test: [(test, share) for share in reversed(own)] for test, own in _SHARES.items()}
    if has_flux(base.analysis) and not any(region.randoms for region in base.analysis.regions):
        steps["flux_limit"][1:1] = [("other_flux", _OTHER_SHARE)] if other_flux else []
        steps["flux_limit"].insert(0, ("flux_limit", 1.0))  # Its selection is refitted too.
    else:
        del steps["flux_limit"]
    return {
        test: partial(measure, base, own, other_flux, (seed, i))
        for i, (test, own) in enumerate(steps.items())
    }


def measure(
    base: Baseline, steps: Sequence[tuple[str, float]], column: str | None, seed: Any
) -> Outcome:
    """Each subsample's estimates, in this survey and in the simulated ones, as ``TEST SHARE KEY``.

    A sample cut by flux is drawn within the one before it, and any other within the whole.
    """
    rng, outcome, warnings = np.random.default_rng(seed), dict[str, Any](), []
    parent = before = base.analysis
    (factor, units), shifts = base.simulated(), dict[str, Array]()
    for test, share in steps:
        try:
            analysis = _varied(base, test, share, column)
            drawn = _within(analysis, parent, factor, units, base, rng)
            prior = quiet_prior(analysis, base.priors)
            offsets = _local_offsets(analysis, before, prior, shifts, rng)
            evaluator = Evaluator(analysis.model, prior, np.vstack([analysis.data, drawn]))
            fit = base.estimate(evaluator, rng, offsets=offsets)
        except (InputError, RunError, np.linalg.LinAlgError) as error:
            warnings.append(f"The {test} test cannot keep just {share:.0%}: {error}")
            continue
        warnings += fit.pop("warnings")
        outcome |= {f"{test} {share} {key}": value for key, value in fit.items()}
        if test != "other_flux":
            before, shifts = analysis, offsets
        if test == "flux_limit":
            parent, factor = analysis, evaluator.covariance.at(base.values)
            units = factor.whiten(drawn)
    return outcome | {"warnings": warnings}


def judge(
    base: Baseline, outcomes: dict[str, Outcome], other_flux: str | None
) -> dict[str, Verdict]:
    """A verdict on each variation. ``outcomes`` also holds the whole sample's, as ``modes``."""
    randoms = any(region.randoms for region in base.analysis.regions)
    why = "The randoms describe only the whole sample." if randoms else NO_FLUX
    verdicts = dict.fromkeys(_ADVICE, not_run(why))
    for test in _SHARES.keys() & outcomes:
        fits = {share: _fit(outcomes[test], test, share) for share in (*_SHARES[test], 1.0)}
        fits |= {} if test == "flux_limit" else {1.0: outcomes["modes"]}
        usable = {_value(base.analysis.settings, test, x): fit for x, fit in fits.items() if fit}
        if fits[1.0] and len(usable) > 1:
            verdicts[test] = _compare(base, test, [*usable.values()], [*usable])
        else:
            verdicts[test] = not_run(messages(outcomes[test])[0])
    if "flux_limit" in outcomes:
        verdicts["other_flux"] = _other_flux(base, outcomes["flux_limit"], other_flux)
    return verdicts


def _fit(outcome: Outcome, test: str, share: float) -> Outcome:
    """Empty if that sample could not be fitted."""
    prefix = f"{test} {share} "
    return {key.removeprefix(prefix): x for key, x in outcome.items() if key.startswith(prefix)}


def _other_flux(base: Baseline, outcome: Outcome, column: str | None) -> Verdict:
    if column is None:
        return not_run("It needs a second flux or magnitude column: `other_flux` in [check].")
    share, regions = _OTHER_SHARE, base.analysis.regions
    if not all(fits := [_fit(outcome, test, share) for test in ("other_flux", "flux_limit")]):
        return not_run("The selection function could not be fitted to these samples.")
    catalogue = regions[0].survey.catalogue
    names = [column, catalogue.flux or catalogue.magnitude]
    if all(np.array_equal(_brightest(x, share), _brightest(x, share, column)) for x in regions):
        return not_run(f"{names[0]} and {names[1]} choose the same galaxies.")
    return _compare(base, "other_flux", fits, names)


def _compare(base: Baseline, test: str, fits: list[Outcome], x: Sequence[Any]) -> Verdict:
    """Each fit against the last, in this survey and in the simulated ones."""
    (xlabel, wording), means = _AXES[test], np.array([fit["mean"][0] for fit in fits])
    differences = [fit["linear"] - fits[-1]["linear"] for fit in fits[:-1]]
    *pulls, p = against_chance(np.hstack(differences))
    z, scatter = np.reshape(pulls, (2, len(differences), -1))
    worst, i = np.unravel_index(np.abs(z).argmax(), z.shape)
    text = (
        f"{base.prior.names[i]} is {means[worst, i]:.2f} with {wording.format(x[worst])} and "
        f"{means[-1, i]:.2f} with {wording.format(x[-1])}. Free of the priors, they differ "
        f"by {abs(z[worst, i]):.1f}σ."
    )
    panels = [
        panel(x, means[:, j], [*scatter[:, j], 0], means[-1, j], xlabel, label, "reference")
        for j, label in enumerate(base.labels)
    ]
    return verdict(p, text, _ADVICE[test], panels)


def _varied(base: Baseline, test: str, share: float, column: str | None) -> Analysis:
    settings, value = base.analysis.settings, _value(base.analysis.settings, test, share)
    changes: dict[str, Any] = {test: value} if test in ("k_max", "r_max") else {}
    if test == "r_max" and settings.evolves:
        changes = {"r_max": None, "z_max": float(settings.redshift(np.array(value)))}
    surveys = [_cut_back(region, test, share, column) for region in base.analysis.regions]
    return base.analysis.varied(surveys, **changes)


def _within(
    small: Analysis,
    large: Analysis,
    factor: Factor,
    units: Array,
    base: Baseline,
    rng: np.random.Generator,
) -> Array:
    """The small sample's data, in surveys where the large one's whitened data are the ``units``.

    Its modes are not a subset of the large one's, so it has a part of its own.
    """
    drawn, spectrum = [], large.model.spectrum
    for i, (block, (_, own)) in enumerate(zip(factor.blocks, factor.split(units), strict=True)):
        pair = small.model.galaxies[i], large.model.galaxies[i]
        shared = _shared(small.regions[i], large.regions[i])
        whole, across = covariances(*pair, spectrum, base.values, shared)
        known = block.whiten(across)
        variances, vectors = np.linalg.eigh(whole - known @ known.T)
        root = vectors * np.sqrt(variances.clip(0)) @ vectors.T  # It is free of the solver's signs.
        drawn.append(own @ known.T + rng.standard_normal((len(units), len(whole))) @ root)
    return np.hstack(drawn)


def _shared(small: Region, large: Region) -> Profile:
    """The correlation of two samples' shot noise, by distance, from the galaxies that both have."""
    if small.survey.catalogue is large.survey.catalogue:
        return np.ones_like
    own, theirs = (x.found.points for x in (small, large))
    both = np.isin(*(x.directions @ np.arange(1, 4) + x.distances for x in (own, theirs)))
    edges = np.linspace(small.expected.cone.r_min, small.expected.cone.r_max, _SHELLS + 1)
    distances = own.distances[both], own.distances, theirs.distances
    common, first, second = (np.histogram(r, edges)[0] + 1e-9 for r in distances)
    centres = (edges[1:] + edges[:-1]) / 2
    return lambda r: np.interp(r, centres, common / np.sqrt(first * second))


def _local_offsets(
    small: Analysis,
    large: Analysis,
    prior: JointPrior,
    theirs: dict[str, Array],
    rng: np.random.Generator,
) -> dict[str, Array]:
    """How far a smaller volume's local amplitude is from the whole's, given a larger one's."""
    offsets = {}
    for i, name in enumerate(small.model.local_names):
        if name in prior.free:
            own = max(1 - (large.local[i].sigma_b / small.local[i].sigma_b) ** 2, 0)
            width = np.log(prior.free[name].quantiles(100)).std() * np.sqrt(own)
            offsets[name] = theirs.get(name, 0) + np.append(0, rng.normal(0, width, SIMULATED))
    return offsets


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
