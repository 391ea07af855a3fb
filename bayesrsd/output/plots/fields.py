"""Maps of the density and the flow, and the report that holds them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from bayesrsd.core.types import Array
from bayesrsd.fields.wiener import Wiener, polar
from bayesrsd.harmonics.flow import Quantity
from bayesrsd.output.plots.sky import central_longitude, whole_sky_grid
from bayesrsd.output.result import Illustration, Section, write_report
from bayesrsd.output.tables import Listing, with_error
from bayesrsd.sky.coordinates import NAMES, in_words, lon_lat, rotation, unit_vectors
from bayesrsd.survey.summary import coordinates_of

_MEANS, _ERRORS = 150, 50  # points across a slice
_FIELDS = r"overdensity $\delta$", "radial velocity [km/s]"
_ARROWS = 30  # across a slice


def write_maps(
    folder: Path,
    wiener: Wiener,
    smoothing: float,
    beta: float | None,
    notes: Sequence[str],
    pdf: bool,
) -> None:
    """``beta`` is its mean, if there is one, and ``notes`` join the analysis's own warnings."""
    analysis, s = wiener.analysis, wiener.analysis.settings
    radius = float(np.median(wiener.points().distances))
    radius = float(f"{radius if s.r_min > 0.2 * s.r_max else radius / 2:.2g}")
    plane, shell = _Slice(wiener, smoothing), partial(_draw_shell, wiener, smoothing, radius)

    flows = []
    for size in (s.r_max * np.array([0.125, 0.25, 0.5, 0.75])).round() if s.r_min < 50 else ():
        sphere = Quantity("potential", sphere=size)
        (mean,), (covariance,) = wiener.vectors(sphere, np.zeros((1, 3)), np.eye(3))
        lon, lat = lon_lat(mean)
        towards = f"{np.linalg.norm(mean):.0f} towards ({lon:.0f}°, {lat:.0f}°)"
        flows.append([f"{size:g}", *map(with_error, mean, covariance.diagonal() ** 0.5), towards])
    reading = [
        f"The density is smoothed by a Gaussian of radius {smoothing:g} Mpc/h, and velocities are "
        "against the CMB.",
        "With distances alone, the density is that of matter times the growth rate f."
        if beta is None
        else f"The galaxies resolve half-wavelengths down to π/k_max = {np.pi / s.k_max:.0f} "
        f"Mpc/h, and β is {beta:.2f} on average.",
        "Away from the survey both fields return to zero, with the errors of the prior. The errors "
        "leave out small-scale motions: add some 250 km/s in quadrature for a single galaxy.",
    ]
    figures: list[Illustration] = [
        ("slice.png", plane.draw_flow, "The density and the flow. The line bounds the survey."),
        ("shell.png", shell, f"The sky at {radius:g} Mpc/h. The line bounds the survey."),
        ("errors.png", plane.draw_errors, "The standard deviations, in the same slice."),
    ]
    sections = [Section("Maps", reading, figures=figures)]
    if flows:
        header = ["radius [Mpc/h]", "Galactic x [km/s]", "y", "z", "mean"]
        sections.append(Section("Bulk flow", table=Listing(header, flows)))
    warnings = [*analysis.warnings, *notes]
    write_report(folder, f"Density and velocity from {analysis.name}", warnings, sections, pdf)


