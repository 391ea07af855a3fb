"""An ensemble of mocks: fitting them in batches that share a covariance, and their statistics."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import kstest

from bayesrsd.catalogue.distances import Distances, checksums
from bayesrsd.checks.tasks import Outcome, audit
from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.parameters import ungroup
from bayesrsd.core.types import Array, Points
from bayesrsd.inference import statistics
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.quick import quick_fits, quick_posterior
from bayesrsd.inference.results import Recovery
from bayesrsd.inference.samplers.base import Chain
from bayesrsd.inference.samplers.explore import LogLikelihood
from bayesrsd.inference.samplers.grid import Marginalised
from bayesrsd.inference.surrogate.evaluator import Evaluator, explain, stand_in, that_matter
from bayesrsd.inference.surrogate.fast_likelihood import ChiSquared, LogDeterminant, Surrogate
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import signals_of
from bayesrsd.likelihood.covariance.expansion import Uncoupled, Weights
from bayesrsd.likelihood.covariance.observable import Interpolation
from bayesrsd.likelihood.model import Model
from bayesrsd.mocks.distances import as_distances
from bayesrsd.mocks.tables import as_catalogue
from bayesrsd.survey.region import Region
from bayesrsd.survey.survey import Survey, replaced

_BATCH = 25  # It is fixed, so that results do not depend on the number of workers.
_PER_MOCK = ("mean", "sd", "truth", "rank", "conditional_68", "conditional_95")
_STACK_TOLERANCE = 0.3
_DROPS = {68: 0.5, 95: 1.92}  # in ln L, at the ends of a conditional interval


def mock_analyses(analysis: Analysis, sources: Sequence[Any]) -> list[Analysis]:
    """The analysis of each mock. A catalogue stands in for those regions that it fills."""
    surveys: dict[Region, list[Survey]] = {region: [] for region in analysis.regions}
    tables, count = list[Distances](), len(analysis.distances)
    for source in sources:
        if (table := as_distances(source, analysis.distances, len(tables))) is not None:
            tables.append(table)
            continue
        for region, own in surveys.items():
            catalogue = as_catalogue(source, region.survey.catalogue)
            inside = catalogue.directions[region.expected.mask.at(catalogue.directions) > 0]
            if len(surveys) == 1 or len(inside) > 0.2 * region.found.rows["used"]:
                own.append(replaced(region.survey, catalogue=catalogue))
    each: list[Any] = [*surveys.values(), *(tables[i::count] for i in range(count))]
    if sources and (len(set(map(len, each))) > 1 or len(each[0]) < 2 or bool(tables) > count):
        names = [x.name for x in analysis.regions] + [x.name for x in analysis.distances]
        counts = ", ".join(f"{len(own)} for {name}" for name, own in zip(names, each, strict=True))
        what = "each region and each table of distances" if count else "each region"
        raise InputError(f"Give {what} as many mocks, at least two; got {counts}.")
    mocks = [analysis.varied(x[: len(surveys)], x[len(surveys) :]) for x in zip(*each, strict=True)]
    for mock in mocks:
        mock.refuse_misfits()
    return mocks


def warnings_of(mocks: Sequence[Analysis]) -> list[str]:
    """Each kind of warning once, under the name of the first mock that drew it."""
    kinds: dict[str, list[str]] = {}
    for mock in mocks:
        for message in mock.warnings:
            kind = re.sub(r"[-+\d.,]+", "", message.replace(mock.name, ""))
            kinds.setdefault(kind, []).append(
                f"{mock.name}: {message.removeprefix(mock.name + ': ')}"
            )
    return [x[0] + f" ({len(x)} of the mocks are so.)" * (len(x) > 1) for x in kinds.values()]


def true_values(
    prior: JointPrior, given: Mapping[str, float] | None, mocks: list[Analysis]
) -> Array:
    """The true value of each free parameter, or NaN."""
    firsts = (x.regions[0].survey.catalogue if x.regions else x.distances[0].table for x in mocks)
    recorded = [first.meta.get("truth") for first in firsts]
    values: dict[str, float] = {}
    if recorded and isinstance(recorded[0], Mapping) and all(r == recorded[0] for r in recorded):
        values = {n: x for n, x in prior.translated(recorded[0]).items() if n in prior.names}
    free = {name: prior.parameters[name] for name in prior.names}
    given = prior.translated(ungroup(free, given or {}))
    values |= {name: x for name, x in given.items() if prior.fixed.get(name) != x}
    for name, value in values.items():
        low, high = prior.bounds[prior.names.index(choose("free parameter", name, prior.names))]
        if not low <= value <= high:
            raise InputError(f"The true {name} = {value} lies outside its prior. Widen the prior.")
    return np.array([values.get(name, np.nan) for name in prior.names], dtype=float)


def batches(
    analysis: Analysis,
    mocks: list[Analysis],
    prior: JointPrior,
    truths: Array,
    stack: bool,
    seed: int,
    local: bool,
) -> dict[str, Callable[[], Outcome]]:
    shared = not any(region.adapts for mock in mocks for region in mock.regions)
    shared &= len({tuple(checksums(x)[0] for x in mock.distances) for mock in mocks}) < 2
    if mocks and shared:  # It is theirs that they share: the survey's may have had weights.
        analysis = mocks[0]
    if local:  # Built now, what the mocks share has every core to itself.
        _ = Evaluator(analysis.model, prior, analysis.data) if shared else analysis.modes
    count = 2 * math.ceil(len(truths) / _BATCH / 2) if shared else len(truths)
    found = [([region.found.points for region in x.regions], x.distances) for x in mocks]
    tasks: dict[str, Callable[[], Outcome]] = {}
    for i, batch in enumerate(np.array_split(np.arange(len(truths)), count)):
        if not mocks:
            fit = partial(fit_draws, analysis.model)
        elif shared:
            fit = partial(fit_catalogues, analysis, [found[j] for j in batch])
        else:
            fit = partial(fit_catalogues, mocks[i], None)
        tasks[f"batch {i}"] = partial(fit, prior, truths[batch], stack, (seed, i + 1))
    return tasks


def stacked_draws(
    model: Model,
    prior: JointPrior,
    outcomes: list[Outcome],
    rng: np.random.Generator,
    warnings: list[str],
) -> Array:
    """Draws from the product of all the likelihoods."""
    spectra = model.spectrum, stand_in(model, prior)
    _, weights = signals_of(model.observables, *spectra, prior.spanning())
    parts = [s for outcome in outcomes for s in _restored(outcome, prior, weights)]
    means, sds = (np.concatenate([x[key] for x in outcomes]) for key in ("mean", "sd"))
    near = rng.normal(
        means.mean(axis=0), 2 * sds.mean(axis=0) / len(sds) ** 0.5, (2000, sds.shape[1])
    )
    near = near[np.isfinite(prior.reported.log_prior(near))]
    stacked = quick_posterior(
        lambda theta: np.sum([s(theta) for s in parts], axis=0), prior.reported, rng, near
    )
    error = float(np.linalg.norm([outcome["stack_error"] for outcome in outcomes]))
    if stacked.problem or not error <= _STACK_TOLERANCE:
        reason = stacked.problem or f"Its ln L is uncertain by {error:.2g}."
        warnings.append(f"The stacked estimate is rough. {reason}")
    return stacked.draws


def recoveries_of(
    prior: JointPrior, outcomes: list[Outcome], stacked: Array | None, drawn: bool
) -> dict[str, Recovery]:
    """Each parameter's statistics over the ensemble."""
    table = {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in _PER_MOCK}
    # Ranks are uniform only when the truth is itself drawn from the prior.
    from_prior, recoveries = drawn and bool(np.ptp(table["truth"], axis=0).all()), {}
    for i, name in enumerate(prior.names):
        column = {key: values[:, i] for key, values in table.items()}
        truth, rank, known = column["truth"], column["rank"], np.isfinite(column["truth"]).all()
        coverage: dict[str, Any] = {}
        for level, kind in itertools.product((68, 95), ("", "conditional_")):
            hit = column[f"{kind}{level}"] if kind else np.abs(rank - 0.5) <= level / 200
            # A marginal interval is judged against the rate it claims, a conditional one as found.
            rate, key = hit.mean() if kind else level / 100, f"{kind}coverage_{level}"
            coverage[key] = float(hit.mean()) if known else None
            coverage[f"{key}_error"] = math.sqrt(rate * (1 - rate) / len(hit)) if known else None
        recoveries[name] = Recovery(
            truth=float(truth[0]) if known and not np.ptp(truth) else None,
            stacked=None if stacked is None else float(stacked[:, i].mean()),
            stacked_sd=None if stacked is None else float(stacked[:, i].std()),
            scatter=float(np.std(column["mean"] - np.nan_to_num(truth), ddof=1)),
            mean_sd=float(column["sd"].mean()),
            uniformity_p=float(kstest(rank, "uniform").pvalue) if from_prior else None,
            mocks={key: column[key].tolist() for key in _PER_MOCK[: 4 if known else 2]},
            label=prior.parameters[name].label,
            **coverage,
        )
    return recoveries


