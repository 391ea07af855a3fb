"""The likelihood of the named parameters alone, with the others integrated out."""

import numpy as np
from scipy.special import logsumexp, ndtr

from bayesrsd._types import Array
from bayesrsd.inference.explore import LogLikelihood
from bayesrsd.inference.priors import JointPrior
from bayesrsd.quadrature import lagrange_weights

# In standard deviations of the prior: where ln L is evaluated, and where it is then summed.
_NODES, _STEP = np.array([0, -3, -1.5, 1.5, 3]), 0.1
_FINE = np.arange(-55, 56) * _STEP
_BETWEEN = lagrange_weights(_NODES, _FINE).T
_LOG_PRIOR = -(_FINE**2) / 2 - logsumexp(-(_FINE**2) / 2)


class Marginalised:
    """Each unnamed parameter belongs to a region of its own, so the integrals are separate."""

    def __init__(self, log_likelihood: LogLikelihood, prior: JointPrior) -> None:
        self._log_likelihood, self._prior = log_likelihood, prior
        self._nodes = [p.ppf(ndtr(_NODES)) for p in prior.unnamed.values()]

    def __call__(self, theta: Array) -> Array:
        centre, changes = self._along(theta)
        peaks = (changes + _LOG_PRIOR).max(axis=2, keepdims=True)
        means = np.log(np.exp(changes + _LOG_PRIOR - peaks).sum(axis=2)) + peaks[..., 0]
        return centre + means.sum(axis=1)

    def completed(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """These points with the unnamed parameters drawn too, and the interpolated ln L there."""
        centre, changes = self._along(theta)
        chosen = (changes + _LOG_PRIOR + rng.gumbel(size=changes.shape)).argmax(axis=2)
        u = ndtr(_FINE[chosen])
        drawn = [p.ppf(x) for p, x in zip(self._prior.unnamed.values(), u.T, strict=True)]
        log_l = centre + np.take_along_axis(changes, chosen[..., None], 2).sum(axis=(1, 2))
        return np.column_stack([theta, *drawn]), log_l

    def _along(self, theta: Array) -> tuple[Array, Array]:
        """ln L at the priors' medians, and its change along each: (draws, unnamed, fine)."""
        count, others = len(self._nodes), len(_NODES) - 1
        rest = np.tile([nodes[0] for nodes in self._nodes], (1 + count * others, 1))
        for i, nodes in enumerate(self._nodes):
            rest[1 + i * others :][:others, i] = nodes[1:]
        points = np.hstack([theta.repeat(len(rest), axis=0), np.tile(rest, (len(theta), 1))])
        log_l = self._log_likelihood(points).reshape(len(theta), -1)
        good = np.isfinite(log_l).all(axis=1)
        log_l = np.where(np.reshape(good, (-1, 1)), log_l, 0)
        changes = (log_l[:, 1:] - log_l[:, :1]).reshape(len(theta), count, others) @ _BETWEEN[1:]
        return np.where(good, log_l[:, 0], -np.inf), changes
