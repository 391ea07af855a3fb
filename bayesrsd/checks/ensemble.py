"""Fit a batch of mocks that share a covariance, and with it every factorisation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesrsd.checks.tasks import Outcome, as_array, coarse, quick_posterior, trained
from bayesrsd.core.types import Array, Points
from bayesrsd.inference import statistics
from bayesrsd.inference.evaluator import Evaluator, explain, stand_in, that_matter
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.samplers.base import Chain
from bayesrsd.inference.samplers.explore import LogLikelihood
from bayesrsd.inference.samplers.marginal import Marginalised
from bayesrsd.inference.surrogate.fast_likelihood import ChiSquared, LogDeterminant, Surrogate
from bayesrsd.inference.surrogate.training import Trainer
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import signals_of
from bayesrsd.likelihood.covariance.interpolation import Interpolation
from bayesrsd.likelihood.covariance.uncoupled import Uncoupled
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.parameters import HEADLINE

_DROPS = {68: 0.5, 95: 1.92}  # in ln L, at the ends of a conditional interval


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
    galaxies: Sequence[Sequence[Points]] | None,
    prior: JointPrior,
    truths: Array,
    stack: bool,
    seed: Sequence[int],
) -> Outcome:
    """Fit each set of galaxies, or with none, the analysis's own."""
    if galaxies is None:
        analysis = analysis.varied()  # a copy, whose matrices are then let go
    data = analysis.data if galaxies is None else np.array(list(map(analysis.data_of, galaxies)))
    return _fit(Evaluator(analysis.model, prior, data), truths, stack, np.random.default_rng(seed))


def surrogates(outcome: Outcome, prior: JointPrior, model: Model) -> list[LogLikelihood]:
    """The fast likelihoods that a batch kept for stacking. Each has its own nuisance parameters."""

    def each(prefix: str) -> list[Array]:
        return [value for name, value in outcome.items() if name.startswith(f"{prefix} ")]

    _, weights = signals_of(
        model.observables, model.spectrum, stand_in(model, prior), prior.spanning()
    )
    between = zip(
        outcome["dampings"], map(Interpolation, each("nodes"), outcome["knees"]), strict=True
    )
    weights = replace(weights, k=each("k"), interpolations=dict(between))
    shared = LogDeterminant(Uncoupled(*each("uncoupled")), *each("log_det"))
    parts = map(ChiSquared, each("matrices"), each("border"))
    fast = [Surrogate(prior, weights, shared, part, int(outcome["n"])) for part in parts]
    return [Marginalised(one, prior) if prior.nuisance else one for one in fast]


def _kept(surrogates: Sequence[Surrogate]) -> Outcome:
    first, between = surrogates[0], surrogates[0].weights.interpolations
    uncoupled, *log_det = vars(first.log_determinant).values()
    lists = {
        "k": first.weights.k,
        "nodes": [x.nodes for x in between.values()],
        "uncoupled": list(vars(uncoupled).values()),
        "log_det": log_det,
        "matrices": [surrogate.chi_squared.matrices for surrogate in surrogates],
        "border": [surrogate.chi_squared.border for surrogate in surrogates],
    }
    single = {
        "n": first.n_modes,
        "dampings": [*between],
        "knees": [x.knee for x in between.values()],
    }
    return {f"{n} {i}": x for n, xs in lists.items() for i, x in enumerate(xs)} | single


def _fit(evaluator: Evaluator, truths: Array, stack: bool, rng: np.random.Generator) -> Outcome:
    prior, reported = evaluator.prior, evaluator.prior.reported
    truths = truths[:, : len(reported)]
    trainer = trained(Trainer(evaluator, rng))
    rows, warnings = [], []
    for surrogate, truth in zip(trainer.surrogates, truths, strict=True):
        chain = quick_posterior(surrogate, prior, rng)
        rows.append(_row(surrogate, chain, truth))
        warnings += [f"A fit has not converged. {chain.problem}"] if chain.problem else []
    outcome: Outcome = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    failed = sum((s.failed for s in trainer.surrogates), evaluator.failed)
    warnings += explain(evaluator.spectrum, prior, that_matter(prior, failed)) + coarse(evaluator)
    outcome |= {"truth": truths, "error": trainer.errors, "warnings": as_array(warnings)}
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
    pair = [prior.names.index(name) for name in HEADLINE if name in prior.names]
    joint = len(pair) == 2 and np.isfinite(truth[pair]).all()
    row = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "rank": (draws < truth).mean(axis=0),
        "contour": np.array(
            statistics.enclosing(draws[:, pair], truth[pair], prior.bounds[pair])
            if joint
            else np.nan
        ),
    }
    # The truth is within a conditional interval if ln L, along that axis alone, has not fallen
    # too far at the true value.
    known = np.where(np.isnan(truth), best, np.clip(truth, *statistics.search_bounds(prior).T))
    fall = log_l(best[None]) - log_l(np.where(np.eye(len(prior)), known, best))
    return row | {f"conditional_{level}": fall < drop for level, drop in _DROPS.items()}
