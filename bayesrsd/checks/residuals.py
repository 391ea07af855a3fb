"""Are the modes, and the counts, what the fitted model expects?"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg
from scipy import stats

from bayesrsd.checks.baseline import Baseline, against_chance, not_run, panel, verdict
from bayesrsd.checks.tasks import Outcome
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Panel, Verdict
from bayesrsd.inference.statistics import goodness_of_fit
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.galaxies.cosmic_variance import cosmic_variance
from bayesrsd.survey.expected import shell_volumes

_K_BINS = 6
_SHELLS = 5
_SKY_NSIDE = 8
_MISFIT = "The mask, the selection function or the model of P(k) is wrong."


def measure(base: Baseline, seed: Sequence[int]) -> Outcome:
    """The whole sample's fit, and its whitened modes summed in groups; and the simulations'."""
    (factor, units), regions, data = base.simulated(), base.analysis.modes, base.analysis.data
    evaluator = Evaluator(base.analysis.model, base.whole, np.vstack([data, factor.colour(units)]))
    whitened, parts = np.vstack([factor.whiten(data[None]), units]), []
    bases = [each.basis for each in regions]
    for each, own in zip(regions, factor.blocks, strict=True):
        # Of all the ways to whiten, the orthogonal factor of the map from modes keeps each number
        # closest to its own mode, and so to its ℓ and k.
        to_data = own.whiten(each.projection.vectors(np.eye(each.basis.size))).T
        parts.append(scipy.linalg.polar(to_data / np.linalg.norm(to_data, axis=0))[0])
    labelled = scipy.linalg.block_diag(*parts)
    squares = (modes := whitened @ labelled) ** 2

    def sums(groups: Array) -> Array:
        """For each label from 0: Σ z², its mean and its variance, and Σ z² in each simulation."""
        rows = []
        for own in groups == np.arange(groups.max() + 1)[:, None]:
            overlap, (seen, *clean) = labelled[:, own].T @ labelled[:, own], squares @ own
            rows.append([seen, overlap.trace(), 2 * (overlap**2).sum(), *clean])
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
        "modes": (modes[0] / np.sqrt(variance))[variance > 0.5],
        "chi_squared": (whitened**2).sum(axis=1),
        "n": len(data),
    }


def judge(base: Baseline, outcome: Outcome) -> dict[str, Verdict]:
    ell = np.arange(1, len(outcome["by_ell"]) + 1)
    k = (np.arange(_K_BINS) + 0.5) * base.analysis.settings.k_max / _K_BINS
    chi_squared, linear = outcome["chi_squared"], outcome["linear"]
    found = goodness_of_fit(float(chi_squared[0]), int(outcome["n"]), float(outcome["absorbed"]))
    p = against_chance(_unfitted(chi_squared[:, None], linear))[2]
    both = [found.expected, found.chi_squared]
    plot = panel(["model", "data"], both, [found.sd, 0], found.expected, "", r"$\chi^2$")
    return {
        "angular_variance": _angular_variance(ell, outcome),
        "goodness_of_fit": verdict(p, f"{found}.", _MISFIT, [plot]),
        "fit_by_ell": _by_group(ell, outcome["by_ell"], linear, "ℓ = {}", r"$\ell$"),
        "fit_by_k": _by_group(k, outcome["by_k"], linear, "k ≈ {:.2g}", r"$k$ [$h$/Mpc]"),
        "gaussianity": _gaussianity(outcome["modes"]),
        "selection": _selection(base),
        "mask_coverage": _coverage(base),
    }


def _unfitted(totals: Array, linear: Array) -> Array:
    """Sums of squares, a survey to a row, made nearly Gaussian and less what a fit would absorb."""
    design, roots = np.column_stack([np.ones(len(linear)), linear]), np.cbrt(totals)
    return roots - design @ np.linalg.lstsq(design[1:], roots[1:])[0]


def _chance(sums: Array, linear: Array, sides: int) -> tuple[int, float]:
    """Which group is the furthest out, and the p of that."""
    z, _, p = against_chance(_unfitted(np.delete(sums, [1, 2], axis=1).T, linear), sides)
    return int((abs(z) if sides == 2 else z).argmax()), p


def _ratios(x: Array, sums: Array, xlabel: str, ylabel: str) -> Panel:
    filled = sums[:, 1] > 0.5
    total, mean, variance = sums[filled, :3].T
    return panel(x[: len(sums)][filled], total / mean, np.sqrt(variance) / mean, 1, xlabel, ylabel)


def _angular_variance(ell: Array, outcome: Outcome) -> Verdict:
    i, p = _chance(outcome["first_up_to"], outcome["linear"], sides=1)
    total, mean, variance = outcome["first_up_to"][i, :3]
    text = (
        f"The n = 1 modes up to ℓ = {outcome['tops'][i]} have {total / mean:.2f} ± "
        f"{variance**0.5 / mean:.2f} times the expected variance."
    )
    advice = "Errors in flux that vary across the sky do this: check the photometry and the mask."
    plot = _ratios(ell, outcome["first_by_ell"], r"$\ell$", "variance / expected, $n = 1$")
    return verdict(p, text, advice, [plot])


def _by_group(x: Array, sums: Array, linear: Array, wording: str, xlabel: str) -> Verdict:
    shown = _ratios(x, sums, xlabel, "variance / expected")
    i, p = _chance(sums[sums[:, 1] > 0.5], linear, sides=2)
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
    """The counts in shells, against the selection function and the scatter of the fitted model.

    Whatever n̄(r) took from these counts is fitted again, and costs a degree of freedom.
    """
    model, regions = base.analysis.model, base.analysis.regions
    values = {name: column.item() for name, column in base.values.items()}
    power = partial(model.spectrum, **{name: values[name] for name in model.spectrum.parameters})
    gross = [x.message for x in base.analysis.findings if x.topic == "counts"]
    if gross and any(region.randoms for region in regions):
        return Verdict("flagged", None, " ".join(gross), [])
    chances, panels, worst = [], [], (-1.0, "")
    for region, volume in zip(regions, model.volumes, strict=True):
        if region.randoms:
            continue
        selection, own = region.expected.selection, region.survey.selection
        free = selection.freedom(np.ones(1)).shape[1] if own and own.adapts else 0
        # The nearest shell is left out: a few groups fill it, and its scatter is far from Gaussian.
        edges, seen, expected = (x[1:] for x in region.histogram(max(_SHELLS, free + 2) + 1))
        tracer = model.tracer(region.expected, values)
        covariance = cosmic_variance(region.expected, volume, tracer, power, edges)
        covariance += np.diag(region.expected.noise.unit / np.maximum(expected, 1))
        departure = np.log((seen + 0.5) / (expected + 0.5))
        r, volumes = shell_volumes(region.expected.mask, edges)
        changes = (volumes * selection(r))[:, None] * selection.freedom(r)[:, :free]
        changes = changes.reshape(len(seen), len(r) // len(seen), free).sum(axis=1)
        blind = (
            np.linalg.svd(changes / expected[:, None])[0][:, free:] if free else np.eye(len(seen))
        )
        left, spread = departure @ blind, blind.T @ covariance @ blind
        chances.append(stats.chi2.sf(left @ np.linalg.solve(spread, left), len(left)))
        error = np.sqrt((blind @ spread @ blind.T).diagonal())
        departure = blind @ left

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
    if not chances:
        return not_run("Randoms take their n̄(r) from the galaxies, so it is no test of them.")
    advice = (
        'The selection function does not describe this catalogue: try kind = "fit", or raise the '
        "fit's `degree`."
    )
    return verdict(chances, worst[1], advice, panels)


def _coverage(base: Baseline) -> Verdict:
    """Is any open sky empty, or short of galaxies? This has no simple statistics, and so no p."""
    findings, parts = [x for x in base.analysis.findings if x.topic == "sky"], []
    for region in base.analysis.regions:
        sky, pixel = region.patches(_SKY_NSIDE)
        seen = np.bincount(pixel, region.found.points.weights, len(sky))
        parts.append((seen / np.maximum(sky, 1e-9))[sky > sky.max() / 2] * sky.sum() / seen.sum())
    density = np.sort(np.concatenate(parts))
    share = (np.arange(len(density)) + 0.5) / len(density)
    text = " ".join(f.message for f in findings) or "Galaxies fill the sky that is left open."
    plot = panel(
        share, density, 0 * share, 1, "share of open sky, emptiest first", "galaxies / mean", "mean"
    )
    return Verdict("flagged" if findings else "passed", None, text, [plot])
