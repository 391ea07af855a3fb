"""Spherical Bessel functions and real spherical harmonics."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.sparse import csr_array
from scipy.special import spherical_jn

from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array

_STEP = 0.1  # between the knots of a spline
_RINGS = np.arange(-3, 5)  # around a point


def neumann_roots(ell: int, limit: float) -> Array:
    """The positive roots of j_ℓ′ up to ``limit``."""
    # Roots lie above ℓ and more than π apart, so each cell of this grid holds at most one.
    grid = np.arange(ell + 0.25, limit + 2.0, 1.0)
    slope = spherical_jn(ell, grid, derivative=True)
    x = grid[:-1][slope[:-1] * slope[1:] < 0] + 0.5
    for _ in range(6):  # Newton's method, with j″ from Bessel's equation
        j, slope = spherical_jn(ell, x), spherical_jn(ell, x, derivative=True)
        x = x + slope / (2 * slope / x + (1 - ell * (ell + 1) / x**2) * j)
    return x[x <= limit]


def normalisation(ell: Array, k: Array, r_max: float) -> Array:
    """The c for which c² ∫ j_ℓ(kr)² r² dr = 1 over the sphere, at a Neumann root: Eq. (4)."""
    x = k * r_max
    return k / np.abs(spherical_jn(ell, x)) / np.sqrt(r_max / 2 * (x**2 - ell * (ell + 1)))


def bessel_spline(degrees: Array, x_max: float) -> CubicSpline:
    """x ↦ j_ℓ(x) for each of these rising ℓ, along a new last axis; good to 1e-7."""
    x, ell_max = np.arange(-0.5, x_max + 1, _STEP), degrees[-1]
    factors, ratio = np.empty((ell_max + 1, len(x))), np.zeros(len(x))
    # j_ℓ / j_ℓ₋₁ by a continued fraction, which converges once it starts well above both ℓ and x.
    for ell in range(int(max(ell_max, x_max) + 10 * x_max ** (1 / 3) + 20), 0, -1):
        ratio = x / (2 * ell + 1 - x * ratio)
        if ell <= ell_max:
            factors[ell] = ratio
    factors[0] = np.sinc(x / np.pi)
    return CubicSpline(x, factors.cumprod(axis=0)[degrees].T)


def evaluate(spline: CubicSpline, x: Array, slope: bool) -> Array:
    """A `bessel_spline` or its slope. As a sparse product, it is quicker and frees the GIL."""
    cells = len(spline.x) - 1
    cell = ((x.ravel() - spline.x[0]) / _STEP).astype(int)
    t = x.ravel() - spline.x[cell]
    powers = [3 * t * t, 2 * t, t**0] if slope else [t * t * t, t * t, t, t**0]
    columns = cell[:, None] + cells * np.arange(len(powers))
    design = sparse_rows(columns, np.column_stack(powers), 4 * cells)
    return (design @ spline.c.reshape(4 * cells, -1)).reshape(*x.shape, -1)


def sparse_rows(columns: Array, values: Array, width: int) -> csr_array:
    """The matrix whose rows have these values in these columns, and zeros elsewhere."""
    starts = np.arange(0, columns.size + 1, columns.shape[1])
    return csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


def harmonic_indices(ell_max: int) -> tuple[Array, Array]:
    """ℓ and m of each real harmonic, in the order ℓ² + ℓ + m."""
    ell = np.repeat(np.arange(ell_max + 1), 2 * np.arange(ell_max + 1) + 1)
    return ell, np.arange(len(ell)) - ell * (ell + 1)


def polar_factors_of(m: Array, ell_max: int, theta: Array) -> Array:
    """The θ part of the harmonics of a few consecutive orders, as [m, ℓ, θ]; good to ℓ = 3,500."""
    steps = np.cumsum(np.log1p(0.5 / np.arange(1, m[-1] + 1)))
    size = (np.append(0, steps)[m, None] - np.log(4 * np.pi)) / 2
    # Values are carried e⁶⁰⁰ too large, or the first of each order could underflow.
    sine = np.sin(theta)
    first = np.sign(-sine) ** m[:, None] * np.exp(size + m[:, None] * np.log(abs(sine)) + 600)
    factors, z = np.zeros((len(m), ell_max + 2, len(theta))), np.cos(theta)
    factors[np.arange(len(m)), m] = first
    for ell in range(m[0] + 1, ell_max + 1):
        own, below = factors[: ell - m[0]], m[: ell - m[0], None]
        lower = np.sqrt(((ell - 1) ** 2 - below**2) / abs(4 * (ell - 1) ** 2 - 1))
        rise = np.sqrt((4 * ell**2 - 1) / (ell**2 - below**2))
        own[:, ell] = rise * (z * own[:, ell - 1] - lower * own[:, ell - 2])
    return factors[:, :-1] * np.exp(-600)


def synthesis(series: Array, theta: Array, phi: Array) -> Array:
    """Each row of ``series`` times the `real_harmonics` of many points: shape (rows, points).

    The sums over ℓ are done on rings, and interpolated. They are good to 1e-4 at the highest ℓ,
    and to the eighth power of ℓ below it.
    """
    top = int(series.shape[1] ** 0.5) - 1
    ell, m = harmonic_indices(top)
    step = np.pi / (4 * top)
    t, cells = np.modf(theta / step + 0.5)
    rings = np.unique(np.unique(cells)[:, None] + _RINGS)
    table = np.empty((len(rings), len(series), top + 1, 2))
    for orders in np.array_split(np.arange(top + 1), 1 + top // 16):
        own, terms = (abs(m) >= orders[0]) & (abs(m) <= orders[-1]), len(series)
        parts = np.zeros((len(orders), terms, 2, top + 1))
        parts[abs(m[own]) - orders[0], :, (m[own] < 0) * 1, ell[own]] = series[:, own].T
        factors = polar_factors_of(orders, top, (rings - 0.5) * step)
        sums = parts.reshape(len(orders), -1, top + 1) @ factors
        table[:, :, orders] = sums.reshape(len(orders), terms, 2, -1).transpose(3, 1, 0, 2)
    found, weights = np.empty((len(series), len(t))), lagrange_weights(_RINGS, t)
    for cell in np.unique(cells):
        own, first = np.flatnonzero(cells == cell), rings.searchsorted(cell + _RINGS[0])
        turns = np.exp(1j * phi[own, None]).repeat(top + 1, axis=1)
        turns[:, 0] = 2**0.5
        waves = turns.cumprod(axis=1).view(float)
        waves[:, 0] = 1
        near = table[first : first + len(_RINGS)].reshape(-1, 2 * top + 2) @ waves.T
        found[:, own] = np.einsum(
            "nrp,pn->rp", near.reshape(len(_RINGS), -1, len(own)), weights[own]
        )
    return found


def real_harmonics(ell_max: int, directions: Array) -> Array:
    """Real Y_ℓm at unit vectors (n, 3): shape ((ell_max + 1)², n).

    They carry the Condon–Shortley sign, so the ℓ = 1 set is proportional to (−y, z, −x).
    The recurrence in ℓ, run on whole harmonics, is ten times as quick as SciPy's functions.
    """
    x, y, z = np.ascontiguousarray(directions.T)
    harmonics = np.empty(((ell_max + 1) ** 2, len(z)))
    rows = [harmonics[ell**2 : (ell + 1) ** 2] for ell in range(ell_max + 1)]
    rows[0][0] = (4 * np.pi) ** -0.5
    sectoral, across = 2**0.5 * rows[0][0], -(x + 1j * y)
    for ell in range(1, ell_max + 1):
        sectoral = sectoral * across * np.sqrt(1 + 0.5 / ell)
        rows[ell][0], rows[ell][-1] = sectoral.imag, sectoral.real
        m, inner = np.arange(1 - ell, ell)[:, None], rows[ell][1:-1]
        np.multiply(rows[ell - 1], z, out=inner)
        if ell > 1:
            lower = ((ell - 1) ** 2 - m[1:-1] ** 2) / (4 * (ell - 1) ** 2 - 1)
            inner[1:-1] -= np.sqrt(lower) * rows[ell - 2]
        inner *= np.sqrt((4 * ell**2 - 1) / (ell**2 - m**2))
    return harmonics
