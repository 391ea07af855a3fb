"""Equal-area views of the sky, and the choice among them. East is to the left."""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import fclusterdata

from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import lon_lat, unit_vectors

_WIDEST = np.radians(95)  # Further from its centre, Lambert's projection shears shapes badly.
_MOST_VIEWS = 4


class Mollweide:
    """The whole sky, about the Galactic centre. ``half`` is half the width and the height."""

    half = np.sqrt([8, 2])
    _angle = np.linspace(-np.pi / 2, np.pi / 2, 2001)
    _sine = (2 * _angle + np.sin(2 * _angle)) / np.pi

    def project(self, vectors: Array) -> Array:
        """Places on the map, (n, 2), of unit vectors, (n, 3). Areas are in steradians."""
        x, y, z = vectors.T
        angle = np.interp(z, self._sine, self._angle)
        return self.half * np.c_[-np.arctan2(y, x) / np.pi * np.cos(angle), np.sin(angle)]

    def directions(self, places: Array) -> Array:
        """The inverse of `project`."""
        x, y = (places / self.half).T
        angle = np.arcsin(y)
        lat = np.arcsin(np.interp(angle, self._angle, self._sine))
        return unit_vectors(-180 * x / np.cos(angle), np.degrees(lat))


@dataclass(frozen=True)
class Lambert:
    """A rectangle of the azimuthal projection. The rows of ``frame`` are right, up and centre."""

    frame: Array
    middle: Array
    half: Array

    def project(self, vectors: Array) -> Array:
        """Places on the map, (n, 2), of unit vectors, (n, 3). Areas are in steradians."""
        local = vectors @ self.frame.T
        return local[:, :2] * np.sqrt(2 / np.maximum(1 + local[:, 2:], 1e-12)) - self.middle

    def directions(self, places: Array) -> Array:
        """The inverse of `project`; beyond the sphere's rim, the centre's antipode."""
        places = places + self.middle
        square = np.minimum((places**2).sum(axis=1, keepdims=True), 4)
        return np.c_[places * np.sqrt(1 - square / 4), 1 - square / 2] @ self.frame


View = Mollweide | Lambert


def views(points: Array, f_sky: float) -> list[View]:
    """For a footprint that these unit vectors fill: one view, or one for each distant part."""
    if f_sky > 0.5:
        return [Mollweide()]
    radius = _cap(points)[1]
    parts = _parts(points, gap=radius / 5)
    if 1 < len(parts) <= _MOST_VIEWS:
        widest = max(_cap(part)[1] for part in parts)
        if widest < (_WIDEST if radius > _WIDEST else radius / 3):
            return [_around(part) for part in parts]
    return [_around(points)] if radius < _WIDEST else [Mollweide()]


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
    group = fclusterdata(points[first], gap, "distance")[cube]
    return sorted((points[group == g] for g in np.unique(group)), key=len, reverse=True)


def _around(points: Array) -> Lambert:
    """North is up, but for a stripe, which is laid on its side."""
    centre = _cap(points)[0]
    right = unit_vectors(lon_lat(centre)[0] - 90, 0)
    frame, zero = np.array([right, np.cross(right, centre), centre]), np.zeros(2)
    places = Lambert(frame, zero, zero).project(points)
    spread, axes = np.linalg.eigh(np.cov(places.T, bias=True))
    if spread[1] > 6 * spread[0]:
        cos, sin = axes[:, 1] * np.copysign(1, axes[0, 1])
        turn = np.array([[cos, sin], [-sin, cos]])
        frame[:2], places = turn @ frame[:2], places @ turn.T
    low, high = places.min(axis=0), places.max(axis=0)
    reach = max((high - low).max() / 2, 1e-3)
    return Lambert(frame, (low + high) / 2, np.maximum((high - low) / 2 + reach / 14, reach / 4))
