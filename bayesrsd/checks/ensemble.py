"""Fit a batch of mocks that share a covariance, and with it every factorisation."""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from bayesrsd._types import Array
from bayesrsd.checks.tasks import Outcome, as_array, quick_posterior, trained
from bayesrsd.inference import statistics
from bayesrsd.inference.evaluator import Evaluator
from bayesrsd.inference.priors import ParameterSpace
from bayesrsd.inference.surrogate import ChiSquared, LogDeterminant, Surrogate
from bayesrsd.inference.training import Trainer
from bayesrsd.likelihood import exact
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.likelihood.expansion import Coefficients
from bayesrsd.spectra.base import Spectrum

_DROPS = {68: 0.5, 95: 1.92}  # in ln L, at the ends of a conditional interval


def fit_draws(
    likelihood: Likelihood, space: ParameterSpace, truths: Array, stack: bool, seed: Sequence[int]
) -> Outcome:
    """Draw a data vector from the model at each of the ``truths``, and fit it."""
    rng, evaluator = np.random.default_rng(seed), Evaluator(likelihood, space)
    factors = (exact.factor(evaluator.expansion, space.values(truth[None])) for truth in truths)
    evaluator.data = np.array([lower @ rng.standard_normal(len(lower)) for lower in factors])
    return _fit(evaluator, truths, stack, rng)


def fit_catalogues(
    likelihood: Likelihood,
    galaxies: Sequence[tuple[Array, Array]] | None,
    space: ParameterSpace,
    truths: Array,
    stack: bool,
    seed: Sequence[int],
) -> Outcome:
    """Fit each set of directions and distances, or with none, the likelihood's own galaxies."""
    if galaxies is None:
        evaluator = Evaluator(likelihood._varied(), space)  # a copy, whose matrices are then let go
    else:
        data = np.array([likelihood._space.data(*mock) for mock in galaxies])
        evaluator = Evaluator(likelihood, space, data)
    return _fit(evaluator, truths, stack, np.random.default_rng(seed))


def surrogates(outcome: Outcome, space: ParameterSpace, spectrum: Spectrum) -> list[Surrogate]:
    """The fast likelihoods that a batch kept for stacking."""
    coefficients = Coefficients(spectrum, outcome["k"], outcome["sigma_v"])
    shared = LogDeterminant(**{f.name: outcome[f"det_{f.name}"] for f in fields(LogDeterminant)})
    parts = (
        ChiSquared(outcome[f"chi_{i}"], outcome[f"d_{i}"]) for i in range(len(outcome["mean"]))
    )
    return [Surrogate(space, coefficients, shared, part, int(outcome["n"])) for part in parts]


def _fit(evaluator: Evaluator, truths: Array, stack: bool, rng: np.random.Generator) -> Outcome:
    space = evaluator.space
    trainer = trained(Trainer(evaluator, rng))
    rows, warnings = [], []
    for surrogate, truth in zip(trainer.surrogates, truths, strict=True):
        samples = quick_posterior(surrogate, space, rng)
        rows.append(_row(surrogate, samples.draws, samples.log_likelihood, truth))
        warnings += [f"A fit has not converged. {samples.problem}"] if samples.problem else []
    outcome: Outcome = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    if failures := evaluator.failures + sum(s.failures for s in trainer.surrogates):
        warnings.append(f"The covariance could not be factorised in {failures} evaluations.")
    outcome |= {"truth": truths, "error": trainer.errors, "warnings": as_array(warnings)}
    if stack:
        # The product of the likelihoods peaks near the truth, so it is checked there.
        spread = 0.3 * outcome["sd"].mean(axis=0) * rng.standard_normal((8, len(space)))
        centre = np.where(np.isnan(truths[0]), outcome["mean"].mean(axis=0), truths[0])
        near = np.clip(centre + spread, *space.bounds.T)
        log_l = evaluator.solve(near).log_likelihood(evaluator.data).sum(axis=1)
        outcome["stack_error"] = np.std(log_l - sum(s(near) for s in trainer.surrogates), ddof=1)
        first = trainer.surrogates[0]
        outcome |= {f"det_{name}": value for name, value in vars(first.log_determinant).items()}
        outcome |= {
            "k": first.coefficients.k,
            "sigma_v": first.coefficients.sigma_v,
            "n": first.n_modes,
        }
        for i, surrogate in enumerate(trainer.surrogates):
            outcome[f"chi_{i}"], outcome[f"d_{i}"] = vars(surrogate.chi_squared).values()
    return outcome


def _row(surrogate: Surrogate, draws: Array, log_l: Array, truth: Array) -> dict[str, Array]:
    """One mock's estimates, each with an entry for every parameter."""
    space = surrogate.space
    best = statistics.maximise(surrogate, space, draws, log_l)
    row = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "rank": (draws < truth).mean(axis=0),
    }
    # The truth is within a conditional interval if ln L, along that axis alone, has not fallen
    # too far at the true value.
    known = np.where(np.isnan(truth), best, np.clip(truth, *statistics.search_bounds(space).T))
    fall = surrogate(best[None]) - surrogate(np.where(np.eye(len(space)), known, best))
    return row | {f"conditional_{level}": fall < drop for level, drop in _DROPS.items()}
