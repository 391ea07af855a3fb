"""What is settled before any work: the prior, the cost, and what a snapshot depends on."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from bayesrsd._version import __version__
from bayesrsd.core import resources
from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import ungroup
from bayesrsd.cosmology.bands import Bands
from bayesrsd.inference.distributions import Distribution, LogNormal
from bayesrsd.inference.priors import JointPrior, Priors, defaults_for, with_distances
from bayesrsd.inference.samplers import Options, sampler_module
from bayesrsd.inference.surrogate.evaluator import stand_in
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.galaxies import dispersion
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


def plan(
    analysis: Analysis,
    prior: JointPrior,
    options: Options,
    closely: bool = False,
    *,
    variations: int = 0,
    mocks: int = 0,
    rebuilt: bool = False,
) -> str:
    """Say what the run will cost, or refuse it, before anything is built.

    To count the modes ``closely`` takes a small part of the run's time. A check adds so many
    ``variations`` of the sample. A calibration fits ``mocks``, each ``rebuilt`` or none.
    """
    model, free, sets = analysis.model, len(prior.reported), 1 + ("sigma_v" in prior.free)
    most = getattr(sampler_module(options.sampler), "MOST_PARAMETERS", free)
    if free > most:
        raise InputError(
            f"The {options.sampler} takes at most {most} free parameters, and there are "
            f"{free}. Use emcee or dynesty, or fix some."
        )
    terms, distances = model.count_terms(prior.reported.spanning()), model.n_distances
    cost.require(model.volumes, terms, distances)
    volumes, modes = model.volumes, cost.count_modes(model.volumes, closely)
    randoms = sum(x.randoms.rows["read"] for x in analysis.regions if x.randoms)
    galaxies = sum(x.found.rows["read"] for x in analysis.regions)

    held = terms + (sets - 1) * (terms if distances else 2)
    memory = cost.memory(volumes, held, distances, modes) + 250 * galaxies + 2e8 * bool(randoms)
    evaluations = exact_calls(prior.reported) if options.exact else 22 * free + 3
    windows = 3 * len(prior) * isinstance(model.spectrum, Bands)  # as so many matrices
    work = partial(cost.seconds, volumes, modes, distances, sets * terms + windows)
    # Then the files, the sampler, which is slow where dynesty starts from the prior, and the plots.
    seconds = work(evaluations) + 2e-6 * (randoms + galaxies) + 0.001 * free**3 + 0.04 * free**2 + 5
    seconds += 6 * (options.sampler == "dynesty" and len(prior) <= 4)
    if variations:  # Each has dense matrices of its own, and so does the test of any distances.
        threads = min(resources.cores(), 4)
        seconds += variations * cost.seconds(volumes, modes, 0, 3 * sets, 120, threads)
        joint = 8 * (len(prior) + 8) * (sum(modes) + distances) ** 2 * bool(distances)
        memory += max(threads * (cost.memory(volumes, 9, 0, modes) - cost.memory([], 0)), joint)
    if mocks:
        each = work(evaluations, 1) if rebuilt else work(10, 1) - work(0, 1)
        each += 0.06 * len(prior) ** 2 * max(len(modes), 1) ** 1.5
        seconds += mocks * each / min(resources.cores(), mocks if rebuilt else 2 + mocks // 25)

    data = [f"About {sum(modes):,} modes (the {model.settings.modes}'s)"] if modes else []
    data += [f"{distances:,} distances"] if distances else []
    slow = f", beside a run of {model.spectrum!r} for each of {evaluations:,.0f} evaluations"
    return (
        f"{', '.join(data)} and {free} free parameters: expect roughly {memory / 1e9:.2f} GB and "
        f"{cost.in_words(seconds * cost.slowness())}"
    ) + slow * (stand_in(model, prior) is not model.spectrum)


def exact_calls(prior: JointPrior) -> float:
    """About how many calls a sampler needs."""
    return 15_000 * len(prior) ** 0.5
