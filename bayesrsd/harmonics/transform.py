"""The spherical-harmonic transform of a set of galaxies."""

import numpy as np

from bayesrsd._types import Array
from bayesrsd.harmonics.basis import real_harmonics
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.runtime.parallel import thread_map

_CHUNK = 4096  # Enough galaxies that threads spend their time outside the interpreter.
_TASK = 8 * _CHUNK


def transform(radial: RadialModes, directions: Array, distances: Array) -> Array:
    """Σ g_a(s) Y_ℓm(r̂) over galaxies at unit vectors (n, 3) and distances in Mpc/h."""
    basis = radial.basis

    def partial_sum(first: int) -> Array:
        modes = np.zeros(basis.size)
        for start in range(first, min(first + _TASK, len(distances)), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            harmonics = real_harmonics(basis.ell_max, directions[chunk])
            g = radial.g(distances[chunk])
            for ell, a, rows in basis.blocks:
                modes[rows] += (harmonics[ell**2 : (ell + 1) ** 2] @ g[:, a]).T.ravel()
        return modes

    return sum(thread_map(partial_sum, range(0, len(distances), _TASK)), np.zeros(basis.size))
