"""How a region's modes answer to each wave of the density field."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.harmonics.radial import continuous_waves, discrete_waves
from bayesrsd.likelihood.covariance.observable import Sensitivity
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.galaxies.responses import Response


class Transfer:
    """Eqs. (10) and (12) for these responses, and for any P given at the nodes ``k``."""

    def __init__(self, modes: Modes, spectrum: Spectrum, responses: Sequence[Response]) -> None:
        self.modes, self.responses = modes, responses
        self.waves = (
            discrete_waves(modes.basis)
            if modes.radial.discrete
            else continuous_waves(modes.basis.volume, spectrum.k_min, spectrum.breaks)
        )
        self.k = self.waves.k.ravel()
        self.kernels = [response.kernel(modes.expected) for response in responses]
        pairs = zip(modes.whitening, modes.basis.degrees, strict=True)
        self._whitening = [w @ modes.radial.coefficients[d.radial] for w, d in pairs]
        self._latest: tuple[float, Array] | None = None

    def response(self, weights: Array, sigma_v: float) -> Array:
        """Σ_i w_i R_i, as [L, p, q]."""
        if (latest := self._latest) is None or latest[0] != sigma_v:
            sigma = self.modes.settings.smearing(sigma_v)
            self._latest = latest = (
                sigma_v,
                self.modes.radial.transfer(self.waves, sigma, self.kernels),
            )
        return np.tensordot(weights, latest[1], 1)

    def radial(self, power: Array, left: Array, right: Array) -> Array:
        """Σ_q P ``left`` ``right``, and the same the other way round if they differ: [L, p, p′]."""
        kernel = left * power.reshape(self.waves.k.shape)[:, None, :] @ right.transpose(0, 2, 1)
        return kernel if left is right else kernel + kernel.transpose(0, 2, 1)

    def matrix(self, radial: Array, out: Array | None = None) -> Array:
        """The packed matrix, in the space of the data, that a radial part gives."""
        m, precision = self.modes, float if out is None else out.dtype
        return m.projection.matrix(m.window.signal(radial, m.radial.coefficients, precision), out)

    def uncoupled(self, radial: Array) -> list[Array]:
        """The same within each degree alone, and averaged over its angular functions."""
        mixed = np.tensordot(self.modes.window.mixing, radial, 1)
        return [w @ each @ w.T for each, w in zip(mixed, self._whitening, strict=True)]

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """That of each radial function."""
        m, typical = self.modes, np.array([each.typical for each in self.responses])
        response = self.response(typical, m.settings.data_sigma_v)
        summed = "l,laq->aq" if len(self.waves.k) == 1 else "l,laq->alq"
        parts = zip(m.window.mixing, self._whitening, strict=True)
        windows = [np.einsum(summed, mixing, (w @ response) ** 2) for mixing, w in parts]
        return Sensitivity(
            np.concatenate(windows).reshape(len(m.basis.k), -1), m.basis.multiplicity
        )