class _Slice:
    """The supergalactic plane, or on a small footprint the plane nearest to the galaxies."""

    def __init__(self, wiener: Wiener, smoothing: float) -> None:
        self._wiener, self._density = wiener, Quantity("density", smoothing)
        regions, (directions, r, _) = wiener.analysis.regions, wiener.points()
        galaxies = directions * r[:, None]
        if not regions or sum(region.expected.mask.f_sky for region in regions) > 0.4:
            axes = rotation("galactic", "supergalactic")[:2]
            names = ["SGX [Mpc/$h$]", "SGY [Mpc/$h$]"]
        else:
            axes = np.linalg.eigh(galaxies.T @ galaxies)[1].T[1:]
            axes *= np.sign(axes @ regions[0].found.points.directions.mean(axis=0) + 1e-9)[:, None]
            names = [f"Mpc/$h$ towards\n{in_words(axis, coordinates_of(regions))}" for axis in axes]
        self._axes, self._labels = axes, names
        low, high = (galaxies @ axes.T).min(axis=0), (galaxies @ axes.T).max(axis=0)
        self._low, self._high = low - 0.04 * (high - low), high + 0.04 * (high - low)
        self._sides = self._high - self._low
        self._inside = wiener.inside(*self._grid(3 * _MEANS)).reshape(3 * _MEANS, -1)

    def draw_flow(self, fig: Figure) -> None:
        """The density, with arrows of the flow within the slice."""
        points, sides = self._grid(_MEANS), self._sides
        means = self._wiener.means([self._density, Quantity("potential")], *points)
        density, potential = means.reshape(2, _MEANS, _MEANS)
        epoch = self._wiener.epoch(Quantity("radial"), points[1]).reshape(_MEANS, _MEANS)
        flow = epoch * np.array(np.gradient(potential / epoch, *sides[::-1] / (_MEANS - 1)))[::-1]

        (ax,) = self._frame(fig, 1, 6.2)
        norm = CenteredNorm(halfrange=np.quantile(abs(density), 0.993) + 1e-9)
        self._image(ax, density, _FIELDS[0], extend="both", cmap="RdBu_r", norm=norm)
        strides = np.ceil(_MEANS / _ARROWS * sides.max() / sides)
        across, up = (slice(int(n) // 2, None, int(n)) for n in strides)
        (x, y), arrows = self._steps(_MEANS), flow[:, up, across]
        key = float(f"{np.quantile(np.hypot(*arrows), 0.98) + 1e-9:.1g}")
        style = {"pivot": "mid", "scale_units": "xy", "scale": key * _ARROWS / sides.max() / 1.3}
        quiver = ax.quiver(x[across], y[up], *arrows, width=0.0028, minlength=0, **style)
        ax.quiverkey(quiver, 0.8, 1.025, key, f"{key:g} km/s", labelpos="E")
        ax.set_title(" ", fontsize=8)  # The layout leaves no room for the key.

    def draw_errors(self, fig: Figure) -> None:
        """The standard deviations of the density and of the radial velocity."""
        errors = self._wiener.errors([self._density, Quantity("radial")], *self._grid(_ERRORS))
        for ax, sd, label in zip(self._frame(fig, 2, 4.2), errors, _FIELDS, strict=True):
            self._image(ax, sd.reshape(_ERRORS, -1), f"sd of the {label}", cmap="cividis")

    def _steps(self, count: int) -> Array:
        return np.linspace(self._low, self._high, count).T

    def _grid(self, count: int) -> tuple[Array, Array]:
        return polar(np.stack(np.meshgrid(*self._steps(count)), -1).reshape(-1, 2) @ self._axes)

    def _frame(self, fig: Figure, count: int, side: float) -> Sequence[Axes]:
        width, height = side * np.maximum(self._sides / self._sides.max(), 0.4)
        fig.set_size_inches(count * (width + 1.9), height + 0.9)
        fig.set_layout_engine("compressed")
        return fig.subplots(1, count, squeeze=False)[0]

    def _image(
        self, ax: Axes, values: Array, label: str, extend: str = "neither", **style: Any
    ) -> None:
        extent = self._low[0], self._high[0], self._low[1], self._high[1]
        image = ax.imshow(values, origin="lower", extent=extent, interpolation="bicubic", **style)
        ax.figure.colorbar(image, ax=ax, label=label, shrink=0.85, extend=extend)
        x, y = self._steps(len(self._inside))
        _outline(ax, x, y, self._inside)
        ax.plot(0, 0, "k+", ms=9, scalex=False, scaley=False)
        ax.set(xlabel=self._labels[0], ylabel=self._labels[1], xlim=extent[:2], ylim=extent[2:])


def _draw_shell(wiener: Wiener, smoothing: float, radius: float, fig: Figure) -> None:
    """The density and the radial velocity over the sky, with longitude rising to the left."""
    lon, lat = np.meshgrid(np.linspace(180, -180, 241), np.linspace(-90, 90, 121))
    turn = rotation("galactic", system := coordinates_of(wiener.analysis.regions))
    centre = central_longitude(wiener.points().directions @ turn.T, system)
    points = unit_vectors(centre + lon.ravel(), lat.ravel()) @ turn, np.full(lon.size, radius)
    means = wiener.means([Quantity("density", smoothing), Quantity("radial")], *points)
    inside = wiener.inside(*points).reshape(lon.shape)
    fig.set_size_inches(8.4, 7.6)
    fig.set_layout_engine("constrained", rect=(0.04, 0, 0.96, 1))  # Room for the latitudes.
    x, y = np.radians(-lon[0]), np.radians(lat[:, 0])
    axes = fig.subplots(2, subplot_kw={"projection": "mollweide"})
    for ax, values, label in zip(axes, means.reshape(2, *lon.shape), _FIELDS, strict=True):
        style = {"cmap": "RdBu_r", "norm": CenteredNorm(), "shading": "gouraud", "rasterized": True}
        fig.colorbar(ax.pcolormesh(x, y, values, **style), label=label, shrink=0.8)
        _outline(ax, x, y, inside)
        whole_sky_grid(ax, centre)
    axes[0].set_title(f"{NAMES[system][0]} coordinates, at $r$ = {radius:g} Mpc/$h$")


def _outline(ax: Axes, x: Array, y: Array, inside: Array) -> None:
    if inside.any() and not inside.all():
        ax.contour(x, y, gaussian_filter(inside * 1.0, 1), [0.5], colors="0.35", linewidths=0.7)
