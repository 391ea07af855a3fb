"""How the mask couples the modes to one another, and to the waves of the density field."""

import hashlib
import itertools
import weakref
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array
from bayesrsd.harmonics.basis import Basis, Degree, Volume
from bayesrsd.harmonics.footprint import Footprint
from bayesrsd.harmonics.functions import real_harmonics
from bayesrsd.harmonics.radial import discrete_limits
from bayesrsd.harmonics.sphere import Sphere

BASES: dict[str, type[Sphere | Footprint]] = {"sphere": Sphere, "survey": Footprint}

CACHE_BYTES = 200e6
_COLUMNS = 400  # of the couplings, at a time

_in_use: "weakref.WeakValueDictionary[tuple[object, ...], Window]" = weakref.WeakValueDictionary()


def window_of(volume: Volume, discrete: bool) -> "Window":
    """A volume's basis and window. Analyses of one volume, such as its mocks', share them."""
    mask = hashlib.sha256(np.ascontiguousarray(volume.mask).data).digest()
    key = mask, volume.r_min, volume.r_max, volume.k_max, volume.modes, discrete
    window = _in_use.get(key)
    if window is None:
        basis = BASES[volume.modes](volume)
        window = Window(basis, discrete_limits(basis)[0] if discrete else basis.big_l)
        _in_use[key] = window
    return window


class Window:
    """The angular part of every matrix, from Eq. (9)'s W[α, μ] at the basis's multipoles L."""

    def __init__(self, basis: Basis, big_l: int) -> None:
        self.basis, self.matrices = basis, basis.window(big_l)
        squares = np.column_stack([(each**2).sum(axis=1) for each in self.matrices])
        self.mixing = np.array([squares[d.angular].mean(axis=0) for d in basis.degrees])
        """Σ_μ W², averaged over the angular functions of each degree: shape (degrees, L)."""
        self._cache: list[list[Array]] | None = None
        if 4 * len(squares) ** 2 * len(self.matrices) < CACHE_BYTES:
            self._cache = thread_map(lambda d: [*self._couplings(d, self.matrices)], basis.degrees)

    @cached_property
    def whole(self) -> list[Array]:
        """W itself, for every L."""
        basis = self.basis
        return self.matrices if isinstance(basis, Sphere) else basis.window(basis.big_l, whole=True)

    def noise(self, overlap: Array, radial: Array) -> Array:
        """Eq. (13): ``overlap[α, α′]`` times ``radial[a, a′]``, over all pairs of modes."""
        a, alpha = self.basis.radial_index, self.basis.angular_index
        noise = np.empty((len(a), len(a)))
        for rows in (d.modes for d in self.basis.degrees):
            noise[rows] = overlap[np.ix_(alpha[rows], alpha)] * radial[np.ix_(a[rows], a)]
        return noise

    def signal(self, radial: Array, coefficients: Array, precision: DTypeLike = float) -> Array:
        """Eq. (12): Σ_L (Σ_μ W_α,Lμ W_α′,Lμ) (c ``radial[L]`` cᵀ)[a, a′], for all the modes.

        c is the ``coefficients`` of the test functions. The sums over μ take most of the time if
        they are too many to keep, and have ``precision``.
        """
        degrees = self.basis.degrees
        matrices = [] if self._cache else [np.asarray(each, precision) for each in self.matrices]
        signal = np.empty((self.basis.size, self.basis.size))
        for i, row in enumerate(degrees):
            couplings = self._cache[i] if self._cache else self._couplings(row, matrices)
            # A deep, narrow field has so many radial functions that they are best mixed in last.
            late = row.radial.stop > (row.angular.stop - row.angular.start) * row.angular.stop
            left = coefficients[row.radial] @ radial
            left = left if late else left @ coefficients[: row.radial.stop].T
            for column, coupling in zip(degrees, couplings, strict=False):
                part = left if late else left[:, :, column.radial]
                block = np.tensordot(part, coupling, axes=(0, 0)).transpose(0, 2, 1, 3)
                if late:
                    block = coefficients[column.radial] @ block
                block = block.reshape(row.modes.stop - row.modes.start, -1)
                signal[row.modes, column.modes], signal[column.modes, row.modes] = block, block.T
        return signal

    def transposed(self, symmetric: Array, coefficients: Array) -> Array:
        """The transpose of `signal`: from all the modes to [L, p, p′], up to its symmetric part."""
        degrees, precision = self.basis.degrees, symmetric.dtype
        matrices = [] if self._cache else [np.asarray(each, precision) for each in self.matrices]
        radial = np.zeros((len(self.matrices), *(coefficients.shape[1],) * 2))
        for i, row in enumerate(degrees):
            couplings = self._cache[i] if self._cache else self._couplings(row, matrices)
            own, right = coefficients[row.radial], []
            for column, coupling in zip(degrees, couplings, strict=False):
                block = symmetric[row.modes, column.modes] * (1 if column is row else 2)
                block = block.reshape(len(own), coupling.shape[1], -1, coupling.shape[2])
                right.append(np.tensordot(coupling, block, ((1, 2), (1, 3))))
            radial += own.T @ (np.dstack(right) @ coefficients[: row.radial.stop])
        return radial

    def monopole(self) -> Array:
        """∫ dΩ A_α M for each angular function."""
        return np.sqrt(4 * np.pi) * self.matrices[0][:, 0]

    def dipole(self, vector: Array) -> Array:
        """∫ dΩ A_α M (vector · r̂) for each angular function."""
        return self.matrices[1] @ (4 * np.pi / 3 * real_harmonics(1, np.eye(3))[1:] @ vector)

    def _couplings(self, degree: Degree, matrices: list[Array]) -> Iterator[Array]:
        """Σ_μ W W as an array [L, α, α′], for each degree up to this one."""
        own, below = degree.angular, [d.angular for d in self.basis.degrees if d.ell <= degree.ell]
        for _, group in itertools.groupby(below, lambda other: other.stop // _COLUMNS):
            others = list(group)
            start, stop = others[0].start, others[-1].stop
            shape = len(matrices), own.stop - own.start, stop - start
            coupling = np.empty(shape, matrices[0].dtype)
            for matrix, out in zip(matrices, coupling, strict=True):
                np.matmul(matrix[own], matrix[start:stop].T, out=out)
            yield from (coupling[:, :, x.start - start : x.stop - start].copy() for x in others)
