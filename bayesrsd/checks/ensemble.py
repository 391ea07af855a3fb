"""Fit a batch of mocks that share a covariance, and with it every factorisation."""

from collections.abc import Sequence

import numpy as np

from bayesrsd.checks.tasks import Outcome, as_array, coarse, quick_posterior, trained
from bayesrsd.core.types import Array
from bayesrsd.inference import statistics
from bayesrsd.inference.evaluator import Evaluator, explain, stand_in, that_matter
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.samplers.base import Chain
from bayesrsd.inference.samplers.explore import LogLikelihood
from bayesrsd.inference.samplers.marginal import Marginalised
from bayesrsd.inference.surrogate.fast_likelihood import ChiSquared, LogDeterminant, Surrogate
from bayesrsd.inference.surrogate.training import Trainer
from bayesrsd.likelihood.coefficients import Coefficients
from bayesrsd.likelihood.dispersion import Interpolation
from bayesrsd.likelihood.model import HEADLINE, Model
from bayesrsd.likelihood.outline import Outline
from bayesrsd.survey.binning import Points

_DROPS = {68: 0.5, 95: 1.92}  # in ln L, at the ends of a conditional interval


def fit_draws(
    model: Model, prior: JointPrior, truths: Array, stack: bool, seed: Sequence[int]
) -> Outcome:
    """Draw a data vector from the model at each of the ``truths``, and fit it."""
    rng, evaluator = np.random.default_rng(seed), Evaluator(model, prior)
    factors = (evaluator.covariance.at(prior.values(truth[None])) for truth in truths)
    evaluator.data = np.array([factor.draw(rng) for factor in factors])
    return _fit(evaluator, truths, stack, rng)


def fit_catalogues(
    model: Model,
    galaxies: Sequence[Sequence[Points]] | None,
    prior: JointPrior,
    truths: Array,
    stack: bool,
    seed: Sequence[int],
) -> Outcome:
    """Fit each set of galaxies, or with none, the model's own galaxies."""
    if galaxies is None:
        evaluator = Evaluator(model.varied(), prior)  # a copy, whose matrices are then let go
    else:
        data = np.array([model.data_of(mock) for mock in galaxies])
        evaluator = Evaluator(model, prior, data)
    return _fit(evaluator, truths, stack, np.random.default_rng(seed))


def surrogates(outcome: Outcome, prior: JointPrior, model: Model) -> list[LogLikelihood]:
    """The fast likelihoods that a batch kept for stacking. Each has its own unnamed parameters."""

    def each(prefix: str) -> list[Array]:
        return [value for name, value in outcome.items() if name.startswith(f"{prefix} ")]

    varying = model.varying(prior.spanning())
    sigma_v = Interpolation(outcome["sigma_v"], float(outcome["knee"]))
    spectrum = stand_in(model, prior)
    coefficients = Coefficients(spectrum, varying, model.local_names, each("k"), sigma_v)
    shared = LogDeterminant(Outline(*each("outline")), *each("log_det"))
    parts = map(ChiSquared, each("matrices"), each("border"))
    fast = [Surrogate(prior, coefficients, shared, part, int(outcome["n"])) for part in parts]
    return [Marginalised(one, prior) if prior.unnamed else one for one in fast]


def _kept(surrogates: Sequence[Surrogate]) -> Outcome:
    first = surrogates[0]
    outline, *log_det = vars(first.log_determinant).values()
    lists = {
        "k": first.coefficients.k,
        "outline": list(vars(outline).values()),
        "log_det": log_det,
        "matrices": [surrogate.chi_squared.matrices for surrogate in surrogates],
        "border": [surrogate.chi_squared.border for surrogate in surrogates],
    }
    between = first.coefficients.sigma_v
    single = {"n": first.n_modes, "sigma_v": between.nodes, "knee": between.knee}
    return {f"{n} {i}": x for n, xs in lists.items() for i, x in enumerate(xs)} | single


def _fit(evaluator: Evaluator, truths: Array, stack: bool, rng: np.random.Generator) -> Outcome:
    prior, named = evaluator.prior, evaluator.prior.named
    truths = truths[:, : len(named)]
    trainer = trained(Trainer(evaluator, rng))
    rows, warnings = [], []
    for surrogate, truth in zip(trainer.surrogates, truths, strict=True):
        samples = quick_posterior(surrogate, prior, rng)
        rows.append(_row(surrogate, samples, truth))
        warnings += [f"A fit has not converged. {samples.problem}"] if samples.problem else []
    outcome: Outcome = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    failed = sum((s.failed for s in trainer.surrogates), evaluator.failed)
    warnings += explain(evaluator.spectrum, prior, that_matter(prior, failed)) + coarse(evaluator)
    outcome |= {"truth": truths, "error": trainer.errors, "warnings": as_array(warnings)}
    if stack:
        # The product of the likelihoods peaks near the truth, so it is checked there.
        spread = 0.3 * outcome["sd"].mean(axis=0) * rng.standard_normal((8, len(named)))
        centre = np.where(np.isnan(truths[0]), outcome["mean"].mean(axis=0), truths[0])
        near = prior.padded(np.clip(centre + spread, *named.bounds.T))
        # Interpolation in σ_v errs both ways, by amounts that cancel over its prior.
        log_l = evaluator.solve(near, "interpolated").log_likelihood(evaluator.data).sum(axis=1)
        outcome["stack_error"] = np.std(log_l - sum(s(near) for s in trainer.surrogates), ddof=1)
        outcome |= _kept(trainer.surrogates)
    return outcome


def _row(surrogate: Surrogate, samples: Chain, truth: Array) -> dict[str, Array]:
    """One mock's estimates, each with an entry for every parameter."""
    prior, held = surrogate.prior.named, surrogate.prior.typical(samples.draws)
    draws = samples.draws[:, : len(prior)]

    def log_l(theta: Array) -> Array:
        return surrogate(surrogate.prior.padded(theta, held))

    best = statistics.maximise(log_l, prior, draws, samples.log_likelihood)
    pair = [prior.names.index(name) for name in HEADLINE if name in prior.names]
    joint = len(pair) == 2 and np.isfinite(truth[pair]).all()
    row = {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "rank": (draws < truth).mean(axis=0),
        "contour": np.array(
            statistics.enclosing(draws[:, pair], truth[pair], prior.bounds[pair])
            if joint
            else np.nan
        ),
    }
    # The truth is within a conditional interval if ln L, along that axis alone, has not fallen
    # too far at the true value.
    known = np.where(np.isnan(truth), best, np.clip(truth, *statistics.search_bounds(prior).T))
    fall = log_l(best[None]) - log_l(np.where(np.eye(len(prior)), known, best))
    return row | {f"conditional_{level}": fall < drop for level, drop in _DROPS.items()}
