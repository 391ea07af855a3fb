"""Corner plots of one posterior or several, drawn by the corner package."""

import functools
import itertools
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy
from scipy.ndimage import map_coordinates

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Marginal
from bayesrsd.output import tables
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.canvas import BLUE, COLOURS, ORANGE
from bayesrsd.output.result import Record

OPACITY = {0.68: 0.45, 0.95: 0.25}  # of the fill in each contour; the first lies over the second
_BINS, _PADDED = 64, 96  # The padding keeps the blur from wrapping round.
_BLUR = 1.35  # times Scott's rule, which leaves the 95% contour ragged
_FEW = 4  # With more parameters, only the outer panels have ticks: they take most of the time.


def corner(
    records: Mapping[str, Record],
    names: Sequence[str] | None,
    truths: Mapping[str, float],
    fig: Figure | None,
    colours: Sequence[Any] = COLOURS,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """68% and 95% contours. ``labels`` replace the symbols of some parameters."""
    names, first = _chosen(records, names), next(iter(records.values())).result
    entries = first.quantities | first.shown
    symbols = {name: canvas.label(name, entries[name].label) for name in names}
    symbols |= {choose("parameter to label", n, names): x for n, x in (labels or {}).items()}
    # The earliest stored runs have b_sigma_8 only under its other name.
    own = [{"b_sigma_8": r.derived.get("sigma_8")} | r.derived | r.draws for r in records.values()]
    samples = [np.array([draws[name] for name in names]) for draws in own]
    marks = [truths.get(name) for name in names]
    ends = np.hstack([[_range(draws) for draws in sample] for sample in samples])
    ranges = [_with_room(x.min(), x.max(), mark) for x, mark in zip(ends, marks, strict=True)]

    fig, alone = fig or canvas.shown_figure(), len(records) == 1
    grid, runs = triangle(fig, len(names)), list(zip(records, itertools.cycle(colours)))
    for sample, (_, colour) in zip(samples, runs, strict=True):
        _draw(grid, sample, colour, strength=1 if alone else 0.9 / len(runs))
    titles = [_title(entries[name]) if alone else "" for name in names]
    annotate(grid, list(symbols.values()), ranges, titles)
    mark(grid, marks, "truth", runs)
    return fig


def _chosen(records: Mapping[str, Record], names: Sequence[str] | None) -> list[str]:
    """By default, those that are free in some run and vary in all."""
    results = [record.result for record in records.values()]
    varying = [[n for n, q in (r.quantities | r.shown).items() if q.varies] for r in results]
    if names is None:
        shared = [n for n in varying[0] if all(n in own for own in varying)]
        bands = [result.bands for result in results if result.bands]
        if any(each.edges != bands[0].edges for each in bands):  # Their f_1 differ in meaning.
            shared = [n for n in shared if not canvas.OF_A_BAND.fullmatch(n)]
        names = [n for n in shared if any(n in r.draws for r in records.values())]
        names = names or [n for n in shared if n != "b_sigma_8"]  # It repeats sigma_8.
    names = list(dict.fromkeys([names] if isinstance(names, str) else names))
    for run, own in zip(records, varying, strict=True):
        for name in names:
            choose(f"parameter to plot (of those that vary in {run or 'the run'})", name, own)
    if not names:
        raise InputError("These runs share no parameter that varies, so there is none to plot.")
    return names


def triangle(fig: Figure, count: int) -> Array:
    """The axes for so many parameters."""
    if fig.axes and not fig.get_layout_engine():
        fig.subplots_adjust(0.2, 0.2, 0.95, 0.93, 0.05, 0.05)
    panel = 3.4 if count == 1 else max(1.5, 4.4 / count)
    return canvas.panels(fig, count, count, (panel, panel), gaps=(0.1, 0.1), top=0.4)


def annotate(
    grid: Array, labels: Sequence[str], ranges: Sequence[Any], titles: Sequence[str]
) -> None:
    """Give a `triangle` that has been drawn on its limits, ticks, labels and titles."""
    count, fig = len(grid), canvas.figure_of(grid[0, 0])
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        bottom, left = row == count - 1, column == 0 < row
        ticked = bottom or count <= _FEW, left or (count <= _FEW and column < row)
        for axis, outer, ticks in zip((ax.xaxis, ax.yaxis), (bottom, left), ticked, strict=True):
            axis.set_visible(ticks)
            if ticks:
                axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 4, 5, 10], prune="both"))
                axis.set_tick_params(direction="in", labelsize=9, label1On=outer)
            else:
                axis.set_major_locator(NullLocator())
        ax.set_xlim(ranges[column])
        if row == column:  # A lone panel holds the legend too.
            ax.set_title(titles[row], fontsize=10, y=1)
            ax.set_ylim(0, ax.dataLim.ymax * (1.08 if count > 1 else 1.35))
        else:
            ax.set_ylim(ranges[row])
        # Fixed places keep the labels in line, with no pass to measure the ticks.
        if bottom:
            slant, drop = (45, 0.44) if ax.bbox.width < 2.1 * fig.dpi else (0, 0.27)
            ax.xaxis.set_tick_params(rotation=slant)
            ax.set_xlabel(labels[column], fontsize=12)
            ax.xaxis.set_label_coords(0.5, 0, offset_copy(ax.transAxes, fig, y=-drop))
        if left:
            ax.set_ylabel(labels[row], fontsize=12)
            ax.yaxis.set_label_coords(0, 0.5, offset_copy(ax.transAxes, fig, x=-0.5))


