"""Train surrogates where their posteriors lie."""

import logging
import math
from collections.abc import Iterable

import numpy as np
import scipy.linalg

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.inference.evaluator import Evaluator, explain
from bayesrsd.inference.samplers.explore import explore
from bayesrsd.inference.surrogate.fast_likelihood import ChiSquared, LogDeterminant, Surrogate
from bayesrsd.likelihood.covariance.covariance import Quality
from bayesrsd.likelihood.covariance.factor import Solved

logger = logging.getLogger(__name__)

MOST_ROUNDS = 12
_HIGHEST_RANK = 256
_ROUNDING = 0.005  # the error in ln L that single precision may bring


class Trainer:
    """Surrogates for each of an evaluator's data vectors, which share every factorisation.

    Each round draws from the surrogates' posteriors at temperature 2, evaluates the exact
    likelihood there, notes the error, and only then learns from those points.
    """

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self.evaluator, self._rng = evaluator, rng
        prior, (count, n) = evaluator.prior, evaluator.data.shape
        self._free = free = len(prior.reported)  # A narrow local amplitude needs few more points.
        self.surrogates: list[Surrogate] = []
        self.errors = np.full(count, np.inf)
        """The r.m.s. error in ln L of each surrogate, on its last round's fresh points."""
        self._theta, self._log_det = np.empty((0, len(prior))), np.empty(0)
        self._log_l = np.empty((0, count))
        self._solutions: list[Array] = []
        self._reach = 2 * len(prior) + 6  # how far ln L falls across a posterior at temperature 2
        self._rank = min(7 * free + 12, 128, n)
        # The errors that are left on the posterior, after learning, are under half of those seen
        # at temperature 2. An ensemble averages over its members' errors, so it can bear more.
        self._tolerance = (0.05 + 0.005 * free) * min(count, 2)
        theta = prior.draw(6 * free + 2, rng)
        self.quality: Quality = "single"
        if not _precise(evaluator, theta, solved := evaluator.solve(theta, self.quality)):
            self.quality = "double"
            solved = evaluator.solve(theta, self.quality)
        self.learn(theta, solved, range(count))

    def train(self) -> bool:
        """Add rounds until each surrogate has predicted fresh points well; False if one has not."""
        prior, active = self.evaluator.prior, np.arange(len(self.surrogates))
        for round_ in range(MOST_ROUNDS):
            temperature = 2 if np.isfinite(self.errors).any() else 4
            each = max(4, math.ceil((6 * self._free) / len(active) ** 0.75))
            chosen = [self.surrogates[row] for row in active]
            draws = [explore(s, prior, each, self._rng, temperature) for s in chosen]
            predicted = np.array([s(points) for s, points in zip(chosen, draws, strict=True)])
            theta = np.vstack(draws)
            solved = self.evaluator.solve(theta, self.quality)
            log_l = solved.log_likelihood(self.evaluator.data).reshape(len(active), each, -1)
            residuals = np.nan_to_num(log_l[np.arange(len(active)), :, active] - predicted, nan=1e3)
            self.errors[active] = np.sqrt((residuals**2).mean(axis=1))
            self.learn(theta, solved, active)
            logger.debug(
                "round %d: %d in training, error %.3g", round_, len(active), self.errors.max()
            )
            active = np.flatnonzero(self.errors >= self._tolerance)
            if not len(active):
                return True
        return False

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
        log_determinant = LogDeterminant.through(covariance.uncoupled, weights, self._log_det)
        exact = -2 * self._log_l - self._log_det[:, None] - n * np.log(2 * np.pi)
        rows = range(len(evaluator.data))
        parts = {row: surrogate.chi_squared for row, surrogate in enumerate(self.surrogates)}
        # Projecting is costly, so a basis that predicted the new points is kept.
        stale = [row for row in active if not self._predicts(row, weights, exact, good.sum())]
        if stale:
            bases = [self._basis(row) for row in stale]
            for row, basis, matrices in zip(stale, bases, covariance.project(bases), strict=True):
                near = self._near(row)
                full = ChiSquared.bordered(matrices, basis @ evaluator.data[row])
                parts[row] = full.trimmed(weights[near], exact[near, row])
        self.surrogates = [
            Surrogate(prior, covariance.weights, log_determinant, parts[row], n) for row in rows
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
