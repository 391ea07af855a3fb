"""A Gaussian density field and its potential flow: their correlations between two points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.quadrature import gauss_legendre
from bayesrsd.core.types import Array, Points

_NEAR, _FAR = 0.3, 2e4  # Mpc/h. Between these, separations are tabulated evenly in their logarithm.
_STEPS, _COARSE = 2**15, 2**12
_AT_ONCE = 50_000  # pairs, which then stay in the cache


@dataclass(frozen=True)
class Quantity:
    """The density, the velocity's potential or its radial slope, smoothed over lengths in Mpc/h."""

    kind: Literal["density", "potential", "radial"]
    gaussian: float = 0.0
    sphere: float = 0.0

    @property
    def is_flow(self) -> bool:
        return self.kind != "density"

    def window(self, k: Array) -> Array:
        x = k * self.sphere + 1e-9
        return np.exp(-((k * self.gaussian) ** 2) / 2) * 3 * spherical_jn(1, x) / x

    def kernel(self, k: Array, r: Array, bessel: CubicSpline) -> Array:
        """Eq. (28)'s K_L, without the factors of a velocity: shape (r, k, L)."""
        power = {"density": 0, "radial": 1, "potential": 2}[self.kind]
        return bessel(np.outer(r, k), self.kind == "radial") * (self.window(k) / k**power)[:, None]


RADIAL = Quantity("radial")


class Pairs:
    """Eq. (32), for any spectrum that is given at ``k``, with the windows of both points."""

    def __init__(self, low: float, high: float, breaks: tuple[float, ...]) -> None:
        turn = 200 / _FAR  # Below this, panels are of one width. Above, they grow by 7% each.
        edges = [*turn * np.arange(15) / 14, *np.geomspace(turn, high, 120), *breaks]
        edges += [*turn / 14 / 4.0 ** np.arange(1, 7)]
        self.k, self.dk = gauss_legendre(np.unique(np.clip(edges, low, high)), 12)
        self._t = np.linspace(0, np.log1p((_FAR / _NEAR) ** 2), 700)
        x = np.outer(_NEAR * np.expm1(self._t) ** 0.5, self.k) + 1e-9
        bessel = np.where(x < 0.01, 1 / 3 - x**2 / 30, (np.sin(x) - x * np.cos(x)) / x**3)
        # Waves far shorter than a separation cancel there, but the panels could not show it.
        self._kernel = bessel * np.exp(-((x / 150) ** 8)) * self.dk / (2 * np.pi**2)

    def variance(self, quantity: Quantity, power: Array) -> float:
        """Of the density, or of one component of the displacement."""
        return float(self._kernel[0] @ (power if quantity.is_flow else 3 * self.k**2 * power))

    def with_radial(self, quantity: Quantity, power: Array) -> Callable[[Points, Points], Array]:
        """The quantity at some points, against the radial displacement at others, with weights."""
        spectrum = power if quantity.is_flow else self.k**2 * power
        spline = CubicSpline(self._t, self._kernel @ spectrum)
        t, step = np.linspace(0, self._t[-1], _STEPS + 1, retstep=True)
        tables = spline(t), -2 * spline(t, 1) / np.exp(t) / _NEAR**2
        slopes = np.diff(tables, append=0)

        def between(here: Points, there: Points) -> Array:
            out, far = np.empty((len(here.distances), len(there.distances))), there.distances

            def work(start: int) -> None:
                rows = slice(start, start + size)
                cosine, ours, theirs, apart = _geometry(here, rows, there)
                x = np.minimum(apart / step, _STEPS)
                x -= (i := x.astype(int))
                across = tables[0].take(i) + x * slopes[0].take(i)
                if quantity.kind == "radial":
                    along = tables[1].take(i) + x * slopes[1].take(i)
                    out[rows] = cosine * across + ours * theirs * along
                else:
                    out[rows] = -theirs * across
                out[rows] *= here.weights[rows, None] * there.weights

            size = 1 + _AT_ONCE // len(far)
            thread_map(work, range(0, len(out), size))
            return out

        return between

    def transposed(self, matrix: Array, points: Points) -> Array:
        """Σ ``matrix`` × the covariance of these radial displacements, per unit of P at each k."""
        t, step = np.linspace(0, self._t[-1], _COARSE + 1, retstep=True)
        weights, sums = points.weights, np.zeros((2, len(t)))
        for rows in np.array_split(np.arange(len(matrix)), 1 + matrix.size // _AT_ONCE // 4):
            cosine, ours, theirs, apart = _geometry(points, rows, points)
            nearest = np.rint(np.minimum(apart / step, _COARSE)).astype(int).ravel()
            own = matrix[rows] * weights[rows, None] * weights
            sums += [
                np.bincount(nearest, (own * y).ravel(), len(t)) for y in (cosine, ours * theirs)
            ]
        spline = CubicSpline(self._t, np.eye(len(self._t)))
        along = -2 * sums[1] / np.exp(t) / _NEAR**2
        return (sums[0] @ spline(t) + along @ spline(t, 1)) @ self._kernel


def _geometry(here: Points, rows: slice | Array, there: Points) -> tuple[Array, ...]:
    """For each pair: the cosine, each line of sight times the separation, and the tables' t."""
    cosine = here.directions[rows] @ there.directions.T
    r, far = here.distances[rows, None], there.distances
    ours, theirs = r - far * cosine, far - r * cosine
    return cosine, ours, theirs, np.log1p((r * ours + far * theirs) / _NEAR**2)


pairs_for = lru_cache(maxsize=2)(Pairs)