def fit_draws(
    model: Model, prior: JointPrior, truths: Array, stack: bool, seed: Sequence[int]
) -> Outcome:
    """Draw a data vector from the model at each of the ``truths``, and fit it."""
    rng, evaluator = np.random.default_rng(seed), Evaluator(model, prior, np.empty(0))
    factors = (evaluator.covariance.at(prior.values(truth[None])) for truth in truths)
    evaluator.data = np.array([factor.draw(rng) for factor in factors])
    return _fit(evaluator, truths, stack, rng)


def fit_catalogues(
    analysis: Analysis,
    found: Sequence[tuple[Sequence[Points], Sequence[Distances]]] | None,
    prior: JointPrior,
    truths: Array,
    stack: bool,
    seed: Sequence[int],
) -> Outcome:
    """Fit each set of galaxies and distances, or with none, the analysis's own."""
    if found is None:
        analysis = analysis.varied()  # a copy, whose matrices are then let go
    data = np.array([analysis.data_of(*each) for each in found]) if found else analysis.data
    return _fit(Evaluator(analysis.model, prior, data), truths, stack, np.random.default_rng(seed))


def _restored(outcome: Outcome, prior: JointPrior, weights: Weights) -> list[LogLikelihood]:
    """The fast likelihoods that a batch kept for stacking. Each has its own nuisance parameters."""

    def each(prefix: str) -> list[Array]:
        return [value for name, value in outcome.items() if name.startswith(f"{prefix} ")]

    if "knee" in outcome:  # An earlier snapshot, with σ_v alone and one noise for all regions.
        interpolations = {"sigma_v": Interpolation(outcome["sigma_v"], float(outcome["knee"]))}
        weights = replace(weights, noises=weights.noises[:1])
    else:
        pairs = itertools.zip_longest(each("damping"), each("poles"), fillvalue=np.empty(0))
        between = (Interpolation(x[1:], x[0], poles=poles.tolist()) for x, poles in pairs)
        interpolations = dict(zip(outcome["dampings"], between, strict=True))
    weights = replace(weights, k=each("k"), interpolations=interpolations)
    shared = LogDeterminant(Uncoupled(*each("outline")), *each("log_det"))
    parts = map(ChiSquared, each("matrices"), each("border"))
    fast = [Surrogate(prior, weights, shared, part, int(outcome["n"])) for part in parts]
    return [Marginalised(one, prior) if prior.nuisance else one for one in fast]


