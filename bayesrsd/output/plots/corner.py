"""Corner plots of one posterior or several, drawn by the corner package."""

import functools
import itertools
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from scipy.ndimage import gaussian_filter, map_coordinates

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Marginal
from bayesrsd.output import tables
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.canvas import BLUE, COLOURS, ORANGE
from bayesrsd.output.result import Record

OPACITY = {0.68: 0.6, 0.95: 0.25}  # within the contour that holds each share of the draws
_BINS, _BLUR = 80, 3  # Bins much finer than the blur leave no corners in the contours.


def corner(
    records: Mapping[str, Record],
    names: Sequence[str] | None,
    truths: Mapping[str, float],
    fig: Figure | None,
) -> Figure:
    """68% and 95% contours: filled for one record, and lines for each of several."""
    entries = [record.result.quantities for record in records.values()]
    shared = [n for n in entries[0] if all(n in e and e[n].varies for e in entries)]
    if names is None:
        names = [n for n in shared if any(n in r.draws for r in records.values())]
        names = names or [n for n in shared if n != "b_sigma_8"]  # It repeats sigma_8.
    names = [names] if isinstance(names, str) else names
    names = [choose("parameter to plot", name, shared) for name in names]
    if not names:
        raise InputError("These runs share no parameter that varies, so there is none to plot.")
    samples = [np.array([(r.derived | r.draws)[n] for n in names]) for r in records.values()]
    marks = [truths.get(name) for name in names]
    ranges = [_range(x, mark) for x, mark in zip(np.hstack(samples), marks, strict=True)]

    fig = fig or canvas.shown_figure()
    count, alone = len(names), len(records) == 1
    grid = triangle(fig, count)
    for sample, colour in zip(samples, itertools.cycle(COLOURS)):
        _draw(grid, sample, colour, filled=alone)
    _mark(fig, marks)
    for column, row in itertools.combinations_with_replacement(range(count), 2):
        grid[row, column].set(xlim=ranges[column], ylim=ranges[row])
        grid[row, column].tick_params(direction="in", labelsize=9)
    for i, name in enumerate(names):
        # corner sets labels at a fixed share of a panel from it, which can be off the page.
        label = canvas.label(name, entries[0][name].label)
        grid[-1, i].set_xlabel(label, fontsize=12)
        grid[i, 0].set_ylabel(label if i else "", fontsize=12)
        grid[i, i].set_ymargin(0.08 if count > 1 else 0.35)  # A lone panel holds the legend too.
        grid[i, i].autoscale(axis="y")  # corner leaves room only for the last histogram.
        if alone:
            grid[i, i].set_title(_title(entries[0][name]), fontsize=10)
    legend(grid, list(records), "truth" * any(mark is not None for mark in marks))
    fig.align_labels()
    return fig


def triangle(fig: Figure, count: int) -> Array:
    """The axes for so many parameters."""
    panel = 3.4 if count == 1 else max(1.5, 4.4 / count)
    return canvas.panels(fig, count, count, (panel, panel), gaps=(0.1, 0.1), top=0.4)


@functools.cache
def _library() -> Any:
    """corner without its adapter for ArviZ, which takes 2.5 s to import, and warns.

    Nothing stays in ``sys.modules``, so the user's own ``import corner`` gets the whole package.
    """
    if "corner" in sys.modules:
        return sys.modules["corner"]
    sys.modules["corner.arviz_corner"] = None  # type: ignore[assignment]
    try:
        import corner as library
    finally:
        for name in [name for name in sys.modules if name.split(".")[0] == "corner"]:
            del sys.modules[name]
    return library


def _range(draws: Array, truth: float | None) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.0002, 0.9998])
    if truth is not None and not low < truth < high:
        pad = 0.05 * (high - low)
        low, high = min(low, truth - pad), max(high, truth + pad)
    return low, high


