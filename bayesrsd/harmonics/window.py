"""How the mask couples the modes to one another, and to the waves of the density field."""

from collections.abc import Iterator

import numpy as np

from bayesrsd._types import Array
from bayesrsd.harmonics.basis import Basis, Degree
from bayesrsd.harmonics.functions import real_harmonics

_CACHE_BYTES = 200e6


class Window:
    """The angular part of every matrix, from Eq. (9)'s W[α, LM] for L up to ``big_l``."""

    def __init__(self, basis: Basis, big_l: int) -> None:
        self.basis, self.big_l, self.matrix = basis, big_l, basis.window(big_l)
        squares = [(self.matrix[d.angular] ** 2).mean(axis=0) for d in basis.degrees]
        self.mixing = np.add.reduceat(squares, np.arange(big_l + 1) ** 2, axis=1)
        """Σ_M W², averaged over the angular functions of each degree: shape (degrees, L)."""
        self._cache: list[list[Array]] | None = None
        if 4 * len(self.matrix) ** 2 * big_l < _CACHE_BYTES:
            self._cache = [list(self._couplings(d)) for d in basis.degrees]

    def noise(self, radial: Array) -> Array:
        """Eq. (13): ∫ dΩ A_α M A_α′ times ``radial[a, a′]``, over all pairs of modes."""
        a, alpha = self.basis.radial_index, self.basis.angular_index
        noise, overlap = np.empty((len(a), len(a))), self.matrix[:, 1:]
        for rows in (d.modes for d in self.basis.degrees):
            noise[rows] = overlap[np.ix_(alpha[rows], alpha)] * radial[np.ix_(a[rows], a)]
        return noise

    def signal(self, radial: Array) -> Array:
        """Eq. (12): Σ_L (Σ_M W_α,LM W_α′,LM) ``radial[L, a, a′]``, over all pairs of modes."""
        degrees = self.basis.degrees
        signal = np.empty((self.basis.size, self.basis.size))
        for i, row in enumerate(degrees):
            couplings = self._cache[i] if self._cache else self._couplings(row)
            for column, coupling in zip(degrees, couplings, strict=False):
                block = np.tensordot(radial[:, row.radial, column.radial], coupling, axes=(0, 0))
                block = block.transpose(0, 2, 1, 3).reshape(row.modes.stop - row.modes.start, -1)
                signal[row.modes, column.modes], signal[column.modes, row.modes] = block, block.T
        return signal

    def monopole(self) -> Array:
        """∫ dΩ A_α M for each mode."""
        return np.sqrt(4 * np.pi) * self.matrix[self.basis.angular_index, 0]

    def dipole(self, vector: Array) -> Array:
        """∫ dΩ A_α M (vector · r̂) for each mode."""
        coefficients = 4 * np.pi / 3 * real_harmonics(1, np.eye(3))[1:] @ vector
        return self.matrix[self.basis.angular_index, 1:4] @ coefficients

    def _couplings(self, degree: Degree) -> Iterator[Array]:
        """Σ_M W W as an array [L, α, α′], for each degree up to this one."""
        rows, own = self.matrix[: degree.angular.stop], degree.angular
        coupling = np.empty((self.big_l + 1, own.stop - own.start, len(rows)))
        for big, out in enumerate(coupling):
            columns = rows[:, big**2 : (big + 1) ** 2]
            np.matmul(columns[own], columns.T, out=out)
        for other in self.basis.degrees:
            if other.ell <= degree.ell:
                yield np.ascontiguousarray(coupling[:, :, other.angular])
