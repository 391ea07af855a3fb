"""A distribution that resembles the posterior, and is easy to draw from."""

import numpy as np
from scipy.special import ndtr, ndtri

from bayesrsd.core.types import Array
from bayesrsd.inference.priors.joint import JointPrior

_KNOTS = np.linspace(-2.2, 2.2, 12)
_FAR = 40.0  # the outermost knots, beyond any draw
_TAIL = 1.3  # Tails are stretched by this much, since too light a tail traps a chain.
_STEPS = np.array([1.0, 1.0, 0.6, 0.3])  # 1 is an independent draw.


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
        return self._from_z(ndtri(u) @ self._factor.T)

    def log_ratio(self, theta: Array) -> Array:
        """ln(proposal / prior) at points of shape (draws, free)."""
        x = self._probit(theta)
        return self._log_ratio(x, self._to_z(x))

    def propose(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Crank–Nicolson steps that leave it invariant, and their log Hastings factors."""
        x = self._probit(theta)
        z = self._to_z(x)
        step = _STEPS[rng.integers(len(_STEPS), size=(len(z), 1))]
        noise = rng.standard_normal(z.shape) @ self._factor.T
        new = self._from_z(np.sqrt(1 - step**2) * z + step * noise)
        before = self._log_ratio(x, z) + self.prior.log_prior(theta)
        return new, before - self.log_ratio(new) - self.prior.log_prior(new)

    def _probit(self, theta: Array) -> Array:
        return ndtri(np.clip(self.prior.to_unit(theta), 1e-16, 1 - 1e-16))

    def _to_z(self, x: Array) -> Array:
        return np.array([np.interp(c, k, self._z) for c, k in zip(x.T, self._x, strict=True)]).T

    def _from_z(self, z: Array) -> Array:
        x = np.array([np.interp(c, self._z, k) for c, k in zip(z.T, self._x, strict=True)]).T
        return self.prior.from_unit(np.clip(ndtr(x), 1e-16, 1 - 1e-16))

    def _log_ratio(self, x: Array, z: Array) -> Array:
        segment = np.searchsorted(_KNOTS, z)
        jacobian = self._log_slopes[np.arange(z.shape[1]), segment] + np.log(
            self._factor.diagonal()
        )
        return (x**2 / 2 - (z @ self._inverse.T) ** 2 / 2 - jacobian).sum(axis=1)
