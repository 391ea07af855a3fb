"""What is settled before any work: the prior, the cost, and what a snapshot depends on."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from bayesrsd._version import __version__
from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.parameters import ungroup
from bayesrsd.inference.distributions import Distribution, LogNormal
from bayesrsd.inference.priors import JointPrior, Priors, defaults_for, with_distances
from bayesrsd.inference.samplers import Options, sampler_module
from bayesrsd.inference.surrogate.evaluator import stand_in
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.galaxies import dispersion
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.settings import LocalAmplitude


class _Local(LogNormal):
    """A region's default prior. It takes the data to find, so that waits until it is needed."""

    def __init__(self, analysis: Analysis, region: int) -> None:
        vars(self).update(median=1.0, _find=lambda: analysis.local[region].width)

    @property
    def width(self) -> float:  # type: ignore[override]
        return vars(self)["_find"]()

    def describe(self) -> Any:
        return "default"

    def __reduce__(self) -> tuple[Any, ...]:
        return LogNormal, (self.median, self.width)


def joint_prior(
    analysis: Analysis, priors: Mapping[str, Any] | None, implied: bool = True
) -> JointPrior:
    """The priors, or the spectrum's defaults, checked against the model.

    If ``implied``, σ_v and each local amplitude are free too, where the user says nothing of them.
    A σ_v that the modes cannot feel is held at its prior's r.m.s. instead, which costs nothing.
    """
    model = analysis.model
    parameters, kind = model.parameters, model.spectrum.kind
    priors = defaults_for(kind, parameters) if priors is None else Priors(**priors)
    given = ungroup(parameters, with_distances(priors, parameters, model.n_tables))
    usual: dict[str, Distribution] = {
        n: _Local(analysis, i) for i, n in enumerate(model.local_names)
    }
    given |= {name: prior for name, prior in usual.items() if given.get(name) == "default"}
    if implied and model.galaxies and "sigma_v" not in given and model.settings.sigma_v is None:
        prior, centre = default_sigma_v()
        parameters = parameters | {"sigma_v": replace(parameters["sigma_v"], default=centre)}
        n_modes = sum(cost.count_modes(model.volumes))
        if dispersion.felt(
            model.settings, model.galaxies[0].expected, n_modes, prior.quantiles(100), centre
        ):
            usual = {"sigma_v": prior} | usual
    nuisance = {name: prior for name, prior in usual.items() if implied and name not in given}
    return JointPrior(parameters, given, nuisance, model.spectrum)


@cache
def default_sigma_v() -> tuple[Distribution, float]:
    """Its prior, and that prior's r.m.s. to the nearest 5 km/s."""
    prior = Priors.default("sigma_v")["sigma_v"]
    assert isinstance(prior, Distribution)
    return prior, 5.0 * round(np.mean(prior.quantiles(100) ** 2) ** 0.5 / 5)


def local_record(analysis: Analysis, prior: JointPrior) -> list[LocalAmplitude] | None:
    """The regions' own priors, if they are in use."""
    return analysis.local if any(isinstance(p, _Local) for p in prior.free.values()) else None


def provenance(analysis: Analysis, prior: JointPrior) -> dict[str, Any]:
    """All that a snapshot's exact evaluations depend on."""
    model = analysis.model
    power = model.require_integrable(prior.spanning(), stand_in(model, prior))
    checksum = float(f"{np.log1p(power).sum(axis=0) @ np.linspace(1, 2, 200):.10g}")
    return analysis.fingerprint() | {
        "bias": [repr(region.expected.bias) for region in analysis.regions],
        "depth": [model.settings.z_pivot, model.settings.f_nl_p, model.settings.f_nl_gamma],
        "spectrum": [model.spectrum.describe(), checksum],
        "priors": prior.describe(),
        "version": __version__,
    }


def plan(model: Model, prior: JointPrior, options: Options) -> None:
    """Say what the run will cost, or refuse it, before anything is built."""
    sets, prior = 1 + ("sigma_v" in prior.free), prior.reported
    most = getattr(sampler_module(options.sampler), "MOST_PARAMETERS", len(prior))
    if len(prior) > most:
        raise InputError(
            f"The {options.sampler} takes at most {most} free parameters, and there are "
            f"{len(prior)}. Use emcee or dynesty, or fix some."
        )
    terms, distances = model.count_terms(prior.spanning()), model.n_distances
    cost.require(model.volumes, terms, distances)
    modes = sum(cost.count_modes(model.volumes))
    data = [f"About {modes:,} of the {model.settings.modes}'s modes"] if modes else []
    data += [f"{distances:,} distances"] if distances else []
    evaluations = exact_calls(prior) if options.exact else 36 * len(prior)
    logger.info(
        "%s and %d free parameters: expect roughly %.1f GB and %s%s",
        ", ".join(data),
        len(prior),
        cost.memory(model.volumes, terms, distances) / 1e9,
        cost.in_words(cost.seconds(model.volumes, sets * terms, evaluations, distances)),
        ""
        if stand_in(model, prior) is model.spectrum
        else f", beside a run of {model.spectrum!r} for each of {evaluations:,.0f} evaluations",
    )


def exact_calls(prior: JointPrior) -> float:
    """About how many calls a sampler needs."""
    return 15_000 * len(prior) ** 0.5
