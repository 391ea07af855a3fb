"""Lines of Galactic longitude and latitude on a view of the sky, and their labels."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from bayesrsd.core.types import Array
from bayesrsd.output.plots.projection import Lambert, Mollweide, View
from bayesrsd.sky.coordinates import lon_lat, unit_vectors

_FONT = 8  # points
_BACKING = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none", "alpha": 0.85}
_BELOW, _LEFT, _ABOVE, _RIGHT, _ON = (0, -1), (-1, 0), (0, 1), (1, 0), (0, 0)

Spot = tuple[Array, tuple[int, int]]
"""A place on the map, and the side of it that a label goes on."""
Line = tuple[str, Array, list[Spot]]
"""A label, the line's places on the map, and the spots for the label, best first."""


def draw(ax: Axes, view: View, origin: Array, outline: Patch, scale: float) -> None:
    """``scale`` is in points per unit of the map. A label with no free spot is left out."""
    taken: list[Bbox] = []
    for text, line, spots in _whole(view) if isinstance(view, Mollweide) else _part(view):
        (drawn,) = ax.plot(*(line + origin).T, color="0.3", lw=0.4, alpha=0.8)
        drawn.set_clip_path(outline)
        size = _FONT * np.array([0.62 * len(text) + 0.3, 1.3])
        for place, side in spots:
            box = Bbox.from_bounds(*(scale * place + size * (np.array(side) - 1) / 2), *size)
            if not box.count_overlaps(taken):
                taken.append(box)
                _label(ax, text, place + origin, side)
                break


def _label(ax: Axes, text: str, place: Array, side: tuple[int, int]) -> None:
    style: dict[str, Any] = {
        "ha": ("right", "center", "left")[side[0] + 1],
        "va": ("top", "center", "bottom")[side[1] + 1],
        "bbox": _BACKING if side == _ON else None,
        "textcoords": "offset points",
        "annotation_clip": False,
    }
    text = "$" + text.replace("°", r"^\circ").replace("-", "{-}") + "$"
    ax.annotate(
        text, tuple(place), (3 * side[0], 0 if side[0] else 3 * side[1]), fontsize=_FONT, **style
    )


def _whole(view: Mollweide) -> Iterator[Line]:
    for lat in range(-60, 61, 30):
        line = view.project(unit_vectors([179.999, -179.999], lat))
        yield f"{lat}°", line, [(line[0], (-1, int(np.sign(lat))))]
    for lon in range(-120, 121, 60):
        line = view.project(unit_vectors(lon, np.linspace(-90, 90, 181)))
        yield f"{lon % 360}°", line, [(line[90], _ON)]


def _part(view: Lambert) -> Iterator[Line]:
    grid = np.stack(np.meshgrid(*np.linspace(-view.half, view.half, 41).T), axis=-1)
    lon, lat = lon_lat(view.directions(grid.reshape(-1, 2)))
    middle = lon[len(lon) // 2]
    lon = (lon - middle + 180) % 360 - 180 + middle
    west, east, south, north = lon.min(), lon.max(), lat.min(), lat.max()
    poles = (abs(view.project(unit_vectors(0, [-90, 90]))) / view.half).max(axis=1) < 1
    if poles.any():
        west, east, south, north = 0, 360, -90 if poles[0] else south, 90 if poles[1] else north
    along = np.linspace(-0.02, 1.02, 600)
    lons, lats = west + (east - west) * along, (south + (north - south) * along).clip(-90, 90)
    meridians = _ticks(west, east, 8 if poles.any() else 5)
    for value in _ticks(south, north, 5):
        if abs(value) < 90:
            line = view.project(unit_vectors(lons, value))
            yield _line(f"b={value:g}°", line, view.half, (_LEFT, _ABOVE, _ON, _RIGHT, _BELOW))
    for value in np.unique(meridians % 360):
        line = view.project(unit_vectors(value, lats))
        yield _line(f"l={value:g}°", line, view.half, (_BELOW, _ABOVE, _LEFT, _RIGHT))


def _ticks(low: float, high: float, most: int) -> Array:
    """Round angles, in degrees."""
    steps = [1, 1.5, 2, 3, 4.5, 6, 10] if high - low > 10 * most else [1, 2, 5, 10]
    return np.round(MaxNLocator(most, steps=steps).tick_values(low, high), 6) + 0.0


def _line(text: str, line: Array, half: Array, sides: tuple[tuple[int, int], ...]) -> Line:
    """The spots are where the line leaves the frame, or along it, in the order of ``sides``."""
    line[np.hypot(*np.gradient(line, axis=0).T) > half.max() / 5] = np.nan  # round the antipode
    reach = (abs(line) / half).max(axis=1)
    spots: list[Spot] = [(place, _ON) for place in line[reach < 0.7][10::20]]
    for i in np.flatnonzero((reach[:-1] - 1) * (reach[1:] - 1) < 0):
        place = line[i] + (line[i + 1] - line[i]) * (1 - reach[i]) / (reach[i + 1] - reach[i])
        across = abs(place[0]) / half[0] > abs(place[1]) / half[1]
        sign = np.sign(place).astype(int).tolist()
        spots.append((place, (sign[0], 0) if across else (0, sign[1])))
    return text, line, [spot for side in sides for spot in spots if spot[1] == side]
