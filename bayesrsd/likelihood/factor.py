"""The covariance at one point, factorised."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bayesrsd._types import Array
from bayesrsd.runtime import lapack


def gaussian(chi_squared: Array | float, log_det: Array | float, n: int) -> Array:
    """Eq. (16): ln L of an n-dimensional Gaussian."""
    return -0.5 * (chi_squared + log_det + n * np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Factor:
    """C = L Lᵀ, with an L for each block. Vectors are rows, in which the blocks follow in turn."""

    lowers: Sequence[Array]

    @property
    def log_det(self) -> float:
        return float(sum(2 * np.log(lower.diagonal()).sum() for lower in self.lowers))

    @property
    def blocks(self) -> list["Factor"]:
        return [Factor([lower]) for lower in self.lowers]

    def solve(self, vectors: Array) -> Array:
        """C⁻¹ applied to each row."""
        return np.hstack([lapack.solve(*pair) for pair in self._split(vectors)])

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ applied to each row, which turns data of this covariance into unit Gaussians."""
        solve = scipy.linalg.solve_triangular
        return np.hstack([solve(lower, x.T, lower=True).T for lower, x in self._split(vectors)])

    def draw(self, rng: np.random.Generator) -> Array:
        """A data vector with this covariance."""
        return np.concatenate([lower @ rng.standard_normal(len(lower)) for lower in self.lowers])

    def _split(self, vectors: Array) -> list[tuple[Array, Array]]:
        ends = np.cumsum([len(lower) for lower in self.lowers])
        return list(zip(self.lowers, np.hsplit(vectors, ends[:-1]), strict=True))
