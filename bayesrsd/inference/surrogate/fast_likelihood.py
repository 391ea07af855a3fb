"""The fast likelihood: ln det C and χ², each from a small model trained on exact evaluations."""

import contextlib
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from bayesrsd.core.types import Array
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.likelihood.covariance.factor import gaussian
from bayesrsd.likelihood.covariance.uncoupled import Uncoupled
from bayesrsd.likelihood.covariance.weights import Weights

_LENGTH_SCALES = (1.0, 3.0)
_TREND = 100.0  # the variance of the linear trend, against the kernel's 1
_NUGGET = 1e-10
_CHI_SQUARED_ERROR = 0.02
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class LogDeterminant:
    """ln det C, as that of the `Uncoupled` covariance plus a Gaussian process for the rest.

    The process lives in the space of the former's log pivots. Each is about
    ln(1 + signal/noise) for one radial function, which is how the true ln det depends on the
    parameters too, whatever they are called. Far from its points it falls back on a linear trend,
    so it cannot run away.
    """

    uncoupled: Uncoupled
    centre: Array
    points: Array
    """Columns (−2x, 1, 1 + x²) for each training point x, so that one product gives 1 + r²."""
    amplitudes: Array
    metric: Array
    trend: Array
    offset: Array

    @classmethod
    def through(cls, uncoupled: Uncoupled, weights: Array, exact: Array) -> "LogDeterminant":
        """Interpolate ``exact``, with the length scale that best predicts its latest values."""
        pivots, multiplicity = uncoupled.log_pivots(weights), uncoupled.multiplicity
        usable = np.isfinite(pivots).all(axis=1)
        pivots, residual = pivots[usable], (exact - pivots @ multiplicity)[usable]
        centre, metric = pivots.mean(axis=0), np.sqrt(multiplicity / multiplicity.sum())
        x = (pivots - centre) * metric
        distances, linear = cdist(x, x, "sqeuclidean"), _TREND * (1 + x @ x.T)

        def attempt(length: float) -> tuple[float, float, Array]:
            kernel = (1 + distances / length**2) ** -0.5 + linear
            kernel[np.diag_indices_from(kernel)] += _NUGGET * max(1, len(x) / 300)
            factor = scipy.linalg.lu_factor(kernel, check_finite=False)
            amplitudes = scipy.linalg.lu_solve(factor, residual)
            latest = np.arange(len(x))[-min(len(x) // 2, 100) :]
            inverse = scipy.linalg.lu_solve(factor, np.eye(len(x))[:, latest])
            left_out = amplitudes[latest] / inverse[latest, np.arange(len(latest))]
            return float(np.abs(left_out).mean()), length, amplitudes

        _, length, amplitudes = min(map(attempt, _LENGTH_SCALES), key=lambda each: each[0])
        trend = multiplicity + _TREND * (amplitudes @ x) * metric
        offset = centre @ multiplicity + _TREND * amplitudes.sum()
        x = x / length
        points = np.vstack([-2 * x.T, np.ones(len(x)), 1 + (x**2).sum(axis=1)])
        return cls(uncoupled, centre, points, amplitudes, metric / length, trend, offset)

    def __call__(self, weights: Array) -> Array:
        pivots = self.uncoupled.log_pivots(weights) - self.centre
        x = np.ones((len(pivots), len(self.points)))
        x[:, :-2] = pivots * self.metric
        x[:, -2] = np.square(x[:, :-2]).sum(axis=1)
        return self.offset + pivots @ self.trend + (1 / np.sqrt(x @ self.points)) @ self.amplitudes


@dataclass(frozen=True, eq=False)
class ChiSquared:
    """dᵀC⁻¹d, solved within a few directions that span the exact solutions C⁻¹d.

    Its error is second order in the error of the solution. ``matrices`` holds each projected
    matrix bordered by the projected data, so a Cholesky factor's last row is L⁻¹d.
    """

    matrices: Array
    border: Array

    @classmethod
    def bordered(cls, matrices: Array, data: Array) -> "ChiSquared":
        """From projected terms, of shape (terms, rank, rank), and projected data."""
        return cls(np.pad(matrices, ((0, 0), (0, 1), (0, 1))), np.append(data, 1e30))

    @property
    def rank(self) -> int:
        return len(self.border) - 1

    def by_direction(self, weights: Array) -> Array:
        """What each direction adds to χ²: shape (draws, rank)."""
        size = len(self.border)
        system = (weights @ self.matrices.reshape(-1, size * size)).reshape(-1, size, size)
        system[:, -1] = self.border
        try:
            return np.linalg.cholesky(system)[:, -1, :-1] ** 2
        except np.linalg.LinAlgError:
            parts = np.full((len(weights), self.rank), np.nan)
            for part, matrix in zip(parts, system, strict=True):
                with contextlib.suppress(np.linalg.LinAlgError):
                    part[:] = np.linalg.cholesky(matrix)[-1, :-1] ** 2
            return parts

    def trimmed(self, weights: Array, exact: Array) -> "ChiSquared":
        """The same with the fewest leading directions that give ``exact`` closely enough."""
        error = exact[:, None] - np.cumsum(self.by_direction(weights), axis=1)
        enough = np.sqrt((error**2).mean(axis=0)) < _CHI_SQUARED_ERROR
        rank = min(int(enough.argmax()) + 5, self.rank) if enough.any() else self.rank
        return ChiSquared.bordered(self.matrices[:, :rank, :rank], self.border[:rank])


@dataclass(eq=False)
class Surrogate:
    """ln L at points θ of shape (draws, free). It is small, and pickles."""

    prior: JointPrior
    weights: Weights
    log_determinant: LogDeterminant
    chi_squared: ChiSquared
    n_modes: int
    failed: list[Array] = field(default_factory=list)
    """The points that gave −inf, for want of a positive definite matrix."""

    def parts(self, theta: Array) -> tuple[Array, Array]:
        """χ² and ln det C."""
        if len(theta) > _CHUNK:
            pieces = np.array_split(theta, -(-len(theta) // _CHUNK))
            chi_squared, log_det = np.concatenate([self.parts(piece) for piece in pieces], axis=1)
            return chi_squared, log_det
        weights = self.weights(self.prior.values(theta))
        return self.chi_squared.by_direction(weights).sum(axis=1), self.log_determinant(weights)

    def __call__(self, theta: Array) -> Array:
        log_l = gaussian(*self.parts(theta), self.n_modes)
        failed = np.isnan(log_l)
        if failed.any():
            self.failed += list(theta[failed])
            log_l[failed] = -np.inf
        return log_l