def _draw(grid: Array, sample: Array, colour: str, filled: bool) -> None:
    """One posterior, binned over its own range, so that a narrow one is still resolved."""
    ranges = np.array([_range(draws, None) for draws in sample])
    style = {"color": colour, "plot_datapoints": False, "plot_density": False}
    shades = ["none", *(to_rgba(colour, opacity) for opacity in reversed(OPACITY.values()))]
    # The contours go panel by panel, as each needs its own levels; and first, as they reset ticks.
    for column, row in itertools.combinations(range(len(sample)), 2):
        pair = [column, row]
        _library().hist2d(
            *sample[pair],
            bins=_BINS,
            range=ranges[pair],
            ax=grid[row, column],
            smooth=_BLUR,
            levels=_levels(sample[pair], ranges[pair]),
            fill_contours=filled,
            no_fill_contours=True,  # A white backing would hide the other posteriors.
            contourf_kwargs={"colors": shades},
            contour_kwargs={"linewidths": 1.1},
            quiet=True,
            **style,
        )
    with warnings.catch_warnings():
        # corner sets the margins, which a figure with a layout engine declines.
        warnings.filterwarnings("ignore", "This figure was using a layout engine")
        _library().corner(
            sample.T,
            bins=30,
            range=ranges,
            fig=grid[0, 0].figure,
            hist_kwargs={"density": True, "lw": 1.3},
            plot_contours=False,
            max_n_ticks=4,
            **style,
        )


def _levels(pair: Array, ranges: Array) -> list[float]:
    """The shares of the blurred histogram whose contours hold 68% and 95% of the draws.

    Asked for 68% itself, corner's contour holds 58% of 1,000 draws in 30 bins. With a blur of one
    bin, it holds 85% of a narrow ridge.
    """
    blurred = gaussian_filter(np.histogram2d(pair[0], pair[1], _BINS, ranges)[0], _BLUR)
    bins = (pair - ranges[:, :1]) / np.ptp(ranges, axis=1, keepdims=True) * _BINS - 0.5
    at_draws = map_coordinates(blurred, bins, order=1, mode="nearest")
    heights = np.quantile(at_draws, [1 - share for share in OPACITY])
    return [blurred[blurred >= height].sum() / blurred.sum() for height in heights]


def _mark(fig: Figure, truths: list[float | None]) -> None:
    if len(truths) > 1:
        _library().overplot_lines(fig, truths, color=ORANGE, lw=1)
        _library().overplot_points(fig, np.array([truths], float), color=ORANGE, marker="s", ms=4)
    elif truths[0] is not None:  # corner 2.3 fails on a lone panel.
        fig.axes[0].axvline(truths[0], color=ORANGE, lw=1)


def _title(entry: Marginal) -> str:
    """The result, or its limit. A name of the user's own may be long, and is left to the axis."""
    symbol = entry.label
    if limit := tables.limit(entry):
        return f"${symbol} {limit}$ " + canvas.plain("(95%)")
    value = tables.with_error(entry.mean, entry.sd)
    return tables.tex_math(f"{symbol} = {value}" if symbol else value)


def legend(grid: Array, models: list[str], truth: str) -> None:
    """Of the models' colours, or one model's shades. ``truth`` names the marked point, if any."""
    handles: list[Artist] = []
    heading = None
    if len(models) > 1:
        heading = canvas.plain("68% and 95% contours") if len(grid) > 1 else None
        for model, colour in zip(models, itertools.cycle(COLOURS)):
            handles.append(Line2D([], [], color=colour, label=canvas.wrapped(model)))
    elif len(grid) > 1:
        for level, opacity in OPACITY.items():
            handles.append(Patch(color=to_rgba(BLUE, opacity), label=canvas.plain(f"{level:.0%}")))
    if truth:
        handles.append(Line2D([], [], color=ORANGE, lw=1, marker="s", ms=4, label=truth))
    if handles:
        size = min(9 + len(grid) // 2, 20)
        grid[0, -1].legend(
            handles=handles, title=heading, loc="upper right", frameon=False, fontsize=size
        )
