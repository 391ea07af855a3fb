"""From a likelihood and priors to a record of the posterior."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesrsd._types import Array
from bayesrsd._version import __version__
from bayesrsd.errors import InputError, choose
from bayesrsd.inference import statistics
from bayesrsd.inference.derived import derive
from bayesrsd.inference.evaluator import Evaluator, quick_spectrum
from bayesrsd.inference.priors import ParameterSpace, Priors
from bayesrsd.inference.record import Record
from bayesrsd.inference.samplers import SAMPLERS, Job
from bayesrsd.inference.samplers.grid import require_few
from bayesrsd.inference.verification import Verified, sample_fast
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.runtime.journal import Journal
from bayesrsd.runtime.parallel import serial_blas

logger = logging.getLogger(__name__)

SIGNIFICANCE = 0.01
"""A test is flagged below this p."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to sample: see `sample`."""

    name: str = "emcee"
    exact: bool = False
    effective_samples: int = 2000
    evidence_error: float = 0.1
    max_calls: int = 3_000_000

    def __post_init__(self) -> None:
        choose("sampler", self.name, SAMPLERS)
        for key in ("effective_samples", "evidence_error", "max_calls"):
            if not 0 < getattr(self, key) < np.inf:
                raise InputError(f"{key} must be positive; got {getattr(self, key)}.")


def parameter_space(likelihood: Likelihood, priors: Mapping[str, Any] | None) -> ParameterSpace:
    """The priors, or the spectrum's defaults, checked against the model."""
    given = Priors.default(likelihood.spectrum.kind) if priors is None else priors
    return ParameterSpace(likelihood._parameters, given)


def provenance(likelihood: Likelihood, space: ParameterSpace) -> dict[str, Any]:
    """All that a snapshot's exact evaluations depend on."""
    described = likelihood._describe()
    # P itself, since a table or a function can change under the same name.
    spectrum = quick_spectrum(likelihood, space)
    values = space.values(space.span())
    likelihood._vet(spectrum, values)
    power = spectrum.power(np.geomspace(1e-3, 1, 200), values)
    checksum = f"{np.log1p(power).sum(axis=0) @ np.linspace(1, 2, 200):.10g}"
    return described["fingerprint"] | {
        "bias": described["bias"],
        "spectrum": [described["spectrum"], checksum],
        "priors": space.describe(),
        "version": __version__,
    }


def plan(likelihood: Likelihood, space: ParameterSpace, options: Options) -> None:
    """Say what the fit will cost, or refuse it, before anything is built."""
    if options.name == "grid":
        require_few(space)
    free = [p for name, p in likelihood.spectrum.parameters.items() if name in space.free]
    # Each parameter that changes the spectrum's shape needs about four functions of k.
    functions = max(1, sum(1 if parameter.amplitude else 4 for parameter in free))
    terms = 3 * functions * (4 if "sigma_v" in space.free else 1)
    evaluations = 15_000 * len(space) ** 0.5 if options.exact else 36 * len(space)
    settings = likelihood._settings
    cost.require(settings, terms)
    logger.info(
        "About %s modes and %d free parameters: expect roughly %.1f GB and %s",
        f"{cost.count_modes(settings):,}",
        len(space),
        cost.memory(settings, terms) / 1e9,
        cost.in_words(cost.seconds(settings, terms, int(evaluations))),
    )


def fit(
    likelihood: Likelihood,
    space: ParameterSpace,
    options: Options,
    seed: int,
    journal: Journal,
    progress: bool,
) -> Record:
    """Sample the posterior and summarise it."""
    with serial_blas():
        evaluator = Evaluator(likelihood, space, journal=journal)
        job = Job(
            evaluator,
            space,
            np.random.default_rng(seed),
            options.effective_samples,
            options.evidence_error,
            options.max_calls,
            progress,
        )
        if options.exact:
            verified = Verified(SAMPLERS[options.name](job), evaluator, {"action": "unused"})
        else:
            verified = sample_fast(options.name, job, evaluator)
        record = _summarise(verified, evaluator)

    summary = record.summary
    summary = {
        "n_galaxies": likelihood.n_galaxies,
        "n_modes": likelihood.n_modes,
        "sampler": options.name,
        "seed": seed,
        **summary,
        "warnings": likelihood.warnings + summary["warnings"],
        "exact_evaluations": evaluator.count,
        "reused_evaluations": journal.reused,
        "priors": space.describe(),
        **likelihood._describe(),
    }
    return replace(record, summary=summary, _arrays=record._arrays | likelihood._sample.pictures())


