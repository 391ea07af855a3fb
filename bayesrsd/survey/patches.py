"""Whether some part of the sky has more or fewer galaxies than clustering can explain."""

from typing import NamedTuple

import healpy as hp
import numpy as np
from scipy import sparse
from scipy.special import betainc, ndtr

from bayesrsd.core.types import Array, Points
from bayesrsd.sky.pixels import power_of_two, resample
from bayesrsd.survey.expected import Expected
from bayesrsd.survey.region import Region

_CELL = 50.0  # Mpc/h
_LARGER = 2.5  # For CDM's shape, P in the largest volumes is up to this times that in such cells.
_WEAKEST = 1e4  # (Mpc/h)³
_TOLERATED = 0.01  # an r.m.s. mismatch that any real survey has
_ALARM = 3e-4  # the chance of one, for each kind of part and each sign


def clustering(expected: Expected, points: Points) -> tuple[float, float]:
    """The P, in (Mpc/h)³, by which counts in large volumes vary; and its error from shot noise.

    It is measured in cells, against a product of a map and a radial profile that are both the
    points' own. So no fault of the mask or of n̄(r) can inflate it.
    """
    cone, (directions, r, weights) = expected.cone, points
    weights = weights / (1 + expected.power * expected.selection(r))
    shells = max(round((cone.r_max - cone.r_min) / _CELL), 3)
    edges = np.linspace(cone.r_min, cone.r_max, shells + 1)
    nside = min(power_of_two(0.7 * np.average(r, weights=weights) / _CELL), 64)
    pixels, across = np.unique(hp.vec2pix(nside, *directions.T), return_inverse=True)
    cells = across * shells + np.searchsorted(edges, r).clip(1, shells) - 1
    seen, noise = (
        np.bincount(cells, w, len(pixels) * shells).reshape(-1, shells)
        for w in (weights, weights**2)
    )
    rows, columns = (x / seen.sum() for x in (seen.sum(1, keepdims=True), seen.sum(0)))
    mean, kept = seen.sum() * rows * columns, (1 - rows) * (1 - columns)
    scale = (kept * mean**2 / (hp.nside2pixarea(nside) * np.diff(edges**3) / 3)).sum() / _LARGER
    if scale <= 0:
        return 0.0, np.inf
    excess = ((seen - mean) ** 2 - kept * noise).sum()
    error = np.sqrt(2 * ((noise.sum(1, keepdims=True) * columns) ** 2).sum())
    return float(excess / scale), float(error / scale)


class Outlier(NamedTuple):
    """A part, its middle, and its galaxies beside those that the rest of the sky implies."""

    part: int
    direction: Array
    seen: float
    expected: float


class SkyCounts:
    """The galaxies of a region with randoms, in the NESTED Galactic ``pixels`` that those fill.

    They are weighted as the modes weight them, so that the nearest structures have little say.
    """

    def __init__(self, region: Region) -> None:
        expected, (directions, r, weights) = region.expected, region.found.points
        self.nside = 32 if expected.mask.f_sky > 0.05 else 128
        self.pixels, self._mean = resample(expected.mask.values, self.nside)
        self._centres = np.transpose(hp.pix2vec(self.nside, self.pixels, nest=True))
        weights = weights / (1 + expected.power * expected.selection(r))
        self._seen, self._count = (self.binned(directions, w) for w in (weights, None))

        noise = expected.noise
        self._unit = noise.galaxies.at(self._centres) / noise.unit * (1 + noise.share)
        self._unit *= weights @ weights / weights.sum()
        self._squares, self.clustering = (
            weights @ weights,
            clustering(expected, region.found.points),
        )
        self.power = max(self.clustering[0], _WEAKEST)
        nodes, volumes = expected.effective_volume()
        density = expected.selection(nodes)
        depth = (volumes @ ((1 + expected.power * density) / density)) ** 2 / volumes.sum()
        self._volume = depth / (expected.mask.f_sky * 12 * self.nside**2)

    def binned(self, directions: Array, weights: Array | None = None) -> Array:
        pixels = hp.vec2pix(self.nside, *directions.T, nest=True)
        return np.bincount(pixels, weights, 12 * self.nside**2)[self.pixels]

    def scatter(self) -> float:
        """The variance of the counts about the randoms', over their shot noise: at least 1."""
        if np.count_nonzero(self._count) < 300:  # Too few to tell
            return np.inf
        residuals = self._seen - self._mean * self._seen.sum() / self._mean.sum()
        return float(residuals @ residuals / self._squares)

    def in_patches(self, nside: int) -> Outlier | None:
        """The worst of these HEALPix pixels, if it is beyond chance."""
        patch = np.unique(self.pixels // (self.nside // nside) ** 2, return_inverse=True)[1]
        return self._worst(sparse.csr_array((np.ones(len(patch)), (patch, np.arange(len(patch))))))

    def in_parts(self, directions: Array, labels: Array) -> Outlier | None:
        """The same of the skies that the randoms with each label fill. Labels count from 0."""
        counts = np.array([self.binned(directions[labels == i]) for i in range(labels.max() + 1)])
        return self._worst(sparse.csr_array(counts / np.maximum(counts.sum(axis=0), 1)))

    def _worst(self, shares: sparse.csr_array) -> Outlier | None:
        """``shares`` holds each part's share of each pixel."""
        whole, mean = shares.sum(axis=0), self._mean
        seen, size, shot = (shares @ x for x in (self._seen, mean, mean * self._unit))
        squares = shares.power(2) @ mean**2
        rest = whole @ mean - size
        (tested,) = np.nonzero((size > 0) & (rest > 0.2 * size) & (seen < whole @ self._seen))
        if not len(tested):
            return None
        seen, size, shot, squares, rest = (x[tested] for x in (seen, size, shot, squares, rest))
        others = whole @ self._seen - seen
        unit, rest_squares = shot / size, np.maximum(whole @ mean**2 - squares, 0)
        variance = self.power / self._volume * (squares / size**2 + rest_squares / rest**2)
        variance += self._unit.mean() / others + _TOLERATED**2
        n, mu = seen / unit, size * others / rest / unit
        # Voids are commoner than a lognormal allows, and clusters than a gamma distribution does.
        low = betainc(1 / variance, n + 1, 1 / (1 + mu * variance))
        high = ndtr(-np.log((n + 0.5) / (mu + 0.5)) / np.sqrt(np.log1p(variance) + 1 / mu))
        i = int(np.minimum(low, high).argmin())
        if min(low[i], high[i]) * len(tested) > _ALARM:
            return None
        own = shares[[tested[i]]].toarray()[0]
        count, per_weight = own @ self._count, whole @ self._count / (whole @ self._seen)
        expected = count * mu[i] / n[i] if n[i] > mu[i] / 2 else mu[i] * unit[i] * per_weight
        return Outlier(int(tested[i]), own * mean @ self._centres, count, expected)
