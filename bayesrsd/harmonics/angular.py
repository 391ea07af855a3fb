"""How the mask couples spherical harmonics."""

from collections.abc import Iterator

import healpy as hp
import numpy as np
from threadpoolctl import threadpool_limits

from bayesrsd._types import Array
from bayesrsd.harmonics.basis import (
    Basis,
    azimuthal_factors,
    harmonic_indices,
    polar_factors,
    real_harmonics,
)

_CACHE_BYTES = 200e6


class Window:
    """W_ℓm,LM = ∫ dΩ Y_ℓm M Y_LM, for the basis's ℓ and every L up to ``big_l``.

    ``mask`` is a RING-ordered HEALPix map, taken as constant over each pixel.
    """

    def __init__(self, basis: Basis, mask: Array, big_l: int) -> None:
        self.basis, self.big_l = basis, big_l
        self.matrix = _window_matrix(mask, basis.ell_max, big_l)
        starts = np.arange(big_l + 1) ** 2
        squares = [self.matrix[ell**2 : (ell + 1) ** 2] ** 2 for ell, *_ in basis.blocks]
        self.mixing = np.array([np.add.reduceat(w.mean(axis=0), starts) for w in squares])
        """Σ_M W², averaged over m: shape (ℓ − 1, L)."""
        self._cache: dict[int, list[Array]] | None = None
        if 4 * len(self.matrix) ** 2 * big_l < _CACHE_BYTES:
            self._cache = {ell: list(self._couplings(ell)) for ell, *_ in basis.blocks}

    def noise(self, radial: Array) -> Array:
        """W_ℓm,ℓ′m′ times ``radial[a, a′]``, over all pairs of modes."""
        a, lm = self.basis.radial_index, self.basis.angular_index
        noise = np.empty((len(a), len(a)))
        for *_, rows in self.basis.blocks:
            noise[rows] = self.matrix[np.ix_(lm[rows], lm)] * radial[np.ix_(a[rows], a)]
        return noise

    def signal(self, radial: Array) -> Array:
        """Σ_L (Σ_M W_ℓm,LM W_ℓ′m′,LM) ``radial[L, a, a′]``, over all pairs of modes."""
        blocks = self.basis.blocks
        signal = np.empty((self.basis.size, self.basis.size))
        for ell, a, rows in blocks:
            couplings = self._cache[ell] if self._cache else self._couplings(ell)
            for (_, b, columns), coupling in zip(blocks[:ell], couplings, strict=True):
                block = np.tensordot(radial[:, a, b], coupling, axes=(0, 0))
                block = block.transpose(0, 2, 1, 3).reshape(rows.stop - rows.start, -1)
                signal[rows, columns], signal[columns, rows] = block, block.T
        return signal

    def monopole(self) -> Array:
        """∫ dΩ Y_ℓm M for each mode."""
        return np.sqrt(4 * np.pi) * self.matrix[self.basis.angular_index, 0]

    def dipole(self, vector: Array) -> Array:
        """∫ dΩ Y_ℓm M (vector · r̂) for each mode."""
        coefficients = 4 * np.pi / 3 * real_harmonics(1, np.eye(3))[1:] @ vector
        return self.matrix[self.basis.angular_index, 1:4] @ coefficients

    def _couplings(self, ell: int) -> Iterator[Array]:
        """Σ_M W W as an array [L, m, m′], for each ℓ′ from 1 to ℓ."""
        rows = self.matrix[: (ell + 1) ** 2]
        coupling = np.empty((self.big_l + 1, 2 * ell + 1, len(rows)))
        for big, out in enumerate(coupling):
            columns = rows[:, big**2 : (big + 1) ** 2]
            np.matmul(columns[ell**2 :], columns.T, out=out)
        for other in range(1, ell + 1):
            yield np.ascontiguousarray(coupling[:, :, other**2 : (other + 1) ** 2])


def _window_matrix(mask: Array, ell_max: int, big_l: int) -> Array:
    """W by Gauss–Legendre quadrature, which is exact once the mask is cut to ℓ + L."""
    band = ell_max + big_l
    cos_theta, weights = np.polynomial.legendre.leggauss(band + 1)
    theta, phi = np.arccos(cos_theta), np.linspace(0, 2 * np.pi, 2 * band + 1, endpoint=False)
    smooth = _band_limited(mask, band, theta, phi) * (weights * 2 * np.pi / len(phi))[:, None]

    polar, around = polar_factors(big_l, theta), azimuthal_factors(big_l, phi)
    m = harmonic_indices(big_l)[1]
    window = np.empty(((ell_max + 1) ** 2, len(m)))
    for order in range(-ell_max, ell_max + 1):
        rings = around @ (smooth * around[order + big_l]).T
        rows = np.flatnonzero(m[: len(window)] == order)
        window[rows] = polar[rows] @ (polar * rings[m + big_l]).T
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
    np.add.at(rings, m, alm[:, None] * polar_factors(band, theta)[ell * (ell + 1) + m])
    rings[1:] *= 2
    return mean + (rings.T @ np.exp(1j * np.arange(band + 1)[:, None] * phi)).real
