"""The combinations of modes that are kept as data."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from bayesrsd.core import lapack
from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array
from bayesrsd.harmonics.basis import EIGENVALUE_FLOOR

# A template is left in when even doubling n̄ would move the data by less than this many σ. That
# is so for the whole sky, where the template is nothing but rounding error.
_HARMLESS = 1e-2


class Projection:
    """Eq. (15): the map T from modes to data, with T t = 0 for each template t.

    It scales the noise N to a unit diagonal. Householder reflections then set aside the templates
    and the weak eigenvectors of N.

    ``noise`` is overwritten. ``templates`` has the shape (modes, templates).
    """

    def __init__(self, noise: Array, templates: Array) -> None:
        self._scale = noise.diagonal() ** -0.5
        scaled = self._rescale(noise)
        weak = weak_directions(scaled)
        templates = templates * self._scale[:, None]
        directions, strength, _ = np.linalg.svd(
            templates - weak @ (weak.T @ templates), full_matrices=False
        )
        dropped = np.hstack([weak, directions[:, strength > _HARMLESS]])
        self._dropped = dropped.shape[1]
        self.size = len(noise) - self._dropped
        if self.size < 1:
            raise InputError("The mask leaves no usable mode. Raise k_max or r_max.")
        self._v, self._u = _reflections(dropped)
        self.noise = self._packed(scaled)
        """T N Tᵀ, as a packed triangle."""
        if (factor := lapack.cholesky(self.noise.copy())) is None:
            raise InputError("The shot noise is not a covariance. Check the selection function.")
        self.log_det = lapack.log_det(factor)

    def vectors(self, modes: Array) -> Array:
        """T applied to each row: (count, modes) to (count, size)."""
        rows = modes * self._scale
        return (rows - rows @ self._v @ self._u @ self._v.T)[..., self._dropped :]

    def transposed(self, vectors: Array) -> Array:
        """Tᵀ applied to each row: (count, size) to (count, modes)."""
        rows = np.pad(vectors, ((0, 0), (self._dropped, 0)))
        return (rows - rows @ self._v @ self._u.T @ self._v.T) * self._scale

    def both_transposed(self, symmetric: Array) -> Array:
        """Tᵀ G T, in G's own precision."""
        whole = np.pad(symmetric, (self._dropped, 0))
        v, u = (np.asarray(x, whole.dtype) for x in (self._v, self._u))
        whole -= whole @ v @ u.T @ v.T
        whole -= v @ (u @ (v.T @ whole))
        return self._rescale(whole).T

    def restored(self, vectors: Array) -> Array:
        """The modes that give each row of data, with nothing along the templates."""
        return self.transposed(vectors) / self._scale**2

    def matrix(self, covariance: Array, out: Array | None = None) -> Array:
        """T S Tᵀ as a packed triangle. S is symmetric, and is overwritten."""
        return self._packed(self._rescale(covariance), out)

    def _rescale(self, symmetric: Array) -> Array:
        symmetric *= self._scale
        symmetric *= self._scale[:, None]
        return symmetric.T  # the same matrix, column-major

    def _packed(self, scaled: Array, out: Array | None = None) -> Array:
        """QᵀSQ = S − VYᵀ − YVᵀ, which takes half the work of reflecting each side."""
        v, kept = self._v, slice(self._dropped, None)
        x = _product(scaled.T, v) @ self._u
        y = x - v @ (self._u.T @ (v.T @ x)) / 2
        lapack.subtract_pairs(scaled[kept, kept], v[kept].T, y[kept].T)
        return lapack.pack(scaled[kept, kept], out)


def _in_halves(function: Callable[[Array], Array], rows: Array) -> Array:
    """Side by side, if there is enough work to repay the threads."""
    return np.vstack(thread_map(function, np.array_split(rows, 1 + (rows.size > 1e5))))


def _product(left: Array, right: Array) -> Array:
    return _in_halves(lambda rows: rows @ right, left)


def _reflections(dropped: Array) -> tuple[Array, Array]:
    """V and U, such that the first columns of Q = I − V U Vᵀ span these orthonormal ones."""
    if not dropped.size:
        return dropped, np.empty((0, 0))
    # Q then depends on the span alone, so machines that round differently agree on it.
    fixed = dropped @ (dropped.T @ np.random.default_rng(0).standard_normal(dropped.shape))
    v, u, _ = scipy.linalg.lapack.dgeqrt(dropped.shape[1], fixed)
    return np.tril(v, -1) + np.eye(*v.shape), np.triu(u)


def weak_directions(scaled: Array) -> Array:
    """The eigenvectors below the floor, by the block Lanczos method on the shifted inverse."""
    n, shift, rng = len(scaled), EIGENVALUE_FLOOR / 4, np.random.default_rng(0)

    def factorised(change: float) -> Array | None:
        packed = lapack.pack(scaled)
        packed[lapack.diagonal(n)] += change
        return lapack.cholesky(packed)

    if factorised(-EIGENVALUE_FLOOR) is not None:
        return np.empty((n, 0))
    factor, basis, within = factorised(shift), np.empty((0, n)), np.empty((0, 0))
    rest, close = basis, np.empty(0, bool)
    while factor is not None and len(basis) < 0.6 * n and close.sum() < n / 8:
        # Fresh rows at every step find any number of equal eigenvalues.
        block = np.vstack([rest, rng.standard_normal((4 + n // 600, n))])
        for _ in range(2):
            block = np.linalg.qr((block - _product(_product(block, basis.T), basis)).T).Q.T
        basis, within, new = np.vstack([basis, block]), np.pad(within, (0, len(block))), len(block)
        images = _in_halves(partial(lapack.divide, factor, steps="NT"), block)
        within[-new:] = _product(images, basis.T)
        rest, (inverses, mixtures) = images - _product(within[-new:], basis), np.linalg.eigh(within)
        values = 1 / inverses - shift
        close = values < 1.5 * EIGENVALUE_FLOOR
        residuals = (mixtures[-new:] / inverses)[:, close].T @ rest
        if close.any() and np.linalg.norm(residuals, axis=1).max() < 1e-7:
            return basis.T @ mixtures[:, values < EIGENVALUE_FLOOR]
    below = (-np.inf, EIGENVALUE_FLOOR)  # With so many, a dense solver is the quicker.
    return scipy.linalg.eigh(scaled, subset_by_value=below, check_finite=False)[1]
