"""What a survey found: the galaxies and the randoms that an analysis uses."""

import hashlib
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import healpy as hp
import numpy as np

from bayesrsd.catalogue.randoms import Randoms
from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.frames import RestFrame
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.binning import BinnedPoints
from bayesrsd.survey.light_cone import LightCone

FEWEST = 20
"""Fewer galaxies than this are a mistake in the inputs."""

STRAYS = 0.002
"""The share of the galaxies that may lie clear of the randoms without comment."""


@dataclass(frozen=True, eq=False)
class Found:
    """The galaxies in use, at Galactic unit vectors. ``used`` marks them in the catalogue."""

    points: Points
    used: Array
    rows: Mapping[str, int]
    """An account of the catalogue's rows."""
    strays: float = 0.0
    """The share of the galaxies that lie clear of the randoms."""

    @property
    def weighted(self) -> bool:
        return bool((self.points.weights != 1).any())

    def digest(self) -> str:
        """A checksum, whatever the order of the galaxies."""
        rows = _cells(self.points, 1)[:, : 5 if self.weighted else 4]
        return hashlib.sha256(rows[np.lexsort(rows.T)].tobytes()).hexdigest()[:16]


class UsedRandoms:
    """The randoms within a shell and outside a veto, and the mask and n̄(r) that they trace.

    ``ell`` is the highest multipole that the mask must resolve.
    """

    def __init__(
        self, randoms: Randoms, veto: Mask, cone: LightCone, frame: RestFrame, ell: float
    ) -> None:
        self._randoms, self._veto, self._cone, self._frame = randoms, veto, cone, frame
        coarsest = 2 ** int(np.log2(np.clip(1.5 * ell, 32, 1024)))
        binned, checksum = BinnedPoints(cone, min(max(4 * coarsest, 256), 1024)), 0
        for points, labels in self.chunks():
            binned.add(points, labels)
            checksum += _checksum(points, labels)
        count, self.total, self.squares = binned.totals
        self.rows = dict(randoms.counts + Counter(used=int(count)))
        if np.count_nonzero(binned.shells[1]) < FEWEST:
            raise InputError(
                f"{randoms.name}: hardly any randoms are left ({describe_rows(self.rows)}). Check "
                "their columns and weights, and the range of distance."
            )
        self.fingerprint = {
            "randoms": f"{int(count)} {binned.digest()}",
            "random_points": f"{checksum % 2**64:016x}",
        }
        values, parts = binned.completeness(coarsest)
        self.mask, self.shuffled = Mask(np.sign(values), coordinates="galactic"), parts or [values]
        self.mask.values, self.mask.name = values, randoms.name  # M exceeds 1 where they crowd.
        self.selection = binned.density(4 * np.pi * self.mask.f_sky, randoms.name)
        self.mean_weight = binned.mean_weight(min(self.mask.nside, 128))

        nside = self.mask.nside  # Sparse randoms leave pixels empty by chance.
        while nside > 1 and count < 8 * binned.occupied(nside).sum():
            nside //= 2
        self._occupied = binned.occupied(nside)

    def chunks(self) -> Iterator[tuple[Points, Array | None]]:
        """Some at a time, with the labels of the areas that they were shuffled within."""
        for chunk in self._randoms.chunks():
            r = self._cone.place(chunk.cz, chunk.directions, chunk.frame, self._frame)
            used = self._cone.holds(r) & (self._veto.at(chunk.directions) > 0)
            labels = None if chunk.labels is None else chunk.labels[used]
            yield Points(chunk.directions[used], r[used], chunk.weights[used]), labels

    def among(self, directions: Array, candidates: Array) -> tuple[Array, float]:
        """Which galaxies lie among the randoms, and the share of the ``candidates`` that stray."""
        occupied, nside = self._occupied, hp.get_nside(self._occupied)
        pixels = hp.vec2pix(nside, *directions.T, nest=True)
        near, lone = occupied[pixels], np.flatnonzero(~occupied[pixels])
        near[lone] = occupied[hp.get_all_neighbours(nside, pixels[lone], nest=True)].any(axis=0)
        strays = float((candidates & ~near).sum() / max(candidates.sum(), 1))
        # Galaxies just beside the randoms are at the edge by chance, unless they go on beyond it.
        return near if strays < STRAYS else occupied[pixels], strays


def describe_rows(rows: Mapping[str, int]) -> str:
    """The account of a catalogue's rows, in words."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in rows.items())


def _cells(points: Points, fineness: float) -> Array:
    """Each point as five integers, which are blind to rounding error."""
    # The irrational scales keep catalogues' round numbers off the boundaries between cells.
    scales = fineness * np.array([*[np.pi * 1e4] * 3, np.e * 100, np.e * 1e4])
    return np.rint(np.column_stack(points) * scales).astype("<i8")


def _checksum(points: Points, labels: Array | None) -> int:
    """A sum of the points' hashes, and so the same in any order and in any chunks."""
    hashes = np.zeros(len(points.weights), np.uint64)
    if labels is not None:
        names, index = np.unique(labels, return_inverse=True)
        hashes += np.array([zlib.crc32(x) for x in names.astype(bytes)], np.uint64)[index]
    for column in _cells(points, 0.1).view(np.uint64).T:
        hashes = (hashes + column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return int(hashes.sum())
