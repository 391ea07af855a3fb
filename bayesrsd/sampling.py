"""`sample`: from a likelihood and priors to a posterior."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bayesrsd._types import PathArg
from bayesrsd.errors import InputError, choose
from bayesrsd.inference.fit import Options, fit, parameter_space, plan, provenance
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.output.folder import claim
from bayesrsd.output.storage import FORMAT_VERSION, versions
from bayesrsd.posterior import Posterior, load


def sample(
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    *,
    sampler: str = "emcee",
    seed: int | None = None,
    exact: bool = False,
    effective_samples: int = 2000,
    evidence_error: float = 0.1,
    max_calls: int = 3_000_000,
    truth: Mapping[str, float] | None = None,
    out: PathArg | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
) -> Posterior:
    """Sample the posterior. No tuning is needed.

    Parameters
    ----------
    likelihood
        The survey and the model.
    priors
        One for each parameter; by default, the spectrum's own.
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
        Known values, to show in the table and the plots.
    out, overwrite, resume
        A folder to save the run in. A snapshot is kept beside it while the run lasts, from which
        an interrupted run resumes.
    progress
        Show progress on stderr.
    """
    options = Options(
        name=sampler,
        exact=exact,
        effective_samples=effective_samples,
        evidence_error=evidence_error,
        max_calls=max_calls,
    )
    space = parameter_space(likelihood, priors)
    truth = {choose("parameter", n, space.parameters): float(v) for n, v in (truth or {}).items()}
    if not all(map(math.isfinite, truth.values())):
        raise InputError(f"True values must be finite; got {truth}.")
    with claim(out, overwrite, resume) as folder:
        plan(likelihood, space, options)
        seed = folder.begin(provenance(likelihood, space) | {"sampler": asdict(options)}, seed)
        if folder.finished and folder.path:
            return load(folder.path)
        record = fit(likelihood, space, options, seed, folder.journal, progress)
        record.summary = {
            "format_version": FORMAT_VERSION,
            **record.summary,
            "truth": truth or None,
        }
        record._config = likelihood._config() | {
            "priors": space.describe(),
            "sampler": asdict(options) | {"seed": seed},
            "versions": versions(),
        }
        posterior = Posterior(**vars(record))
        if out is not None:
            with folder.writing() as scratch:
                posterior._write(scratch, Path(out).name)
    return posterior
