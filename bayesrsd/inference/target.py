"""The posterior, for a sampler of the user's own."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError, RunError, logger
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.sharing import SentOnce, built_once
from bayesrsd.core.types import Array
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.samplers.explore import explore
from bayesrsd.inference.surrogate.evaluator import Evaluator, explain
from bayesrsd.inference.surrogate.fast_likelihood import Surrogate, Trainer
from bayesrsd.inference.surrogate.fast_path import ATTEMPTS, TOLERANCE
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of


class Target(SentOnce):
    """The functions that emcee, dynesty and their like ask for. It can be sent to their pools.

    Each takes a point whose entries follow ``names``, or an array of such rows.

    Parameters
    ----------
    likelihood, priors
        As for `sample`, but ``sigma_v`` and ``local_amplitude`` are fixed unless the priors name
        them. To marginalise them as `sample` does, give each the prior ``"default"``.
    fast
        Use a surrogate, trained and checked now, in place of the exact likelihood. It is accurate
        where the posterior lies; ``scatter`` is its error in ln L there.
    seed
        For that training.
    """

    _rebuilt = ("_evaluator",)

    def __init__(
        self,
        likelihood: Likelihood,
        priors: Mapping[str, Any] | None = None,
        *,
        fast: bool = False,
        seed: int | None = None,
    ) -> None:
        analysis = analysis_of(likelihood)
        self._model, self._data = analysis.model, analysis.data
        self._prior = joint_prior(analysis, priors, implied=False)
        self.names = list(self._prior.names)
        self.scatter, self._spectrum = 0.0, self._model.spectrum
        self._surrogate: Surrogate | None = None
        if fast:
            self._train(np.random.default_rng(seed))

    def log_likelihood(self, theta: Any) -> Any:
        """ln L; −inf outside the ranges of the priors."""
        return self._evaluate(theta, with_prior=False)

    def log_probability(self, theta: Any) -> Any:
        """ln L plus the log of the normalised prior."""
        return self._evaluate(theta, with_prior=True)

    def prior_transform(self, u: Any) -> Array:
        """From the unit cube to the priors."""
        return self._prior.from_unit(self._checked(u))

    def __repr__(self) -> str:
        return f"<Target of {', '.join(self.names)}; {'fast' if self._surrogate else 'exact'}>"

    @built_once
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._model, self._prior, self._data)

    def _checked(self, theta: Any) -> Array:
        theta = np.asarray(theta, dtype=float)
        if theta.ndim not in (1, 2) or theta.shape[-1] != len(self.names):
            raise InputError(f"A point needs {', '.join(self.names)}; got shape {theta.shape}.")
        return theta

    def _evaluate(self, theta: Any, with_prior: bool) -> Any:
        points = np.atleast_2d(self._checked(theta))
        log_prior = self._prior.log_prior(points)
        allowed, result = np.isfinite(log_prior), np.full(len(points), -np.inf)
        if allowed.any():
            log_l = (self._surrogate or self._evaluator)(points[allowed])
            if failed := list(points[allowed][np.isinf(log_l)]):
                logger.warning(" ".join(explain(self._spectrum, self._prior, failed)))
            result[allowed] = log_l + (log_prior[allowed] if with_prior else 0)
        return result if np.ndim(theta) == 2 else float(result[0])

    def _train(self, rng: np.random.Generator) -> None:
        with serial_blas():
            self._evaluator.refine(to=TOLERANCE / 5)  # Nodes are not added later, here.
            trainer = Trainer(self._evaluator, rng)
            for _ in range(ATTEMPTS):
                trainer.train()
                self._surrogate = fast = trainer.surrogates[0]
                fresh = explore(fast, self._prior, 24 + 4 * len(self.names), rng)
                self.scatter = float(np.std(self._evaluator(fresh) - fast(fresh), ddof=1))
                if self.scatter < TOLERANCE:
                    break
                trainer.learn(fresh, self._evaluator.solve(fresh, trainer.quality))
        if not self.scatter < TOLERANCE:
            raise RunError(
                f"The fast likelihood scatters by {self.scatter:.2f} in ln L. Use fast=False, or "
                "br.sample, which corrects for it."
            )
        # Workers then receive the surrogate alone.
        del self._evaluator, self._model, self._data
