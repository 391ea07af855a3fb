"""Whether the galaxies thin out towards the edges of the mask.

A band along the edges is compared with the sky just inside it, stretch by stretch. Clustering
makes the differences scatter about zero, while a fault of the mask gives them one sign. Their sum
is judged against their own scatter, so no model of the clustering is needed.
"""

import zlib
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

import healpy as hp
import numpy as np

from bayesrsd.core.errors import Finding
from bayesrsd.core.types import Array
from bayesrsd.sky.completeness import pixels_at
from bayesrsd.sky.gaps import depths, edge_points
from bayesrsd.sky.mask import Mask

WIDTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
"""Of the bands, in degrees. Each is compared with the band behind it, of twice the width."""

ALARM = 4.0
"""The standard deviations by which a band must fall short to draw a warning."""

CALM = 3.0
"""The standard deviations by which a band may still fall short after the trim that is advised."""

TRIMS = (0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0)
"""The trims that may be advised, in degrees."""

_LIMIT = TRIMS[-1] + 3 * WIDTHS[-1]
_CELLS = 100_000


@dataclass(frozen=True)
class _Cells:
    """The open sky in RING pixels, in order of their distance from the edges."""

    nside: int
    pixels: Array
    areas: Array
    """In deg², times the completeness."""
    depths: Array
    """In degrees."""
    stretches: dict[float, Array]
    """For each width of band that the pixels resolve, the stretch of edge nearest to each."""


@dataclass(frozen=True)
class _Map:
    """A mask's values, known to a cache by their checksum."""

    checksum: int
    values: Array = field(compare=False)


def of_edges(mask: Mask, directions: Array, weights: Array) -> list[Finding]:
    """A warning if the density near the mask's edges is below that further in.

    ``directions`` are the Galactic unit vectors of the galaxies in use, of shape (n, 3), and
    ``weights`` their completeness weights, of shape (n,).
    """
    cells = _cells(_Map(zlib.crc32(np.ascontiguousarray(mask.values).data), mask.values))
    if cells is None:
        return []
    pixels = pixels_at(directions, cells.nside, mask.coordinates)
    counts, squares = (
        np.bincount(pixels, w, 12 * cells.nside**2)[cells.pixels] for w in (weights, weights**2)
    )
    score, width = _worst(cells, counts, squares, 0)
    if score < ALARM:
        return []

    rings = np.digitize(cells.depths, width * np.arange(1, 4))
    densities = [
        f"{n / area:.3g}"
        for n, area in zip(np.bincount(rings, counts), np.bincount(rings, cells.areas), strict=True)
    ]
    problem = (
        f"There are too few galaxies near the edges of the mask "
        f"({mask.name}), by {score:.1f} standard deviations: going inwards in steps of "
        f"{width:g}°, a square degree holds {', '.join(densities[:-1])} and then {densities[-1]}. "
        "That adds false power, and biases β and the amplitude."
    )
    # A shortfall fades inwards, so the advice is one step beyond where it can last be seen.
    half_cell = np.degrees(hp.nside2resol(cells.nside)) / 2
    calm = {trim: _worst(cells, counts, squares, trim + half_cell)[0] < CALM for trim in TRIMS}
    for less, trim in pairwise(TRIMS):
        left = cells.areas[cells.depths > trim].sum() / cells.areas.sum()
        if calm[less] and calm[trim] and left > 0.25:
            return [Finding(f"{problem} {_mend(mask, trim)}, which keeps {left:.0%} of its sky.")]
    return [
        Finding(f"{problem} No `trim` mends it: check the mask's completeness and the weights.")
    ]


def _mend(mask: Mask, trim: float) -> str:
    """How to trim this much more."""
    present = {options.trim or 0 for _, options in mask.factors}
    where = "[mask]" if len(mask.factors) == 1 else "each [[mask]] that has edges"
    if len(present) > 1:
        return f"Add {trim:g} to `trim` in {where}"
    return f"Set `trim = {present.pop() + trim:g}` in {where}"


def _worst(cells: _Cells, counts: Array, squares: Array, trim: float) -> tuple[float, float]:
    """The shortfall, in standard deviations, and the width of the worst band after a trim.

    ``counts`` and ``squares`` are each cell's sums of the weights and of their squares.
    """
    scores = [(0.0, 0.0)]
    for width, stretches in cells.stretches.items():
        start, middle, stop = np.searchsorted(cells.depths, trim + width * np.array([0, 1, 3]))
        size, band, wide = stretches.max() + 1, slice(start, middle), slice(start, stop)
        near, near_area = (
            np.bincount(stretches[band], x[band], size) for x in (counts, cells.areas)
        )
        both, both_area, noise = (
            np.bincount(stretches[wide], x[wide], size) for x in (counts, cells.areas, squares)
        )
        share = near_area / np.where(both_area > 0, both_area, 1)
        short = share * both - near
        # Shot noise is a floor, for when the stretches happen to agree.
        variance = max(short @ short, noise @ (share * (1 - share)))
        if variance > 1e-9 * noise.sum():
            scores.append((short.sum() / np.sqrt(variance), width))
    return max(scores)


@lru_cache(maxsize=4)
def _cells(mask: _Map) -> _Cells | None:
    """The cells of a mask, or None if it has no edges."""
    values = mask.values
    nside = own = hp.npix2nside(len(values))
    seen = np.flatnonzero(values)
    while len(seen) * (nside / own) ** 2 < _CELLS and nside < 512:
        nside *= 2
    while len(seen) * (nside / own) ** 2 > 4 * _CELLS and nside % 2 == 0:
        nside //= 2
    if nside > own:
        values = values[hp.vec2pix(own, *hp.pix2vec(nside, np.arange(12 * nside**2)))]
    if not len(edge := edge_points(values)):
        return None
    if nside < own:
        values = np.zeros(12 * nside**2)
        for chunk in np.array_split(seen, 1 + len(seen) // 2**20):
            parents = hp.vec2pix(nside, *hp.pix2vec(own, chunk))
            values += np.bincount(parents, mask.values[chunk], len(values)) * (nside / own) ** 2

    pixels = np.flatnonzero(values)
    depth, nearest = depths(edge, np.transpose(hp.pix2vec(nside, pixels)), _LIMIT)
    order = np.argsort(depth, kind="stable")
    pixels, nearest = pixels[order], np.minimum(nearest[order], len(edge) - 1)
    area, stretches = hp.nside2pixarea(nside, degrees=True), {}
    for width in WIDTHS:
        if width**2 >= area:
            # A stretch is the edge within a pixel about five widths across.
            patches = hp.vec2pix(round(12 / width), *edge.T)
            stretches[width] = np.unique(patches, return_inverse=True)[1][nearest]
    return _Cells(nside, pixels, area * values[pixels].astype(float), depth[order], stretches)
