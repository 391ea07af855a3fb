"""Plots of runs: the power spectrum, the likelihood, the traces, N(z) and Bayes factors."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from scipy.interpolate import Akima1DInterpolator, CubicSpline, make_interp_spline
from scipy.ndimage import gaussian_filter1d

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.cosmology.amplitudes import SUBSTITUTES
from bayesrsd.inference.results import BandPowers, Rank
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.canvas import BLUE, COLOURS, GREY, ORANGE, figure_of, plain
from bayesrsd.output.result import Record

_NUDGE = 1.06  # Bars that would hide one another are set apart by this factor in k.
_SHADES = 6  # of the weights of nested sampling
_FLOOR = -1e3  # in ln L, from the maximum
_LINEAR_UP_TO = 20  # in ln B. On a longer linear axis, the thresholds would crowd together.
_LEVEL: dict[str, Any] = {"ha": "center", "va": "center", "size": 9, "bbox": canvas.BACKING}
_LIMITS = {
    "upper": (r"$\downarrow$", "95% upper limit"),
    "lower": (r"$\uparrow$", "95% lower limit"),
    "none": ("x", "not constrained within its prior"),
}


def power(records: Mapping[str, Record], ax: Axes) -> Figure:
    """Δ²(k): bars for band powers, and the 68% and 95% envelopes of other models."""
    alone, limits = len(records) == 1, set[str]()
    nudges = (_NUDGE**i for i in itertools.count())
    for (name, record), colour in zip(records.items(), itertools.cycle(COLOURS)):
        k = record.arrays["power_k"]
        if bands := record.result.bands:
            title = plain("marginal, 68%") if alone else canvas.wrapped(name)
            ax.plot([], [], "o", ms=4, color=colour, label=title)
            limits |= _bands(record, bands, ax, colour, next(nudges), conditional=alone)
            if alone:
                ax.plot(k, record.arrays["power_base"], color=GREY, lw=1, label="$P_0$ ($f = 0$)")
        else:
            quantiles = np.ma.masked_less_equal(record.arrays["power_quantiles"], 0)
            title = "median" if alone else canvas.wrapped(name)
            ax.plot(k, quantiles[2], color=colour, lw=1.2, label=title)
            for i, share in ((1, "68%"), (0, "95%")):
                shade: dict[str, Any] = {"color": colour, "alpha": 0.15 + 0.15 * i, "lw": 0}
                title = plain(share) if alone else ""
                ax.fill_between(k, *quantiles[[i, -1 - i]], label=title, **shade)
            if alone and "estimate_bounds" in record.arrays:
                limits |= _estimates(record.arrays, ax)
    for limit, (marker, title) in _LIMITS.items():
        if limit in limits:
            colour = BLUE if alone and record.result.bands else GREY
            ax.plot([], [], " ", marker=marker, ms=9, mew=0.3, color=colour, label=plain(title))
    k_max = record.result.fingerprint["k_max"]
    if galaxies := record.result.n_galaxies:
        ax.axvline(k_max, color=GREY, ls=":", label=r"$k_\mathrm{max}$", zorder=1)
    ax.set(xscale="log", yscale="log", xlim=(k[0], k[-1]))
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")
    quantity = r"$\Delta^2(k) = k^3 P(k) / 2\pi^2$" if galaxies else r"$f^2 \Delta^2(k)$ of matter"
    ax.set(xlabel=r"$k$ [$h$/Mpc]", ylabel=quantity)
    # The legend keeps to the left of k_max. It avoids lines but not error bars, so trace them.
    for bars in [each for each in ax.collections if isinstance(each, LineCollection)]:
        for bar in bars.get_paths():
            ax.plot(*np.transpose(bar.vertices), "k", lw=0, scalex=False, scaley=False)
    end = np.log(k_max / k[0]) / np.log(k[-1] / k[0]) if galaxies else 1
    ax.legend(frameon=False, loc="best", bbox_to_anchor=(0, 0, end, 1))
    if alone and "windows" in record.arrays and any(map(canvas.OF_A_BAND.fullmatch, record.draws)):
        _windows(record, ax.inset_axes((0, 1.03, 1, 0.28), sharex=ax))
    return figure_of(ax)


def _estimates(arrays: Mapping[str, Array], ax: Axes) -> set[str]:
    """The data's own power in bands, behind a smooth model. Say if any is an upper limit."""
    k, power, (low, high, top) = (arrays[f"estimate_{x}"] for x in ("k", "delta2", "bounds"))
    across = abs(arrays["estimate_edges"].clip(*arrays["power_k"][[0, -1]]) - k)
    style: dict[str, Any] = {"color": GREY, "elinewidth": 1, "zorder": 1.5}
    if (seen := low > 0).any():
        bars = abs(np.array([low, high]) - power)[:, seen]
        ax.errorbar(k[seen], power[seen], bars, across[:, seen], "o", ms=4, **style)
        ax.plot([], [], "o", ms=4, color=GREY, label=plain("band estimates, 68%"))
    if seen.all():
        return set()
    top = top[~seen]
    ax.errorbar(k[~seen], top, 0.45 * top, across[:, ~seen], uplims=True, ls="", **style)
    return {"upper"}