def _summarise(verified: Verified, evaluator: Evaluator) -> Record:
    samples, fast, space = verified.samples, verified.likelihood, evaluator.space
    best = statistics.maximise(fast, space, samples.draws, samples.log_likelihood)
    peak = float(evaluator(best[None])[0])
    unit = space.to_unit(samples.draws)
    parameters = {}
    for i, (name, draws) in enumerate(zip(space.names, samples.draws.T, strict=True)):
        low, high = statistics.conditional_interval(fast, space, best, i, draws.std() / 2 + 1e-12)
        parameters[name] = statistics.marginal(draws) | {
            "conditional_sd": None if low is None or high is None else (high - low) / 2,
            "conditional_interval": [low, high],
            "maximum_likelihood": float(best[i]),
            "limit": statistics.limit(unit[:, i]),
            "effective_samples": int(samples.effective[i]),
            "prior_range": [float(end) if np.isfinite(end) else None for end in space.bounds[i]],
            "label": space.parameters[name].label,
        }

    slow = fast is evaluator
    some = samples.draws[:: 1 + len(samples.draws) // (200 if slow else 4000)]
    chi_squared = float(evaluator.parts(best[None])[0][0])
    goodness = statistics.goodness_of_fit(
        chi_squared, evaluator.data.shape[1], float(fast.parts(some)[1].var())
    )
    expansion = evaluator.expansion
    derived, derived_summary, arrays = derive(
        expansion.signal, expansion.coefficients.spectrum, space.values(samples.draws)
    )

    failures = evaluator.failures + (0 if slow else fast.failures)
    warnings = _warnings(verified, failures, goodness, dict(zip(space.names, unit.T, strict=True)))
    for message in warnings:
        logger.warning(message)
    summary: dict[str, Any] = {
        "converged": samples.problem is None,
        "effective_samples": int(samples.effective.min()),
        "parameters": parameters,
        **derived_summary,
        "log_evidence": None,
        "information": None,
        "max_log_likelihood": peak,
        "goodness_of_fit": goodness,
        "fast_path": verified.check,
        "likelihood_calls": samples.calls,
        "failed_evaluations": failures,
        "warnings": warnings,
    }
    if samples.evidence is not None:
        value, error = samples.evidence
        summary["log_evidence"] = {"value": value, "error": error}
        summary["information"] = float(samples.log_likelihood.mean() - value)

    arrays |= samples.arrays | _surface(verified, best, 16 if slow else 48)
    arrays |= {
        "log_likelihood": samples.log_likelihood,
        "log_prior": space.log_prior(samples.draws),
    }
    return Record(
        summary, dict(zip(space.names, samples.draws.T, strict=True)), derived, arrays, {}
    )


def _warnings(
    verified: Verified, failures: int, goodness: dict[str, float], unit: dict[str, Array]
) -> list[str]:
    warnings = []
    if problem := verified.samples.problem:
        warnings.append(f"NOT CONVERGED. {problem} Raise max_calls, or try another sampler.")
    if verified.check["action"] == "replaced":
        warnings.append("The fast likelihood failed its check, so the exact one was sampled.")
    if failures:
        warnings.append(
            f"The covariance could not be factorised in {failures:,} evaluations, which were given "
            "zero likelihood. Narrow the priors on the amplitude."
        )
    if goodness["p_value"] < SIGNIFICANCE:
        warnings.append(
            "The model fits poorly: χ² = {chi_squared:.0f}, where {expected} ± {sd:.0f} is "
            "expected. `bayesrsd check` may show why.".format(**goodness)
        )
    for name, u in unit.items():
        if not 0.002 < np.median(u) < 0.998:
            warnings.append(f"The data press {name} against one end of its prior. Widen the prior.")
    return warnings


def _surface(verified: Verified, best: Array, count: int) -> dict[str, Array]:
    """ln L over β and Δ_0.1, with any other parameter held at the best fit."""
    space = verified.likelihood.space
    if not {"beta", "delta_01"} <= set(space.names):
        return {}
    columns = [space.names.index(name) for name in ("beta", "delta_01")]
    draws, bounds = verified.samples.draws[:, columns], statistics.search_bounds(space)[columns]
    ends = draws.mean(axis=0) + np.array([[-4.0], [4.5]]) * draws.std(axis=0)
    low, high = np.clip(ends, *bounds.T)
    beta, delta = np.linspace(low, high, count).T
    points = np.tile(best, (count**2, 1))
    points[:, columns] = np.stack(np.meshgrid(beta, delta, indexing="ij"), axis=-1).reshape(-1, 2)
    log_l = verified.likelihood(points).reshape(count, count)
    return {"surface_beta": beta, "surface_delta_01": delta, "surface": log_l}