def _kept(surrogates: Sequence[Surrogate]) -> Outcome:
    """Their arrays, from which `_restored` makes them again."""
    first, between = surrogates[0], surrogates[0].weights.interpolations
    uncoupled, *log_det = vars(first.log_determinant).values()
    lists = {
        "k": first.weights.k,
        "damping": [np.array([x.knee, *x.nodes]) for x in between.values()],
        "poles": [np.array(x.poles) for x in between.values()],
        "outline": list(vars(uncoupled).values()),
        "log_det": log_det,
        "matrices": [surrogate.chi_squared.matrices for surrogate in surrogates],
        "border": [surrogate.chi_squared.border for surrogate in surrogates],
    }
    kept = {f"{name} {i}": x for name, arrays in lists.items() for i, x in enumerate(arrays)}
    return kept | {"n": first.n_modes, "dampings": [*between]}


def _fit(evaluator: Evaluator, truths: Array, stack: bool, rng: np.random.Generator) -> Outcome:
    prior, reported = evaluator.prior, evaluator.prior.reported
    truths = truths[:, : len(reported)]
    chains, trainer = quick_fits(evaluator, rng)
    rows = list(map(_row, trainer.surrogates, chains, truths))
    warnings = [f"A fit has not converged. {chain.problem}" for chain in chains if chain.problem]
    outcome: Outcome = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    failed = sum((s.failed for s in trainer.surrogates), evaluator.failed)
    warnings += explain(evaluator.spectrum, prior, that_matter(prior, failed))
    audited = audit(evaluator, chains)
    errors = np.hypot(trainer.errors, audited["error"])
    outcome |= {"truth": truths, "error": errors, "warnings": warnings + audited["warnings"]}
    if stack:
        # The product of the likelihoods peaks near the truth, so it is checked there.
        spread = 0.3 * outcome["sd"].mean(axis=0) * rng.standard_normal((8, len(reported)))
        centre = np.where(np.isnan(truths[0]), outcome["mean"].mean(axis=0), truths[0])
        near = prior.padded(np.clip(centre + spread, *reported.bounds.T))
        # Interpolation in σ_v errs both ways, by amounts that cancel over its prior.
        log_l = evaluator.solve(near, "interpolated").log_likelihood(evaluator.data).sum(axis=1)
        outcome["stack_error"] = np.std(log_l - sum(s(near) for s in trainer.surrogates), ddof=1)
        outcome |= _kept(trainer.surrogates)
    return outcome


def _row(surrogate: Surrogate, chain: Chain, truth: Array) -> dict[str, Array]:
    """One mock's estimates, each with an entry for every parameter."""
    prior, held = surrogate.prior.reported, surrogate.prior.typical(chain.draws)
    draws = chain.draws[:, : len(prior)]

    def log_l(theta: Array) -> Array:
        return surrogate(surrogate.prior.padded(theta, held))

    best = statistics.maximise(log_l, prior, draws, chain.log_likelihood)
    pair = [prior.names.index(name) for name in prior.headline if name in prior.names]
    row: dict[str, Any] = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "rank": (draws < truth).mean(axis=0),
        "contour": np.nan,
    }
    if len(pair) == 2 and np.isfinite(truth[pair]).all():
        row["contour"] = statistics.enclosing(draws[:, pair], truth[pair], prior.bounds[pair])
    # The truth is within a conditional interval if ln L, along that axis alone, has not fallen
    # too far at the true value.
    known = np.where(np.isnan(truth), best, np.clip(truth, *statistics.search_bounds(prior).T))
    fall = log_l(best[None]) - log_l(np.where(np.eye(len(prior)), known, best))
    return row | {f"conditional_{level}": fall < drop for level, drop in _DROPS.items()}
