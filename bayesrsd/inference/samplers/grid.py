"""The posterior and evidence by quadrature, for at most three parameters and any nuisances."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, ndtr

from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import Evidence
from bayesrsd.inference.samplers.base import Chain, Job, reweighted
from bayesrsd.inference.samplers.explore import LogLikelihood, explore, resample

MOST_PARAMETERS = 3
_CELLS = {1: 256, 2: 48, 3: 32}  # along each axis
_NEGLIGIBLE = 11.0  # The box ends where ln L has fallen this far.
_SETTLED = 0.02  # the change, on halving the cells, in ln Z and in each mean and sd (in sd)
# In standard deviations of the prior: where ln L is evaluated, and where it is then summed.
_NODES, _STEP = np.array([0, -3, -1.5, 1.5, 3]), 0.1
_FINE = np.arange(-55, 56) * _STEP
_LOG_PRIOR = -(_FINE**2) / 2 - logsumexp(-(_FINE**2) / 2)
_CHUNK = 1024
_KNEE = 2000.0  # km/s. With Eq. (29)'s U about this, ln L is nearly quadratic at any usual k_max.


def run(job: Job) -> Chain:
    """The grid is over the reported parameters. The others are integrated at each of its points."""
    if not job.prior.nuisance:
        chain = _reported(job)
        return replace(chain, log_likelihood=job.log_likelihood(chain.draws))
    marginal = Marginalised(job.log_likelihood, job.prior)
    chain = _reported(replace(job, log_likelihood=marginal, prior=job.prior.reported))
    # Importance weights mend the errors of the integrals' interpolation.
    draws, total, gain = marginal.completed(chain.draws, job.rng)
    log_l = job.log_likelihood(draws)
    log_weights = log_l - (total + gain)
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
        likely = u[log_l > log_l.max() - _NEGLIGIBLE]
        below, above = (likely == u[0]).any(axis=0), (likely == u[-1]).any(axis=0)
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


class Marginalised:
    """ln L, integrated over the nuisance parameters, or over the last ones with these ``names``.

    The local amplitudes, each in a term of ln L of its own, are integrated at each of a few σ_v,
    and then σ_v itself. ln L is interpolated as a polynomial in a variable that suits each.
    """

    def __init__(
        self, log_likelihood: LogLikelihood, prior: JointPrior, names: Sequence[str] = ()
    ) -> None:
        names = names or list(prior.nuisance)
        if "sigma_v" in names and len(names) > 1:
            log_likelihood, names = Marginalised(log_likelihood, prior, names[1:]), names[:1]
        self._log_likelihood, priors = log_likelihood, [prior.nuisance[name] for name in names]
        variable = (lambda x: 1 / (_KNEE**2 + x**2)) if "sigma_v" in names else np.log
        self._nodes, self._fine = ([p.ppf(ndtr(z)) for p in priors] for z in (_NODES, _FINE))
        pairs = zip(self._nodes, self._fine, strict=True)
        self._between = np.array([lagrange_weights(*map(variable, x)).T[1:] for x in pairs])

    def __call__(self, theta: Array) -> Array:
        pieces = map(self._along, np.array_split(theta, math.ceil(len(theta) / _CHUNK)))
        return np.concatenate([centre + _log_mean(changes) for centre, changes in pieces])

    def completed(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The points with these parameters drawn; the integral; and ln L there, less that."""
        centre, changes = self._along(theta)
        chosen = (changes + _LOG_PRIOR + rng.gumbel(size=changes.shape)).argmax(axis=2)
        drawn = [fine[i] for fine, i in zip(self._fine, chosen.T, strict=True)]
        theta, mean = np.column_stack([theta, *drawn]), _log_mean(changes)
        gain = np.take_along_axis(changes, chosen[..., None], 2).sum(axis=(1, 2)) - mean
        if isinstance(self._log_likelihood, Marginalised):
            theta, _, more = self._log_likelihood.completed(theta, rng)
            gain += more
        return theta, centre + mean, gain

    def _along(self, theta: Array) -> tuple[Array, Array]:
        """ln L at the priors' medians, and its change along each: (draws, parameters, fine)."""
        count, others = len(self._nodes), len(_NODES) - 1
        rest = np.tile([nodes[0] for nodes in self._nodes], (1 + count * others, 1))
        for i, nodes in enumerate(self._nodes):
            rest[1 + i * others :][:others, i] = nodes[1:]
        points = np.hstack([theta.repeat(len(rest), axis=0), np.tile(rest, (len(theta), 1))])
        log_l = self._log_likelihood(points).reshape(len(theta), -1)
        good = np.isfinite(log_l).all(axis=1)
        log_l = np.where(np.reshape(good, (-1, 1)), log_l, 0)
        changes = (log_l[:, 1:] - log_l[:, :1]).reshape(len(theta), count, others)
        changes = (changes.swapaxes(0, 1) @ self._between).swapaxes(0, 1)
        return np.where(good, log_l[:, 0], -np.inf), changes


def _log_mean(changes: Array) -> Array:
    terms = changes + _LOG_PRIOR
    peaks = terms.max(axis=2, keepdims=True)
    return (np.log(np.exp(terms - peaks).sum(axis=2)) + peaks[..., 0]).sum(axis=1)
