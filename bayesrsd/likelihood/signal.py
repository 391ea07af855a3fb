"""The covariance that clustering adds to one block of the data."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesrsd._types import Array
from bayesrsd.harmonics.radial import continuous_waves, discrete_waves
from bayesrsd.likelihood.block import Block
from bayesrsd.likelihood.responses.base import Response
from bayesrsd.spectra.base import Spectrum


class Signal:
    """Eq. (12) for these responses, and for any P given at the nodes ``k``."""

    def __init__(self, block: Block, spectrum: Spectrum, responses: Sequence[Response]) -> None:
        self.block, self.responses = block, responses
        self.waves = (
            discrete_waves(block.basis)
            if block.radial.discrete
            else continuous_waves(block.basis.volume, spectrum.k_min, spectrum.breaks)
        )
        self.k = self.waves.k.ravel()
        self._kernels = [response.kernel(block.sample) for response in responses]
        self._latest: tuple[float, Array] | None = None

    def response(self, weights: Array, sigma_v: float) -> Array:
        """Σ_i w_i R_i, as [L, a, q]."""
        latest = self._latest
        if latest is None or latest[0] != sigma_v:
            sigma = self.block.settings.smearing(sigma_v)
            latest = sigma_v, self.block.radial.transfer(self.waves, sigma, self._kernels)
            self._latest = latest
        return np.tensordot(weights, latest[1], 1)

    def radial(self, power: Array, left: Array, right: Array) -> Array:
        """Σ_q P ``left`` ``right``, and the same the other way round if they differ: [L, a, a′]."""
        kernel = left * power.reshape(self.waves.k.shape)[:, None, :] @ right.transpose(0, 2, 1)
        return kernel if left is right else kernel + kernel.transpose(0, 2, 1)

    def matrix(self, radial: Array, out: Array | None = None) -> Array:
        """The packed matrix, in the space of the data, that a radial part gives."""
        return self.block.whitening.matrix(self.block.window.signal(radial), out)

    def outline(self, radial: Array) -> list[Array]:
        """The same within each degree alone, and averaged over its angular functions."""
        b = self.block
        parts = zip(b.basis.degrees, b.window.mixing, b.mean_whitening, strict=True)
        return [w @ np.tensordot(m, radial[:, d.radial, d.radial], 1) @ w.T for d, m, w in parts]

    def windows_at(self, sigma_v: float) -> Array:
        """Each radial function's signal-to-noise, per unit of P at each node: shape (a, k)."""
        b, response = (
            self.block,
            self.response(np.array([r.typical for r in self.responses]), sigma_v),
        )
        summed = "l,laq->aq" if len(self.waves.k) == 1 else "l,laq->alq"
        parts = zip(b.basis.degrees, b.window.mixing, b.mean_whitening, strict=True)
        windows = [np.einsum(summed, m, (w @ response[:, d.radial]) ** 2) for d, m, w in parts]
        return np.concatenate(windows).reshape(len(b.basis.k), -1)

    @cached_property
    def windows(self) -> Array:
        return self.windows_at(self.block.settings.sigma_v)

    def strength(self, power: Array) -> Array:
        """Each radial function's signal-to-noise for these spectra: (draws, k) to (draws, a)."""
        # Not a matrix product: NumPy's BLAS would wake a second pool of threads beside SciPy's.
        return np.einsum("dk,ak->da", power, self.windows)

    def effect(self, power: Array, change: Array) -> Array:
        """The scatter in ln L if each mode's signal were off by ``change`` (draws, a)."""
        relative = change / (1 + self.strength(power))
        return np.sqrt((relative**2 * self.block.basis.multiplicity).sum(axis=1) / 2)
