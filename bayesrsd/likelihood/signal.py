"""The covariance that clustering adds to one block of the data."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.harmonics.radial import continuous_waves, discrete_waves
from bayesrsd.likelihood.block import Block
from bayesrsd.likelihood.responses.base import Response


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
        self.kernels = [response.kernel(block.sample) for response in responses]

    def response(self, weights: Array, sigma_v: float) -> Array:
        """Σ_i w_i R_i, as [L, p, q]."""
        latest, key = (
            self.block.latest_transfer,
            (sigma_v, self.k.tobytes(), *map(type, self.responses)),
        )
        if latest is None or latest[0] != key:
            sigma = self.block.settings.smearing(sigma_v)
            latest = key, self.block.radial.transfer(self.waves, sigma, self.kernels)
            self.block.latest_transfer = latest
        return np.tensordot(weights, latest[1], 1)

    def radial(self, power: Array, left: Array, right: Array) -> Array:
        """Σ_q P ``left`` ``right``, and the same the other way round if they differ: [L, p, p′]."""
        kernel = left * power.reshape(self.waves.k.shape)[:, None, :] @ right.transpose(0, 2, 1)
        return kernel if left is right else kernel + kernel.transpose(0, 2, 1)

    def matrix(self, radial: Array, out: Array | None = None) -> Array:
        """The packed matrix, in the space of the data, that a radial part gives."""
        b, precision = self.block, float if out is None else out.dtype
        return b.projection.matrix(b.window.signal(radial, b.radial.mix, precision), out)

    def outline(self, radial: Array) -> list[Array]:
        """The same within each degree alone, and averaged over its angular functions."""
        b = self.block
        mixed = np.tensordot(b.window.mixing, radial, 1)
        return [w @ each @ w.T for each, w in zip(mixed, b.mean_whitening, strict=True)]

    @cached_property
    def windows(self) -> Array:
        """Each radial function's signal-to-noise, per unit of P at each node: shape (a, k)."""
        b, typical = self.block, np.array([each.typical for each in self.responses])
        response = self.response(typical, b.settings.data_sigma_v)
        summed = "l,laq->aq" if len(self.waves.k) == 1 else "l,laq->alq"
        parts = zip(b.window.mixing, b.mean_whitening, strict=True)
        windows = [np.einsum(summed, m, (w @ response) ** 2) for m, w in parts]
        return np.concatenate(windows).reshape(len(b.basis.k), -1)

    def strength(self, power: Array) -> Array:
        """Each radial function's signal-to-noise for these spectra: (draws, k) to (draws, a)."""
        # Not a matrix product: NumPy's BLAS would wake a second pool of threads beside SciPy's.
        return np.einsum("dk,ak->da", power, self.windows)

    def effect(self, power: Array, change: Array) -> Array:
        """The scatter in ln L if each mode's signal were off by ``change`` (draws, a)."""
        relative = change / (1 + self.strength(power))
        return np.sqrt((relative**2 * self.block.basis.multiplicity).sum(axis=1) / 2)
