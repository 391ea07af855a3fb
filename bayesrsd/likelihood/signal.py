"""The covariance that clustering adds to the data."""

from collections.abc import Mapping
from functools import cached_property
from typing import TypeAlias

import numpy as np

from bayesrsd._types import Array
from bayesrsd.harmonics.radial import continuous_waves, discrete_waves
from bayesrsd.likelihood.data import DataSpace
from bayesrsd.spectra.base import Spectrum
from bayesrsd.survey.bias import Bias

Values: TypeAlias = Mapping[str, Array]
"""Every parameter of the model, each as a column of shape (draws, 1)."""

_TYPICAL_BETA = 0.5


class Signal:
    """S = Σ_L (Σ_M W W) Σ_k P(k) (F + βV)(F + βV), for any P given at the nodes ``k``."""

    def __init__(self, space: DataSpace, spectrum: Spectrum, bias: Bias) -> None:
        self.space, self.spectrum, self.bias = space, spectrum, bias
        self.waves = (
            discrete_waves(space.basis)
            if space.radial.discrete
            else continuous_waves(space.basis, spectrum.k_min, spectrum.breaks)
        )
        self.k = self.waves.k.ravel()
        self._latest: tuple[float, tuple[Array, Array]] | None = None

    def transfer(self, sigma_v: float) -> tuple[Array, Array]:
        """F and V, each [L, a, q]."""
        latest = self._latest
        if latest is None or latest[0] != sigma_v:
            sigma = self.space.settings.smearing(sigma_v)
            latest = (sigma_v, self.space.radial.transfer(self.waves, sigma, self.bias))
            self._latest = latest
        return latest[1]

    def radial(self, power: Array, left: Array, right: Array) -> Array:
        """Σ_q P ``left`` ``right``, as [L, a, a′]."""
        return left * power.reshape(self.waves.k.shape)[:, None, :] @ right.transpose(0, 2, 1)

    def whitened(self, radial: Array, out: Array | None = None) -> Array:
        """The packed matrix, in the space of the data, that a radial kernel gives."""
        return self.space.whitening.matrix(self.space.window.signal(radial), out)

    def matrix(self, power: Array, beta: float, sigma_v: float) -> Array:
        """The packed signal covariance, built from scratch."""
        density, velocity = self.transfer(sigma_v)
        response = density + beta * velocity
        return self.whitened(self.radial(power, response, response))

    def blocks(self, radial: Array) -> Array:
        """A kernel's matrix averaged over m, whitened, and without its couplings between ℓ.

        It is returned as LAPACK's lower band: entry [a, i] is the element (a + i, a).
        """
        basis, whiten = self.space.basis, self.space.block_whitening
        band = np.zeros((len(basis.k), basis.blocks[0][1].stop))
        for (_, a, _), mixing in zip(basis.blocks, self.space.window.mixing, strict=True):
            block = whiten[a, a] @ np.tensordot(mixing, radial[:, a, a], 1) @ whiten[a, a].T
            row, column = np.tril_indices(len(block))
            band[a.start + column, row - column] = block[row, column]
        return band

    def windows_at(self, sigma_v: float) -> Array:
        """Each radial function's signal-to-noise, per unit of P at each node: shape (a, k)."""
        density, velocity = self.transfer(sigma_v)
        response = self.space.block_whitening @ (density + _TYPICAL_BETA * velocity)
        mixing = self.space.window.mixing[self.space.basis.ell - 1]
        shared = len(self.waves.k) == 1
        windows = np.einsum(f"al,laq->a{'' if shared else 'l'}q", mixing, response**2)
        return windows.reshape(len(mixing), -1)

    @cached_property
    def windows(self) -> Array:
        return self.windows_at(self.space.settings.sigma_v)

    def strength(self, power: Array) -> Array:
        """Each radial function's signal-to-noise for these spectra: (draws, k) to (draws, a)."""
        # Not a matrix product: NumPy's BLAS would wake a second pool of threads beside SciPy's.
        return np.einsum("dk,ak->da", power, self.windows)

    def effect(self, power: Array, change: Array) -> Array:
        """The scatter in ln L if each mode's signal were off by ``change`` (draws, a)."""
        relative = change / (1 + self.strength(power))
        return np.sqrt((relative**2 * self.space.basis.multiplicity).sum(axis=1) / 2)
