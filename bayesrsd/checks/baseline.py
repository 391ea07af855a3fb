"""The fit that the consistency tests vary, and the verdict that each test gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import ndtr, stdtr

from bayesrsd.checks.tasks import Outcome, audit
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.amplitudes import FixedShape
from bayesrsd.cosmology.spectra import PIVOT
from bayesrsd.inference.distributions import Uniform
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.quick import quick_fits
from bayesrsd.inference.results import SIGNIFICANCE, Panel, Verdict
from bayesrsd.inference.surrogate.evaluator import Evaluator, stand_in
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import Factor

SIMULATED = 1000
"""How many clean surveys are drawn from the fitted model, for each test to be judged against."""


def quiet_prior(analysis: Analysis, priors: Mapping[str, Any]) -> JointPrior:
    """With σ_v and the local amplitudes marginalised unseen, even where the priors name them."""
    prior = joint_prior(analysis, priors)
    unseen = {n: prior.free[n] for n in ("sigma_v", *analysis.model.local_names) if n in prior.free}
    return prior.changed({n: p for n, p in prior.given.items() if n not in unseen}, unseen)


@dataclass(frozen=True, eq=False)
class Baseline:
    """The whole survey's analysis, its one or two parameters, and their posterior mean."""

    analysis: Analysis
    whole: JointPrior
    """With σ_v and the local amplitudes, if they are marginalised."""
    centre: Array
    held: Mapping[str, float] = field(default_factory=dict)
    """The centre in a marginalised σ_v."""
    priors: Mapping[str, Any] = field(default_factory=dict)
    """As a user would give them, so that each subsample takes its own defaults."""
    seed: int = 0
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, analysis: Analysis, prior: JointPrior, seed: int) -> "Baseline":
        """Any other free parameter is estimated first, and then held at its median."""
        rng, warnings = np.random.default_rng(seed), list[str]()
        unseen, own = {"sigma_v", *analysis.model.local_names}, prior.describe()
        priors = {n: "default" if own[n] == "default" else p for n, p in prior.given.items()}
        pair = prior.headline
        if not set() < set(prior.names) - unseen <= set(pair):
            medians = np.median(_draws(analysis, prior, rng, warnings), axis=0, keepdims=True)
            point = {name: column.item() for name, column in prior.values(medians).items()}
            shape = FixedShape(stand_in(analysis.model, prior), point)
            delta = float(np.sqrt(shape.base(PIVOT, **shape.values) * PIVOT**3 / (2 * np.pi**2)))
            free = {n: priors[n] for n in prior.reported.names if n in (*unseen, *pair)}
            priors = {n: point[n] for n in priors if n not in (*shape.values, pair[1])}
            priors |= (
                free if pair[1] in free else free | {"delta_01": Uniform(delta / 5, delta * 3)}
            )
            analysis = analysis.with_spectrum(shape)
        prior = quiet_prior(analysis, priors)
        draws = _draws(analysis, prior, rng, warnings)
        centre = draws.mean(axis=0)[: len(prior.reported)]
        return cls(analysis, prior, centre, prior.typical(draws), priors, seed, warnings)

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

    def simulated(self) -> tuple[Factor, Array]:
        """C at the centre, and the whitened data of some clean surveys: the same for every test."""
        model, rng = self.analysis.model, np.random.default_rng([self.seed, SIMULATED])
        factor = Evaluator(model, self.whole, np.empty(0)).covariance.at(self.values)
        return factor, rng.standard_normal((SIMULATED, sum(x.size for x in model.observables)))

    def estimate(
        self,
        evaluator: Evaluator,
        rng: np.random.Generator,
        fitted: int = 1,
        offsets: Mapping[str, Array] | None = None,
    ) -> Outcome:
        """Estimates from each data vector, and the posteriors of the first ``fitted`` of them.

        ``linear`` is one step of Fisher scoring from ``centre``, with the covariance ``variance``.
        Unlike a posterior mean it feels only the nuisance parameters' priors, and it is quick. It
        is as if each vector had been drawn with these ``offsets`` to the parameters.
        """
        covariance, prior, n = evaluator.covariance, evaluator.prior, len(self.centre)
        centre = prior.padded(self.centre[None], self.held)
        slopes = prior.slopes(covariance.weights, centre[0])
        score = covariance.score(prior.values(centre), slopes, evaluator.data)
        low, median, high = prior.from_unit(ndtr(np.outer([-0.5, 0, 0.5], np.ones(len(prior)))))
        precision = np.where(np.arange(len(prior)) < n, 0, (high - low) ** -2.0)
        variance = np.linalg.inv(score.fisher + np.diag(precision))
        gradient = score.gradient + precision * (median - centre)
        for name, offset in (offsets or {}).items():
            gradient += offset[:, None] * score.fisher[prior.names.index(name)]
        evaluator.data = evaluator.data[:fitted]
        fits, _ = quick_fits(evaluator, rng)
        problems = [fit.problem for fit in fits if fit.problem]
        return {
            "linear": self.centre + gradient @ variance[:, :n],
            "variance": variance.diagonal()[:n],
            "absorbed": score.log_det_gradient @ variance @ score.log_det_gradient,
            "mean": np.array([fit.draws.mean(axis=0)[:n] for fit in fits]),
            "sd": np.array([fit.draws.std(axis=0)[:n] for fit in fits]),
            "warnings": problems + audit(evaluator, fits)["warnings"],
        }


def _draws(
    analysis: Analysis, prior: JointPrior, rng: np.random.Generator, warnings: list[str]
) -> Array:
    evaluator = Evaluator(analysis.model, prior, analysis.data)
    (chain,), _ = quick_fits(evaluator, rng)
    warnings += [chain.problem] if chain.problem else []
    warnings += audit(evaluator, [chain])["warnings"]
    return chain.draws


@dataclass(frozen=True)
class Judged:
    """The verdicts on one kind of data. ``fit`` holds the mean and sd of each parameter."""

    fit: dict[str, dict[str, float]]
    tests: dict[str, Verdict]
    warnings: list[str]


def against_chance(values: Array, sides: int = 2) -> tuple[Array, Array, float]:
    """The first row against the rest, from clean surveys. Each column is a comparison.

    Return its distances in σ, those σ, and the p of the greatest. That is the share of the rest
    that go as far, and so allows for their number, their correlations and their tails.
    """
    clean, count = values[1:], len(values) - 1
    scatter = clean.std(axis=0, ddof=1) + 1e-300
    z = (values[0] - clean.mean(axis=0)) / scatter
    alike = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    furthest = (abs(alike) if sides == 2 else alike).max(axis=1)
    # Beyond them all, Student's tail says how far beyond.
    tail = len(z) * sides * stdtr(count - 1, -(abs(z) if sides == 2 else z).max())
    p = ((furthest[1:] >= furthest[0]).sum() + min(1, count * tail)) / (count + 1)
    return z, scatter, float(p)


def verdict(p_values: Any, text: str, advice: str, panels: list[Panel]) -> Verdict:
    """A test of independent comparisons: the least p, allowing for their number."""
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
