"""HEALPix maps at other resolutions, and the gaps in them and their edges."""

from collections.abc import Iterator

import healpy as hp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import rotation

CHUNK = 2**15

SMALLEST_GAP = 3.0
"""In deg². A smaller piece of hidden sky is a hole, such as a star's, and has no edge."""


def power_of_two(least: float) -> int:
    return 2 ** max(0, int(np.ceil(np.log2(least))))


def resample(sky: Array, nside: int) -> tuple[Array, Array]:
    """The NESTED pixels at ``nside`` where a RING map is not zero, and its mean over each."""
    own = hp.get_nside(sky)
    if own != power_of_two(own):  # Such pixels do not nest, so finer ones sample them.
        fine = min(power_of_two(2 * own), 2048)
        sky, own = sky[hp.vec2pix(own, *hp.pix2vec(fine, np.arange(12 * fine**2)))], fine
    seen = np.flatnonzero(sky)
    pixels, values = hp.ring2nest(own, seen), sky[seen].astype(float)
    if nside >= own:
        children = (nside // own) ** 2
        return (children * pixels[:, None] + np.arange(children)).ravel(), values.repeat(children)
    children = (own // nside) ** 2
    parents = np.flatnonzero(np.bincount(pixels // children))
    return parents, np.bincount(pixels // children, values)[parents] / children


def ring_map(nside: int, pixels: Array, values: Array) -> Array:
    """The whole RING map that has these values in these NESTED pixels, and zero elsewhere."""
    sky = np.zeros(12 * nside**2)
    sky[hp.nest2ring(nside, pixels)] = values
    return sky


def pixels_at(directions: Array, nside: int, coordinates: str, nested: bool = False) -> Array:
    """The pixels, of a map in these coordinates, that hold Galactic vectors of shape (n, 3)."""
    own = rotation("galactic", coordinates) @ np.asarray(directions, dtype=float).T
    return hp.vec2pix(nside, *own, nest=nested)


def ring_lengths(nside: int) -> Array:
    """The number of pixels in each ring. (healpy's `ringinfo` aborts unless NSIDE is 2ⁿ.)"""
    rings = np.arange(1, 4 * nside)
    return 4 * np.minimum(np.minimum(rings, rings[::-1]), nside)


def uneven(values: Array) -> Array:
    """Which pixels of a RING map differ from a neighbour, as a map of booleans."""
    nside, found = hp.npix2nside(len(values)), np.empty(len(values), dtype=bool)
    for pixels in chunks(len(values)):
        around = hp.get_all_neighbours(nside, pixels)
        found[pixels] = ((values[around] != values[pixels]) & (around >= 0)).any(axis=0)
    return found


def chunks(count: int) -> Iterator[Array]:
    return (np.arange(start, min(start + CHUNK, count)) for start in range(0, count, CHUNK))


def busiest(directions: Array) -> Array:
    """The mean of those vectors that are in the 7° pixel with the most of them."""
    pixels = hp.vec2pix(8, *directions.T)
    return directions[pixels == np.bincount(pixels).argmax()].mean(axis=0)


def pieces(pixels: Array, nside: int) -> Array:
    """For each of some NESTED pixels, the number of the connected piece of them that it is in."""
    own, index = np.unique(pixels, return_inverse=True)
    around = hp.get_all_neighbours(nside, own, nest=True)
    side, which = np.nonzero(np.isin(around, own))
    links = np.ones(len(side), dtype=bool), (which, own.searchsorted(around[side, which]))
    return connected_components(coo_array(links, shape=(len(own),) * 2), directed=False)[1][index]


def edge_points(values: Array) -> Array:
    """Unit vectors of shape (n, 3), a pixel or less apart, along the gaps of a RING map."""
    nside, gap = hp.npix2nside(len(values)), _gaps(values == 0)
    rim = np.flatnonzero(gap & uneven(gap))
    # The four neighbours that share a side, whose middle is halfway between the centres.
    around = hp.get_all_neighbours(nside, rim)[::2]
    side, which = np.nonzero(~gap[around])
    points = np.add(hp.pix2vec(nside, rim[which]), hp.pix2vec(nside, around[side, which]))
    return (points / np.linalg.norm(points, axis=0)).T


def depths(edge: Array, points: Array, limit: float) -> tuple[Array, Array]:
    """Each point's angle in degrees from the ``edge``, and which point of that is the nearest.

    Both are unit vectors of shape (n, 3). Beyond ``limit`` degrees, the angle is 180.
    """
    tree = KDTree(edge, leafsize=32, compact_nodes=False, balanced_tree=False)
    chords, nearest = tree.query(points, distance_upper_bound=2 * np.sin(np.radians(limit) / 2))
    return np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1))), nearest


def _gaps(hidden: Array) -> Array:
    """The connected pieces of a RING map of booleans that are at least `SMALLEST_GAP` in area."""
    nside = hp.npix2nside(len(hidden))
    # Runs of like pixels along the rings are few, and two that touch do so at an end of one.
    rings = np.append(0, np.cumsum(ring_lengths(nside))[:-1])
    starts = np.union1d(rings, 1 + np.flatnonzero(hidden[1:] != hidden[:-1]))
    lengths = np.diff(starts, append=len(hidden))
    ends = np.concatenate([starts, starts + lengths - 1])
    ends = ends[hidden[ends]]
    around = hp.get_all_neighbours(nside, ends)
    side, which = np.nonzero(hidden[around] & (around >= 0))
    runs = np.searchsorted(starts, [ends[which], around[side, which]], side="right") - 1
    links = coo_array((np.ones(len(side), dtype=bool), tuple(runs)), shape=(len(starts),) * 2)
    _, piece = connected_components(links, directed=False)
    areas = np.bincount(piece, lengths) * hp.nside2pixarea(nside, degrees=True)
    return np.repeat(hidden[starts] & (areas[piece] >= SMALLEST_GAP), lengths)
