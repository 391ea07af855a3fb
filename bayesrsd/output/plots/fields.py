"""Maps of the density and the flow."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

from bayesrsd.core.types import Array
from bayesrsd.output.plots.sky import whole_sky_grid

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


def flow(plane: Plane, fig: Figure) -> Figure:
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


def errors(plane: Plane, fig: Figure) -> Figure:
    """The standard deviations in the same slice."""
    for ax, sd, label in zip(
        _frame(fig, plane, 2, 4.2), plane.errors, (_DENSITY, _VELOCITY), strict=True
    ):
        _image(ax, plane, sd, f"sd of the {label}", cmap="cividis")
    return fig


def shell(maps: Array, radius: float, fig: Figure) -> Figure:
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