def mark(
    grid: Array, point: Sequence[float | None], name: str, runs: Sequence[tuple[str, Any]]
) -> None:
    """Draw what is known of a point, and a legend of it and of the runs' labels and colours."""
    count, ((first, colour), *others) = len(grid), runs
    handles: list[Artist] = []
    heading = canvas.plain("68% and 95% contours") if first and count > 1 else None
    if first or others:
        for run, own in runs:
            handles.append(Patch(fc=to_rgba(own, 0.3), ec=own, label=canvas.caption(run)))
    elif count > 1:
        clear = 1 - np.array([*OPACITY.values()])
        for level, opacity in zip(OPACITY, [1 - clear.prod(), 1 - clear[1]], strict=True):
            shade = to_rgba(colour, opacity)
            handles.append(Patch(color=shade, label=canvas.plain(f"{level:.0%}")))
    if any(x is not None for x in point):
        style: dict[str, Any] = {"color": ORANGE if colour == BLUE and not others else "k", "lw": 1}
        handles.append(Line2D([], [], marker="s", ms=4, label=name, **style))
        for column, row in itertools.combinations_with_replacement(range(count), 2):
            ax, x, y = grid[row, column], point[column], point[row] if column < row else None
            if x is not None:
                ax.axvline(x, **style)
            if y is not None:
                ax.axhline(y, **style)
            if x is not None and y is not None:
                ax.plot(x, y, "s", ms=4, **style)
    if handles:
        size = min(9 + count // 2, 20)
        grid[0, -1].legend(
            handles=handles, title=heading, loc="upper right", frameon=False, fontsize=size
        ).get_title().set_fontsize(size)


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


def _range(draws: Array) -> Array:
    return np.quantile(draws, [0.0002, 0.9998])


def _with_room(low: float, high: float, truth: float | None) -> tuple[float, float]:
    if truth is None or low < truth < high:
        return low, high
    return min(low, truth - 0.05 * (high - low)), max(high, truth + 0.05 * (high - low))


def _draw(grid: Array, sample: Array, colour: Any, strength: float) -> None:
    """One posterior, binned over its own range, so that a narrow one is still resolved."""
    ranges = np.array([_range(draws) for draws in sample])
    shades = [to_rgba(colour, strength * x) for x in reversed(OPACITY.values())]
    for i, draws in enumerate(sample):
        grid[i, i].hist(
            draws, 30, range=ranges[i], density=True, histtype="step", color=colour, lw=1.3
        )
    width = np.ptp(ranges, axis=1, keepdims=True) / _BINS
    bins = (sample - ranges[:, :1]) / width - 0.5
    centres = ranges[:, :1] + width * (np.arange(_BINS) + 0.5)
    kernel = np.cov(bins) * (_BLUR * len(np.unique(sample[0])) ** (-1 / 6)) ** 2
    for column, row in itertools.combinations(range(len(sample)), 2):
        pair = [column, row]
        density, levels = _density(bins[pair], kernel[np.ix_(pair, pair)])
        _library().hist2d(
            *np.meshgrid(*centres[pair], indexing="ij"),
            weights=density.ravel(),
            bins=_BINS,
            range=ranges[pair],
            levels=levels,
            ax=grid[row, column],
            color=colour,
            plot_datapoints=False,
            plot_density=False,
            no_fill_contours=True,  # A white backing would hide the other posteriors.
            contour_kwargs={"colors": [colour], "linewidths": [0.8, 1.2]},
            quiet=True,
        )
        # The lines are closed, and filling them takes half the time of filled contours.
        grid[row, column].collections[-1].set(array=None, facecolor=shades, edgecolor=colour)


def _density(bins: Array, kernel: Array) -> tuple[Array, list[float]]:
    """A smooth density on the bins, and the shares of it whose contours hold 68% and 95% of draws.

    The Gaussian ``kernel`` has the draws' own covariance, so a ridge keeps its shape. The levels
    are set by the draws themselves, which undoes the spread that it adds.
    """
    cells = np.rint(bins).astype(int).clip(0, _BINS - 1)
    counts = np.bincount(_BINS * cells[0] + cells[1], minlength=_BINS**2).reshape(_BINS, _BINS)
    u, v = np.fft.fftfreq(_PADDED)[:, None], np.fft.rfftfreq(_PADDED)
    (a, b), (_, c) = kernel + np.eye(2)  # A blur of less than a bin would show the bins.
    blur = np.exp(-2 * np.pi**2 * (a * u**2 + 2 * b * u * v + c * v**2))
    waves = np.fft.rfft2([counts, np.ones_like(counts)], (_PADDED, _PADDED))
    blurred, inside = np.fft.irfft2(waves * blur)[:, :_BINS, :_BINS]
    density = blurred.clip(0) / inside  # At a prior's edge, part of the kernel is cut off.
    at_draws = map_coordinates(density, bins, order=1, mode="nearest")
    heights = np.quantile(at_draws, [1 - share for share in OPACITY])
    return density, [density[density >= height].sum() / density.sum() for height in heights]


def _title(entry: Marginal) -> str:
    """The result, or its limit. A name of the user's own may be long, and is left to the axis."""
    symbol = entry.label
    if limit := tables.limit(entry):
        return f"${symbol} {limit}$ " + canvas.plain("(95%)")
    value = tables.with_error(entry.mean, entry.sd)
    return tables.tex_math(f"{symbol} = {value}" if symbol else value)
