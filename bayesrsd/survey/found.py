"""What a survey found: its galaxies and randoms, and the mask, n̄(r) and noise that they trace."""

import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.interpolate import CubicSpline

from bayesrsd.catalogue.excerpt import Excerpt
from bayesrsd.catalogue.randoms import Chunk, Randoms, excerpt_of
from bayesrsd.core.errors import InputError
from bayesrsd.core.inputs import digest
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.background import RestFrame
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.expected import MeanWeight
from bayesrsd.survey.light_cone import LightCone
from bayesrsd.survey.selection import Counts, Selection, TabulatedSelection

_STEPS = 480  # in distance
_SHELLS = 12  # that n̄ and the noise are smoothed over
_PER_PIXEL = 20

MOST_SUB_REGIONS = 30

FEWEST = 20
"""Fewer galaxies than this are a mistake in the inputs."""

STRAYS = 0.002
"""The share of the galaxies that may lie clear of the randoms without comment."""


class _Shape(TabulatedSelection):
    def fitted(self, counts: Counts) -> TabulatedSelection:
        table = self.describe()
        scaled = counts.normalisation(self) * np.array(table["density"])
        return TabulatedSelection((table["r"], scaled))


class BinnedPoints:
    """Σ1, Σw and Σw² of all the points added, in NESTED Galactic pixels and in thin shells."""

    def __init__(self, cone: LightCone, nside: int) -> None:
        self._cone, self._nside = cone, nside
        self.edges = np.linspace(cone.r_min, cone.r_max, _STEPS + 1)
        self._sky, self.shells = np.zeros((3, 12 * nside**2)), np.zeros((3, _STEPS))
        self._parts: dict[object, Array] = {}

    def add(self, points: Points, labels: Array | None = None) -> None:
        pixel = hp.vec2pix(self._nside, *points.directions.T, nest=True)
        step = (points.distances - self.edges[0]) / (self.edges[1] - self.edges[0])
        step = np.minimum(step.astype(int), _STEPS - 1)
        for n, (sky, shells) in enumerate(zip(self._sky, self.shells, strict=True)):
            sky += np.bincount(pixel, points.weights**n, len(sky))
            shells += np.bincount(step, points.weights**n, _STEPS)
        for label in () if labels is None else np.unique(labels).tolist():
            own = labels == label
            part = np.bincount(pixel[own], points.weights[own], self._sky.shape[1])
            name = label.decode("latin-1") if isinstance(label, bytes) else label
            self._parts[name] = self._parts.get(name, 0) + part
            if len(self._parts) > MOST_SUB_REGIONS:
                raise InputError(
                    f"`shuffled_within` names a column of over {MOST_SUB_REGIONS} values. It "
                    "should label a few large parts of the sky."
                )

    @property
    def totals(self) -> Array:
        return self.shells.sum(axis=1)

    def digest(self) -> str:
        """A checksum, whatever the order of the points."""
        counts = np.append(_coarse(self._sky[0], 16), self.shells[0].reshape(24, -1).sum(1))
        sums = f"{self.totals[1]:.7g} {self.totals[2]:.7g} {len(self._parts)}".encode()
        return digest(counts.astype("<i8").tobytes() + sums)

    def completeness(self, coarsest: int) -> tuple[Array, list[Array]]:
        """Eq. (22)'s M as a RING map, and its share in each sub-region.

        M is 1 where a typical point lies. Leaving out each point's pairing with itself keeps
        Poisson noise from lowering that level.
        """
        nside, count = self._nside, self.totals[0]
        while nside > coarsest and count < _PER_PIXEL * self.occupied(nside).sum():
            nside //= 2
        level = 0.0
        for wider in (nside, nside // 4, nside // 16, 1):  # Very few points make no pairs.
            _, sums, squares = _coarse(self._sky, max(wider, 1))
            pairs = (sums @ sums - squares.sum()) / sums.sum()
            level = level or pairs * (max(wider, 1) / nside) ** 2 * (pairs > squares.sum() / count)
        maps = [self._sky[1], *(self._parts[label] for label in sorted(self._parts, key=str))]
        whole, *parts = (hp.reorder(_coarse(x, nside) / level, n2r=True) for x in maps)
        return whole, parts

    def dispersion(self) -> float:
        """The variance of the counts in neighbouring pixels, over their mean: 1 for Poisson."""
        pairs = self._sky[0].reshape(-1, 2)
        return float((np.diff(pairs) ** 2).sum() / pairs.sum())

    def occupied(self, nside: int) -> Array:
        return _coarse(self._sky[1], nside) > 0

    def density(self, area: float, name: str) -> Selection:
        """A smooth n̄ over this solid angle, continued beyond both ends, for galaxies to scale."""
        self._require_no_gap(name)
        ends, volumes = self._wide_shells(), area * np.diff(self.edges**3) / 3
        r = (self.edges[1:] + self.edges[:-1]) / 2
        seen = np.add.reduceat(self.shells[1], ends[:-1])
        if not seen.all():
            raise InputError(f"{name} has too few points to give n̄(r). Give more randoms.")
        knots = np.add.reduceat(r * volumes, ends[:-1]) / np.add.reduceat(volumes, ends[:-1])
        heights, log_density = np.zeros(len(knots)), np.zeros(_STEPS)
        for _ in range(8):  # until the curve gives each shell its count
            heights += np.log(seen / np.add.reduceat(np.exp(log_density) * volumes, ends[:-1]))
            spline, inside = CubicSpline(knots, heights, bc_type="natural"), r.clip(*knots[[0, -1]])
            log_density = spline(inside) + spline(inside, 1) * (r - inside)
        r, values = r[1::4], np.exp(log_density[1::4])
        padded = np.concatenate([r[0] * np.array([0.25, 0.5]), r, r[-1] * np.array([1.1, 2])])
        return _Shape((padded, np.pad(values, 2, mode="edge")))

    def mean_weight(self, nside: int) -> MeanWeight:
        """On the finest pixels, up to these, that nearly all hold a point."""
        overall = self.totals[2] / self.totals[1]
        while nside > 1 and self.occupied(nside).sum() < 3.4 * self.occupied(nside // 2).sum():
            nside //= 2
        ends = self._wide_shells()
        binned = _coarse(self._sky, nside), np.add.reduceat(self.shells, ends[:-1], axis=1)
        sky, profile = (
            np.divide(squares, sums, out=np.full(len(sums), overall), where=sums > 0)
            for _, sums, squares in binned
        )
        centres = (self.edges[ends[1:]] + self.edges[ends[:-1]]) / 2
        return MeanWeight(hp.reorder(sky, n2r=True), centres, profile / overall)

    def _wide_shells(self) -> Array:
        """Indices of edges, half way between equal widths and equal counts."""
        rising = np.append(0, self.shells[1].cumsum()) / self.totals[1]
        rising += np.linspace(0, 1, _STEPS + 1)
        ends = np.interp(np.linspace(0, 2, _SHELLS + 1), rising, np.arange(_STEPS + 1))
        return np.unique(np.rint(ends).astype(int))

    def _require_no_gap(self, name: str) -> None:
        """Refuse an empty range of distance, where the points beside it lead one to expect many."""
        volumes, filled = np.diff(self.edges**3), np.flatnonzero(self.shells[0])
        for before, after in zip([-1, *filled], [*filled, _STEPS], strict=True):
            if after - before <= 4:  # Shuffled redshifts repeat the galaxies' own: it is chance.
                continue
            beside = filled[(filled > before - 20) & (filled < after + 20)]
            density = np.median(self.shells[0, beside] / volumes[beside])
            if density * volumes[before + 1 : after].sum() > 300:
                r = self.edges[[before + 1, after]]
                low, high = self._cone.redshift(r)
                raise InputError(
                    f"{name} has no points from z = {low:.3f} to {high:.3f} ({r[0]:.0f} to "
                    f"{r[1]:.0f} Mpc/h). Set z_min and z_max, or r_min and r_max, within the range "
                    "that the randoms fill."
                )


@dataclass(frozen=True, eq=False)
class Found:
    """The galaxies in use, at Galactic unit vectors. ``used`` marks them in the catalogue."""

    points: Points
    used: Array
    rows: Mapping[str, int]
    """An account of the catalogue's rows."""
    strays: Array
    """The directions of the galaxies that are left out for lying clear of the randoms."""

    @property
    def weighted(self) -> bool:
        return bool((self.points.weights != 1).any())

    def digest(self) -> str:
        """A checksum, whatever the order of the galaxies."""
        rows = _cells(self.points, 1)[:, : 5 if self.weighted else 4]
        return digest(rows[np.lexsort(rows.T)].tobytes())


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
        self.rows, self.warnings = Counter[str](), list[str]()
        for chunk in randoms.chunks():
            points, labels = self._used(chunk)
            binned.add(points, labels)
            checksum += _checksum(points, labels)
            self.rows += chunk.counts + Counter(used=len(points.weights))
            self.warnings += [text for text in chunk.warnings if text not in self.warnings]
        count, self.total, self.squares = binned.totals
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
        self.dispersion = binned.dispersion()
        self.mean_weight = binned.mean_weight(min(self.mask.nside, 128))

        nside = self.mask.nside  # Sparse randoms leave pixels empty by chance.
        while nside > 1 and count < 8 * binned.occupied(nside).sum():
            nside //= 2
        self._occupied = binned.occupied(nside)

    def points(self) -> Iterator[Points]:
        """Some at a time."""
        return (self._used(chunk)[0] for chunk in self._randoms.chunks())

    def excerpt(self) -> tuple[Excerpt, Array]:
        """A fair part of those that count, with their other columns; and their distances."""
        some = excerpt_of(self._randoms)
        r, used = self._placed(some)
        return some[used & (some.weights > 0)], r[used & (some.weights > 0)]

    def among(self, directions: Array, candidates: Array) -> Array:
        """Which galaxies lie among the randoms, to judge by how many ``candidates`` stray."""
        occupied, nside = self._occupied, hp.get_nside(self._occupied)
        pixels = hp.vec2pix(nside, *directions.T, nest=True)
        near, lone = occupied[pixels], np.flatnonzero(~occupied[pixels])
        near[lone] = occupied[hp.get_all_neighbours(nside, pixels[lone], nest=True)].any(axis=0)
        strays = float((candidates & ~near).sum() / max(candidates.sum(), 1))
        # Galaxies just beside the randoms are at the edge by chance, unless they go on beyond it.
        return near if strays < STRAYS else occupied[pixels]

    def _placed(self, rows: Chunk | Excerpt) -> tuple[Array, Array]:
        r = self._cone.place(rows.cz, rows.directions, rows.frame, self._frame)
        return r, self._cone.holds(r) & (self._veto.at(rows.directions) > 0)

    def _used(self, chunk: Chunk) -> tuple[Points, Array | None]:
        r, used = self._placed(chunk)
        labels = None if chunk.labels is None else chunk.labels[used]
        return Points(chunk.directions[used], r[used], chunk.weights[used]), labels


def describe_rows(rows: Mapping[str, int]) -> str:
    """The account of a catalogue's rows, in words."""
    return ", ".join(f"{count:,} {name.replace('_', ' ')}" for name, count in rows.items())


def _coarse(sky: Array, nside: int) -> Array:
    return sky.reshape(*sky.shape[:-1], 12 * nside**2, -1).sum(axis=-1)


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
        words = (x if isinstance(x, bytes) else str(x).encode() for x in names.tolist())
        hashes += np.array(list(map(zlib.crc32, words)), np.uint64)[index]
    for column in _cells(points, 0.1).view(np.uint64).T:
        hashes = (hashes + column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(32)
    return int(hashes.sum())
