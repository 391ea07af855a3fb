"""What calibration and the consistency tests share: quick fits, run side by side and remembered."""

import io
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any, TypeAlias

import numpy as np

from bayesrsd.core.errors import RunError
from bayesrsd.core.journal import Journal
from bayesrsd.core.parallel import bar, completed
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.samplers import Options
from bayesrsd.inference.samplers.base import Chain, Job
from bayesrsd.inference.samplers.explore import (
    LogLikelihood,
    Proposal,
    effective_count,
    resample,
    warm_up,
)
from bayesrsd.inference.samplers.grid import MOST_PARAMETERS
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.inference.surrogate.fast_likelihood import Trainer
from bayesrsd.likelihood.covariance.covariance import Quality
from bayesrsd.likelihood.covariance.observable import TOLERANCE

_IMPORTANCE_DRAWS = 5000
_PAIRS, _INEXACT = 3, 0.25
_QUALITIES: tuple[Quality, ...] = ("exact", "double")
_PROPOSAL_WIDTH = 1.35  # In a narrower proposal, one draw from a band's long tail can swell its sd.

Outcome: TypeAlias = dict[str, Any]
"""Arrays by name: what a task returns, and what the journal can keep without pickling."""


def run_tasks(
    tasks: Mapping[str, Callable[[], Outcome]],
    executor: Executor | None,
    journal: Journal,
    bytes_each: float,
    progress: bool,
) -> dict[str, Outcome]:
    """The outcome of each task, from the journal if it is there."""
    stored = {name: journal.get(name.encode()) for name in tasks}
    pending = [name for name, content in stored.items() if content is None]
    with bar("Fitting", len(tasks), progress, "tasks") as shown:
        shown.update(len(tasks) - len(pending))
        for i, content in completed(_packed, [tasks[n] for n in pending], executor, bytes_each):
            stored[pending[i]] = content
            journal.add([(pending[i].encode(), content)])
            shown.update()
    return {name: dict(np.load(io.BytesIO(content or b""))) for name, content in stored.items()}


def _packed(task: Callable[[], Outcome]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **task())
    return buffer.getvalue()


def trained(evaluator: Evaluator, rng: np.random.Generator) -> Trainer:
    """A trainer whose surrogates have predicted fresh exact evaluations well."""
    trainer = Trainer(evaluator, rng)
    if not trainer.train():
        raise RunError(
            f"The fast likelihood still errs by {trainer.errors.max():.2f} in ln L, too much for "
            "an ensemble. Narrow the priors or free fewer parameters; `run` can fit single cases."
        )
    return trainer


def audit(evaluator: Evaluator, chains: Sequence[Chain]) -> Outcome:
    """The error in ln L of the sums of fixed matrices, on which quick fits rely; and any warnings.

    It is measured between pairs of draws from the posterior of each data vector, in ``chains``.
    """
    covariance, error, warnings = evaluator.covariance, 0.0, []
    rows = np.arange(2 * _PAIRS) // 2 % len(chains)
    places = np.linspace(0, 1, len(rows), endpoint=False)
    draws = [chains[row].draws for row in rows]
    theta = np.array([x[int(place * len(x))] for x, place in zip(draws, places, strict=True)])
    if not covariance.covers(evaluator.prior.values(theta), "interpolated").all():
        exact, rough = (
            evaluator.solve(theta, quality).log_likelihood(evaluator.data)[range(len(rows)), rows]
            for quality in _QUALITIES
        )
        error = float(np.sqrt(np.mean(np.diff((exact - rough).reshape(-1, 2)) ** 2) / 2))
    if covariance.shortfall or not error < _INEXACT:
        warnings.append(
            "These fits expand the spectrum in a few functions of k, which misses the exact ln L "
            f"by about {max(error, covariance.shortfall):.1g}. Narrow the priors on its shape, or "
            "fit single cases with `run`, which corrects for that."
        )
    if covariance.error >= TOLERANCE:
        warnings.append(
            f"The interpolation in sigma_v errs by about {covariance.error:.1g} in ln L, and there "
            "is no room for more matrices. Ask for more memory, lower k_max, or narrow or fix "
            "sigma_v."
        )
    return {"error": error, "warnings": warnings}


def quick_posterior(
    log_likelihood: LogLikelihood, prior: JointPrior, rng: np.random.Generator
) -> Chain:
    """A posterior good to a twentieth of its width, by the quickest means that suits."""
    few = len(prior.reported) <= MOST_PARAMETERS and "sigma_v" not in prior.nuisance
    options = Options(sampler="grid" if few else "emcee", effective_samples=500)
    job = Job(log_likelihood, prior, rng, options)
    if few:
        return job.run()
    proposal = Proposal(prior, warm_up(log_likelihood, prior, rng), _PROPOSAL_WIDTH)
    draws = proposal.from_unit(rng.random((_IMPORTANCE_DRAWS, len(prior))))
    log_l = log_likelihood(draws)
    log_weights = log_l - proposal.log_ratio(draws)
    effective = effective_count(log_weights)
    if effective < options.effective_samples:
        return job.run()
    kept = resample(log_weights, len(draws), rng)
    return Chain(draws[kept], log_l[kept], np.full(len(prior), effective), len(draws))


def messages(*outcomes: Outcome) -> list[str]:
    return [str(message) for outcome in outcomes for message in outcome["warnings"]]
