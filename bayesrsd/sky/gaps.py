"""The gaps in a mask, and how far the open sky is from their edges."""

import healpy as hp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bayesrsd.core.types import Array
from bayesrsd.sky.completeness import SAMPLING_NSIDE, Completeness, ring_lengths, uneven

SMALLEST_GAP = 3.0
"""In deg². A smaller piece of hidden sky is a hole, such as a star's, and has no edge."""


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
