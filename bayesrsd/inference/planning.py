"""What is settled before any work: the prior, the cost, and what a snapshot depends on."""

import logging
from collections.abc import Mapping
from typing import Any

from bayesrsd._version import __version__
from bayesrsd.errors import InputError
from bayesrsd.inference.evaluator import stand_in
from bayesrsd.inference.options import Options
from bayesrsd.inference.priors import JointPrior, Priors
from bayesrsd.inference.samplers import sampler_module
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.model import Model

logger = logging.getLogger(__name__)


def joint_prior(model: Model, priors: Mapping[str, Any] | None) -> JointPrior:
    """The priors, or the spectrum's defaults, checked against the model."""
    return JointPrior(
        model.parameters, Priors.default(model.spectrum.kind) if priors is None else priors
    )


def provenance(model: Model, prior: JointPrior) -> dict[str, Any]:
    """All that a snapshot's exact evaluations depend on."""
    checksum = model.require_integrable(prior.values(prior.span()), stand_in(model, prior))
    return model.fingerprint() | {
        "bias": [repr(sample.bias) for sample in model.samples],
        "depth": [model.settings.z_pivot, model.settings.f_nl_p, model.settings.f_nl_gamma],
        "spectrum": [model.spectrum.describe(), checksum],
        "priors": prior.describe(),
        "version": __version__,
    }


def plan(model: Model, prior: JointPrior, options: Options) -> None:
    """Say what the run will cost, or refuse it, before anything is built."""
    most = getattr(sampler_module(options.sampler), "MOST_PARAMETERS", len(prior))
    if len(prior) > most:
        raise InputError(
            f"The {options.sampler} takes at most {most} free parameters, and there are "
            f"{len(prior)}. Use emcee or dynesty, or fix some."
        )
    terms = model.count_terms(prior.names)
    cost.require(model.volumes, terms)
    evaluations = exact_calls(prior) if options.exact else 36 * len(prior)
    logger.info(
        "About %s of the %s's modes and %d free parameters: expect roughly %.1f GB and %s%s",
        f"{sum(cost.count_modes(model.volumes)):,}",
        model.settings.modes,
        len(prior),
        cost.memory(model.volumes, terms) / 1e9,
        cost.in_words(cost.seconds(model.volumes, terms, evaluations)),
        ""
        if stand_in(model, prior) is model.spectrum
        else f", beside a run of {model.spectrum!r} for each of {evaluations:,.0f} evaluations",
    )


def exact_calls(prior: JointPrior) -> float:
    """About how many calls a sampler needs."""
    return 15_000 * len(prior) ** 0.5
