"""Sample on the fast path, then answer to the exact likelihood."""

import logging
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayesrsd._types import Array
from bayesrsd.arviz_adapter import pareto_smooth
from bayesrsd.inference.evaluator import Evaluator
from bayesrsd.inference.explore import effective_count, resample
from bayesrsd.inference.samplers import SAMPLERS, Job, Samples
from bayesrsd.inference.surrogate import Surrogate
from bayesrsd.inference.training import Trainer
from bayesrsd.runtime.progress import bar

logger = logging.getLogger(__name__)

TOLERANCE = 0.1
"""The scatter in ln L that is accepted. It bounds the shift of any mean, in units of its sd."""

_ATTEMPTS = 3
_LEAST_EFFICIENCY = 0.3
_PARETO_LIMIT = 0.7


@dataclass(frozen=True, eq=False)
class Verified:
    """Samples that can be trusted, the likelihood that gave them, and the record of the check."""

    samples: Samples
    likelihood: Surrogate | Evaluator
    check: dict[str, Any]


def sample_fast(sampler: str, job: Job, evaluator: Evaluator) -> Verified:
    """Sample a surrogate and check it; retrain, reweight or give it up as the check demands."""
    trainer: Trainer | None = None
    count = 24 + 4 * len(job.space)
    for attempt in range(1, _ATTEMPTS + 1):
        with _counting("Training", evaluator, job):
            trainer = trainer or Trainer(evaluator, job.rng)
            trainer.train()
        surrogate = trainer.surrogates[0]
        samples = SAMPLERS[sampler](replace(job, log_likelihood=surrogate))
        fresh = job.rng.permutation(len(samples.draws))[:count]
        with _counting("Checking", evaluator, job):
            solved = evaluator.solve(samples.draws[fresh])
        exact = np.nan_to_num(solved.log_likelihood(evaluator.data)[:, 0], nan=-1e10)
        residuals = exact - samples.log_likelihood[fresh]
        check = _record(residuals) | {"attempts": attempt}
        if check["scatter"] < TOLERANCE:
            return Verified(
                _corrected(samples, residuals), surrogate, check | {"action": "accepted"}
            )
        logger.info("The fast likelihood scatters by %.2f in ln L; improving it", check["scatter"])
        trainer.learn(samples.draws[fresh], solved)

    if check["efficiency"] > _LEAST_EFFICIENCY:
        job = replace(job, log_likelihood=surrogate)
        reweighted, record = _reweight(sampler, job, evaluator, check["efficiency"])
        check |= record
        if reweighted is not None:
            return Verified(reweighted, evaluator, check | {"action": "reweighted"})
    logger.warning("The fast likelihood failed its check. Sampling the exact one, which is slow.")
    samples = SAMPLERS[sampler](replace(job, log_likelihood=evaluator))
    return Verified(samples, evaluator, check | {"action": "replaced"})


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


def _corrected(samples: Samples, residuals: Array) -> Samples:
    """Z is the surrogate's times the mean importance weight, and takes on that mean's error."""
    if samples.evidence is None:
        return samples
    shift = logsumexp(residuals) - np.log(len(residuals))
    error = np.exp(residuals - shift).std(ddof=1) / np.sqrt(len(residuals))
    value, own_error = samples.evidence
    return replace(samples, evidence=(float(value + shift), float(np.hypot(own_error, error))))


def _reweight(
    sampler: str, job: Job, evaluator: Evaluator, efficiency: float
) -> tuple[Samples | None, dict[str, Any]]:
    """Importance-sample the exact posterior; no samples if the weights cannot be trusted."""
    # The chain's error and the weights' add, so each is held to less than half of the whole.
    each = 2.5 * job.effective_samples / efficiency
    samples = SAMPLERS[sampler](replace(job, effective_samples=each))
    chosen = job.rng.permutation(len(samples.draws))[: int(each)]
    with _counting("Reweighting", evaluator, job):
        exact = np.maximum(evaluator(samples.draws[chosen]), -1e10)
    residuals = exact - samples.log_likelihood[chosen]
    log_weights, pareto_k = pareto_smooth(residuals)
    record = _record(residuals) | {"pareto_k": pareto_k if np.isfinite(pareto_k) else None}
    effective = effective_count(residuals) / len(chosen) / (1 / samples.effective + 1 / len(chosen))
    if not pareto_k < _PARETO_LIMIT or effective.min() < job.effective_samples:
        return None, record
    kept = resample(log_weights, 2 * len(chosen), job.rng)
    corrected = _corrected(samples, residuals)
    draws = samples.draws[chosen[kept]]
    return replace(corrected, draws=draws, log_likelihood=exact[kept], effective=effective), record
