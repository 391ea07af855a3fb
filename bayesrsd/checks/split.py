"""Bright against faint: two halves of a survey that share their distances and their structure."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesrsd.checks.baseline import Baseline, against_chance, panel, verdict
from bayesrsd.checks.subsamples import brightness
from bayesrsd.checks.tasks import Outcome
from bayesrsd.core.types import Array, Points
from bayesrsd.inference.results import Verdict
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.model import Model
from bayesrsd.survey.region import Region

_RANDOM_SPLITS = 100
_SHELL = 1.0  # Mpc/h, or 100 km/s
_CELL_NSIDE, _CELL_SHELLS = 4, 8

_ADVICE = (
    "Either bias depends on luminosity, or the fluxes or the completeness vary across the sky. If "
    "the faint half has the excess, raise the flux limit."
)


def measure(base: Baseline, seed: Sequence[int]) -> Outcome:
    """Both halves' parameters and counts in cells: split by flux first, then at random.

    With its weights doubled, a half has the whole survey's signal and twice its galaxies' noise.
    """
    rng, analysis, data, cells = np.random.default_rng(seed), base.analysis, [], []
    halved = [replace(x.expected, noise=x.expected.noise.halved()) for x in analysis.regions]
    model = Model(halved, analysis.model.spectrum, analysis.settings)
    for region, galaxies, mean in zip(
        analysis.regions, model.galaxies, analysis.means, strict=True
    ):
        points, modes = region.found.points, galaxies.modes
        keys = [brightness(region.survey.catalogue)[region.found.used]]
        keys += [np.zeros(len(points.distances))] * _RANDOM_SPLITS
        upper = [_upper_half(points.distances, key, rng) for key in keys]
        first = np.array([modes.transform(Points(*(x[own] for x in points))) for own in upper])
        halves = np.stack([first, modes.transform(points) - first], axis=1)
        data.append(modes.projection.vectors(2 * np.concatenate(halves) - mean))
        cells.append(_cell_statistics(region, upper))
    # What a split adds to the noise is Poisson's, whatever the rest may be.
    priors = base.whole.given | {"shot_noise": (base.prior.fixed["shot_noise"] + 1) / 2}
    prior = base.whole.changed(priors)
    outcome = base.estimate(Evaluator(model, prior, np.hstack(data)), rng, fitted=2)
    return outcome | {"cells": np.mean(cells, axis=0)}


def judge(base: Baseline, outcome: Outcome) -> dict[str, Verdict]:
    """Each difference, against its scatter over the random splits."""
    halves, names = ["bright", "faint"], base.prior.names
    z, scatter, p = against_chance(outcome["linear"][::2] - outcome["linear"][1::2])
    worst, means = int(np.abs(z).argmax()), outcome["mean"]
    text = (
        f"{names[worst]} is {means[0, worst]:.2f} for the bright half and {means[1, worst]:.2f} "
        f"for the faint. Free of the priors, they differ by {abs(z[worst]):.1f}σ."
    )
    panels = [
        panel(halves, y, [s / 2**0.5] * 2, y.mean(), "", label, "their mean")
        for label, y, s in zip(base.labels, means.T, scatter, strict=True)
    ]
    parameters = verdict(p, text, _ADVICE, panels)

    bright, faint, between = outcome["cells"].T
    z, scatter, p = against_chance(np.column_stack([bright - faint, between]))
    text = (
        f"The variance in cells is {bright[0]:.2f} for the bright half and {faint[0]:.2f} for the "
        f"faint ({abs(z[0]):.1f}σ apart); cell by cell, they differ by {z[1]:+.1f}σ beyond chance."
    )
    both, random = [bright[0], faint[0]], between[1:].mean()
    splits, differences = ["by flux", "at random"], [between[0], random]
    panels = [
        panel(halves, both, [scatter[0] / 2**0.5] * 2, np.mean(both), "", "variance in cells"),
        panel(splits, differences, [scatter[1], 0], random, "split", "difference² / count"),
    ]
    return {"bright_faint": parameters, "counts_in_cells": verdict(p, text, _ADVICE, panels)}


def _upper_half(distances: Array, key: Array, rng: np.random.Generator) -> Array:
    """The galaxies above the median ``key`` of their thin shell; ties and odd ones go by chance."""
    shell = (distances // _SHELL).astype(int)
    order, sizes = np.lexsort((rng.random(len(key)), key, shell)), np.bincount(shell)
    place = np.empty(len(key))
    place[order] = np.arange(len(key))
    middle = np.cumsum(sizes) - (sizes + 1) / 2 + rng.choice([-0.25, 0.25], len(sizes))
    return place > middle[shell]


def _cell_statistics(region: Region, splits: list[Array]) -> Array:
    """For each split: each half's variance in cells, less shot noise, and their difference's."""
    sky, pixel = region.patches(_CELL_NSIDE)
    edges, _, expected = region.histogram(_CELL_SHELLS)
    mean = np.outer(expected / (2 * region.found.points.weights.mean()), sky / sky.sum()).ravel()
    shell = np.searchsorted(edges, region.found.points.distances) - 1
    cell = shell * len(sky) + pixel
    total = np.bincount(cell, minlength=len(mean))
    # Weights of least variance, for cells whose δ has a variance near 1.
    weights = (mean > 0) / (1 + mean) ** 2
    weights /= weights @ mean**2
    rows = []
    for upper in splits:
        first = np.bincount(cell[upper], minlength=len(mean))
        halves = [weights @ ((n - mean) ** 2 - n) for n in (first, total - first)]
        # Dividing by the count keeps the few richest cells from deciding the matter.
        between = ((2 * first - total) ** 2 / np.maximum(total, 1)).sum() / (total > 0).sum()
        rows.append([*halves, between])
    return np.array(rows)
