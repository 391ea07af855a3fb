"""A completeness on the sky, both as the means of pixels and exactly at any point.

Integrals take the means, and galaxies the exact values. A galaxy is then lost to a hole only if it
lies in the hole, and the means lose the hole's area once, however small it is.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import healpy as hp
import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import rotation
from bayesrsd.sky.pixels import CHUNK, chunks, depths, edge_points, pixels_at, ring_lengths, uneven

SAMPLING_NSIDE = 512
"""The pixels of polygons, Galactic cuts, trimmed masks and products across frames."""

_POINTS = 4_000_000


@dataclass(frozen=True)
class Completeness:
    """The means of RING pixels. Inside those marked ``mixed``, it is the product of ``factors``.

    Each factor is a function like `at`.
    """

    values: Array
    coordinates: str
    mixed: Array | None = None
    factors: tuple[Callable[[Array], Array], ...] = ()

    @property
    def nside(self) -> int:
        """The HEALPix resolution of ``values``."""
        return math.isqrt(len(self.values) // 12)

    def at(self, directions: Array) -> Array:
        """The completeness, of shape (n,), at Galactic unit vectors of shape (n, 3)."""
        pixels = pixels_at(directions, self.nside, self.coordinates)
        found = np.array(self.values[pixels], dtype=float)
        if self.mixed is not None:
            mixed = self.mixed[pixels]
            found[mixed] = self._exact(directions[mixed])
        return found

    def averaged(self, where: Array, among: int = 0) -> Self:
        """With new means in the pixels marked, each from a grid of up to 8 × 8 points.

        The grids are those that ``among`` pixels would get, if that is more.
        """
        pixels, values = np.flatnonzero(where), self.values.copy()
        # Where the pixels are many the grids are coarser, though never with steps over 2.3′.
        affordable = math.isqrt(_POINTS // max(len(pixels), among, 1))
        side = min(max(affordable, math.ceil(3 * SAMPLING_NSIDE / self.nside)), 8)
        across, along = np.divmod(np.arange(side**2), side)
        to_galactic = rotation(self.coordinates, "galactic")
        for chunk in np.array_split(pixels, 1 + len(pixels) * side**2 // CHUNK):
            x, y, face = hp.pix2xyf(self.nside, chunk[:, None])
            fine = hp.xyf2pix(side * self.nside, side * x + across, side * y + along, face)
            points = to_galactic @ hp.pix2vec(side * self.nside, fine.ravel())
            values[chunk] = self._exact(points.T).reshape(fine.shape).mean(axis=1)
        return replace(self, values=values)

    def on(self, nside: int, coordinates: str) -> "Completeness":
        """The same completeness, in pixels that are no larger."""
        if (nside, coordinates) == (self.nside, self.coordinates):
            return replace(self, values=self.values.copy())
        if self.mixed is None and (self.values == self.values[0]).all():
            return Completeness(np.full(12 * nside**2, self.values[0]), coordinates)
        turn = rotation(coordinates, self.coordinates)
        under = np.empty(12 * nside**2, dtype=np.int32)
        for pixels in chunks(len(under)):
            under[pixels] = hp.vec2pix(self.nside, *(turn @ hp.pix2vec(nside, pixels)))
        mixed = self.mixed
        if coordinates != self.coordinates or nside % self.nside:
            # Each new pixel straddles several old ones.
            mixed = uneven(self.values if mixed is None else np.where(mixed, np.nan, self.values))
        if mixed is None:
            return Completeness(self.values[under], coordinates)
        mixed, own = mixed[under], self.on(self.nside, self.coordinates)
        return Completeness(self.values[under], coordinates, mixed, (own.at,)).averaged(mixed)

    def __mul__(self, other: "Completeness") -> "Completeness":
        coarse, nside = sorted((self.nside, other.nside))
        alike = self.coordinates == other.coordinates
        if not (alike and nside % coarse == 0 and (nside // coarse).bit_count() == 1):
            nside = max(nside, SAMPLING_NSIDE)
        frame = self.coordinates if alike else "galactic"
        a, b = self.on(nside, frame), other.on(nside, frame)
        mixed = [x.mixed for x in (a, b) if x.mixed is not None]
        if not mixed:
            return Completeness(a.values * b.values, frame)
        product = Completeness(a.values * b.values, frame, np.any(mixed, axis=0), (a.at, b.at))
        # The mean of a product is the product of the means, unless both factors vary.
        return product.averaged(mixed[0] & mixed[1]) if len(mixed) == 2 else product

    def inverse(self) -> "Completeness":
        """One minus this, at every point."""
        factors = () if self.mixed is None else (self._hidden,)
        return Completeness(1 - self.values, self.coordinates, self.mixed, factors)

    def _exact(self, directions: Array) -> Array:
        return np.prod([factor(directions) for factor in self.factors], axis=0)

    def _hidden(self, directions: Array) -> Array:
        return 1 - self.at(directions)


def beyond_latitude(latitude: float, nside: int) -> Completeness:
    """The Galactic pixels whose centres are further than this from the plane, in degrees."""
    lengths = ring_lengths(nside)
    z = hp.pix2vec(nside, np.cumsum(lengths) - 1)[2]
    kept = np.abs(z) > np.sin(np.radians(latitude)) + 1e-12
    return Completeness(np.repeat(kept.astype(np.float32), lengths), "galactic")


def trimmed(completeness: Completeness, angle: float) -> Completeness:
    """Without the pixels whose centres are within this many degrees of a gap."""
    nside = completeness.nside
    while nside < SAMPLING_NSIDE:
        nside *= 2
    fine = completeness.on(nside, completeness.coordinates)
    edge, kept = edge_points(fine.values), np.zeros(len(fine.values), dtype=np.float32)
    seen = np.flatnonzero(fine.values)
    for pixels in np.array_split(seen, 1 + len(seen) // 2**20):
        kept[pixels] = depths(edge, np.transpose(hp.pix2vec(nside, pixels)), angle)[0] > angle
    return fine * Completeness(kept, fine.coordinates)
