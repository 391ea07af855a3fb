"""The covariance at one point, factorised."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesrsd.core import lapack
from bayesrsd.core.types import Array


def gaussian(chi_squared: Array | float, log_det: Array | float, n: int) -> Array:
    """Eq. (16): ln L of an n-dimensional Gaussian."""
    return -0.5 * (chi_squared + log_det + n * np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Factor:
    """C = L Lᵀ, with a packed L for each block. Vectors are rows, with the blocks in turn."""

    lowers: Sequence[Array]
    noise_log_det: float = 0.0

    @property
    def log_det(self) -> float:
        """ln det C, less that of the shot noise."""
        return sum(map(lapack.log_det, self.lowers)) - self.noise_log_det

    @property
    def blocks(self) -> list["Factor"]:
        return [Factor([lower]) for lower in self.lowers]

    def solve(self, vectors: Array) -> Array:
        """C⁻¹ applied to each row."""
        return np.hstack([lapack.divide(*pair, "NT") for pair in self._split(vectors)])

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ applied to each row, which turns data of this covariance into unit Gaussians."""
        return np.hstack([lapack.divide(*pair) for pair in self._split(vectors)])

    def draw(self, rng: np.random.Generator) -> Array:
        """A data vector with this covariance."""
        units = rng.standard_normal((1, sum(map(lapack.order, self.lowers))))
        return np.hstack([lapack.multiply(*pair) for pair in self._split(units)])[0]

    def _split(self, vectors: Array) -> list[tuple[Array, Array]]:
        ends = np.cumsum(list(map(lapack.order, self.lowers)))
        return list(zip(self.lowers, np.hsplit(vectors, ends[:-1]), strict=True))


@dataclass(frozen=True, eq=False)
class Solved:
    """ln det C, of shape (draws,), and C⁻¹d, of shape (draws, data vectors, n); NaN on failure."""

    log_det: Array
    vectors: Array

    def log_likelihood(self, data: Array) -> Array:
        """Eq. (16), of shape (draws, data vectors)."""
        chi_squared = np.einsum("pdn,dn->pd", self.vectors, data)
        return gaussian(chi_squared, self.log_det[:, None], data.shape[1])