def _windows(record: Record, ax: Axes) -> None:
    """Each free band's, for a unit of ln k and scaled to its own peak."""
    k = record.arrays["window_k"]
    for i, window in enumerate(record.arrays["windows"] / np.gradient(np.log(k))):
        if f"f_{i + 1}" in record.draws:
            window = gaussian_filter1d(window, 1.5)  # It hides the steps between nodes.
            ax.plot(k, window / abs(window).max(), color=COLOURS[i % len(COLOURS)], lw=1)
    ax.axhline(0, color=GREY, lw=0.5)
    ax.set(ylabel="windows", yticks=[0])
    ax.set_title(" ", fontsize=6)  # The layout leaves too little room above an inset.
    ax.tick_params(which="both", labelbottom=False)


def _bands(
    record: Record, bands: BandPowers, ax: Axes, colour: str, nudge: float, conditional: bool
) -> set[str]:
    """Draw those that are free, and say which kinds of limit are among them."""
    shown, limits, bounded = record.arrays["power_k"], set[str](), []
    edges = [shown[0], *bands.edges, shown[-1]]
    style: dict[str, Any] = {"color": colour, "elinewidth": 1.2, "zorder": 3}
    for i, (centre, base) in enumerate(zip(bands.k_effective, bands.base_delta2, strict=True)):
        if not (f := record.result.parameters.get(f"f_{i + 1}")):
            continue
        k = nudge * centre
        across = np.maximum([[k - edges[i]], [edges[i + 1] - k]], 0)
        quantiles = f.q05, f.q16, f.median, f.q84, f.q95
        bottom, low, middle, high, top = (base * 10**q for q in quantiles)
        limits |= {f.limit} if f.limit else set()
        if f.limit == "upper":
            ax.errorbar(k, top, 0.55 * top, across, uplims=True, ls="", **style)
        elif f.limit == "lower":
            ax.errorbar(k, bottom, 1.2 * bottom, across, lolims=True, ls="", **style)
        elif f.limit == "none":
            ax.errorbar(k, middle, None, across, "x", ms=7, mew=0.6, alpha=0.6, **style)
        else:
            ax.errorbar(k, middle, [[middle - low], [high - middle]], across, "o", ms=4, **style)
        if conditional and f.conditional_sd is not None:
            bounded.append((centre, base, f))
    for centre, base, f in bounded:
        best = base * 10**f.maximum_likelihood
        bars = np.abs(base * 10.0 ** np.array(f.conditional_interval) - best)[:, None]
        ax.errorbar(_NUDGE * centre, best, bars, fmt="s", ms=3, color=ORANGE, lw=1.2)
    if bounded:
        ax.plot([], [], "s", ms=3, color=ORANGE, label="conditional")
    return limits


def contours(record: Record, ax: Axes, truths: Mapping[str, float]) -> Figure:
    """ln L in steps of 0.5 from its maximum. As in a corner plot, β or fσ₈ runs across."""
    arrays, result = record.arrays, record.result
    if "surface" not in arrays:
        raise InputError("These contours need a run in which beta and delta_01 are both free.")
    drop = arrays["surface"] - result.max_log_likelihood
    x, y = (old if f"surface_{old}" in arrays else new for old, new in SUBSTITUTES.items())
    fine = _refined(arrays[f"surface_{x}"], arrays[f"surface_{y}"], drop.T)
    levels = np.arange(-5, 0, 0.5)
    named = np.isin(levels, [-0.5, -2, -4.5])  # 1, 2 and 3σ for one parameter
    lines = ax.contour(*fine, levels, colors=BLUE, linestyles="solid", linewidths=0.5 + named)
    best = [result.parameters[name].maximum_likelihood for name in (x, y)]
    corner, sides = np.array([[axis[0], np.ptp(axis)] for axis in fine[:2]]).T
    for level, line in itertools.compress(zip(levels, lines.get_paths(), strict=True), named):
        # The lines are furthest apart where they are furthest from the peak.
        at = np.asarray(line.vertices)
        if len(at := at[(abs((at - corner) / sides - 0.5) < 0.46).all(axis=1)]):
            place = at[np.hypot(*((at - best) / sides).T).argmax()]
            ax.text(place[0], place[1], f"−{-level:g}", **_LEVEL)
    ax.plot(*best, "+", color=BLUE, ms=9, label="maximum", clip_on=False)
    ax.plot([], [], color=BLUE, lw=1, label=r"$\Delta \ln L$, in steps of 0.5")
    if {x, y} <= set(truths):
        ax.plot(truths[x], truths[y], "s", color=ORANGE, label="truth")
    ax.set(xlabel=f"${result.parameters[x].label}$", ylabel=f"${result.parameters[y].label}$")
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
    return figure_of(ax)


