"""Corner plots of one posterior or several."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import Array
from bayesrsd.inference.results import Marginal
from bayesrsd.output import tables
from bayesrsd.output.plots import canvas, smooth
from bayesrsd.output.plots.canvas import BLUE, COLOURS, ORANGE
from bayesrsd.output.result import Record

LEVELS = (0.68, 0.95)

_OPACITIES = (0.6, 0.25)
_QUOTED: dict[str | None, tuple[float, ...]] = {
    "upper": (0.16, 0.84, 0.95),
    "lower": (0.05, 0.16, 0.84),
}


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
        names = [n for n in shared if any(n in r.draws for r in records.values())] or shared
    names = [names] if isinstance(names, str) else names
    names = [choose("parameter to plot", name, shared) for name in names]
    if not names:
        raise InputError("These runs share no parameter that varies, so there is none to plot.")
    samples = [np.array([(r.derived | r.draws)[n] for n in names]) for r in records.values()]
    marks = [truths.get(name) for name in names]
    ranges = [_range(x, mark) for x, mark in zip(np.hstack(samples), marks, strict=True)]

    fig = canvas.shown_figure() if fig is None else fig
    count, alone = len(names), len(records) == 1
    panel = 3.4 if count == 1 else max(1.5, 4.4 / count)
    grid = canvas.panels(fig, count, count, (panel, panel), gaps=(0.1, 0.1), top=0.4)
    for record, sample, colour in zip(records.values(), samples, itertools.cycle(COLOURS)):
        _contours(grid, sample, ranges, colour, filled=alone)
        for ax, name, draws in zip(grid.diagonal(), names, sample, strict=True):
            _marginal(ax, record, name, draws, colour)
    labels = [canvas.label(name, entries[0][name].label) for name in names]
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_axis_off()
            continue
        _frame(ax, row, column, labels, ranges)
        _mark(ax, marks[column], marks[row] if column < row else None)
        if alone and row == column:
            ax.set_title(_title(entries[0][names[row]]), fontsize=10)
    _legend(grid, list(records), any(mark is not None for mark in marks))
    fig.align_labels()
    return fig


def _range(draws: Array, truth: float | None) -> tuple[float, float]:
    low, high = np.quantile(draws, [0.0002, 0.9998])
    if truth is not None and not low < truth < high:
        pad = 0.05 * (high - low)
        low, high = min(low, truth - pad), max(high, truth + pad)
    return low, high


def _marginal(ax: Axes, record: Record, name: str, draws: Array, colour: str) -> None:
    result = record.result
    own = result.parameters.get(name)
    shares = _QUOTED.get(own.limit if own else None, (0.16, 0.84))
    x, y = smooth.density(draws, (own or result).effective_samples, shares)
    (line,) = ax.plot(np.pad(x, 1, "edge"), np.pad(y, 1), color=colour, lw=1.3)
    line.sticky_edges.y[:] = [0]


def _contours(
    grid: Array, sample: Array, ranges: list[tuple[float, float]], colour: str, filled: bool
) -> None:
    for column, row in itertools.combinations(range(len(sample)), 2):
        ax, pair = grid[row, column], [column, row]
        *surface, levels = smooth.enclosing(sample[pair], np.take(ranges, pair, 0), LEVELS[::-1])
        if filled:
            shades = [to_rgba(colour, opacity) for opacity in _OPACITIES[::-1]]
            ax.contourf(*surface, [*levels, np.inf], colors=shades)
        ax.contour(*surface, levels, colors=colour, linewidths=1.1)


def _frame(
    ax: Axes, row: int, column: int, labels: list[str], ranges: list[tuple[float, float]]
) -> None:
    bottom, left = row == len(labels) - 1, column == 0 and row > 0
    ax.set_xlim(ranges[column])
    ax.xaxis.set_major_locator(_Inner(6, steps=[1, 2, 5, 10]))
    if row == column:
        ax.set_ymargin(0.08 if len(labels) > 1 else 0.35)  # A lone panel holds the legend too.
        ax.set_yticks([])
    else:
        ax.set_ylim(ranges[row])
        ax.yaxis.set_major_locator(_Inner(6, steps=[1, 2, 5, 10]))
    ax.tick_params(labelbottom=bottom, labelleft=left, direction="in", labelsize=9)
    ax.tick_params("x", labelrotation=45 if len(labels) > 2 else 0)
    ax.set_xlabel(labels[column] if bottom else "", fontsize=12)
    ax.set_ylabel(labels[row] if left else "", fontsize=12)


class _Inner(MaxNLocator):
    """Ticks that keep clear of the ends, where their labels would meet the next panel's."""

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        pad = 0.04 * (vmax - vmin)
        return [x for x in super().tick_values(vmin, vmax) if vmin + pad < x < vmax - pad]


def _mark(ax: Axes, x: float | None, y: float | None) -> None:
    if x is not None:
        ax.axvline(x, color=ORANGE, lw=1)
    if y is not None:
        ax.axhline(y, color=ORANGE, lw=1)
    if x is not None and y is not None:
        ax.plot(x, y, "s", color=ORANGE, ms=4)


def _title(entry: Marginal) -> str:
    """The result, or its limit. A name of the user's own may be long, and is left to the axis."""
    symbol = entry.label
    if limit := tables.limit(entry):
        return f"${symbol} {limit}$ " + canvas.plain("(95%)")
    value = tables.with_error(entry.mean, entry.sd).replace("±", r"\pm")
    return f"${symbol} = {value}$" if symbol else f"${value}$"


def _legend(grid: Array, models: list[str], truth: bool) -> None:
    handles: list[Artist] = []
    heading = None
    if len(models) > 1:
        heading = canvas.plain("68% and 95% contours") if len(grid) > 1 else None
        for model, colour in zip(models, itertools.cycle(COLOURS)):
            handles.append(Line2D([], [], color=colour, label=canvas.wrapped(model)))
    elif len(grid) > 1:
        for level, opacity in zip(LEVELS, _OPACITIES, strict=True):
            handles.append(Patch(color=to_rgba(BLUE, opacity), label=canvas.plain(f"{level:.0%}")))
    if truth:
        handles.append(Line2D([], [], color=ORANGE, lw=1, marker="s", ms=4, label="truth"))
    if handles:
        size = min(9 + len(grid) // 2, 20)
        grid[0, -1].legend(
            handles=handles, title=heading, loc="upper right", frameon=False, fontsize=size
        )
