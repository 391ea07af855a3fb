"""The plot of Bayes factors."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesrsd.inference.results import Rank
from bayesrsd.output.plots.canvas import BLUE, GREY, figure_of, wrapped

_LINEAR_UP_TO = 20  # On a longer linear axis, the thresholds would crowd together.


def bayes_factors(rows: Sequence[Rank], scale: Sequence[tuple[float, str]], ax: Axes) -> Figure:
    """Each model against the best. ``scale`` holds thresholds in ln B, with their adverbs."""
    factors = [row.log_bayes_factor for row in rows]
    errors = [row.log_bayes_factor_error for row in rows]
    ax.errorbar(factors, range(len(rows)), xerr=errors, fmt="o", color=BLUE, capsize=3)
    place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "ha": "right", "va": "top"}
    for threshold, adverb in scale:
        ax.axvline(-threshold, color=GREY, ls=":", lw=1)
        ax.text(-threshold, 0.98, adverb.removesuffix("ly"), color=GREY, rotation=90, **place)
    if min(factors) < -_LINEAR_UP_TO:
        ax.set_xscale("symlog", linthresh=5)
        ticks = [0, -5, *(-m * 10**n for n in range(1, 7) for m in (1, 3))]
        ax.set_xticks(ticks, [f"${tick}$" for tick in ticks])
        ax.set_xlim(1.3 * min(factors), 0.6)
    ax.set_yticks(range(len(rows)), [wrapped(row.name) for row in rows])
    ax.set(xlabel=r"$\ln B$ against the best model", ylim=(len(rows) - 0.5, -0.5 - len(rows) / 4))
    ax.grid(axis="y", lw=0.5, alpha=0.5)
    return figure_of(ax)
