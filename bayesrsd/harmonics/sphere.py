"""The modes of a whole sphere: spherical harmonics times spherical Bessel functions."""

import math
from typing import Self

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array, Points, Profile
from bayesrsd.harmonics import functions
from bayesrsd.harmonics.basis import EIGENVALUE_FLOOR, Basis, Volume
from bayesrsd.harmonics.functions import harmonic_indices, real_harmonics

_CHUNK = 4096  # Enough galaxies that threads spend their time outside the interpreter.
_TASK = 8 * _CHUNK


class Sphere(Basis):
    """Every mode with ℓ ≥ 1, j_ℓ′(k r_max) = 0 and k ≤ k_max: Eq. (4)."""

    _overlap: Array | None = None

    def __init__(self, volume: Volume) -> None:
        limit = volume.k_max * volume.r_max
        roots = [functions.neumann_roots(ell, limit) for ell in range(1, max(int(limit), 1) + 1)]
        ell = np.repeat(np.arange(1, len(roots) + 1), [len(x) for x in roots])
        k = np.concatenate(roots) / volume.r_max
        super().__init__(volume, harmonic_indices(ell[-1])[0][1:], ell, k)

    @staticmethod
    def count(volume: Volume) -> int:
        """Weyl's law, which is good to 2% above a thousand."""
        x = min(volume.k_max * volume.r_max, 1e50)
        return math.ceil(2 * x**3 / (9 * math.pi) + x**2 / 4)

    def usable(self) -> int:
        """The n-th radial functions of all the degrees are taken to be alike."""
        overlap, radial = self.overlap(self.volume.mask), np.bincount(self.angular_index)
        overlap = overlap / np.sqrt(np.outer(overlap.diagonal(), overlap.diagonal()))
        parts = (overlap[np.ix_(radial > n, radial > n)] for n in range(radial.max()))
        return sum(int((np.linalg.eigvalsh(part) >= EIGENVALUE_FLOOR).sum()) for part in parts)

    def radial(self, s: Array) -> Array:
        v = self.volume
        bessel = functions.bessel_spline(np.arange(self.ell_max + 1), v.k_max * v.r_max)
        j = [bessel(k * s)[:, ell] for ell, k in zip(self.ell, self.k, strict=True)]
        return np.transpose(j) * functions.normalisation(self.ell, self.k, v.r_max)

    def window(self, big_l: int, whole: bool = False) -> list[Array]:
        matrix = _window_matrix(self.volume.mask, self.ell_max, big_l)[1:]
        self._overlap = matrix[:, 1 : len(matrix) + 1]
        return np.hsplit(matrix, np.arange(1, big_l + 1) ** 2)

    def overlap(self, sky: Array, rows: Self | None = None) -> Array:
        if sky is self.volume.mask and self._overlap is not None and rows is None:
            return self._overlap
        return _window_matrix(sky, (rows or self).ell_max, self.ell_max)[1:, 1:]

    def moments(self, sky: Array) -> Array:
        return np.sqrt(4 * np.pi) * _window_matrix(sky, 0, self.ell_max)[0, 1:]

    def transform(self, components: Profile, coefficients: Array, points: Points) -> Array:
        directions, distances, weights = points

        def partial_sum(first: int) -> Array:
            modes = np.zeros(self.size)
            for start in range(first, min(first + _TASK, len(distances)), _CHUNK):
                chunk = slice(start, start + _CHUNK)
                harmonics = real_harmonics(self.ell_max, directions[chunk])[1:]
                g = components(distances[chunk]) @ coefficients.T * weights[chunk, None]
                for d in self.degrees:
                    modes[d.modes] += (harmonics[d.angular] @ g[:, d.radial]).T.ravel()
            return modes

        return sum(thread_map(partial_sum, range(0, len(distances), _TASK)), np.zeros(self.size))


def _window_matrix(mask: Array, ell_max: int, big_l: int) -> Array:
    """Eq. (9) by Gauss–Legendre quadrature, which is exact once the mask is cut to ℓ + L."""
    band = ell_max + big_l
    cos_theta, weights = np.polynomial.legendre.leggauss(band + 1)
    theta, phi = np.arccos(cos_theta), np.linspace(0, 2 * np.pi, 2 * band + 1, endpoint=False)
    smooth = _band_limited(mask, band, theta, phi) * (weights * 2 * np.pi / len(phi))[:, None]

    # A harmonic is its θ part, which is that of order |m| at φ = 0, times cos mφ or sin |m|φ.
    ell, m = harmonic_indices(big_l)
    polar = real_harmonics(big_l, hp.ang2vec(theta, 0 * theta))[ell * (ell + 1) + abs(m)]
    angles = np.arange(big_l + 1)[:, None] * phi
    around = np.vstack([np.sin(angles[:0:-1]), np.cos(angles)])
    window = np.empty(((ell_max + 1) ** 2, len(m)))

    def fill(order: int) -> None:
        rings = around @ (smooth * around[order + big_l]).T
        rows = np.flatnonzero(m[: len(window)] == order)
        window[rows] = polar[rows] @ (polar * rings[m + big_l]).T

    thread_map(fill, range(-ell_max, ell_max + 1))
    return window


def _band_limited(mask: Array, band: int, theta: Array, phi: Array) -> Array:
    """The mask without its harmonics above ``band``, on the grid θ × φ."""
    # map2alm treats pixels as points, so coarse ones must first be divided.
    own = hp.get_nside(mask)
    nside = own * 2 ** max(0, int(np.ceil(np.log2(max(256, band) / own))))
    fine = np.asarray(mask, dtype=float)
    if nside > own:
        fine = fine[hp.vec2pix(own, *hp.pix2vec(nside, np.arange(12 * nside**2)))]
    # HEALPix quadrature is inexact even for a constant, so the mean goes round it.
    mean = fine.mean()
    with threadpool_limits(1, "openmp"):  # Once OpenMP has threads, a forked worker hangs in it.
        alm = hp.map2alm(fine - mean, lmax=band, iter=0)
    ell, m = hp.Alm.getlm(band)
    rings = np.zeros((band + 1, len(theta)), dtype=complex)
    polar = real_harmonics(band, hp.ang2vec(theta, 0 * theta))[ell * (ell + 1) + m]
    np.add.at(rings, m, alm[:, None] * polar)
    rings[1:] *= 2**0.5
    return mean + (rings.T @ np.exp(1j * np.arange(band + 1)[:, None] * phi)).real
