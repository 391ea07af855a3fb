"""Plots of a posterior: the power spectrum, the likelihood's contours and the traces."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesrsd.errors import InputError
from bayesrsd.inference.record import Record
from bayesrsd.output.plots.canvas import BLUE, COLOURS, GREY, ORANGE, figure_of, label, plain


def power(records: Mapping[str, Record], ax: Axes) -> Figure:
    """Δ²(k): bars for band powers, and the 68% and 95% envelopes of other models."""
    alone = len(records) == 1
    for (name, record), colour in zip(records.items(), itertools.cycle(COLOURS)):
        k = record._arrays["power_k"]
        if "bands" in record.summary:
            if alone:
                ax.plot(k, record._arrays["power_base"], color=GREY, lw=1, label="$P_0$ ($f = 0$)")
            _bands(record, ax, "marginal, 68%" if alone else plain(name), colour, alone)
        else:
            quantiles = np.ma.masked_less_equal(record._arrays["power_quantiles"], 0)
            ax.plot(k, quantiles[2], color=colour, label="median" if alone else plain(name))
            for i, share in enumerate(("95%", "68%")):
                shade = {"color": colour, "alpha": 0.15 + 0.1 * i, "lw": 0}
                ax.fill_between(k, *quantiles[[i, -1 - i]], label=share if alone else None, **shade)
    ax.axvline(
        record.summary["fingerprint"]["k_max"], color=GREY, ls=":", label=r"$k_\mathrm{max}$"
    )
    ax.set(xscale="log", yscale="log", xlim=(k[0], k[-1]))
    ax.set(xlabel=r"$k$ [$h$/Mpc]", ylabel=r"$\Delta^2(k) = k^3 P(k) / 2\pi^2$")
    ax.legend(frameon=False, loc="upper left")
    return figure_of(ax)


def _bands(record: Record, ax: Axes, title: str, colour: str, conditional: bool) -> None:
    summary, bands = record.summary, record.summary["bands"]
    edges = [record._arrays["power_k"][0], *bands["edges"], record._arrays["power_k"][-1]]
    titles = {"bar": title, "limit": "95% upper limit", "conditional": "conditional"}
    for i, (k, base) in enumerate(zip(bands["k_effective"], bands["base_delta2"], strict=True)):
        if (f := summary["parameters"].get(f"f_{i + 1}")) is None:
            continue  # a fixed band
        across = np.maximum([[k - edges[i]], [edges[i + 1] - k]], 0)
        low, middle, high, top = (base * 10 ** f[q] for q in ("q16", "median", "q84", "q95"))
        style = {"color": colour, "elinewidth": 1.2, "zorder": 3}
        if f["limit"] in ("upper", "none"):
            name = titles.pop("limit", None)
            ax.errorbar(k, top, 0.55 * top, across, uplims=True, ls="", label=name, **style)
        else:
            bars = [[middle - low], [high - middle]]
            ax.errorbar(k, middle, bars, across, "o", ms=4, label=titles.pop("bar", None), **style)
        if conditional and None not in f["conditional_interval"]:
            best, ends = (
                base * 10 ** f["maximum_likelihood"],
                base * 10.0 ** np.array(f["conditional_interval"]),
            )
            name, bars = titles.pop("conditional", None), np.abs(ends - best)[:, None]
            ax.errorbar(1.06 * k, best, bars, fmt="s", ms=3, color=ORANGE, lw=1.2, label=name)


def contours(record: Record, ax: Axes, truths: Mapping[str, float]) -> Figure:
    """ln L over Δ_0.1 and β, in steps of 0.5 from its maximum."""
    arrays, summary = record._arrays, record.summary
    if "surface" not in arrays:
        raise InputError("These contours need a run in which beta and delta_01 are both free.")
    drop = np.maximum(arrays["surface"] - summary["max_log_likelihood"], -1e3)
    levels = np.arange(-5, 0, 0.5)
    lines = ax.contour(
        arrays["surface_delta_01"], arrays["surface_beta"], drop, levels, colors=BLUE,
        linestyles="solid", linewidths=np.linspace(0.5, 1.5, len(levels)),
    )  # fmt: skip
    ax.clabel(lines, levels[[2, 6, 9]], fmt=lambda level: f"−{-level:g}", fontsize=8)
    best = (summary["parameters"][name]["maximum_likelihood"] for name in ("delta_01", "beta"))
    ax.plot(*best, "+", color=BLUE, ms=9, label="maximum", clip_on=False)
    ax.plot([], [], color=BLUE, lw=1, label=r"steps of 0.5 in $\ln L$")
    if {"beta", "delta_01"} <= set(truths):
        ax.plot(truths["delta_01"], truths["beta"], "s", color=ORANGE, label="truth")
    ax.set(xlabel=r"$\Delta_{0.1}$", ylabel=r"$\beta$")
    ax.legend(frameon=False, loc="upper right")
    return figure_of(ax)


def traces(record: Record, fig: Figure) -> Figure:
    """Some of emcee's walkers, dynesty's dead points, or else the draws in order."""
    arrays, entries = record._arrays, record.summary["parameters"]
    columns = 1 + (len(entries) > 4) + (len(entries) > 12)
    rows = -(-len(entries) // columns)
    if not fig.axes:
        fig.set_size_inches(3 + 3.4 * columns, 0.9 + 1.25 * rows)
        width, height = fig.get_size_inches()
        fig.subplots_adjust(
            0.9 / width, 0.6 / height, 1 - 0.2 / width, 1 - 0.15 / height, 0.22, 0.12
        )
        for i in range(len(entries)):
            fig.add_subplot(rows, columns, i + 1)
    for i, (ax, (name, entry)) in enumerate(zip(fig.axes, entries.items(), strict=False)):
        if "trace" in arrays:
            ax.plot(arrays["trace_step"], arrays["trace"][:, :, i], color=BLUE, lw=0.5, alpha=0.4)
            along = "step"
        elif "nested_points" in arrays:
            weight = np.exp(arrays["nested_log_weight"] - arrays["nested_log_weight"].max())
            order = np.arange(0, len(weight), 1 + len(weight) // 3000)
            ax.scatter(
                order, arrays["nested_points"][order, i], 2, weight[order], cmap="Blues", vmin=-0.3
            )
            along = "iteration (darker points weigh more)"
        else:
            ax.plot(record.draws[name][:2000], ".", color=BLUE, ms=1)
            along = "draw"
        last = i >= len(entries) - columns
        ax.set(ylabel=label(name, entry), xlabel=along if last else "")
        ax.tick_params(labelbottom=last)
    return fig
