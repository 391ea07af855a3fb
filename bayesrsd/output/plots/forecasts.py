"""Plots of a forecast: its contours, and its errors against k_max."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from bayesrsd.core.errors import InputError
from bayesrsd.inference.results import Prospects
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.canvas import BLUE, GREY
from bayesrsd.output.plots.corner import OPACITY, annotate, mark, triangle
from bayesrsd.output.tables import tex_math, with_error


def ellipses(result: Prospects, fig: Figure) -> Figure:
    """The Gaussian of the forecast's covariance, about the fiducial values, within the priors."""
    entries, covariance = list(result.parameters.values()), np.array(result.covariance)
    grid, centre = triangle(fig, len(entries)), np.array([p.fiducial for p in entries])
    x, circle = np.linspace(-3.2, 3.2, 200), np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ranges, titles = [], []
    for ax, p in zip(grid.diagonal(), entries, strict=True):
        ax.plot(p.fiducial + p.sd * x, np.exp(-(x**2) / 2), color=BLUE, lw=1.3)
        low, high = p.prior_range
        ranges.append(np.clip(p.fiducial + p.sd * x[[0, -1]], low, high))
        value = with_error(p.fiducial, p.sd)
        titles.append(tex_math(f"{p.label} = {value}" if p.label else value))
    for column, row in itertools.combinations(range(len(entries)), 2):
        pair = [column, row]
        root = np.linalg.cholesky(covariance[np.ix_(pair, pair)]) @ [circle.real, circle.imag]
        for (share, opacity), width in zip(OPACITY.items(), (1.2, 0.8), strict=True):
            edge = centre[pair, None] + np.sqrt(-2 * np.log(1 - share)) * root
            grid[row, column].fill(*edge, fc=(BLUE, opacity), ec=BLUE, lw=width)
    annotate(grid, [canvas.label(n, p.label) for n, p in result.parameters.items()], ranges, titles)
    mark(grid, centre.tolist(), "fiducial", [("", BLUE)])
    return fig


def against_k_max(result: Prospects, fig: Figure) -> Figure:
    """A panel for each free parameter, and for each derived one that varies."""
    if len(result.by_k_max) < 2:
        raise InputError("This forecast has only one k_max. Give it others, and galaxies.")
    derived = {n: p for n, p in result.derived.items() if p.sd > 1e-8 * abs(p.fiducial)}
    entries, k = result.parameters | derived, [reach.k_max for reach in result.by_k_max]
    columns = min(len(entries), 2 + (len(entries) > 4) + (len(entries) > 12))
    labels = [f"error on {canvas.label(name, p.label)}" for name, p in entries.items()]
    axes = canvas.stacked(fig, r"$k_\mathrm{max}$ [$h$/Mpc]", labels, columns, (2.7, 1.9))
    for ax, name in zip(axes, entries, strict=True):
        errors = [reach.sd[name] for reach in result.by_k_max]
        ax.plot(k, errors, "o-", color=BLUE, ms=4)
        ax.axvline(result.k_max, color=GREY, ls=":", label="this forecast")
        ax.set_ylim(0, 1.1 * max(errors))
    axes[0].legend(loc="lower left", frameon=False)
    return fig
