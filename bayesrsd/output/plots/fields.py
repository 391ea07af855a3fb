"""Maps of the density and the flow, and the report that holds them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from bayesrsd.core.types import Array
from bayesrsd.fields.correlation import Quantity
from bayesrsd.fields.wiener import Wiener, polar
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.sky import whole_sky_grid
from bayesrsd.output.result import Section, write_report
from bayesrsd.output.tables import Listing, with_error
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors

_MEANS, _ERRORS = 150, 50  # points across a slice
_DENSITY, _VELOCITY = r"overdensity $\delta$", "radial velocity [km/s]"
_ARROWS = 30  # across a slice


@dataclass(frozen=True, eq=False)
class Plane:
    """Images from the corner ``low`` to ``high``, in Mpc/h along two named axes."""

    low: Array
    high: Array
    names: Sequence[str]
    density: Array
    flow: Array
    """The velocity along each of the axes."""
    errors: Array
    """Of the density, and of the radial velocity."""
    inside: Array


def write_maps(
    folder: Path, wiener: Wiener, smoothing: float, beta: float, notes: Sequence[str]
) -> None:
    """``beta`` is its mean, and ``notes`` join the analysis's own warnings."""
    analysis, s = wiener.analysis, wiener.analysis.settings
    plane, radius = (
        _slice(wiener, smoothing),
        float(np.median(analysis.regions[0].found.points.distances)),
    )
    radius = float(f"{radius if s.r_min > 0.2 * s.r_max else radius / 2:.2g}")
    canvas.save(folder / "slice.png", partial(_draw_flow, plane), whole_figure=True)
    canvas.save(folder / "errors.png", partial(_draw_errors, plane), whole_figure=True)
    shell = _shell(wiener, smoothing, radius)
    canvas.save(folder / "shell.png", partial(_draw_shell, shell, radius), whole_figure=True)

    flows = []
    for size in (s.r_max * np.array([0.125, 0.25, 0.5, 0.75])).round() if s.r_min < 50 else ():
        sphere = Quantity("potential", sphere=size)
        (mean,), (covariance,) = wiener.vectors(sphere, np.zeros((1, 3)), np.eye(3))
        lon, lat = lon_lat(mean)
        towards = f"{np.linalg.norm(mean):.0f} towards ({lon:.0f}°, {lat:.0f}°)"
        flows.append([f"{size:g}", *map(with_error, mean, covariance.diagonal() ** 0.5), towards])
    reading = [
        f"The density is smoothed by a Gaussian of radius {smoothing:g} Mpc/h. The data resolve "
        f"half-wavelengths down to π/k_max = {np.pi / s.k_max:.0f} Mpc/h. Velocities are against "
        f"the CMB, for β = {beta:.2f} on average.",
        "Away from the survey both fields return to zero, with the errors of the prior. The errors "
        "leave out small-scale motions: add some 250 km/s in quadrature for a single galaxy.",
    ]
    figures = [
        ("slice.png", "The density and the flow. The line bounds the survey."),
        ("shell.png", f"The sky at {radius:g} Mpc/h, in Galactic coordinates."),
        ("errors.png", "The standard deviations, in the same slice."),
    ]
    sections = [Section("Maps", reading, figures=figures)]
    if flows:
        header = ["radius [Mpc/h]", "Galactic x [km/s]", "y", "z", "mean"]
        sections.append(Section("Bulk flow", table=Listing(header, flows)))
    warnings = [*analysis.warnings, *notes]
    write_report(folder, f"Density and velocity from {analysis.name}", warnings, sections)


def _slice(wiener: Wiener, smoothing: float) -> Plane:
    """The supergalactic plane, or on a small footprint the plane nearest to the galaxies."""
    regions, galaxies = wiener.analysis.regions, wiener.galaxies()
    if sum(region.expected.mask.f_sky for region in regions) > 0.4:
        axes, names = rotation("galactic", "supergalactic")[:2], ["SGX", "SGY"]
    else:
        axes = np.linalg.eigh(galaxies.T @ galaxies)[1].T[1:]
        axes *= np.sign(axes @ regions[0].found.points.directions.mean(axis=0) + 1e-9)[:, None]
        names = ["towards (l, b) = ({:.0f}°, {:.0f}°)".format(*lon_lat(axis)) for axis in axes]
    low, high = (galaxies @ axes.T).min(axis=0), (galaxies @ axes.T).max(axis=0)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)

    def grid(count: int) -> tuple[Array, Array]:
        return polar(
            np.stack(np.meshgrid(*np.linspace(low, high, count).T), -1).reshape(-1, 2) @ axes
        )

    density, radial, points = Quantity("density", smoothing), Quantity("radial"), grid(_MEANS)
    contrast, potential = wiener.means([density, Quantity("potential")], *points)
    epoch = wiener.epoch(radial, points[1]).reshape(_MEANS, _MEANS)
    steps = (high - low)[::-1] / (_MEANS - 1)
    flow = epoch * np.array(np.gradient(potential.reshape(epoch.shape) / epoch, *steps))[::-1]
    errors = wiener.moments([density, radial], *grid(_ERRORS))[:, 1].reshape(2, _ERRORS, _ERRORS)
    seen = wiener.inside(*grid(3 * _MEANS)).reshape(3 * _MEANS, -1)
    return Plane(low, high, names, contrast.reshape(epoch.shape), flow, errors, seen)


