"""Do the galaxies and the measured distances agree, and does any distance stand out?"""

import numpy as np
from scipy import stats

from bayesrsd.checks.baseline import Judged, not_run, panel, verdict
from bayesrsd.checks.tasks import audit
from bayesrsd.core.types import Array
from bayesrsd.inference.distances import Examined, binned, examine, f_sigma_8, outliers_of
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.quick import quick_fits
from bayesrsd.inference.results import Verdict
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.analysis import Analysis

_ADVICE = (
    "Check the distances' sign, frame and coordinates; b(r); and that they were not corrected for "
    "flows already."
)


def judge(analysis: Analysis, prior: JointPrior, seed: int) -> Judged:
    """Fit all the data together, and test that fit."""
    evaluator, rng = Evaluator(analysis.model, prior, analysis.data), np.random.default_rng(seed)
    (chain,), _ = quick_fits(evaluator, rng)
    found = examine(analysis, evaluator, np.median(chain.draws, axis=0), rng)
    tests = {
        "distances": _agreement(analysis, evaluator, chain.draws, found),
        "distance_outliers": _outliers(found),
    }
    columns = zip(prior.reported.names, chain.draws.T, strict=False)
    fit = {name: {"mean": float(x.mean()), "sd": float(x.std())} for name, x in columns}
    warnings = [*filter(None, [chain.problem]), *audit(evaluator, [chain])["warnings"]]
    return Judged(fit, tests, warnings + found.warnings)


def departures(evaluator: Evaluator, centre: Array) -> tuple[Array, Array]:
    """Two factors that the model holds at 1, less 1, for each data vector; and their covariance.

    One scales the velocities, and the other their correlation with the galaxies. They are a step of
    Fisher scoring from ``centre``, in which the parameters move too, within their priors.
    """
    covariance, prior = evaluator.covariance, evaluator.prior
    quantiles = np.array([each.quantiles(100) for each in prior.free.values()])
    means, widths = quantiles.mean(axis=1), quantiles.std(axis=1)
    values, own = prior.values(centre[None]), prior.slopes(covariance.weights, centre)
    weights, order = covariance.weights(values), covariance.order_in(-1)
    slopes = np.vstack([weights * order, weights * (order == 1), own * widths[:, None]])
    score = covariance.score(values, slopes, evaluator.data)
    variance = np.linalg.inv(score.fisher + np.diag([1e-9, 1e-9, *np.ones(len(prior))]))
    gradient = score.gradient + np.append([0, 0], (means - centre) / widths)
    return gradient @ variance[:, :2], variance[:2, :2]


def _agreement(analysis: Analysis, evaluator: Evaluator, draws: Array, found: Examined) -> Verdict:
    if not analysis.regions:
        return not_run("It needs galaxies to set the distances beside.")
    (offsets,), variance = departures(evaluator, np.median(draws, axis=0))
    p = stats.chi2.sf(offsets @ np.linalg.solve(variance, offsets), 2)
    size, likeness = map("{:.2f} ± {:.2f}".format, 1 + offsets, variance.diagonal() ** 0.5)
    text = (
        f"The flows are {size} times what the galaxies' distortions imply, and follow the galaxies "
        f"{likeness} times as closely as they should."
    )
    columns = (found.arrays[f"velocity_{name}"] for name in ("predicted", "measured", "noise"))
    (x, y, error), labels = binned(*columns), ("predicted velocity [km/s]", "measured [km/s]")
    panels = [panel(x, y, error, x, *labels, "equal")]
    if found.apart:
        both = f_sigma_8(evaluator, draws)
        each = [(own["f_sigma_8"].mean, own["f_sigma_8"].sd) for own in found.apart.values()]
        means, errors = np.transpose([*each, (both.mean(), both.std())])
        panels.append(panel([*found.apart, "both"], means, errors, means[-1], "", r"$f\sigma_8$"))
    gross = [x.message for x in analysis.findings if x.topic == "distances"]
    if gross:
        return Verdict("flagged", None, " ".join(gross), panels)
    return verdict(p, text, _ADVICE, panels)


def _outliers(found: Examined) -> Verdict:
    pulls = np.sort(found.arrays["velocity_pull"])
    normal = stats.norm.ppf((np.arange(len(pulls)) + 0.5) / len(pulls))
    shown = np.unique(np.searchsorted(normal, np.linspace(normal[0], normal[-1], 150)))
    x = normal[shown]
    plot = panel(x, pulls[shown], 0 * x, x, "Gaussian quantile", "residual / sd")
    text = f"The furthest of {len(pulls):,} is {abs(pulls).max():.1f}σ from what the rest predict."
    advice = " ".join(filter(None, map(outliers_of, found.tables)))
    return verdict(2 * stats.norm.sf(abs(pulls)), text, advice, [plot])
