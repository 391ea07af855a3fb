"""The likelihood of the reported parameters alone, with the others integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, ndtr

from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array, Profile
from bayesrsd.inference.priors.distributions import Distribution
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.samplers.explore import LogLikelihood

# In standard deviations of the prior: where ln L is evaluated, and where it is then summed.
_NODES, _STEP = np.array([0, -3, -1.5, 1.5, 3]), 0.1
_FINE = np.arange(-55, 56) * _STEP
_LOG_PRIOR = -(_FINE**2) / 2 - logsumexp(-(_FINE**2) / 2)
_CHUNK = 1024
_KNEE = 2000.0  # km/s. With Eq. (29)'s U about this, ln L is nearly quadratic at any usual k_max.


class Marginalised:
    """The local amplitudes are integrated at each of a few σ_v, and then σ_v itself."""

    def __init__(self, log_likelihood: LogLikelihood, prior: JointPrior) -> None:
        self._integrals: list[_Integral] = []
        local = [each for name, each in prior.nuisance.items() if name != "sigma_v"]
        if local:
            self._integrals.append(log_likelihood := _Integral(log_likelihood, local, np.log))
        if "sigma_v" in prior.nuisance:
            own = [prior.nuisance["sigma_v"]]
            self._integrals.append(_Integral(log_likelihood, own, lambda x: 1 / (_KNEE**2 + x**2)))

    def __call__(self, theta: Array) -> Array:
        return self._integrals[-1](theta)

    def completed(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """These points with the nuisance parameters drawn too, and the ln L that they stand for."""
        *inner, outer = self._integrals
        theta, total, gain = outer.completed(theta, rng)
        for integral in inner:
            theta, _, more = integral.completed(theta, rng)
            gain += more
        return theta, total + gain


class _Integral:
    """Over the last parameters, each in a term of ln L of its own, as those of regions are.

    ln L is interpolated as a polynomial in ``variable`` of each.
    """

    def __init__(
        self, log_likelihood: LogLikelihood, priors: Sequence[Distribution], variable: Profile
    ) -> None:
        self._log_likelihood = log_likelihood
        self._nodes, self._fine = ([p.ppf(ndtr(z)) for p in priors] for z in (_NODES, _FINE))
        pairs = zip(self._nodes, self._fine, strict=True)
        self._between = np.array([lagrange_weights(*map(variable, x)).T[1:] for x in pairs])

    def __call__(self, theta: Array) -> Array:
        if len(theta) > _CHUNK:
            return np.concatenate(
                [self(x) for x in np.array_split(theta, -(-len(theta) // _CHUNK))]
            )
        centre, changes = self._along(theta)
        return centre + _log_means(changes).sum(axis=1)

    def completed(self, theta: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The points with these parameters drawn; the integral; and ln L there, less that."""
        centre, changes = self._along(theta)
        chosen = (changes + _LOG_PRIOR + rng.gumbel(size=changes.shape)).argmax(axis=2)
        drawn = [fine[i] for fine, i in zip(self._fine, chosen.T, strict=True)]
        there = np.take_along_axis(changes, chosen[..., None], 2).sum(axis=(1, 2))
        mean = _log_means(changes).sum(axis=1)
        return np.column_stack([theta, *drawn]), centre + mean, there - mean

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


def _log_means(changes: Array) -> Array:
    terms = changes + _LOG_PRIOR
    peaks = terms.max(axis=2, keepdims=True)
    return np.log(np.exp(terms - peaks).sum(axis=2)) + peaks[..., 0]
