"""A quick, rough look at a posterior, to train the surrogate and to start the samplers."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.inference.priors import JointPrior

_KNOTS = np.linspace(-2.2, 2.2, 12)
_FAR = 40.0  # the outermost knots, beyond any draw
_TAIL = 1.3  # Tails are stretched by this much, since too light a tail traps a chain.
_STEPS = np.array([1.0, 1.0, 0.6, 0.3])  # 1 is an independent draw.

LogLikelihood: TypeAlias = Callable[[Array], Array]
"""Points of shape (draws, free) to ln L of shape (draws,)."""


class Proposal:
    """A Gaussian copula fitted to rough posterior ``draws``, and broadened by ``width``.

    Band powers have long flat tails that end at a wall of the prior, and general-purpose moves
    cross them slowly: twenty bands defeat differential evolution. Here each parameter is mapped
    to a variable z whose marginal is Gaussian, and the z are taken as jointly Gaussian. No result
    depends on its being right.
    """

    def __init__(self, prior: JointPrior, draws: Array, width: float = 1.0) -> None:
        self.prior = prior
        x = self._probit(draws)
        inner = np.quantile(x, ndtr(_KNOTS), axis=0)
        # Draws repeat where a chain stood still, and the map must not.
        inner += 0.01 * (x.std(axis=0) + 1e-12) * _KNOTS[:, None]
        slopes = _TAIL * (inner[[2, -1]] - inner[[0, -3]]) / (_KNOTS[2] - _KNOTS[0])
        ends = inner[[0, -1]] + np.array([[-1], [1]]) * slopes * (_FAR - _KNOTS[-1])
        self._x = np.vstack([ends[0], inner, ends[1]]).T
        self._z = np.concatenate([[-_FAR], _KNOTS, [_FAR]])
        self._log_slopes = np.log(np.diff(self._x) / np.diff(self._z))
        z = self._to_z(x)
        correlation = 0.99 * z.T @ z / len(z) + 0.01 * np.eye(len(prior))
        self._factor = width * np.linalg.cholesky(correlation)
        self._inverse = np.linalg.inv(self._factor)

    def from_unit(self, u: Array) -> Array:
        """Points θ distributed as the proposal, from points in the unit cube."""
        return self._from_x(self._to_x(ndtri(u) @ self._factor.T))

    def log_ratio(self, theta: Array) -> Array:
        """ln(proposal / prior) at points of shape (draws, free)."""
        x = self._probit(theta)
        return self._log_ratio(x, self._to_z(x))

    def propose(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Crank–Nicolson steps that leave it invariant, and how far each lowers `log_ratio`."""
        x = self._probit(theta)
        z = self._to_z(x)
        step = _STEPS[rng.integers(len(_STEPS), size=(len(z), 1))]
        noise = rng.standard_normal(z.shape) @ self._factor.T
        new_x = self._to_x(new_z := np.sqrt(1 - step**2) * z + step * noise)
        return self._from_x(new_x), self._log_ratio(x, z) - self._log_ratio(new_x, new_z)

    def _probit(self, theta: Array) -> Array:
        return ndtri(np.clip(self.prior.to_unit(theta), 1e-16, 1 - 1e-16))

    def _to_z(self, x: Array) -> Array:
        return np.array([np.interp(c, k, self._z) for c, k in zip(x.T, self._x, strict=True)]).T

    def _to_x(self, z: Array) -> Array:
        return np.array([np.interp(c, self._z, k) for c, k in zip(z.T, self._x, strict=True)]).T

    def _from_x(self, x: Array) -> Array:
        return self.prior.from_unit(np.clip(ndtr(x), 1e-16, 1 - 1e-16))

    def _log_ratio(self, x: Array, z: Array) -> Array:
        segment = np.searchsorted(_KNOTS, z)
        jacobian = self._log_slopes[np.arange(z.shape[1]), segment] + np.log(
            self._factor.diagonal()
        )
        return (x**2 / 2 - (z @ self._inverse.T) ** 2 / 2 - jacobian).sum(axis=1)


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
    log_l, proposal, steps = log_likelihood(theta), None, 16 + 6 * len(prior)
    history: list[Array] = []
    for _ in range(3):
        history = history[-steps:]
        for step in range(steps):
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
    if proposal:
        proposed, gain = proposal.propose(theta, rng)
    else:
        proposed = _evolve(theta, rng)
        gain = np.subtract(*prior.log_prior(np.vstack([proposed, theta])).reshape(2, -1))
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
