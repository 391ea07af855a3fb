"""`sample`: from a likelihood and priors to a posterior."""

import math
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import asdict
from typing import Any

from bayesrsd.api.posterior import Posterior, load
from bayesrsd.config.record import config_of
from bayesrsd.core.errors import InputError, choose, logger
from bayesrsd.core.options import takes
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import ungroup
from bayesrsd.core.types import PathArg
from bayesrsd.cosmology.amplitudes import SUBSTITUTES
from bayesrsd.inference.infer import infer
from bayesrsd.inference.planning import joint_prior, plan, provenance
from bayesrsd.inference.samplers import Options
from bayesrsd.inference.surrogate.evaluator import stand_in
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of
from bayesrsd.output.folder import claim
from bayesrsd.output.result import write
from bayesrsd.output.storage import versions


@takes(Options)
def sample(
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    *,
    seed: int | None = None,
    truth: Mapping[str, float] | None = None,
    out: PathArg | None = None,
    overwrite: bool = False,
    resume: bool = False,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> Posterior:
    """Sample the posterior. No tuning is needed.

    Parameters
    ----------
    likelihood
        The survey and the model.
    priors
        One for each parameter; by default, the spectrum's own. ``local_amplitude`` is marginalised
        unless it is named here; fix it at 1 for Gaussian errors. So is ``sigma_v``, unless the
        likelihood was given one.
    sampler
        ``"emcee"``, ``"dynesty"``, or ``"grid"`` for at most three parameters. The last two give
        the evidence.
    seed
        The same seed gives the same result. Without one, a new one is drawn and recorded.
    exact
        Use the exact likelihood throughout, in place of the fast one checked against it.
    effective_samples, evidence_error
        The goals: for every parameter, and for ln Z.
    max_calls
        The sampler gives up after this many calls, and the result says it has not converged.
    truth
        Known values, where ``f`` stands for every band, to show in the table and the plots.
    out, overwrite, resume
        A folder to save the run in. A snapshot is kept beside it while the run lasts, from which
        an interrupted run resumes.
    executor
        Where to do the exact evaluations; by default, in local threads. The result is the same.
    progress
        Show progress on stderr.
    """
    analysis, how = analysis_of(likelihood), Options(**options)
    model, prior = analysis.model, joint_prior(analysis, priors)
    given = ungroup(model.parameters, truth or {})
    known = [*model.parameters, *SUBSTITUTES.values()]
    truth = {choose("parameter", name, known): float(v) for name, v in given.items()}
    if not all(map(math.isfinite, truth.values())):
        raise InputError(f"True values must be finite; got {truth}.")
    truth |= prior.translated(truth)
    with claim(out, overwrite, resume) as folder:
        logger.info(plan(analysis, prior, how))
        sampler = asdict(how)
        sampler = {"name": sampler.pop("sampler"), **sampler}
        seed = folder.begin(provenance(analysis, prior) | {"sampler": sampler}, seed)
        if folder.finished:
            return load(folder.finished)
        with serial_blas():
            run = infer(analysis, prior, how, seed, truth, folder.journal, executor, progress)
        config = config_of(analysis, prior) | {"sampler": sampler | {"seed": seed}}
        config["versions"] = versions()
        write(posterior := Posterior(*run, config), folder)
    return posterior


def dry_run(likelihood: Likelihood, priors: Mapping[str, Any] | None, **options: Any) -> str:
    """What `sample` would cost with these arguments, in a sentence."""
    analysis, own = analysis_of(likelihood), options.keys() & vars(Options())
    prior = joint_prior(analysis, priors)
    analysis.model.require_integrable(prior.spanning(), stand_in(analysis.model, prior))
    return plan(analysis, prior, Options(**{key: options[key] for key in own}), closely=True)
