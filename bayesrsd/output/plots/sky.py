"""The galaxies and the mask on the sky, in equal-area views that suit the footprint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy  # Its submodules load on first use, and most footprints need none.
from astropy.units import Quantity, deg
from astropy.wcs import WCS
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import MaxNLocator

from bayesrsd.core.types import Array
from bayesrsd.output.plots.canvas import BACKING, BLUE, figure_of
from bayesrsd.sky.coordinates import NAMES, lon_lat, rotation, unit_vectors
from bayesrsd.survey.summary import CELL, mask_at

_WIDEST = np.radians(95)  # Further from its centre, Lambert's projection shears shapes badly.
_MOST_VIEWS = 4
_SPHERE = 41_253  # square degrees
# Points for a view's labels: to its left and below it, and where they overhang the other sides.
_MARGINS = np.array([[54, 16], [18, 6]])
_LINES: dict[str, Any] = {"color": "0.3", "linewidth": 0.4, "alpha": 0.8}
_TEXT: dict[str, Any] = {"size": 8, "color": "black", "bbox": BACKING}
_SHADES = LinearSegmentedColormap.from_list("", ["#B35806", "#FDC570", "white"])
_UNSEEN = "0.8"
_SCALE = 42  # points, to the right of the views, for the scale of completeness


@dataclass(frozen=True)
class View:
    """A map from ``-half`` to ``half``, in pixels of a square degree. East is to the left."""

    wcs: WCS
    half: Array

    @property
    def whole_sky(self) -> bool:
        return self.wcs.wcs.ctype[0] == "GLON-MOL"

    def holds(self, places: Array) -> Any:
        return (abs(places) <= self.half).all(axis=1)


def sky(arrays: Mapping[str, Array], system: str, ax: Axes) -> Figure:
    """The galaxies over the mask in these coordinates, with every view at one scale."""
    turn = rotation(system, "galactic")
    galaxies = unit_vectors(*arrays["sky_galaxies"]) @ turn
    rows, columns = np.nonzero(arrays["sky_mask"])
    lon, lat = (columns + 0.5) * CELL, (rows + 0.5) * CELL - 90
    shares = np.cos(np.radians(lat)) * np.radians(CELL) ** 2 / (4 * np.pi)
    f_sky = shares.sum()
    even = np.diff(shares.cumsum() // (f_sky / 20_000), prepend=-1) > 0  # spread evenly in area
    footprint = np.vstack([galaxies, unit_vectors(lon[even], lat[even]) @ turn])
    chosen = views(footprint, f_sky, system)
    origins, scale = _arrange(ax, chosen)
    style: dict[str, Any] = {"cmap": _SHADES.with_extremes(under=_UNSEEN), "vmin": 0.5, "vmax": 255}
    # Dots cover about the same share of any footprint.
    area = max(_SPHERE * f_sky, min(view.half.prod() for view in chosen) / 4) * scale**2
    size = float(np.clip(0.6 * np.sqrt(area / len(galaxies)), 0.5, 3))
    for view, origin in zip(chosen, origins, strict=True):
        (left, bottom), (right, top) = origin - view.half, origin + view.half
        image, extent = _image(arrays, turn, view, scale), (left, right, bottom, top)
        shades = ax.imshow(image, extent=extent, origin="lower", **style)
        shades.set(interpolation="bilinear", interpolation_stage="rgba")
        if view.whole_sky:
            shades.set_clip_path(Ellipse(origin, *2 * view.half, transform=ax.transData))
        places = project(view.wcs, galaxies)
        places = places[view.holds(places)] + origin
        ax.plot(*places.T, "o", color=BLUE, ms=size, mew=0, rasterized=True)
        _graticule(ax, view, origin, NAMES[system][1:])
    right = 1 - (_SCALE - 6) / scale / np.ptp(ax.get_xlim())
    bar = ax.inset_axes((right, 0.2, 7 / scale / np.ptp(ax.get_xlim()), 0.6), in_layout=False)
    key = figure_of(ax).colorbar(shades, cax=bar, extend="min", extendrect=True, extendfrac=0.1)
    key.set_ticks([0.5, 127.5, 255], labels=["0", "0.5", "1"], size=8)
    key.set_label("completeness (grey: unseen)", size=8, labelpad=1)
    name = "Mollweide" if view.whole_sky else "Lambert azimuthal"
    ax.set(xticks=[], yticks=[], frame_on=False, aspect="equal")
    ax.set_xlabel(f"{NAMES[system][0]} coordinates, {name} equal-area", fontsize=9)
    return figure_of(ax)


def page(arrays: Mapping[str, Array], system: str, fig: Figure) -> Figure:
    """The same on a whole figure. It needs no layout engine, which would draw it twice."""
    fig.set_size_inches(7.4, 4.2)
    return sky(arrays, system, fig.add_axes((0.02, 0.06, 0.97, 0.92)))


def views(points: Array, f_sky: float, system: str) -> list[View]:
    """For a footprint that these unit vectors fill: one view, or one for each distant part."""
    mollweide = View(
        _wcs("MOL", (central_longitude(points, system), 0)), np.degrees(np.sqrt([8, 2]))
    )
    if f_sky > 0.5:
        return [mollweide]
    radius = _cap(points)[1]
    parts = _parts(points, gap=radius / 5)
    if 1 < len(parts) <= _MOST_VIEWS:
        widest = max(_cap(part)[1] for part in parts)
        if widest < (_WIDEST if radius > _WIDEST else radius / 3):
            return [_lambert(part) for part in parts]
    return [_lambert(points)] if radius < _WIDEST else [mollweide]


def central_longitude(points: Array, system: str) -> float:
    """For a map of the whole sky: the usual one, unless its edge would cut through a footprint."""
    usual = 180 if NAMES[system][1] == r"\alpha" else 0
    centres = (usual + np.arange(0, 360, 30)) % 360
    cosines = np.cos(np.radians(lon_lat(points)[0] - centres[:, None]))
    cut = np.mean(cosines < np.cos(np.radians(165)), axis=1)
    best = np.argmin(cut - 0.01 * cosines.mean(axis=1))
    return float(centres[best] if cut[best] <= cut[0] / 2 else usual)


def _cap(points: Array) -> tuple[Array, float]:
    """The centre and the radius, in radians, of nearly the smallest cap that holds them."""
    some = points[:: 1 + len(points) // 3000]
    centre = some.mean(axis=0)
    for step in range(10, 300):
        centre = centre + (some[np.argmin(some @ centre)] - centre) / step
    # Beyond a hemisphere those steps tend to the origin, and the mean direction does better.
    centres = np.array([centre, some.mean(axis=0), some[0]])
    centres /= np.linalg.norm(centres, axis=1, keepdims=True).clip(1e-300)
    cosines = (centres @ points.T).min(axis=1) - 2 * ~centres.any(axis=1)
    return centres[cosines.argmax()], max(float(np.arccos(cosines.max().clip(-1, 1))), 1e-3)


def _parts(points: Array, gap: float) -> list[Array]:
    """Groups that are about ``gap`` radians or more apart, largest first."""
    cubes = np.round(points / (gap / 3)).astype(int)
    _, first, cube = np.unique(cubes @ [1, 2**20, 2**40], return_index=True, return_inverse=True)
    if len(first) == 1:
        return [points]
    group = scipy.cluster.hierarchy.fclusterdata(points[first], gap, "distance")[cube]
    return sorted((points[group == g] for g in np.unique(group)), key=len, reverse=True)


def _lambert(points: Array) -> View:
    """The azimuthal view about them. North is up, but for a stripe, which is laid on its side."""
    wcs = _wcs("ZEA", lon_lat(_cap(points)[0]))
    places = project(wcs, points)
    spread, axes = np.linalg.eigh(np.cov(places.T, bias=True))
    if spread[1] > 6 * spread[0]:
        cos, sin = axes[:, 1] * np.copysign(1, axes[0, 1])
        wcs.wcs.pc = [[cos, -sin], [sin, cos]]
        places = project(wcs, points)
    low, high = places.min(axis=0), places.max(axis=0)
    wcs.wcs.crpix -= (low + high) / 2
    reach = max((high - low).max() / 2, 0.05)
    return View(wcs, np.maximum((high - low) / 2 + reach / 14, reach / 4))


def _wcs(projection: str, centre: tuple[Any, Any]) -> WCS:
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = [f"GLON-{projection}", f"GLAT-{projection}"]
    wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = centre, [1, 1], [-1, 1]
    return wcs


def project(wcs: WCS, points: Array) -> Array:
    """The places on a map, (n, 2), of unit vectors, (n, 3)."""
    return wcs.wcs_world2pix(np.column_stack(lon_lat(points)), 0)


def _arrange(ax: Axes, chosen: list[View]) -> tuple[Array, float]:
    """Set the limits for a grid of the views. Return their centres, and the points per degree."""
    share = np.array(ax.get_position(original=True).size)
    room = share * ax.figure.bbox.size * 72 / ax.figure.dpi
    room[0] = max(room[0] - _SCALE, room[0] / 2)
    count, largest = len(chosen), 2 * np.max([view.half for view in chosen], axis=0)
    before, after = _MARGINS / (3 if chosen[0].whole_sky else 1)  # Its labels are short.

    def scale(grid: tuple[int, int]) -> float:
        cell = room / grid
        return min(np.maximum(cell - before - after, cell / 3) / largest)

    grid = max(((columns, -(-count // columns)) for columns in range(1, count + 1)), key=scale)
    width, height = largest + (before + after) / scale(grid)
    left, bottom = -largest / 2 - before / scale(grid)
    right = left + grid[0] * width + _SCALE / scale(grid)
    ax.set(xlim=(left, right), ylim=(bottom, bottom + grid[1] * height))
    row, column = np.divmod(np.arange(count), grid[0])
    return np.column_stack([column * width, (grid[1] - 1 - row) * height]), scale(grid)


def _image(arrays: Mapping[str, Array], turn: Array, view: View, scale: float) -> Array:
    """The mask over a view, from 0 to 255, in pixels of a point or less."""
    pixels = np.clip((2 if view.whole_sky else 3) * scale * view.half, 16, 800).astype(int)
    axes = [h * ((2 * np.arange(n) + 1) / n - 1) for h, n in zip(view.half, pixels, strict=True)]
    lon, lat = view.wcs.wcs_pix2world(*np.meshgrid(*axes), 0)
    on_sky, shades = np.isfinite(lon), np.zeros(lon.shape, np.uint8)
    shades[on_sky] = mask_at(arrays, unit_vectors(lon[on_sky], lat[on_sky]) @ turn.T)
    return shades


def _graticule(ax: Axes, view: View, origin: Array, symbols: Sequence[str]) -> None:
    """The frame and the coordinates' lines, on clear axes that lie over the view at ``origin``."""
    bounds = (*(origin - view.half), *(2 * view.half))
    # Each pass of a layout engine would draw them anew, and `_arrange` has left room for them.
    inset = partial(ax.inset_axes, bounds, transform=ax.transData, in_layout=False)
    if view.whole_sky:  # WCSAxes would take 0.25 s longer.
        whole_sky_grid(inset(projection="mollweide", facecolor="none"), view.wcs.wcs.crval[0])
        return
    from astropy.visualization.wcsaxes import WCSAxes

    x, y = view.half
    over: Any = inset(axes_class=WCSAxes, wcs=view.wcs)
    over.set(xlim=(-x, x), ylim=(-y, y), facecolor="none")
    over.coords.grid(**_LINES)
    for coordinate, symbol in zip(over.coords, symbols, strict=True):
        coordinate.set_auto_axislabel(False)
        coordinate.set_ticks_visible(False)
        coordinate.set_ticks(number=4)
        coordinate.set_format_unit(deg, decimal=max(x, y) < 5)  # in place of arcminutes
        coordinate.set_major_formatter(partial(_labels, symbol))
        coordinate.set_ticklabel_position("bl")
        # Simplifying drops a minus sign that the last label had too.
        coordinate.set_ticklabel(simplify=False, exclude_overlapping=True, pad=1, **_TEXT)
    if any(view.holds(project(view.wcs, unit_vectors(0, [-90, 90])))):
        _around_a_pole(over, view, symbols[1])


