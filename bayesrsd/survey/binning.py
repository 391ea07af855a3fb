"""Weighted points, binned on the sky and in distance: what gives a mask, n̄(r) and the noise."""

import hashlib
from dataclasses import dataclass

import healpy as hp
import numpy as np
from scipy.interpolate import CubicSpline

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, Points
from bayesrsd.survey.light_cone import LightCone
from bayesrsd.survey.selection import Counts, Selection, TabulatedSelection

_STEPS = 480  # in distance
_SHELLS = 12  # that n̄ and the noise are smoothed over
_PER_PIXEL = 20
_MOST_SUB_REGIONS = 30


@dataclass(frozen=True, eq=False)
class MeanWeight:
    """Σw² / Σw, as a RING map times a function of distance. It scales the shot noise."""

    sky: Array
    r: Array
    profile: Array

    @property
    def is_one(self) -> bool:
        return bool((self.sky == 1).all() and (self.profile == 1).all())

    def at(self, directions: Array) -> Array:
        return self.sky[hp.vec2pix(hp.get_nside(self.sky), *directions.T)]

    def along(self, r: Array) -> Array:
        return np.interp(r, self.r, self.profile)


UNWEIGHTED = MeanWeight(np.ones(12), np.zeros(1), np.ones(1))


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
            self._parts[label] = self._parts.get(label, 0) + part
            if len(self._parts) > _MOST_SUB_REGIONS:
                raise InputError(
                    f"`shuffled_within` names a column of over {_MOST_SUB_REGIONS} values. It "
                    "should label a few large parts of the sky."
                )

    @property
    def totals(self) -> Array:
        return self.shells.sum(axis=1)

    def digest(self) -> str:
        """A checksum, whatever the order of the points."""
        counts = np.append(self._coarse(self._sky[0], 16), self.shells[0].reshape(24, -1).sum(1))
        sums = f"{self.totals[1]:.7g} {self.totals[2]:.7g} {len(self._parts)}".encode()
        return hashlib.sha256(counts.astype("<i8").tobytes() + sums).hexdigest()[:16]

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
            _, sums, squares = self._coarse(self._sky, max(wider, 1))
            pairs = (sums @ sums - squares.sum()) / sums.sum()
            level = level or pairs * (max(wider, 1) / nside) ** 2 * (pairs > squares.sum() / count)
        maps = [self._sky[1], *(self._parts[label] for label in sorted(self._parts, key=str))]
        whole, *parts = (hp.reorder(self._coarse(x, nside) / level, n2r=True) for x in maps)
        return whole, parts

    def occupied(self, nside: int) -> Array:
        return self._coarse(self._sky[1], nside) > 0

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
        sky, profile = (
            np.divide(squares, sums, out=np.full(len(sums), overall), where=sums > 0)
            for _, sums, squares in (
                self._coarse(self._sky, nside),
                np.add.reduceat(self.shells, ends[:-1], axis=1),
            )
        )
        centres = (self.edges[ends[1:]] + self.edges[ends[:-1]]) / 2
        return MeanWeight(hp.reorder(sky, n2r=True), centres, profile / overall)

    def _coarse(self, sky: Array, nside: int) -> Array:
        return sky.reshape(*sky.shape[:-1], 12 * nside**2, -1).sum(axis=-1)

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
            beside = filled[(filled > before - 20) & (filled < after + 20)]
            density = np.median(self.shells[0, beside] / volumes[beside])
            # Shuffled redshifts repeat the galaxies' own, so a few empty steps can be chance.
            if after - before > 4 and density * volumes[before + 1 : after].sum() > 300:
                r = self.edges[[before + 1, after]]
                low, high = self._cone.redshift(r)
                raise InputError(
                    f"{name} has no points from z = {low:.3f} to {high:.3f} ({r[0]:.0f} to "
                    f"{r[1]:.0f} Mpc/h). Set z_min and z_max, or r_min and r_max, within the range "
                    "that the randoms fill."
                )
