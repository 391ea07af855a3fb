"""The change of basis that makes shot noise the identity."""

import numpy as np
import scipy.linalg

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.runtime import lapack

EIGENVALUE_FLOOR = 1e-3
"""Directions in which the noise, scaled to a unit diagonal, is weaker than this are dropped."""

# A template is left in when even doubling n̄ would move the data by less than this many σ. That
# is so for the whole sky, where the template is nothing but rounding error.
_HARMLESS = 1e-2


class Whitening:
    """Eq. (15): the map T from modes to data, with T N Tᵀ = I and T t = 0 for each template t.

    The combinations kept are those orthogonal to the templates and to the weak eigenvectors of N.
    Householder reflections set those aside and a Cholesky factor whitens the rest, which gives
    the same ln L as whitening with all the eigenvectors for a quarter of the work.

    ``noise`` is overwritten. ``templates`` has the shape (modes, templates).
    """

    def __init__(self, noise: Array, templates: Array) -> None:
        self._scale = noise.diagonal() ** -0.5
        scaled = self._rescale(noise)
        weak = _weak_directions(scaled)
        templates = templates * self._scale[:, None]
        directions, strength, _ = np.linalg.svd(
            templates - weak @ (weak.T @ templates), full_matrices=False
        )
        dropped = np.hstack([weak, directions[:, strength > _HARMLESS]])
        self._dropped = dropped.shape[1]
        self.size = len(noise) - self._dropped
        if self.size < 1:
            raise InputError("The mask leaves no usable mode. Raise k_max or r_max.")
        (self._reflectors, self._tau), _ = scipy.linalg.qr(dropped, mode="raw")
        factor = scipy.linalg.cholesky(self._project(scaled), lower=True, check_finite=False)
        self._factor = np.asfortranarray(factor)

    def vectors(self, modes: Array) -> Array:
        """T applied to each row: (count, modes) to (count, size)."""
        columns = np.asfortranarray((modes * self._scale).T)
        lapack.reflect(self._reflectors, self._tau, columns, "L")
        kept = columns[self._dropped :]
        return scipy.linalg.solve_triangular(self._factor, kept, lower=True, check_finite=False).T

    def transposed(self, vectors: Array) -> Array:
        """Tᵀ applied to each row: (count, size) to (count, modes)."""
        columns = np.zeros((len(self._scale), len(vectors)), order="F")
        columns[self._dropped :] = scipy.linalg.solve_triangular(self._factor, vectors.T, "T", True)
        lapack.reflect(self._reflectors, self._tau, columns, "L", back=True)
        return columns.T * self._scale

    def matrix(self, covariance: Array, out: Array | None = None) -> Array:
        """T S Tᵀ as a packed triangle. S is symmetric, and is overwritten."""
        kept = self._project(self._rescale(covariance))
        lapack.whiten(kept, self._factor)
        return lapack.pack(kept, out)

    def _rescale(self, symmetric: Array) -> Array:
        symmetric *= self._scale
        symmetric *= self._scale[:, None]
        return symmetric.T  # the same matrix, column-major

    def _project(self, matrix: Array) -> Array:
        for side in "LR":
            lapack.reflect(self._reflectors, self._tau, matrix, side)
        return matrix[self._dropped :, self._dropped :]


def _weak_directions(scaled: Array) -> Array:
    """The eigenvectors below the floor. Usually there are none, which a factorisation shows."""
    shifted = scaled.copy(order="F")
    np.fill_diagonal(shifted, 1 - EIGENVALUE_FLOOR)
    if not scipy.linalg.lapack.dpotrf(shifted, lower=1, overwrite_a=1)[1]:
        return np.empty((len(scaled), 0))
    del shifted
    below = (-np.inf, EIGENVALUE_FLOOR)
    return scipy.linalg.eigh(scaled, subset_by_value=below, check_finite=False)[1]
