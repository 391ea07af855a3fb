"""Are the modes, and the counts, what the fitted model expects?"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from scipy import stats

from bayesrsd.checks.baseline import Baseline, not_run, panel, verdict
from bayesrsd.checks.tasks import Outcome
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Panel, Verdict
from bayesrsd.inference.statistics import goodness_of_fit
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.galaxies.cosmic_variance import cosmic_variance
from bayesrsd.survey.agreement import of_sky

_K_BINS = 6
_SHELLS = 5
_SKY_NSIDE = 8
_MISFIT = "The mask, the selection function or the model of P(k) is wrong."


def measure(base: Baseline, seed: Sequence[int]) -> Outcome:
    """The whole sample's fit, and its whitened modes summed in groups."""
    evaluator = Evaluator(base.analysis.model, base.whole, base.analysis.data)
    regions = base.analysis.modes
    factor, bases = evaluator.covariance.at(base.values), [each.basis for each in regions]
    whitened, parts = factor.whiten(evaluator.data)[0], []
    for each, own in zip(regions, factor.blocks, strict=True):
        # Of all the ways to whiten, the orthogonal factor of the map from modes keeps each number
        # closest to its own mode, and so to its ℓ and k.
        to_data = own.whiten(each.projection.vectors(np.eye(each.basis.size))).T
        parts.append(scipy.linalg.polar(to_data / np.linalg.norm(to_data, axis=0))[0])
    labelled = scipy.linalg.block_diag(*parts)
    modes = whitened @ labelled

    def sums(groups: Array) -> Array:
        """For each label from 0: Σ z², its mean and its variance."""
        rows = []
        for own in groups == np.arange(groups.max() + 1)[:, None]:
            block = labelled[:, own]
            overlap = block.T @ block
            rows.append([(modes[own] ** 2).sum(), overlap.trace(), 2 * (overlap**2).sum()])
        return np.array(rows)

    ell = np.concatenate([b.ell[b.radial_index] for b in bases])
    k = np.concatenate([b.k[b.radial_index] for b in bases]) / base.analysis.settings.k_max
    first = np.concatenate([(np.diff(b.ell, prepend=0) > 0)[b.radial_index] for b in bases])
    # Errors on large angular scales would be lost among the many modes of high ℓ.
    tops = np.unique(np.maximum(ell.max() // np.array([4, 2, 1]), ell.min()))
    variance = (labelled**2).sum(axis=0)
    return base.estimate(evaluator, np.random.default_rng(seed)) | {
        "by_ell": sums(ell - 1),
        "by_k": sums(np.minimum((_K_BINS * k).astype(int), _K_BINS - 1)),
        "first_by_ell": sums(np.where(first, ell - 1, -1)),
        "first_up_to": np.vstack([sums(np.where(first & (ell <= top), 0, -1)) for top in tops]),
        "tops": tops,
        "modes": (modes / np.sqrt(variance))[variance > 0.5],
        "chi_squared": whitened @ whitened,
        "n": len(whitened),
    }


def judge(base: Baseline, outcome: Outcome) -> dict[str, Verdict]:
    ell = np.arange(1, len(outcome["by_ell"]) + 1)
    k = (np.arange(_K_BINS) + 0.5) * base.analysis.settings.k_max / _K_BINS
    found = goodness_of_fit(
        float(outcome["chi_squared"]), int(outcome["n"]), float(outcome["absorbed"])
    )
    both = [found.expected, found.chi_squared]
    plot = panel(["model", "data"], both, [found.sd, 0], found.expected, "", r"$\chi^2$")
    return {
        "angular_variance": _angular_variance(ell, outcome),
        "goodness_of_fit": verdict(found.p_value, f"{found}.", _MISFIT, [plot]),
        "fit_by_ell": _by_group(ell, outcome["by_ell"], "ℓ = {}", r"$\ell$"),
        "fit_by_k": _by_group(k, outcome["by_k"], "k ≈ {:.2g}", r"$k$ [$h$/Mpc]"),
        "gaussianity": _gaussianity(outcome["modes"]),
        "selection": _selection(base),
        "mask_coverage": _coverage(base),
    }


def _upper_tail(total: Any, mean: Any, variance: Any) -> Any:
    """p for a sum of correlated squares, as a scaled χ² with the same mean and variance."""
    return stats.chi2.sf(2 * mean * total / variance, 2 * mean**2 / variance)


def _ratios(x: Array, sums: Array, xlabel: str, ylabel: str) -> Panel:
    filled = sums[:, 1] > 0.5
    total, mean, variance = sums[filled].T
    return panel(x[: len(sums)][filled], total / mean, np.sqrt(variance) / mean, 1, xlabel, ylabel)


def _angular_variance(ell: Array, outcome: Outcome) -> Verdict:
    total, mean, variance = outcome["first_up_to"].T
    p = _upper_tail(total, mean, variance)
    i = int(p.argmin())
    text = (
        f"The n = 1 modes up to ℓ = {outcome['tops'][i]} have {total[i] / mean[i]:.2f} ± "
        f"{variance[i] ** 0.5 / mean[i]:.2f} times the expected variance."
    )
    advice = "Errors in flux that vary across the sky do this: check the photometry and the mask."
    plot = _ratios(ell, outcome["first_by_ell"], r"$\ell$", "variance / expected, $n = 1$")
    return verdict(p, text, advice, [plot])


def _by_group(x: Array, sums: Array, wording: str, xlabel: str) -> Verdict:
    shown = _ratios(x, sums, xlabel, "variance / expected")
    above = _upper_tail(*sums[sums[:, 1] > 0.5].T)
    p = 2 * np.minimum(above, 1 - above)
    i = int(p.argmin())
    text = (
        f"Furthest out, the modes at {wording.format(shown.x[i])} have {shown.y[i]:.2f} ± "
        f"{shown.error[i]:.2f} times the expected variance."
    )
    return verdict(p, text, _MISFIT, [shown])


def _gaussianity(modes: Array) -> Verdict:
    if len(modes) < 20:
        return not_run("It needs at least 20 well-measured modes.")
    text = f"Skewness {stats.skew(modes):+.2f} and excess kurtosis {stats.kurtosis(modes):+.2f}."
    shown = np.unique(np.linspace(0, len(modes) - 1, 200).astype(int))
    normal, found = stats.norm.ppf((shown + 0.5) / len(modes)), np.sort(modes)[shown]
    plot = panel(normal, found, 0 * normal, normal, "Gaussian quantile", "whitened mode")
    advice = "A few modes stand out. Look for a fault in the mask, or lower k_max."
    return verdict(stats.shapiro(modes[:5000]).pvalue, text, advice, [plot])


def _selection(base: Baseline) -> Verdict:
    """The counts in shells, against the selection function and the scatter of the fitted model."""
    model, regions = base.analysis.model, base.analysis.regions
    values = {name: column.item() for name, column in base.values.items()}
    power = partial(model.spectrum, **{name: values[name] for name in model.spectrum.parameters})
    chances, panels, worst = [], [], (-1.0, "")
    for region, volume in zip(regions, model.volumes, strict=True):
        # The nearest shell is left out: a few groups fill it, and its scatter is far from Gaussian.
        edges, seen, expected = (x[1:] for x in region.histogram(_SHELLS + 1))
        tracer = model.tracer(region.expected, values)
        covariance = cosmic_variance(region.expected, volume, tracer, power, edges)
        covariance += np.diag(region.expected.noise.unit / np.maximum(expected, 1))
        departure, error = np.log((seen + 0.5) / (expected + 0.5)), np.sqrt(covariance.diagonal())
        chances.append(stats.chi2.sf(departure @ np.linalg.solve(covariance, departure), _SHELLS))

        centres, ratio = (edges[1:] + edges[:-1]) / 2, np.exp(departure)
        i = abs(departure / error).argmax()
        where = f" in {region.name}" if regions[1:] else ""
        text = (
            f"Near {centres[i]:.0f} Mpc/h{where} there are {ratio[i]:.2f} ± {error[i]:.2f} times "
            "the expected galaxies."
        )
        worst = max(worst, (abs(departure / error)[i], text))
        panels.append(
            panel(centres, ratio, error, 1, r"distance [Mpc/$h$]", "galaxies / expected" + where)
        )
    advice = 'The selection function does not describe this catalogue: try kind = "fit".'
    advice = "The randoms do not describe this catalogue." if region.randoms else advice
    return verdict(chances, worst[1], advice, panels)


def _coverage(base: Baseline) -> Verdict:
    """Is any open sky empty, or short of galaxies? This has no simple statistics, and so no p."""
    findings, parts = [], []
    for region in base.analysis.regions:
        findings += of_sky(region)
        sky, pixel = region.patches(_SKY_NSIDE)
        seen = np.bincount(pixel, region.found.points.weights, len(sky))
        parts.append((seen / np.maximum(sky, 1e-9))[sky > sky.max() / 2] * sky.sum() / seen.sum())
    density = np.sort(np.concatenate(parts))
    share = (np.arange(len(density)) + 0.5) / len(density)
    text = " ".join(f.message for f in findings) or "Galaxies fill the sky that is left open."
    plot = panel(share, density, 0 * share, 1, "open sky, emptiest first", "galaxies / mean")
    return Verdict("flagged" if findings else "passed", None, text, [plot])
