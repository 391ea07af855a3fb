"""The fit that the consistency tests vary, and the verdict that each test gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesrsd.checks.tasks import Outcome, coarse, quick_posterior, trained
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import DELTA_01, PIVOT, Spectrum, normalise
from bayesrsd.inference.distributions import Uniform
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import SIGNIFICANCE, Panel, Verdict
from bayesrsd.inference.surrogate.evaluator import Evaluator, stand_in
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.settings import HEADLINE


class FixedShape(Spectrum):
    """Another spectrum at fixed parameters, with only its amplitude free."""

    kind = "fixed_shape"

    def __init__(self, base: Spectrum, values: Mapping[str, float]) -> None:
        self.base, self.values = base, {name: values[name] for name in base.parameters}
        self.parameters, self.breaks, self.k_min = {"delta_01": DELTA_01}, base.breaks, base.k_min

    def power(self, k: Array, values: Values) -> Array:
        shape = self.base(np.append(k, PIVOT), **self.values)
        return normalise(shape[:-1], shape[-1], values["delta_01"])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The whole survey's analysis, its one or two parameters, and their posterior mean."""

    analysis: Analysis
    whole: JointPrior
    """With σ_v and the local amplitudes, if they are marginalised."""
    centre: Array
    held: Mapping[str, float] = field(default_factory=dict)
    """The centre in a marginalised σ_v."""

    @classmethod
    def of(cls, analysis: Analysis, prior: JointPrior, rng: np.random.Generator) -> "Baseline":
        """Any other free parameter is estimated first, and then held at its median."""
        if not set(prior.reported.names) <= set(HEADLINE):
            medians = np.median(_draws(analysis, prior, rng), axis=0)
            point = prior.fixed | dict(zip(prior.reported.names, medians.tolist(), strict=False))
            shape = FixedShape(stand_in(analysis.model, prior), point)
            delta = float(np.sqrt(shape.base(PIVOT, **shape.values) * PIVOT**3 / (2 * np.pi**2)))
            priors: dict[str, Any] = {n: v for n, v in point.items() if n not in shape.values}
            priors["delta_01"] = Uniform(delta / 5, delta * 3)
            priors |= {name: prior.free[name] for name in HEADLINE if name in prior.free}
            analysis = analysis.with_spectrum(shape)
            prior = JointPrior(analysis.model.parameters, priors, prior.nuisance)
        draws = _draws(analysis, prior, rng)
        return cls(analysis, prior, draws.mean(axis=0)[: len(prior.reported)], prior.typical(draws))

    @property
    def prior(self) -> JointPrior:
        return self.whole.reported

    @property
    def labels(self) -> list[str]:
        return [f"${self.prior.parameters[name].label}$" for name in self.prior.names]

    @property
    def values(self) -> Values:
        """Every parameter, at the centre."""
        return self.whole.values(self.whole.padded(self.centre[None], self.held))

    def estimate(self, evaluator: Evaluator, rng: np.random.Generator, fitted: int = 1) -> Outcome:
        """Estimates from each data vector, and the posteriors of the first ``fitted`` of them.

        ``linear`` is one step of Fisher scoring from ``centre``, with the covariance ``variance``.
        Unlike a posterior mean it feels only the nuisance parameters' priors, and its variance
        does not depend on the data, so the difference between two samples has a known scatter.
        """
        covariance, prior, n = evaluator.covariance, evaluator.prior, len(self.centre)
        centre, step = prior.padded(self.centre[None], self.held), 1e-4 * np.eye(len(prior))
        ahead, behind = (covariance.weights(prior.values(centre + s)) for s in (step, -step))
        score = covariance.score(prior.values(centre), (ahead - behind) / 2e-4, evaluator.data)
        low, median, high = prior.from_unit(ndtr(np.outer([-0.5, 0, 0.5], np.ones(len(prior)))))
        precision = np.where(np.arange(len(prior)) < n, 0, (high - low) ** -2.0)
        variance = np.linalg.inv(score.fisher + np.diag(precision))
        gradient = score.gradient + precision * (median - centre)
        evaluator.data = evaluator.data[:fitted]
        fits = [quick_posterior(each, prior, rng) for each in trained(evaluator, rng).surrogates]
        return {
            "linear": self.centre + gradient @ variance[:, :n],
            "variance": variance.diagonal()[:n],
            "absorbed": score.log_det_gradient @ variance @ score.log_det_gradient,
            "mean": np.array([fit.draws.mean(axis=0)[:n] for fit in fits]),
            "sd": np.array([fit.draws.std(axis=0)[:n] for fit in fits]),
            "warnings": [fit.problem for fit in fits if fit.problem] + coarse(evaluator),
        }


def _draws(analysis: Analysis, prior: JointPrior, rng: np.random.Generator) -> Array:
    (surrogate,) = trained(Evaluator(analysis.model, prior, analysis.data), rng).surrogates
    return quick_posterior(surrogate, prior, rng).draws


def verdict(p_values: Any, text: str, advice: str, panels: list[Panel]) -> Verdict:
    """A test of several comparisons; its p is the least of theirs, allowing for their number."""
    p = np.ravel(p_values)
    combined = float(-np.expm1(len(p) * np.log1p(-min(p.min(), 1 - 1e-16))))
    if combined < SIGNIFICANCE:
        return Verdict("flagged", combined, f"{text} {advice}", panels)
    return Verdict("passed", combined, text, panels)


def not_run(reason: str) -> Verdict:
    return Verdict("not run", None, reason, [])


def panel(
    x: Any, y: Any, error: Any, expected: Any, xlabel: str, ylabel: str, reference: str = "expected"
) -> Panel:
    """Points with error bars and a line, for a test's plot."""
    x, y, error, expected = (np.asarray(each).tolist() for each in (x, y, error, expected))
    return Panel(x, y, error, expected, xlabel, ylabel, reference)
