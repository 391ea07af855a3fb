"""Plots of measured distances: their velocities, and the posterior of each set of data."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from bayesrsd.core.errors import InputError
from bayesrsd.inference.distances import binned
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.canvas import BLUE, COLOURS, GREY, ORANGE, figure_of
from bayesrsd.output.result import Record
from bayesrsd.output.tables import tex_math, with_error

_NAMED = 8  # outliers


def velocities(record: Record, ax: Axes) -> Figure:
    """Each table's measured velocities: against those that the galaxies predict, or else cz."""
    if not (tables := record.result.distances):
        raise InputError("This plot needs a run with measured distances.")
    joint, arrays = bool(record.result.n_galaxies), record.arrays
    x, y = arrays["velocity_predicted" if joint else "velocity_cz"], arrays["velocity_measured"]
    noise, outlying = arrays["velocity_noise"], arrays["velocity_outlier"]
    for i, (table, colour) in enumerate(zip(tables, itertools.cycle(COLOURS))):
        own = arrays["velocity_table"] == i
        strength = (noise[own].min() / noise[own]) ** 2 * min(1, 18 / own.sum() ** 0.5)
        ax.scatter(x[own], y[own], 9, colour, alpha=0.08 + 0.7 * strength, lw=0, rasterized=True)
        label = canvas.wrapped(table.name, 40)
        ax.errorbar(*binned(x[own], y[own], noise[own]), fmt="o", ms=4, c=colour, label=label)
    # The frame suits the objects that count.
    low, high = np.array([-2.3, 2.3]) * np.average(y**2, weights=noise**-2.0) ** 0.5
    ends = np.quantile(x[noise < 15 * noise.min()], [0, 1])
    if outlying.any():  # Those beyond the frame are drawn at its edge.
        at = np.array([x.clip(*ends), y.clip(low, high)])
        ax.plot(*at[:, outlying], "kx", ms=6, label="outlier, with its row", clip_on=False)
        for i, table in enumerate(tables):
            own = np.flatnonzero(arrays["velocity_table"] == i)
            own = own[np.argsort(-abs(arrays["velocity_pull"][own]))]
            for j, outlier in zip(own, table.outliers[:_NAMED], strict=False):
                place, offset = tuple(at[:, j]), (4, -9 if y[j] > 0 else 3)
                ax.annotate(str(outlier.row), place, offset, textcoords="offset points", size=7)
    ax.plot(ends, ends * joint, color=GREY, lw=1, label="equal" if joint else "")
    ax.set_xlabel("velocity that the galaxies predict [km/s]" if joint else "$cz$ [km/s]")
    ax.set(ylabel="measured velocity [km/s]", xlim=ends, ylim=(low, high))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)
    return figure_of(ax)


def apart(record: Record, fig: Figure) -> Figure:
    """β and fσ₈, from the galaxies, from the distances and from both."""
    if not (found := record.result.apart):
        raise InputError("This plot needs a run with galaxies, distances and a free beta.")
    grid = canvas.panels(fig, 1, 2, (3.6, 3), (0.3, 0))[0]
    sets = {"galaxies": BLUE, "distances": ORANGE, "both": "k"}
    for ax, name in zip(grid, ("beta", "f_sigma_8"), strict=True):
        entries = {data: own[name] for data, own in found.items() if name in own}
        draws = {data: record.arrays[f"{data}_{name}"] for data in entries}
        entries["both"] = record.result.quantities[name]
        draws["both"] = (record.derived | record.draws)[name]
        for data, x in draws.items():
            density, edges = np.histogram(x, 120, density=True)
            label = f"{data}: {tex_math(with_error(entries[data].mean, entries[data].sd))}"
            centres, smooth = (edges[1:] + edges[:-1]) / 2, gaussian_filter1d(density, 4)
            ax.plot(
                centres, smooth, color=sets[data], lw=1.8 if data == "both" else 1.3, label=label
            )
        ax.set(xlabel=f"${entries['both'].label}$", yticks=[], ylim=(0, 1.35 * ax.get_ylim()[1]))
        ax.legend(frameon=False, fontsize=9, loc="upper right")
    grid[0].set_ylabel("posterior density")
    return fig