def _shell(wiener: Wiener, smoothing: float, radius: float) -> Array:
    """The density, the radial velocity, and where the survey is, on a grid in l and b."""
    lon, lat = np.meshgrid(np.linspace(180, -180, 241), np.linspace(-90, 90, 121))
    points = unit_vectors(lon.ravel(), lat.ravel()), np.full(lon.size, radius)
    means = wiener.means([Quantity("density", smoothing), Quantity("radial")], *points)
    return np.vstack([means, wiener.inside(*points)]).reshape(3, *lon.shape)


def _draw_flow(plane: Plane, fig: Figure) -> Figure:
    """The density in a slice, with arrows of the flow within it."""
    (ax,) = _frame(fig, plane, 1, 6.2)
    top = np.quantile(abs(plane.density), 0.993) + 1e-9
    norm = CenteredNorm(halfrange=top)
    _image(ax, plane, plane.density, _DENSITY, extend="both", cmap="RdBu_r", norm=norm)
    count = len(plane.density)
    strides = np.ceil(count / _ARROWS * np.max(plane.high - plane.low) / (plane.high - plane.low))
    across, up = (slice(int(n) // 2, None, int(n)) for n in strides)
    x, y = np.linspace(plane.low, plane.high, count).T
    arrows = plane.flow[:, up, across]
    key = float(f"{np.quantile(np.hypot(*arrows), 0.98) + 1e-9:.1g}")
    scale = {"scale_units": "xy", "scale": key * _ARROWS / np.max(plane.high - plane.low) / 1.3}
    quiver = ax.quiver(x[across], y[up], *arrows, width=0.0028, pivot="mid", minlength=0, **scale)
    ax.quiverkey(quiver, 0.8, 1.025, key, f"{key:g} km/s", labelpos="E")
    return fig


def _draw_errors(plane: Plane, fig: Figure) -> Figure:
    """The standard deviations in the same slice."""
    for ax, sd, label in zip(
        _frame(fig, plane, 2, 4.2), plane.errors, (_DENSITY, _VELOCITY), strict=True
    ):
        _image(ax, plane, sd, f"sd of the {label}", cmap="cividis")
    return fig


def _draw_shell(maps: Array, radius: float, fig: Figure) -> Figure:
    """The density and the radial velocity over the sky, with longitude rising to the left."""
    fig.set_size_inches(8.4, 7.6)
    fig.set_layout_engine("constrained", rect=(0.04, 0, 0.96, 1))  # Room for the latitudes.
    x, y = np.linspace(-np.pi, np.pi, maps.shape[2]), np.linspace(-np.pi, np.pi, maps.shape[1]) / 2
    axes = fig.subplots(2, subplot_kw={"projection": "mollweide"})
    for ax, values, label in zip(axes, maps, (_DENSITY, _VELOCITY), strict=False):
        style = {"cmap": "RdBu_r", "norm": CenteredNorm(), "shading": "gouraud", "rasterized": True}
        fig.colorbar(ax.pcolormesh(x, y, values, **style), label=label, shrink=0.8)
        _outline(ax, x, y, maps[2])
        whole_sky_grid(ax)
    axes[0].set_title(f"Galactic coordinates, at $r$ = {radius:g} Mpc/$h$")
    return fig


def _frame(fig: Figure, plane: Plane, count: int, side: float) -> Sequence[Axes]:
    width, height = side * np.maximum(
        (plane.high - plane.low) / np.max(plane.high - plane.low), 0.4
    )
    fig.set_size_inches(count * (width + 1.9), height + 0.9)
    fig.set_layout_engine("compressed")
    return fig.subplots(1, count, squeeze=False)[0]


def _image(
    ax: Axes, plane: Plane, values: Array, label: str, extend: str = "neither", **style: Any
) -> None:
    (left, bottom), (right, top) = plane.low, plane.high
    extent = left, right, bottom, top
    image = ax.imshow(values, origin="lower", extent=extent, interpolation="bicubic", **style)
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85, extend=extend)
    x, y = np.linspace(plane.low, plane.high, len(plane.inside)).T
    _outline(ax, x, y, plane.inside)
    ax.plot(0, 0, "k+", ms=9, scalex=False, scaley=False)
    ax.set(xlabel=f"{plane.names[0]} [Mpc/$h$]", ylabel=f"{plane.names[1]} [Mpc/$h$]")
    ax.set(xlim=extent[:2], ylim=extent[2:])


def _outline(ax: Axes, x: Array, y: Array, inside: Array) -> None:
    if inside.any() and not inside.all():
        ax.contour(x, y, gaussian_filter(inside * 1.0, 1), [0.5], colors="0.35", linewidths=0.7)
