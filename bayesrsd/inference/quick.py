"""Quick fits, for ensembles and for comparisons, with a lighter check than `sample`'s."""

import numpy as np

from bayesrsd.core.errors import RunError
from bayesrsd.core.types import Array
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

_ATTEMPTS = 5
_IMPORTANCE_DRAWS = 5000
_PROPOSAL_WIDTH = 1.35  # In a narrower proposal, one draw from a band's long tail can swell its sd.


def quick_fits(
    evaluator: Evaluator, rng: np.random.Generator, laxity: float = 1
) -> tuple[list[Chain], Trainer]:
    """The posterior of each data vector, from a surrogate that is right at its likeliest draw."""
    trainer, rows = Trainer(evaluator, rng, laxity), np.arange(len(evaluator.data))
    chains: dict[int, Chain] = {}
    for _ in range(_ATTEMPTS):
        if not trainer.train(rows):
            break
        chains |= {i: quick_posterior(trainer.surrogates[i], evaluator.prior, rng) for i in rows}
        peaks = np.array([chains[i].draws[chains[i].log_likelihood.argmax()] for i in rows])
        if not len(rows := trainer.misled(rows, peaks)):
            return list(chains.values()), trainer
    raise RunError(
        f"The fast likelihood still errs by {trainer.errors.max():.2f} in ln L, too much for "
        "quick fits. Narrow the priors or free fewer parameters; `run` can fit single cases."
    )


def quick_posterior(
    log_likelihood: LogLikelihood,
    prior: JointPrior,
    rng: np.random.Generator,
    near: Array | None = None,
) -> Chain:
    """A posterior good to a twentieth of its width, by the quickest means that suits.

    Points that lie ``near`` it spare a costly likelihood the search.
    """
    few = len(prior.reported) <= MOST_PARAMETERS and "sigma_v" not in prior.nuisance
    options = Options(sampler="grid" if few else "emcee", effective_samples=500)
    job = Job(log_likelihood, prior, rng, options)
    if few:
        return job.run()
    rough = warm_up(log_likelihood, prior, rng) if near is None else near
    for count in [_IMPORTANCE_DRAWS] if near is None else [500] * 5 + [1500] * 4:
        proposal = Proposal(prior, rough, _PROPOSAL_WIDTH if near is None else 1.1)
        draws = proposal.from_unit(rng.random((count, len(prior))))
        log_l = log_likelihood(draws)
        log_weights = log_l - proposal.log_ratio(draws)
        if (effective := effective_count(log_weights)) >= options.effective_samples:
            kept = resample(log_weights, _IMPORTANCE_DRAWS, rng)
            return Chain(draws[kept], log_l[kept], np.full(len(prior), effective), count)
        if near is not None:  # Go as far towards the posterior as these draws can show.
            powers = (
                x for x in 0.7 ** np.arange(60) if effective_count(x * log_weights) > count / 5
            )
            rough = draws[resample(next(powers, 1e-9) * log_weights, count, rng)]
    return job.run()
