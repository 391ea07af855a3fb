"""An ensemble of mocks: their analyses, their truth, and their statistics."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import kstest

from bayesrsd.checks import ensemble
from bayesrsd.checks.tasks import Outcome, quick_posterior
from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.parameters import ungroup
from bayesrsd.core.types import Array
from bayesrsd.inference.evaluator import Evaluator
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.results import Recovery
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.model import Model
from bayesrsd.mocks.observer import as_catalogue
from bayesrsd.survey.survey import Survey, replaced

_BATCH = 25  # It is fixed, so that results do not depend on the number of workers.
_PER_MOCK = ("mean", "sd", "truth", "rank", "conditional_68", "conditional_95")
_STACK_TOLERANCE = 0.3


def mock_analyses(analysis: Analysis, sources: Sequence[Any]) -> list[Analysis]:
    """The analysis of each mock. A catalogue stands in for those regions that it fills."""
    surveys: list[list[Survey]] = [[] for _ in analysis.regions]
    for source in sources:
        for region, own in zip(analysis.regions, surveys, strict=True):
            catalogue = as_catalogue(source, region.survey.catalogue)
            inside = catalogue.directions[region.expected.mask.at(catalogue.directions) > 0]
            if len(surveys) == 1 or len(inside) > 0.2 * region.found.rows["used"]:
                own.append(replaced(region.survey, catalogue=catalogue))
    if sources and (len({len(own) for own in surveys}) > 1 or len(surveys[0]) < 2):
        counts = (
            f"{len(own)} for {s.name}" for s, own in zip(analysis.regions, surveys, strict=True)
        )
        raise InputError(f"Give each region as many mocks, at least two; got {', '.join(counts)}.")
    mocks = [analysis.varied(regions) for regions in zip(*surveys, strict=True)]
    for mock in mocks:
        mock.refuse_misfits()
    return mocks


def true_values(
    prior: JointPrior, given: Mapping[str, float] | None, mocks: list[Analysis]
) -> Array:
    """The true value of each free parameter, or NaN."""
    recorded = [mock.regions[0].survey.catalogue.meta.get("truth") for mock in mocks]
    values: dict[str, float] = {}
    if recorded and isinstance(recorded[0], Mapping) and all(r == recorded[0] for r in recorded):
        values = {name: value for name, value in recorded[0].items() if name in prior.names}
    free = {name: prior.parameters[name] for name in prior.names}
    given = ungroup(free, given or {})
    for name, value in (values | given).items():
        low, high = prior.bounds[prior.names.index(choose("free parameter", name, prior.names))]
        if not low <= value <= high:
            raise InputError(f"The true {name} = {value} lies outside its prior. Widen the prior.")
    return np.array([(values | given).get(name, np.nan) for name in prior.names], dtype=float)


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
    if local:  # Built now, what the mocks share has every core to itself.
        _ = Evaluator(analysis.model, prior, analysis.data) if shared else analysis.modes
    count = 2 * math.ceil(len(truths) / _BATCH / 2) if shared else len(truths)
    galaxies = [[region.found.points for region in mock.regions] for mock in mocks]
    tasks: dict[str, Callable[[], Outcome]] = {}
    for i, batch in enumerate(np.array_split(np.arange(len(truths)), count)):
        rest = (prior, truths[batch], stack, (seed, i + 1))
        if not mocks:
            task = partial(ensemble.fit_draws, analysis.model, *rest)
        elif shared:
            task = partial(ensemble.fit_catalogues, analysis, [galaxies[j] for j in batch], *rest)
        else:
            task = partial(ensemble.fit_catalogues, mocks[i], None, *rest)
        tasks[f"mocks {i}"] = task
    return tasks


def stacked_draws(
    model: Model,
    prior: JointPrior,
    outcomes: list[Outcome],
    rng: np.random.Generator,
    warnings: list[str],
) -> Array:
    """Draws from the product of all the likelihoods."""
    parts = [s for outcome in outcomes for s in ensemble.surrogates(outcome, prior, model)]
    stacked = quick_posterior(
        lambda theta: np.sum([s(theta) for s in parts], axis=0), prior.reported, rng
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
