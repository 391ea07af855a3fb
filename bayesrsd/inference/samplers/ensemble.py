"""emcee, run until the chain is long enough by its own autocorrelation time."""

import numpy as np

from bayesrsd.core.progress import bar
from bayesrsd.core.types import Array
from bayesrsd.inference.samplers.base import Chain, Job
from bayesrsd.inference.samplers.explore import Proposal, warm_up

_TRUSTED_LENGTH = 50  # A shorter chain, in autocorrelation times, underestimates that time.
_BURN_IN = 0.06  # Walkers start from rough posterior draws, so three such times are enough.
_TRACE_WALKERS, _TRACE_STEPS = 8, 500


def run(job: Job) -> Chain:
    import emcee

    prior, goal = job.prior, job.options.effective_samples

    def log_probability(theta: Array) -> Array:
        log_p = prior.log_prior(theta)
        allowed = np.isfinite(log_p)
        if allowed.any():
            log_p[allowed] += job.log_likelihood(theta[allowed])
        return log_p

    walkers = max(32, 2 * len(prior) + 2)
    rough = warm_up(job.log_likelihood, prior, job.rng)
    proposal = Proposal(prior, rough)

    def guided(theta: Array, _: object) -> tuple[Array, Array]:
        new, gain = proposal.propose(theta, job.rng)
        return new, gain + np.subtract(*prior.log_prior(np.vstack([theta, new])).reshape(2, -1))

    moves = [(emcee.moves.MHMove(guided), 0.9), (emcee.moves.DEMove(sigma=0.3), 0.1)]
    sampler = emcee.EnsembleSampler(
        walkers, len(prior), log_probability, moves=moves, vectorize=True
    )
    legacy = np.random.RandomState(job.rng.integers(2**32))
    state = emcee.State(rough[-walkers:], random_state=legacy.get_state())

    most, wanted, thin = max(job.options.max_calls // walkers, 20), 100, 1
    with bar("emcee", goal, job.progress, "effective samples") as progress:
        while True:
            steps = min(wanted, most) - sampler.iteration
            state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
            burn = int(_BURN_IN * sampler.iteration)
            chain = sampler.get_chain(discard=burn)
            tau = thin * _autocorrelation_time(chain[::thin])
            thin = max(1, int(tau.max() / 5))
            needed = tau.max() * max(_TRUSTED_LENGTH, 1.03 * goal / walkers)
            progress.update(int(goal * min(len(chain) / needed, 1)) - progress.n)
            if len(chain) >= needed or sampler.iteration >= most:
                break
            wanted = int(min(1.05 * needed / (1 - _BURN_IN), 2 * sampler.iteration)) + 10
            # Walkers stick in any tail that the rough draws missed, until it is proposed too.
            proposal = Proposal(prior, np.vstack([rough, *chain[::2]]))

    problem = None
    if len(chain) < needed:
        problem = (
            f"emcee stopped at max_calls after {len(chain):,} steps, where "
            f"{prior.names[tau.argmax()]} needs at least {needed:,.0f}."
        )
    # Walker by walker, so that other tools see the autocorrelation that is left.
    draws = chain[::thin].transpose(1, 0, 2).reshape(-1, len(prior))
    log_p = sampler.get_log_prob(discard=burn)[::thin].T.ravel()
    shown = np.arange(0, len(chain), -(-len(chain) // _TRACE_STEPS))
    return Chain(
        draws,
        log_p - prior.log_prior(draws),
        effective=np.minimum(len(chain) * walkers / tau, len(draws)),
        calls=sampler.iteration * walkers,
        problem=problem,
        arrays={"trace": chain[shown, :_TRACE_WALKERS], "trace_step": burn + shown},
    )


def _autocorrelation_time(chain: Array) -> Array:
    """In steps, for each parameter. A walker that never moved makes it the chain's length."""
    import emcee

    with np.errstate(invalid="ignore", divide="ignore"):
        tau = emcee.autocorr.integrated_time(chain, tol=0)
    # emcee removes each walker's own mean, so it cannot see walkers stranded apart. Their scatter
    # gives a second estimate; halved, it takes over only when they really are.
    apart = len(chain) * chain.mean(axis=0).var(axis=0) / chain.var(axis=(0, 1))
    return np.maximum(np.nan_to_num(np.maximum(tau, apart / 2), nan=len(chain)), 1)
