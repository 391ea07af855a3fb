"""Plots of a forecast: its contours, and its errors against k_max."""

import itertools

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayesrsd.core.errors import InputError
from bayesrsd.inference.results import Prospects
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.canvas import BLUE, GREY, ORANGE
from bayesrsd.output.plots.corner import OPACITY, legend, triangle
from bayesrsd.output.tables import tex_math, with_error


def ellipses(result: Prospects, fig: Figure) -> Figure:
    """The Gaussian of the forecast's covariance, about the fiducial values."""
    entries, covariance = list(result.parameters.items()), np.array(result.covariance)
    grid, centre = triangle(fig, len(entries)), np.array([p.fiducial for _, p in entries])
    x, circle = np.linspace(-3.2, 3.2, 200), np.exp(2j * np.pi * np.linspace(0, 1, 200))
    for column, row in itertools.product(range(len(entries)), repeat=2):
        ax, (name, p), pair = grid[row, column], entries[column], [column, row]
        ax.set(xlim=p.fiducial + p.sd * x[[0, -1]], visible=column <= row)
        if column == row:
            ax.plot(p.fiducial + p.sd * x, np.exp(-(x**2) / 2), color=BLUE, lw=1.3)
            ax.axvline(p.fiducial, color=ORANGE, lw=1)
            value = with_error(p.fiducial, p.sd)
            ax.set_title(tex_math(f"{p.label} = {value}" if p.label else value), fontsize=10)
            ax.set(ylim=(0, 1.08), yticks=[])
        elif column < row:
            root = np.linalg.cholesky(covariance[np.ix_(pair, pair)]) @ [circle.real, circle.imag]
            for share, opacity in OPACITY.items():
                edge = centre[pair, None] + np.sqrt(-2 * np.log(1 - share)) * root
                ax.fill(*edge, color=BLUE, alpha=opacity, lw=0)
            ax.plot(*centre[pair], "s", color=ORANGE, ms=4)
            ax.set_ylim(centre[row] + entries[row][1].sd * x[[0, -1]])
            ax.yaxis.set_major_locator(MaxNLocator(4, prune="both"))
        ax.xaxis.set_major_locator(MaxNLocator(4, prune="both"))
        ax.tick_params(direction="in", labelsize=9, labelleft=not column)
        ax.tick_params(axis="x", labelbottom=row == len(entries) - 1, rotation=45)
        grid[-1, column].set_xlabel(canvas.label(name, p.label), fontsize=12)
        grid[column, 0].set_ylabel(canvas.label(name, p.label) if column else "", fontsize=12)
    grid[0, -1].set(visible=True)
    if len(entries) > 1:
        grid[0, -1].set_axis_off()
    legend(grid, [""], "fiducial")
    fig.align_labels()
    return fig


def against_k_max(result: Prospects, fig: Figure) -> Figure:
    """A panel for each free or derived parameter."""
    if len(result.by_k_max) < 2:
        raise InputError("This forecast has only one k_max. Give it others, and galaxies.")
    entries, k = result.parameters | result.derived, [reach.k_max for reach in result.by_k_max]
    columns = min(len(entries), 2 + (len(entries) > 4) + (len(entries) > 12))
    grid = canvas.panels(fig, -(-len(entries) // columns), columns, (2.7, 1.9), gaps=(0.95, 0.15))
    for ax in grid.flat[len(entries) :]:
        ax.set_axis_off()
    for i, (ax, (name, p)) in enumerate(zip(grid.flat, entries.items(), strict=False)):
        errors, last = [reach.sd[name] for reach in result.by_k_max], i >= len(entries) - columns
        ax.plot(k, errors, "o-", color=BLUE, ms=4)
        ax.axvline(result.k_max, color=GREY, ls=":")
        ax.set(ylabel=f"error on {canvas.label(name, p.label)}", ylim=(0, 1.1 * max(errors) or 1))
        ax.set_xlabel(r"$k_\mathrm{max}$ [$h$/Mpc]" if last else "")
        ax.tick_params(labelbottom=last)
    fig.align_ylabels()
    return fig
