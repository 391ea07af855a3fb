"""Plots of a calibration and of the consistency tests."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from bayesrsd.core.errors import InputError
from bayesrsd.inference.results import Ensemble, Panel
from bayesrsd.output.plots.canvas import BLUE, GREY, ORANGE, label, plain


def estimates(result: Ensemble, fig: Figure) -> Figure:
    """Each mock's posterior: against its own truth if that varies, and otherwise in turn."""
    parameters = result.parameters
    for ax, (name, p) in zip(_panels(fig, len(parameters)), parameters.items(), strict=False):
        mocks, varies = p.mocks, "truth" in p.mocks and p.truth is None
        x = mocks["truth"] if varies else np.arange(1, result.n_mocks + 1)
        alpha = min(1, 8 / result.n_mocks**0.5)
        ax.errorbar(x, mocks["mean"], mocks["sd"], fmt="o", ms=2.5, lw=0.6, color=BLUE, alpha=alpha)
        if varies:
            ax.axline((float(min(x)),) * 2, slope=1, color=ORANGE, label="truth", zorder=3)
        elif p.truth is not None:
            ax.axhline(p.truth, color=ORANGE, label="truth")
        if p.stacked is not None and p.stacked_sd is not None:
            low, high = p.stacked - p.stacked_sd, p.stacked + p.stacked_sd
            ax.axhspan(low, high, color=GREY, alpha=0.3, lw=0, label="stacked")
        ax.set(xlabel="true value" if varies else "mock", ylabel=label(name, p.label))
    return _with_legend(fig)


def ranks(result: Ensemble, fig: Figure) -> Figure:
    """Histograms of the ranks, over the range that holds 99% of uniform ones."""
    known = {name: p for name, p in result.parameters.items() if "rank" in p.mocks}
    if not known:
        raise InputError("Ranks need the true values. Give them, or use draws from the prior.")
    count = result.n_mocks
    bins = int(np.clip(count // 10, 4, 20))
    for ax, (name, p) in zip(_panels(fig, len(known)), known.items(), strict=False):
        ax.axhspan(
            *binom.interval(0.99, count, 1 / bins),
            color=GREY,
            alpha=0.2,
            lw=0,
            label=plain("99% range of uniform ranks"),
        )
        ax.stairs(*np.histogram(p.mocks["rank"], bins, (0, 1)), baseline=None, color=BLUE, lw=1.5)
        ax.set(xlabel=f"rank of the true {label(name, p.label)}", ylabel="mocks", xlim=(0, 1))
        ax.set_ylim(bottom=0)
        ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return _with_legend(fig)


def test(panels: list[Panel], fig: Figure) -> Figure:
    """A consistency test: what was measured, against what is expected and its 1σ scatter."""
    for ax, panel in zip(_panels(fig, len(panels), 4.4), panels, strict=False):
        named = isinstance(panel.x[0], str)
        x = np.arange(len(panel.x)) if named else np.array(panel.x)
        line = ax.axhline if np.ndim(panel.expected) == 0 else partial(ax.plot, x)
        line(panel.expected, color=GREY, lw=1, label=panel.reference)
        ax.errorbar(x, panel.y, panel.error, fmt="o", ms=4 if len(x) < 40 else 2, color=BLUE)
        if named:
            ax.set_xticks(x, [plain(name) for name in panel.x])
            ax.margins(x=0.3)
        else:
            ax.locator_params(axis="x", nbins=5)
        ax.set(xlabel=panel.xlabel, ylabel=panel.ylabel)
    return _with_legend(fig)


def _with_legend(fig: Figure) -> Figure:
    if fig.axes[0].get_legend_handles_labels()[0]:
        fig.axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return fig


def _panels(fig: Figure, count: int, width: float = 3.6) -> list[Axes]:
    if not fig.axes:
        columns = min(count, 3 if count < 10 else 5)
        rows = -(-count // columns)
        fig.set_size_inches(0.6 + width * columns, 0.3 + 3 * rows)
        fig.set_layout_engine("constrained")
        for i in range(count):
            fig.add_subplot(rows, columns, i + 1)
    return fig.axes