def _refined(x: Array, y: Array, drop: Array) -> tuple[Array, Array, Array]:
    """ln L less its maximum, of shape (y, x), on a fine grid. It passes through every value."""
    drop = np.fmax(drop, _FLOOR)
    # A spline would ring beside a cliff, such as where the likelihood could not be evaluated.
    through = CubicSpline if drop.min() > _FLOOR else Akima1DInterpolator
    fine_x, fine_y = (np.linspace(axis[0], axis[-1], 300) for axis in (x, y))
    return fine_x, fine_y, through(y, through(x, drop, axis=1)(fine_x))(fine_y)


def traces(record: Record, fig: Figure) -> Figure:
    """Some of emcee's walkers, dynesty's dead points, or else the draws in order."""
    arrays, entries = record.arrays, record.result.parameters
    columns = 1 + (len(entries) > 4) + (len(entries) > 12)
    nested = "iteration (darker points weigh more)" if "nested_points" in arrays else "draw"
    labels = [canvas.label(name, entry.label) for name, entry in entries.items()]
    along, size = "step" if "trace" in arrays else nested, (5.2 / columns**0.6, 1.2)
    axes = canvas.stacked(fig, along, labels, columns, size)
    for i, (ax, name) in enumerate(zip(axes, entries, strict=True)):
        if "trace" in arrays:
            ax.plot(arrays["trace_step"], arrays["trace"][:, :, i], color=BLUE, lw=0.5, alpha=0.4)
        elif "nested_points" in arrays:
            values, log_weight = arrays["nested_points"][:, i], arrays["nested_log_weight"]
            order = np.arange(0, len(values), 1 + len(values) // 3000)
            weight = np.exp(log_weight - log_weight.max())
            # Dots of one colour are drawn many times faster than a scatter plot.
            shades = np.ceil(_SHADES * weight[order] / np.quantile(weight, 0.97)).clip(1, _SHADES)
            for shade in np.unique(shades):
                some, colour = (
                    order[shades == shade],
                    colormaps["Blues"](0.15 + 0.85 * shade / _SHADES),
                )
                ax.plot(some, values[some], ".", c=colour, ms=4, mew=0, rasterized=True)
        else:
            ax.plot(record.draws[name][:2000], ".", color=BLUE, ms=1, rasterized=True)
        ax.set_xmargin(0)
        ax.locator_params(nbins=5)
    return fig


def counts(arrays: Mapping[str, Array], source: str, ax: Axes) -> Figure:
    """The galaxies in shells of redshift distance, against what ``source`` leads one to expect."""
    edges = arrays["counts_edges"]
    ax.stairs(arrays["counts_seen"], edges, fill=True, color=BLUE, alpha=0.4, label="galaxies")
    centres = (edges[1:] + edges[:-1]) / 2
    ax.plot(centres, arrays["counts_expected"], color=ORANGE, label=source)
    ax.set(xlabel=r"redshift distance [Mpc/$h$]", xlim=edges[[0, -1]])
    ax.set(ylabel=rf"galaxies per {edges[1] - edges[0]:.3g} Mpc/$h$")
    if "counts_redshifts" in arrays:
        z = arrays["counts_redshifts"]
        there_and_back = make_interp_spline(edges, z, 1), make_interp_spline(z, edges, 1)
        ax.secondary_xaxis("top", there_and_back).set_xlabel("redshift $z$")
    ax.set_ylim(0, 1.25 * ax.dataLim.ymax)
    ax.legend(frameon=False, loc="upper center", ncols=2)
    return figure_of(ax)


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
    ax.set_yticks(range(len(rows)), [canvas.wrapped(row.name) for row in rows])
    ax.set(xlabel=r"$\ln B$ against the best model", ylim=(len(rows) - 0.5, -0.5 - len(rows) / 4))
    ax.grid(axis="y", lw=0.5, alpha=0.5)
    return figure_of(ax)
