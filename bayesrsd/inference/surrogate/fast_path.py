"""Sample on the fast path, then answer to the exact likelihood."""

import math
import time
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from bayesrsd.core.errors import logger
from bayesrsd.core.progress import bar
from bayesrsd.core.types import Array
from bayesrsd.inference.arviz_adapter import pareto_smooth
from bayesrsd.inference.planning import exact_calls
from bayesrsd.inference.results import FastPath
from bayesrsd.inference.samplers.base import Chain, Job, reweighted
from bayesrsd.inference.samplers.explore import effective_count, resample
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.inference.surrogate.fast_likelihood import Surrogate, Trainer
from bayesrsd.likelihood.cost import in_words
from bayesrsd.likelihood.covariance.covariance import Quality, Solved

TOLERANCE = 0.1
"""The scatter in ln L that is accepted. It bounds the shift of any mean, in units of its sd."""

ATTEMPTS = 3
_LEAST_EFFICIENCY = 0.3
_PARETO_LIMIT = 0.7


def sample_fast(job: Job, evaluator: Evaluator) -> tuple[Chain, Surrogate | Evaluator, FastPath]:
    """Sample a surrogate, then retrain it, reweight it or give it up, as the exact ln L demands.

    Return a chain that can be trusted, the likelihood that it follows, and what was done.
    """
    trainer: Trainer | None = None
    for attempt in range(1, ATTEMPTS + 1):
        with _counting("Training", evaluator, job):
            trainer = trainer or Trainer(evaluator, job.rng)
            trainer.train()
        surrogate = trainer.surrogates[0]
        job = replace(job, log_likelihood=surrogate)
        chain = job.run()
        start, before = time.perf_counter(), evaluator.count
        with _counting("Checking", evaluator, job):
            theta, solved, residuals = _check(chain, evaluator, job.rng, trainer.quality)
        seconds_each = (time.perf_counter() - start) / (evaluator.count - before)
        record = _record(residuals) | {"attempts": attempt}
        gap, bias = _interpolation_error(chain, evaluator, theta, solved)
        record["scatter"] = math.hypot(record["scatter"], gap)
        if record["scatter"] < TOLERANCE:
            chain = replace(chain, evidence=reweighted(chain.evidence, residuals, bias))
            return chain, surrogate, FastPath(action="accepted", **record)
        logger.info("The fast likelihood scatters by %.2f in ln L; improving it", record["scatter"])
        # Where P is not spanned either, the interpolation's error is among the residuals.
        expected = evaluator.covariance.error
        if max(gap, 3 * expected) > TOLERANCE / 2 and evaluator.refine(to=expected):
            trainer = None
        else:
            trainer.learn(theta, solved)

    evaluator.prepare_for_many()
    slow = "The fast likelihood failed its check. %s the exact one, which will take about %s."
    if record["efficiency"] > _LEAST_EFFICIENCY:
        # The chain's error and the weights' add, so each is held to less than half of the whole.
        needed = int(2.5 * job.options.effective_samples / record["efficiency"])
        logger.warning(slow, "Reweighting by", in_words(needed * seconds_each))
        mended, more = _reweight(job, evaluator, needed)
        record |= more
        if mended is not None:
            return mended, evaluator, FastPath(action="reweighted", **record)
    logger.warning(slow, "Sampling", in_words(exact_calls(job.prior) * seconds_each))
    chain = replace(job, log_likelihood=evaluator).run()
    return chain, evaluator, FastPath(action="replaced", **record)


def _check(
    chain: Chain, evaluator: Evaluator, rng: np.random.Generator, quality: Quality
) -> tuple[Array, Solved, Array]:
    """Some of the draws, the exact solutions there, and the errors of the fast ln L.

    The first few settle it if they scatter by under a fifth of the tolerance. Gaussian errors as
    large as the tolerance would do so less than once in ten thousand times. The first is the
    likeliest, which would lie in any false peak of the surrogate. The training's ``quality`` serves
    where the fixed matrices span the spectrum exactly.
    """
    free = len(evaluator.prior.reported)
    fresh, few = rng.permutation(len(chain.draws))[: 24 + 4 * free], 8 + 2 * free
    fresh[0] = chain.log_likelihood.argmax()
    values = evaluator.prior.values(chain.draws[fresh])
    quality = (
        quality if evaluator.covariance.covers(values, "interpolated").all() else "interpolated"
    )
    solved = Solved(np.empty(0), np.empty((0, *evaluator.data.shape)))
    for end in (few, len(fresh)):
        more = evaluator.solve(chain.draws[fresh[len(solved.log_det) : end]], quality)
        solved = Solved(*map(np.concatenate, zip(astuple(solved), astuple(more), strict=True)))
        exact = np.nan_to_num(solved.log_likelihood(evaluator.data)[:, 0], nan=-1e10)
        residuals = exact - chain.log_likelihood[fresh[:end]]
        if residuals.std(ddof=1) < TOLERANCE / 5:
            break
    return chain.draws[fresh[:end]], solved, residuals


def _interpolation_error(
    chain: Chain, evaluator: Evaluator, theta: Array, solved: Solved
) -> tuple[float, float]:
    """The r.m.s. and the mean, over the posterior, of the error in ln L from interpolation.

    Building C anew is slow, but the error's shape in each damping is known. Its size is measured at
    the two of the checked points ``theta`` where it should be greatest.
    """
    names, every = evaluator.prior.names, np.zeros(len(chain.draws))
    for name, between in evaluator.covariance.weights.interpolations.items():
        if name in names:
            shape = between.remainder(theta[:, names.index(name)])
            worst = np.argsort(-abs(shape))[:2]
            errors = evaluator(theta[worst]) - solved.log_likelihood(evaluator.data)[worst, 0]
            size = np.linalg.norm(errors) / np.linalg.norm(shape[worst])
            size = np.nan_to_num(size, posinf=1e10, nan=1e10)
            every += size * between.remainder(chain.draws[:, names.index(name)])
    return float(np.sqrt(np.mean(every**2))), float(every.mean())


def _counting(label: str, evaluator: Evaluator, job: Job) -> Any:
    progress = bar(label, None, job.progress, "exact evaluations")
    evaluator.on_progress = progress.update
    return progress


def _record(residuals: Array) -> dict[str, Any]:
    return {
        "draws": len(residuals),
        "offset": float(residuals.mean()),
        "scatter": float(residuals.std(ddof=1)),
        "efficiency": effective_count(residuals) / len(residuals),
    }


def _reweight(job: Job, evaluator: Evaluator, count: int) -> tuple[Chain | None, dict[str, Any]]:
    """Importance-sample the exact posterior; no chain if the weights cannot be trusted."""
    chain = replace(job, options=replace(job.options, effective_samples=count)).run()
    chosen = job.rng.permutation(len(chain.draws))[:count]
    with _counting("Reweighting", evaluator, job):
        exact = np.maximum(evaluator(chain.draws[chosen]), -1e10)
    residuals = exact - chain.log_likelihood[chosen]
    log_weights, pareto_k = pareto_smooth(residuals)
    record = _record(residuals) | {"pareto_k": pareto_k if np.isfinite(pareto_k) else None}
    effective = effective_count(residuals) / len(chosen) / (1 / chain.effective + 1 / len(chosen))
    if not pareto_k < _PARETO_LIMIT or effective.min() < job.options.effective_samples:
        return None, record
    kept = resample(log_weights, 2 * len(chosen), job.rng)
    corrected = replace(chain, evidence=reweighted(chain.evidence, residuals))
    draws = chain.draws[chosen[kept]]
    return replace(corrected, draws=draws, log_likelihood=exact[kept], effective=effective), record
