"""The fast likelihood: small models of ln det C and χ², trained where the posterior lies."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.types import Array
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.samplers.explore import explore
from bayesrsd.inference.surrogate.evaluator import Evaluator, explain
from bayesrsd.likelihood.covariance.covariance import Quality, Solved, gaussian
from bayesrsd.likelihood.covariance.expansion import Uncoupled, Weights

_LENGTH_SCALES = (0.3, 1.0, 3.0)
_TREND = 100.0  # the variance of the linear trend, against the kernel's 1
_NUGGET = 1e-10
_SLACK = 1e-3
_CACHE = 2_000_000  # bytes of small matrices, to factorise at once
_COSTLY = 4000  # data, beyond which each round of training is halved
MOST_ROUNDS = 20
_HIGHEST_RANK = 256
_ROUNDING = 0.005  # the error in ln L that single precision may bring


@dataclass(frozen=True, eq=False)
class LogDeterminant:
    """ln det C, as that of the `Uncoupled` covariance plus a Gaussian process for the rest.

    The process lives in the space of the former's log pivots. Each is about
    ln(1 + signal/noise) for one radial function, which is how the true ln det depends on the
    parameters too, whatever they are called. Away from its points it falls back on a linear trend.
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
    def through(
        cls, uncoupled: Uncoupled, weights: Array, exact: Array, far: Array
    ) -> "LogDeterminant":
        """Follow ``exact``, with the length scale that best predicts its latest values.

        Points that lie ``far`` from the posterior may be missed, so that they do not bend the rest.
        """
        pivots, multiplicity = uncoupled.log_pivots(weights), uncoupled.multiplicity
        usable = np.isfinite(pivots).all(axis=1)
        pivots, residual, far = pivots[usable], (exact - pivots @ multiplicity)[usable], far[usable]
        centre, metric = pivots.mean(axis=0), np.sqrt(multiplicity / multiplicity.sum())
        x = (pivots - centre) * metric
        distances, linear = cdist(x, x, "sqeuclidean"), _TREND * (1 + x @ x.T)

        def attempt(length: float) -> tuple[float, float, Array]:
            kernel = (1 + distances / length**2) ** -0.5 + linear
            kernel[np.diag_indices_from(kernel)] += (
                _NUGGET * max(1, len(x) / 300) + (_SLACK * far) ** 2
            )
            factor = scipy.linalg.lu_factor(kernel, check_finite=False)
            amplitudes = scipy.linalg.lu_solve(factor, residual)
            latest = np.arange(len(x))[-min(len(x) // 2, 100) :]
            inverse = scipy.linalg.lu_solve(factor, np.eye(len(x))[:, latest])
            left_out = amplitudes[latest] / inverse[latest, np.arange(len(latest))]
            return float(np.abs(left_out / (1 + far[latest])).mean()), length, amplitudes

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
            if len(weights) == 1:
                return np.full((1, self.rank), np.nan)
            return np.vstack([self.by_direction(row[None]) for row in weights])

    def trimmed(self, weights: Array, exact: Array, tolerance: float) -> "ChiSquared":
        """The same with the fewest leading directions that give ``exact``, in the r.m.s."""
        error = exact[:, None] - np.cumsum(self.by_direction(weights), axis=1)
        enough = np.sqrt((error**2).mean(axis=0)) < tolerance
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
        if len(theta) > (chunk := np.clip(_CACHE // self.chi_squared.matrices[0].nbytes, 16, 256)):
            pieces = np.array_split(theta, -(-len(theta) // chunk))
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


class Trainer:
    """Surrogates for each of an evaluator's data vectors, which share every factorisation.

    Each round draws from the surrogates' posteriors at temperature 2, evaluates the exact
    likelihood there, notes the error, and only then learns from those points. The error
    that it accepts is ``laxity`` times the usual.
    """

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator, laxity: float = 1) -> None:
        self.evaluator, self._rng = evaluator, rng
        prior, (count, n) = evaluator.prior, evaluator.data.shape
        free = len(prior.reported)  # A narrow local amplitude needs few more points.
        self._round = (3 * free + 6) // (thrift := 1 + (n > _COSTLY))
        self.surrogates: list[Surrogate] = []
        self.errors = np.full(count, np.inf)
        """The r.m.s. error in ln L of each surrogate, on its last round's fresh points."""
        self._theta, self._log_det = np.empty((0, len(prior))), np.empty(0)
        self._log_l = np.empty((0, count))
        self._solutions: list[Array] = []
        self._reach = 2 * len(prior) + 6  # how far ln L falls across a posterior at temperature 2
        self._rank = min(7 * free + 12, 96, n)
        # The errors that are left on the posterior, after learning, are under half of those seen
        # at temperature 2. An ensemble averages over its members' errors, so it can bear more.
        self._tolerance = (0.05 + 0.005 * free) * max(min(count, 2), laxity)
        self._trimming = 0.005 * max(free, 4)  # on χ², where an error counts half
        theta = prior.draw(2 * free + 10, rng)
        unusable = np.isnan(evaluator.covariance.weights(prior.values(theta))).any(axis=1)
        theta = theta[np.argsort(unusable, kind="stable")[: 1 + len(theta) // thrift]]
        self.quality: Quality = "single"
        if not _precise(evaluator, theta, solved := evaluator.solve(theta, self.quality)):
            self.quality = "double"
            solved = evaluator.solve(theta, self.quality)
        self.learn(theta, solved, range(count))

    def train(self, active: Array | None = None) -> bool:
        """Add rounds until each surrogate has predicted fresh points well; False if one has not."""
        prior = self.evaluator.prior
        active = np.arange(len(self.surrogates)) if active is None else active
        for round_ in range(MOST_ROUNDS):
            temperature = 2 if np.isfinite(self.errors).any() else 4
            each = max(4, math.ceil(self._round / len(active) ** 0.75))
            chosen = [self.surrogates[row] for row in active]
            draws = np.array([explore(s, prior, each, self._rng, temperature) for s in chosen])
            solved, self.errors[active] = self._tested(active, draws)
            self.learn(np.concatenate(draws), solved, active)
            logger.debug(
                "round %d: %d in training, error %.3g", round_, len(active), self.errors.max()
            )
            active = np.flatnonzero(self.errors >= self._tolerance)
            if not len(active):
                return True
        return False

    def misled(self, rows: Array, peaks: Array) -> Array:
        """Those of the ``rows`` whose surrogate is wrong at its chain's peak. It learns from them.

        Far from its points, a surrogate can rise to a false peak that is too narrow for training
        to find. To hold a share of a chain, so narrow a peak must be higher than the true one.
        """
        solved, errors = self._tested(rows, peaks[:, None])
        if (wrong := errors > 5 * self._tolerance).any():
            self.errors[rows[wrong]] = errors[wrong]
            self.learn(peaks, solved, rows[wrong])
        return rows[wrong]

    def _tested(self, rows: Array, draws: Array) -> tuple[Solved, Array]:
        """The solutions at draws of shape (rows, each, free), and each row's r.m.s. error there."""
        predicted = [self.surrogates[row](x) for row, x in zip(rows, draws, strict=True)]
        solved = self.evaluator.solve(np.concatenate(draws), self.quality)
        log_l = solved.log_likelihood(self.evaluator.data).reshape(*draws.shape[:2], -1)
        residuals = np.nan_to_num(log_l[np.arange(len(rows)), :, rows] - predicted, nan=1e3)
        return solved, np.sqrt((residuals**2).mean(axis=1))

    def learn(self, theta: Array, solved: Solved, active: Iterable[int] = (0,)) -> None:
        """Add evaluations; learn ln det C again, and χ² for the ``active`` data vectors."""
        evaluator, good = self.evaluator, np.isfinite(solved.log_det)
        self._theta = np.vstack([self._theta, theta[good]])
        self._log_det = np.append(self._log_det, solved.log_det[good])
        self._log_l = np.vstack([self._log_l, solved.log_likelihood(evaluator.data)[good]])
        self._solutions += list(solved.vectors[good].astype(np.float32))
        if len(self._theta) < 4:
            causes = explain(evaluator.spectrum, evaluator.prior, evaluator.failed)
            raise InputError(f"Over most of the priors' range, {' '.join(causes)}")

        prior, covariance, n = evaluator.prior, evaluator.covariance, evaluator.data.shape[1]
        weights = covariance.weights(prior.values(self._theta))
        below = (self._log_l.max(axis=0) - self._log_l).min(axis=1)
        far = np.maximum(below / self._reach - 1, 0) ** 2
        log_determinant = LogDeterminant.through(covariance.uncoupled, weights, self._log_det, far)
        exact = -2 * self._log_l - self._log_det[:, None] - n * np.log(2 * np.pi)
        parts = {row: surrogate.chi_squared for row, surrogate in enumerate(self.surrogates)}
        # Projecting is costly, so a basis that predicted the new points is kept.
        stale = [row for row in active if not self._predicts(row, weights, exact, good.sum())]
        if stale:
            bases = [self._basis(row) for row in stale]
            for row, basis, matrices in zip(stale, bases, covariance.project(bases), strict=True):
                near = self._near(row)
                full = ChiSquared.bordered(matrices, basis @ evaluator.data[row])
                parts[row] = full.trimmed(weights[near], exact[near, row], self._trimming)
        self.surrogates = [
            Surrogate(prior, covariance.weights, log_determinant, x, n) for x in parts.values()
        ]
        if any(parts[row].rank == self._rank for row in stale):
            self._rank = min(self._rank * 5 // 4, _HIGHEST_RANK, n)

    def _near(self, row: int) -> Array:
        """The points at which one data vector is likely."""
        log_l = self._log_l[:, row]
        count = (log_l > log_l.max() - self._reach).sum()
        return np.argsort(-log_l)[: max(6, count)]

    def _predicts(self, row: int, weights: Array, exact: Array, new: int) -> bool:
        """Whether a surrogate's χ² is already good at the likely ones among the ``new`` points."""
        near = self._near(row)
        near = near[near >= len(weights) - new]
        if not self.surrogates or len(near) < 2:
            return False
        predicted = self.surrogates[row].chi_squared.by_direction(weights[near]).sum(axis=1)
        error = exact[near, row] - predicted
        return bool(np.sqrt(np.mean(error**2)) < self._tolerance / 2)

    def _basis(self, row: int) -> Array:
        """The leading directions among one data vector's solutions, favouring likely points."""
        log_l = self._log_l[:, row]
        best = np.argsort(-log_l)[: 4 * self._rank]
        solutions = np.array([self._solutions[i][row] for i in best], dtype=float)
        discount = 1 + (log_l.max() - log_l[best, None]) / self._reach
        solutions /= discount * np.linalg.norm(solutions, axis=1, keepdims=True)
        mixtures = np.linalg.eigh(solutions @ solutions.T)[1][:, ::-1][:, : self._rank]
        return scipy.linalg.qr(solutions.T @ mixtures, mode="economic", check_finite=False)[0].T


def _precise(evaluator: Evaluator, theta: Array, solved: Solved) -> bool:
    """Whether single precision will do on this problem, to judge by the two likeliest points."""
    log_l = solved.log_likelihood(evaluator.data)
    best = np.argsort(-log_l.sum(axis=1))[:2]
    error = evaluator.solve(theta[best], "double").log_likelihood(evaluator.data) - log_l[best]
    logger.debug("single precision errs by %.2g in ln L", np.abs(error).max())
    return bool(np.abs(error).max() < _ROUNDING)
