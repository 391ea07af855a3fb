"""Corner plots of one posterior or several."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.artist import Artist
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayesrsd.arviz_adapter import import_quietly
from bayesrsd.errors import InputError, choose
from bayesrsd.inference.record import Record
from bayesrsd.output.plots.canvas import BLUE, COLOURS, ORANGE, label, plain, shown_figure
from bayesrsd.output.tables import with_error

LEVELS = (0.68, 0.95)


def corner(
    records: Mapping[str, Record],
    names: Sequence[str] | None,
    truths: Mapping[str, float],
    fig: Figure | None,
) -> Figure:
    """68% and 95% contours: filled for one record, and lines for each of several."""
    entries = [r.summary["parameters"] | r.summary["derived"] for r in records.values()]
    shared = [n for n in entries[0] if all(n in e and e[n]["sd"] > 0 for e in entries)]
    if names is None:
        names = [n for n in shared if any(n in r.draws for r in records.values())] or shared
    names = [choose("parameter to plot", name, shared) for name in names]
    if not names:
        raise InputError("There is no parameter to plot.")
    tables = [np.column_stack([(r.draws | r.derived)[n] for n in names]) for r in records.values()]
    marks = [truths.get(name) for name in names]
    ranges = [_range([t[:, i] for t in tables], mark) for i, mark in enumerate(marks)]

    fig = shown_figure() if fig is None else fig
    if not fig.axes:
        side = max(5.2, 1.0 + 1.55 * len(names))
        fig.set_size_inches(side, side)
    alone, handles = len(records) == 1, list[Artist]()
    for (title, _), table, colour in zip(records.items(), tables, itertools.cycle(COLOURS)):
        shades = [to_rgba(colour, alpha) for alpha in (0, 0.25, 0.6)]
        import_quietly("corner").corner(
            table,
            fig=fig,
            range=ranges,
            bins=28,
            smooth=1.0,
            color=colour,
            levels=LEVELS,
            labels=[label(name, entries[0][name]) for name in names],
            label_kwargs={"fontsize": 13},
            max_n_ticks=4,
            plot_datapoints=False,
            plot_density=False,
            fill_contours=alone,
            no_fill_contours=True,
            contourf_kwargs={"colors": shades},
            contour_kwargs={"linewidths": 1.1},
            hist_kwargs={"density": True, "linewidth": 1.3},
            truths=marks if truths else None,
            truth_color=ORANGE if alone else "black",
            quiet=True,
        )
        handles.append(Line2D([], [], color=colour, label=plain(title)))

    diagonal = fig.axes[:: len(names) + 1]
    for name, ax in zip(names, diagonal, strict=False):
        ax.set_ylim(0, 1.1 * max(p.get_path().vertices[:, 1].max() for p in ax.patches))
        if alone:
            entry = entries[0][name]
            title = f"{label(name, entry)} = {with_error(entry['mean'], entry['sd'])}"
            ax.set_title(title.replace("-", "−"), fontsize=10)
    if alone:
        shading = zip(LEVELS, (0.6, 0.25), strict=True) if len(names) > 1 else ()
        handles = [Patch(color=to_rgba(BLUE, alpha), label=f"{p:.0%}") for p, alpha in shading]
    if any(mark is not None for mark in marks):
        handles.append(
            Line2D([], [], color=ORANGE if alone else "black", marker="s", label="truth")
        )
    if handles:
        heading = None if alone or len(names) == 1 else "68% and 95% contours"
        size = min(10 + len(names) // 2, 20)
        fig.legend(handles=handles, title=heading, loc=(0.64, 0.72), frameon=False, fontsize=size)
    margin = 1 / fig.get_figwidth()
    fig.subplots_adjust(margin, 0.9 * margin, 1 - 0.25 * margin, 1 - 0.4 * margin)
    return fig


def _range(samples: list[np.ndarray], truth: float | None) -> tuple[float, float]:
    ends = np.quantile(np.concatenate(samples), [0.0002, 0.9998])
    if truth is not None and not ends[0] < truth < ends[1]:
        pad = 0.05 * np.ptp(ends)
        return min(ends[0], truth - pad), max(ends[1], truth + pad)
    return float(ends[0]), float(ends[1])
