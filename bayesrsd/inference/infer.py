"""From an analysis and a prior to a posterior in numbers."""

import operator
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from bayesrsd.core.errors import logger
from bayesrsd.core.journal import Journal
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array
from bayesrsd.inference import fingers_of_god, statistics
from bayesrsd.inference.band_estimates import band_estimates
from bayesrsd.inference.distances import examine
from bayesrsd.inference.planning import local_record
from bayesrsd.inference.power import summarise_power
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import (
    FORMAT_VERSION,
    SIGNIFICANCE,
    Estimate,
    FastPath,
    Inference,
    to_dict,
)
from bayesrsd.inference.samplers import Options
from bayesrsd.inference.samplers.base import Chain, Job
from bayesrsd.inference.samplers.explore import LogLikelihood
from bayesrsd.inference.surrogate.evaluator import Evaluator, explain, that_matter
from bayesrsd.inference.surrogate.fast_path import sample_fast
from bayesrsd.inference.windows import band_windows
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import gaussian
from bayesrsd.likelihood.settings import LOCAL
from bayesrsd.survey.summary import describe, plot_arrays


def infer(
    analysis: Analysis,
    prior: JointPrior,
    options: Options,
    seed: int,
    truth: dict[str, float],
    journal: Journal,
    executor: Executor | None,
    progress: bool,
) -> tuple[dict[str, Any], dict[str, Array], dict[str, Array], dict[str, Array]]:
    """Sample Eq. (18). Return the summary, the draws, the derived draws and the plots' arrays."""
    model, size = analysis.model, len(analysis.data)
    evaluator = Evaluator(model, prior, analysis.data, journal, executor)
    job = Job(evaluator, prior, np.random.default_rng(seed), options, progress)
    likelihood: Any = evaluator
    if options.exact:
        evaluator.prepare_for_many()
        chain, fast_path = job.run(), FastPath(action="unused")
    else:
        chain, likelihood, fast_path = sample_fast(job, evaluator)
    slow = likelihood is evaluator

    whole, every = prior, chain.draws
    prior, chain = whole.reported, chain.first(len(whole.reported))
    local = every[:, [name in model.local_names for name in whole.names]]
    held = whole.typical(every)

    def gaussian_l(theta: Array) -> Array:
        return likelihood(whole.padded(theta, held))

    best = statistics.maximise(gaussian_l, prior, chain.draws, chain.log_likelihood)
    parameters = {n: _estimate(gaussian_l, prior, chain, best, n, local) for n in prior.names}
    some = every[:: 1 + len(every) // (200 if slow else 4000)]
    centre, covariance = np.median(every, axis=0), evaluator.covariance
    lone: list[Any] = [  # Each takes one factorisation, and so one core.
        partial(
            evaluator.parts, whole.padded(best[None], held), "interpolated" if held else "exact"
        ),
        partial(band_estimates, model, covariance, whole.values(centre[None]), analysis.data),
    ]
    peak, estimates = thread_map(operator.call, lone, covariance.workspace)
    chi_squared, log_det = (part.item() for part in peak)
    goodness = statistics.goodness_of_fit(chi_squared, size, likelihood.parts(some)[1].var())
    power = summarise_power(model, evaluator.spectrum, prior, chain.draws, local)
    estimates |= band_windows(model, covariance, whole, centre)
    failed = evaluator.failed + ([] if slow else likelihood.failed)
    fingers = fingers_of_god.summarise(analysis, covariance, whole, every)

    warnings = explain(evaluator.spectrum, whole, that_matter(whole, failed)) + power.warnings
    warnings += fingers_of_god.warnings(fingers, model, whole, every)
    if problem := chain.problem:
        warnings.insert(0, f"NOT CONVERGED. {problem} Raise max_calls, or try another sampler.")
    if fast_path.action == "replaced":
        warnings.append("The fast likelihood failed its check, so the exact one was sampled.")
    if goodness.p_value < SIGNIFICANCE:
        warnings.append(f"The model fits poorly: {goodness}. `bayesrsd check` may show why.")
    warnings += _pressed(evaluator, held, chain.draws, best)
    flows = None
    if analysis.distances:
        flows = examine(analysis, evaluator, whole.padded(best[None], held)[0], job.rng)
        warnings += flows.warnings
    for message in warnings:
        logger.warning(message)

    evidence = chain.evidence
    result = Inference(
        format_version=FORMAT_VERSION,
        n_galaxies=analysis.n_galaxies,
        n_modes=sum(each.size for each in model.galaxies),
        n_distances=model.n_distances or None,
        modes=model.settings.modes if model.galaxies else None,
        z_pivot=model.settings.z_pivot,
        sampler=options.sampler,
        seed=seed,
        converged=chain.problem is None,
        effective_samples=int(chain.effective.min()),
        parameters=parameters,
        bands=power.bands,
        derived=power.marginals,
        local_amplitude=local_record(analysis, whole),
        sigma_v=fingers,
        log_evidence=evidence,
        information=float(chain.log_likelihood.mean() - evidence.value) if evidence else None,
        max_log_likelihood=float(gaussian(chi_squared, log_det, size)),
        goodness_of_fit=goodness,
        fast_path=fast_path,
        likelihood_calls=chain.calls,
        failed_evaluations=len(failed),
        warnings=analysis.warnings + warnings,
        exact_evaluations=evaluator.count,
        reused_evaluations=journal.reused,
        priors=whole.describe(),
        catalogue=analysis.name,
        **describe(analysis.regions),
        distances=flows.tables if flows else None,
        apart=flows.apart if flows else None,
        spectrum=model.spectrum.describe(),
        fingerprint=analysis.fingerprint(),
        truth=truth or None,
    )
    arrays = power.arrays | estimates | chain.arrays | plot_arrays(analysis.regions)
    arrays |= flows.arrays if flows else {}
    arrays |= _surface(gaussian_l, prior, chain.draws, best, 16 if slow else 48)
    arrays |= {"log_likelihood": chain.log_likelihood, "log_prior": whole.log_prior(every)}
    return to_dict(result), dict(zip(prior.names, chain.draws.T, strict=True)), power.draws, arrays


def _pressed(evaluator: Evaluator, held: dict[str, float], draws: Array, best: Array) -> list[str]:
    """A warning for each parameter whose prior keeps it from where the data would have it."""
    whole, prior, covariance = evaluator.prior, evaluator.prior.reported, evaluator.covariance
    medians = np.median(prior.to_unit(draws), axis=0)

    def anywhere(theta: Array) -> Array:
        """Unlike the fast ln L, this holds beyond the priors of the amplitudes."""
        solved = covariance.solve(whole.values(whole.padded(theta, held)), evaluator.data, "single")
        return solved.log_likelihood(evaluator.data)[:, 0]

    def warning(i: int) -> str:
        end, name = None, prior.names[i]
        if prior.parameters[name].amplitude:
            end = statistics.binding_end(anywhere, prior, best, i, draws[:, i].std())
        peak = "" if end is None else f": the likelihood peaks beyond {end:g}"
        pressed = end is not None or not 0.002 < medians[i] < 0.998
        return (
            f"The data press {name} against one end of its prior{peak}. Widen the prior." * pressed
        )

    return list(filter(None, thread_map(warning, range(len(prior)), covariance.workspace)))


def _estimate(
    likelihood: LogLikelihood,
    prior: JointPrior,
    chain: Chain,
    best: Array,
    name: str,
    local: Array,
) -> Estimate:
    i = prior.names.index(name)
    draws = chain.draws[:, i]
    low, high = statistics.conditional_interval(likelihood, prior, best, i, draws.std() / 2 + 1e-12)
    return Estimate(
        **statistics.marginal(draws, local[:, :0] if name.startswith(LOCAL) else local),
        label=prior.parameters[name].label,
        conditional_sd=None if low is None or high is None else (high - low) / 2,
        conditional_interval=[low, high],
        maximum_likelihood=float(best[i]),
        limit=statistics.limit(prior.free[name].cdf(draws)),
        effective_samples=int(chain.effective[i]),
        prior_range=[float(end) if np.isfinite(end) else None for end in prior.bounds[i]],
    )


def _surface(
    likelihood: LogLikelihood, prior: JointPrior, draws: Array, best: Array, count: int
) -> dict[str, Array]:
    """ln L over the headline parameters, with any other held at the peak."""
    if not set(prior.headline) <= set(prior.names):
        return {}
    pair = [prior.names.index(name) for name in prior.headline]
    ends = draws.mean(axis=0) + np.array([[-4.0], [4.5]]) * draws.std(axis=0)
    low, high = np.clip(ends, *statistics.search_bounds(prior).T)[:, pair]
    axes, points = np.linspace(low, high, count).T, np.tile(best, (count**2, 1))
    points[:, pair] = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    arrays = {f"surface_{name}": axis for name, axis in zip(prior.headline, axes, strict=True)}
    return arrays | {"surface": likelihood(points).reshape(count, count)}