def whole_sky_grid(ax: Axes, centre: float) -> None:
    """Label Matplotlib's Mollweide axes, with longitude rising to the left of the ``centre``."""
    across, up = np.arange(-120, 121, 60), np.arange(-60, 61, 30)
    ax.set_xticks(np.radians(across), [f"{(centre - x) % 360:g}°" for x in across], **_TEXT)
    ax.set_yticks(np.radians(up), [f"{y}°".replace("-", "−") for y in up], **_TEXT)
    ax.grid(**_LINES)


def _labels(symbol: str, angles: Quantity, spacing: Any = None) -> list[str]:
    return [rf"${symbol}={{{angle:zg}}}^\circ$" for angle in angles.to_value(deg).round(6)]


def _around_a_pole(over: Any, view: View, symbol: str) -> None:
    """Circles of latitude may never meet the frame, so label them along a meridian too."""
    lon, lat = view.wcs.wcs.crval
    furthest = min(90 - abs(lat) + view.half.max(), 180)
    from_pole = MaxNLocator(4, steps=[1, 1.5, 3, 4.5, 10]).tick_values(0, furthest)
    circles = np.copysign(1, lat) * np.array([90 - angle for angle in from_pole if 0 < angle < 180])
    over.coords[0].set_ticks(spacing=45 * deg)
    over.coords[1].set_ticks(circles * deg)
    places = project(view.wcs, unit_vectors(lon, circles))
    shown = view.holds(1.1 * places)
    for place, label in zip(places[shown], _labels(symbol, circles[shown] * deg), strict=True):
        over.text(*place, label, ha="center", va="center", **_TEXT)
