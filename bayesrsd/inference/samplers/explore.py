"""A quick, rough look at a posterior, to train the surrogate and to start the samplers."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.samplers.proposal import Proposal

LogLikelihood: TypeAlias = Callable[[Array], Array]
"""Points of shape (draws, free) to ln L of shape (draws,)."""


def explore(
    log_likelihood: LogLikelihood,
    prior: JointPrior,
    count: int,
    rng: np.random.Generator,
    temperature: float = 1.0,
) -> Array:
    """``count`` draws from prior × L^(1/temperature), by sequential Monte Carlo."""
    theta = prior.draw(max(count, 8 * len(prior), 48), rng)
    log_l = log_likelihood(theta)
    if not np.isfinite(log_l).any():
        raise InputError("The likelihood fails wherever the priors reach. Narrow the priors.")
    power = 0.0
    while power < 1 / temperature:
        step = _next_step(log_l, 1 / temperature - power)
        power = power + step if step < 1 / temperature - power else 1 / temperature
        chosen = resample(step * log_l, len(theta), rng)
        theta, log_l = theta[chosen], log_l[chosen]
        last = power == 1 / temperature
        for _ in range((4 + len(prior) // 2) * (3 if last else 1)):
            _move(log_likelihood, prior, theta, log_l, power, rng)
    return theta[:count]


def warm_up(log_likelihood: LogLikelihood, prior: JointPrior, rng: np.random.Generator) -> Array:
    """Thousands of rough posterior draws, enough to fit a `Proposal`; the last are the best."""
    theta = explore(log_likelihood, prior, max(64, 2 * len(prior) + 2), rng)
    log_l, proposal = log_likelihood(theta), None
    for _ in range(3):
        history = []
        for step in range(16 + 6 * len(prior)):
            _move(log_likelihood, prior, theta, log_l, 1.0, rng, proposal if step % 4 else None)
            history.append(theta.copy())
        proposal = Proposal(prior, np.vstack(history))
    return np.vstack(history)


def resample(log_weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Indices of ``count`` equal-weight draws, by systematic resampling, in random order."""
    total = np.cumsum(np.exp(log_weights - log_weights.max()))
    marks = (np.arange(count) + rng.random()) / count
    return rng.permutation(np.searchsorted(total, marks * total[-1], side="right"))


def effective_count(log_weights: Array) -> float:
    """Kish's effective number of draws."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights**2).sum())


def _next_step(log_l: Array, most: float) -> float:
    """The rise in the likelihood's power that halves the effective number of particles."""
    finite = log_l[np.isfinite(log_l)]

    def surplus(step: float) -> float:
        return effective_count(step * finite) - len(finite) / 2

    return most if surplus(most) >= 0 else brentq(surplus, 0, most, xtol=1e-300, rtol=1e-3)


def _move(
    log_likelihood: LogLikelihood,
    prior: JointPrior,
    theta: Array,
    log_l: Array,
    power: float,
    rng: np.random.Generator,
    proposal: Proposal | None = None,
) -> None:
    """One Metropolis step for every particle, in place."""
    proposed, gain = proposal.propose(theta, rng) if proposal else (_evolve(theta, rng), 0.0)
    gain = gain + prior.log_prior(proposed) - prior.log_prior(theta)
    allowed = np.flatnonzero(np.isfinite(gain))
    if len(allowed):
        new = log_likelihood(proposed[allowed])
        accepted = gain[allowed] + power * (new - log_l[allowed]) > -rng.exponential(size=len(new))
        moved = allowed[accepted]
        theta[moved], log_l[moved] = proposed[moved], new[accepted]


def _evolve(theta: Array, rng: np.random.Generator) -> Array:
    """Differential evolution in a few coordinates at a time, so that most steps clear the walls."""
    count, dimensions = theta.shape
    changed = rng.integers(1, min(dimensions, 6) + 1, (count, 1))
    chosen = rng.random(theta.shape).argsort(axis=1) < changed
    difference = theta[rng.permutation(count)] - theta[rng.permutation(count)]
    return theta + chosen * difference * rng.uniform(0.2, 1.7, (count, 1)) / np.sqrt(changed)
