"""Plots of the survey itself."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle

from bayesrsd.core.types import Array
from bayesrsd.output.plots import graticule, projection
from bayesrsd.output.plots.canvas import BLUE, ORANGE, figure_of
from bayesrsd.sky.coordinates import unit_vectors
from bayesrsd.survey.summary import CELL, mask_at

_GAP = np.array([76, 30])  # Points between views, across and down, which their labels need.


def counts(arrays: Mapping[str, Array], source: str, ax: Axes) -> Figure:
    """The galaxies in shells of redshift distance, against what ``source`` leads one to expect."""
    edges = arrays["counts_edges"]
    ax.stairs(arrays["counts_seen"], edges, fill=True, color=BLUE, alpha=0.4, label="galaxies")
    centres = (edges[1:] + edges[:-1]) / 2
    ax.plot(centres, arrays["counts_expected"], color=ORANGE, label=source)
    ax.set(xlabel=r"redshift distance [Mpc/$h$]", xlim=edges[[0, -1]])
    ax.set(ylabel=rf"galaxies per {edges[1] - edges[0]:.3g} Mpc/$h$")
    ax.legend(frameon=False)
    return figure_of(ax)


def sky(arrays: Mapping[str, Array], ax: Axes) -> Figure:
    """The galaxies over the mask, in equal-area views that suit the footprint, at one scale."""
    galaxies = unit_vectors(*arrays["sky_galaxies"])
    rows, columns = np.nonzero(arrays["sky_mask"])
    lon, lat = (columns + 0.5) * CELL, (rows + 0.5) * CELL - 90
    f_sky = np.cos(np.radians(lat)).sum() * np.radians(CELL) ** 2 / (4 * np.pi)
    every = 1 + len(lon) // 20_000
    views = projection.views(np.vstack([galaxies, unit_vectors(lon[::every], lat[::every])]), f_sky)
    origins, scale = _arrange(ax, np.array([view.half for view in views]))
    # Dots cover about the same share of any footprint.
    area = max(4 * np.pi * f_sky, min(view.half.prod() for view in views) / 4) * scale**2
    size = float(np.clip(0.6 * np.sqrt(area / len(galaxies)), 0.5, 3))
    for view, origin in zip(views, origins, strict=True):
        low, high = origin - view.half, origin + view.half
        whole = isinstance(view, projection.Mollweide)
        outline = Ellipse(origin, *2 * view.half) if whole else Rectangle(low, *2 * view.half)
        outline.set(fill=False, ec="black", lw=0.8, zorder=2.5, clip_on=False)
        ax.add_patch(outline)
        extent = (low[0], high[0], low[1], high[1])
        image = _image(arrays, view, scale)
        shades = ax.imshow(image, "gray", vmin=-1000, vmax=255, extent=extent, origin="lower")
        shades.set(clip_path=outline, interpolation="bilinear", interpolation_stage="data")
        places = view.project(galaxies)
        places = places[(abs(places) <= view.half).all(axis=1)] + origin
        ax.plot(*places.T, "o", color=BLUE, ms=size, mew=0, rasterized=True)
        graticule.draw(ax, view, origin, outline, scale)
    name = "Mollweide" if whole else "Lambert azimuthal"
    ax.set(xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel(f"Galactic coordinates, {name} equal-area", fontsize=9)
    return figure_of(ax)


def _arrange(ax: Axes, halves: Array) -> tuple[Array, float]:
    """Set the limits for the grid that shows the views largest: their centres, and the scale."""
    room = (
        np.multiply(ax.get_position(original=True).size, ax.figure.bbox.size) * 72 / ax.figure.dpi
    )
    count, layouts = len(halves), []
    for columns in range(1, count + 1):
        sizes = np.zeros((-(-count // columns), columns, 2))
        sizes.reshape(-1, 2)[:count] = 2 * halves
        widths, heights = sizes[..., 0].max(axis=0), sizes[..., 1].max(axis=1)
        free = np.maximum(room - _GAP * [columns - 1, len(heights) - 1], room / 3)
        layouts.append((min(free / [widths.sum(), heights.sum()]), widths, heights))
    scale, widths, heights = max(layouts, key=lambda layout: layout[0])
    widths, heights = widths + _GAP[0] / scale, heights + _GAP[1] / scale
    x, y = widths.cumsum() - widths / 2, heights / 2 - heights.cumsum()
    edge = _GAP[0] / 2 / scale  # The labels at the sides may hang over; those below must not.
    ax.set(xlim=(edge, widths.sum() - edge), ylim=(-heights.sum(), 0), aspect="equal")
    return np.array([(across, up) for up in y for across in x])[:count], scale


def _image(arrays: Mapping[str, Array], view: projection.View, scale: float) -> Array:
    """The mask over a view, from 0 to 255, in pixels of two thirds of a point."""
    pixels = np.clip(3 * scale * view.half, 16, 800).astype(int)
    axes = [h * ((2 * np.arange(n) + 1) / n - 1) for h, n in zip(view.half, pixels, strict=True)]
    places = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return mask_at(arrays, view.directions(places)).reshape(pixels[::-1])
