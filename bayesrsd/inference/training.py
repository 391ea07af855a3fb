"""Train surrogates where their posteriors lie."""

import logging
import math

import numpy as np
import scipy.linalg

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.inference.evaluator import Evaluator
from bayesrsd.inference.explore import explore
from bayesrsd.inference.surrogate import LogDeterminant, Surrogate, project, term_weights
from bayesrsd.likelihood.exact import Solved

logger = logging.getLogger(__name__)

MOST_ROUNDS = 12
_HIGHEST_RANK = 256


class Trainer:
    """Surrogates for each of an evaluator's data vectors, which share every factorisation.

    Each round draws from the surrogates' posteriors at temperature 2, evaluates the exact
    likelihood there, notes the error, and only then learns from those points.
    """

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self.evaluator, self._rng = evaluator, rng
        space, (count, n) = evaluator.space, evaluator.data.shape
        self.surrogates: list[Surrogate] = []
        self.errors = np.full(count, np.inf)
        """The r.m.s. error in ln L of each surrogate, on the last round's fresh points."""
        self._theta, self._log_det = np.empty((0, len(space))), np.empty(0)
        self._log_l = np.empty((0, count))
        self._solutions: list[Array] = []
        self._rank = min(10 * len(space) + 10, 128, n)
        self._each = max(2, math.ceil((6 * len(space) + 4) / count**0.75))
        theta = space.draw(6 * len(space) + 8, rng)
        self.learn(theta, evaluator.solve(theta, trust=True))

    def train(self) -> bool:
        """Add rounds until fresh points are predicted well, and say whether they were."""
        space = self.evaluator.space
        # At temperature 2 the errors are about twice those on the posterior, and more so the
        # more parameters there are.
        tolerance = 0.05 + 0.005 * len(space)
        for round_ in range(MOST_ROUNDS):
            temperature = 2 if np.isfinite(self.errors).any() else 4
            draws = [explore(s, space, self._each, self._rng, temperature) for s in self.surrogates]
            predicted = np.array(
                [s(theta) for s, theta in zip(self.surrogates, draws, strict=True)]
            )
            theta = np.vstack(draws)
            solved = self.evaluator.solve(theta, trust=True)
            log_l = solved.log_likelihood(self.evaluator.data).reshape(*predicted.shape, -1)
            residuals = np.nan_to_num(np.einsum("ipi->ip", log_l) - predicted, nan=1e3)
            self.errors = np.sqrt((residuals**2).mean(axis=1))
            self.learn(theta, solved)
            logger.debug("round %d: error %.3g, rank %d", round_, self.errors.max(), self._rank)
            pooled = np.sqrt((self.errors**2).mean())
            if pooled < tolerance and self.errors.max() < 3 * tolerance:
                return True
        return False

    def learn(self, theta: Array, solved: Solved) -> None:
        """Add exact evaluations, and fit the surrogates again."""
        evaluator, good = self.evaluator, np.isfinite(solved.log_det)
        self._theta = np.vstack([self._theta, theta[good]])
        self._log_det = np.append(self._log_det, solved.log_det[good])
        self._log_l = np.vstack([self._log_l, solved.log_likelihood(evaluator.data)[good]])
        self._solutions += list(solved.vectors[good].astype(np.float32))
        if len(self._theta) < 4:
            raise InputError(
                "The covariance cannot be factorised over most of the priors' range. Lower the "
                "highest amplitude that they allow."
            )

        space, expansion, n = evaluator.space, evaluator.expansion, evaluator.data.shape[1]
        weights = term_weights(expansion.coefficients, space, self._theta)
        log_determinant = LogDeterminant.fit(expansion, weights, self._log_det)
        bases = [self._basis(row) for row in range(len(evaluator.data))]
        self.surrogates = []
        for log_l, full in zip(
            self._log_l.T, project(expansion, bases, evaluator.data), strict=True
        ):
            near = np.argsort(-log_l)[: max(6, (log_l > log_l.max() - 2 * len(space) - 6).sum())]
            exact = -2 * log_l[near] - self._log_det[near] - n * np.log(2 * np.pi)
            chi_squared = full.trimmed(weights[near], exact)
            self.surrogates.append(
                Surrogate(space, expansion.coefficients, log_determinant, chi_squared, n)
            )
        if any(s.chi_squared.rank == self._rank for s in self.surrogates):
            self._rank = min(self._rank * 5 // 4, _HIGHEST_RANK, n)

    def _basis(self, row: int) -> Array:
        """The leading directions among one data vector's solutions, favouring likely points."""
        log_l = self._log_l[:, row]
        best = np.argsort(-log_l)[: 4 * self._rank]
        solutions = np.array([self._solutions[i][row] for i in best], dtype=float)
        solutions /= (
            1 + (log_l.max() - log_l[best, None]) / (2 * len(self.evaluator.space) + 6)
        ) * (np.linalg.norm(solutions, axis=1, keepdims=True))
        mixtures = np.linalg.eigh(solutions @ solutions.T)[1][:, ::-1][:, : self._rank]
        return scipy.linalg.qr(solutions.T @ mixtures, mode="economic", check_finite=False)[0].T
