"""A sketch of the covariance, whose determinant is quick to find and close to the true one."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbtrf

from bayesrsd.core.types import Array
from bayesrsd.likelihood.expansion import Expansion


@dataclass(frozen=True, eq=False)
class Outline:
    """Each matrix without its couplings between degrees, and averaged over the angular functions.

    What is left is banded: ``bands[term, a, i]`` is the element (a + i, a).
    """

    bands: Array
    multiplicity: Array
    """How many modes each radial function a stands for."""

    @classmethod
    def of(cls, expansions: Sequence[Expansion]) -> "Outline":
        bases = [expansion.signal.block.basis for expansion in expansions]
        multiplicity = np.concatenate([basis.multiplicity for basis in bases]).astype(float)
        width = max(np.bincount(basis.ell).max() for basis in bases)
        bands = np.zeros((1 + sum(len(e.terms) for e in expansions), len(multiplicity), width))
        bands[-1, :, 0], rows = 1, iter(bands)
        starts = itertools.accumulate((len(basis.k) for basis in bases), initial=0)
        for expansion, basis, start in zip(expansions, bases, starts, strict=False):
            for matrices, band in zip(expansion.outlines, rows, strict=False):
                for degree, matrix in zip(basis.degrees, matrices, strict=True):
                    row, column = np.tril_indices(len(matrix))
                    band[start + degree.radial.start + column, row - column] = matrix[row, column]
        return cls(bands, multiplicity)

    def matrices(self, coefficients: Array, sizes: Sequence[int]) -> Iterator[Array]:
        """For each degree, of so many radial functions, its matrix at each row of coefficients."""
        for band in np.hsplit(np.tensordot(coefficients, self.bands, 1), np.cumsum(sizes)[:-1]):
            i = np.arange(band.shape[1])
            yield band[:, np.minimum(i, i[:, None]), np.abs(i - i[:, None])]

    def log_pivots(self, coefficients: Array) -> Array:
        """About ln(1 + signal/noise) for each radial function: (draws, a); NaN where it fails."""
        # Stacked end to end, all the draws make one banded matrix and one LAPACK call.
        terms, size, width = self.bands.shape
        band = (coefficients @ self.bands.reshape(terms, -1)).reshape(-1, width)
        if np.isfinite(coefficients).all():  # A NaN would spread to the draws that follow it.
            factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed:
                return 2 * np.log(factor[0]).reshape(-1, size)
        if len(coefficients) == 1:
            return np.full((1, size), np.nan)
        return np.vstack([self.log_pivots(row[None]) for row in coefficients])
