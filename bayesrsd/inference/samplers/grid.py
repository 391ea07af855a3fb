"""The posterior and evidence by quadrature, for at most three parameters."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from bayesrsd.core.types import Array
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.results import Evidence
from bayesrsd.inference.samplers.base import Chain, Job, reweighted
from bayesrsd.inference.samplers.explore import explore, resample
from bayesrsd.inference.samplers.marginal import Marginalised

MOST_PARAMETERS = 3
_CELLS = {1: 256, 2: 48, 3: 32}  # along each axis
_NEGLIGIBLE = 11.0  # The box ends where ln L has fallen this far.
_SETTLED = 0.02  # the change, on halving the cells, in ln Z and in each mean and sd (in sd)


def run(job: Job) -> Chain:
    """The grid is over the reported parameters. The others are integrated at each of its points."""
    if not job.prior.nuisance:
        chain = _reported(job)
        return replace(chain, log_likelihood=job.log_likelihood(chain.draws))
    marginal = Marginalised(job.log_likelihood, job.prior)
    chain = _reported(replace(job, log_likelihood=marginal, prior=job.prior.reported))
    # Importance weights mend the errors of the integrals' interpolation.
    draws, log_proposal = marginal.completed(chain.draws, job.rng)
    log_l = job.log_likelihood(draws)
    log_weights = log_l - log_proposal
    kept = resample(log_weights, len(draws), job.rng)
    effective, problem = len(kept) ** 2 / (np.bincount(kept) ** 2).sum(), chain.problem
    if effective < job.options.effective_samples:
        problem = f"The grid cannot follow the posterior of {' and '.join(job.prior.nuisance)}."
    return replace(
        chain,
        draws=draws[kept],
        log_likelihood=log_l[kept],
        effective=np.full(len(job.prior), effective),
        problem=problem,
        evidence=reweighted(chain.evidence, log_weights),
    )


def _reported(job: Job) -> Chain:
    """The midpoint rule in the priors' quantiles, where the integrand is L alone.

    The draws come without their ln L.
    """
    prior = job.prior
    rough = prior.to_unit(explore(job.log_likelihood, prior, 48, job.rng))
    low, high = (np.clip(rough.mean(axis=0) + n * rough.std(axis=0), 0, 1) for n in (-5.5, 5.5))
    cells, calls = _CELLS[len(prior)] // 2, 0
    while True:
        u, log_l = _evaluate(job, low, high, cells)
        calls += len(u)
        peak = log_l.reshape((cells,) * len(prior)) > log_l.max() - _NEGLIGIBLE
        below, above = np.array(
            [[peak.take(i, a).any() for a in range(peak.ndim)] for i in (0, -1)]
        )
        wider = np.clip([low - below * (high - low) / 3, high + above * (high - low) / 3], 0, 1)
        if np.array_equal(wider, [low, high]):
            break
        low, high = wider

    while True:
        before, cells = _moments(prior, u, log_l), 2 * cells
        u, log_l = _evaluate(job, low, high, cells)
        calls += len(u)
        now = _moments(prior, u, log_l)
        change = np.abs(now - before) / np.concatenate([[1], np.tile(now[-len(prior) :], 2)])
        if change.max() < _SETTLED or calls + len(u) * 2 ** len(prior) > job.options.max_calls / 2:
            break

    count = 4 * int(job.options.effective_samples)
    within = (job.rng.random((count, len(prior))) - 0.5) * (high - low) / cells
    draws = prior.from_unit(u[resample(log_l, count, job.rng)] + within)
    settled = change.max() < _SETTLED
    return Chain(
        draws,
        np.empty(0),
        effective=np.full(len(prior), float(count)),
        calls=calls + count,
        problem=None if settled else f"The grid had not settled at {cells} cells a side.",
        evidence=Evidence(float(now[0] + np.log(high - low).sum()), float(change[0])),
    )


def _evaluate(job: Job, low: Array, high: Array, cells: int) -> tuple[Array, Array]:
    axes = low[:, None] + (high - low)[:, None] * (np.arange(cells) + 0.5) / cells
    u = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))
    return u, job.log_likelihood(job.prior.from_unit(u))


def _moments(prior: JointPrior, u: Array, log_l: Array) -> Array:
    """The log of the mean of L, then the posterior's means, then its standard deviations."""
    total = logsumexp(log_l)
    weights, theta = np.exp(log_l - total), prior.from_unit(u)
    mean = weights @ theta
    sd = np.maximum(np.sqrt(weights @ (theta - mean) ** 2), 1e-300)
    return np.concatenate([[total - np.log(len(u))], mean, sd])
