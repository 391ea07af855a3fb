"""How the modes of one region correlate with a field at any point: Eq. (28)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values
from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.fields.quantity import Quantity
from bayesrsd.harmonics.functions import bessel_spline, real_harmonics
from bayesrsd.harmonics.radial import continuous_waves
from bayesrsd.likelihood.covariance.factor import Factor
from bayesrsd.likelihood.galaxies.responses import response_weights
from bayesrsd.likelihood.galaxies.transfer import Transfer

_BEYOND = 400.0  # Mpc/h past r_max, from where nothing correlates with the survey
_NODES = (1 + np.polynomial.chebyshev.chebpts1(8)) / 2  # across a shell, for interpolation
_BYTES = 6e7  # for the points in hand


@dataclass(frozen=True, eq=False)
class Filtered:
    """A quantity at some points: cᵀC⁻¹d as [draw, point], and L⁻¹c as [few draws, point, mode]."""

    means: Array
    whitened: Array


class Correlation:
    """``solved`` holds C⁻¹d for each draw, and ``factors`` C itself for a few of them."""

    def __init__(
        self,
        transfer: Transfer,
        spectrum: Spectrum,
        values: Values,
        solved: Array,
        factors: dict[int, Factor],
        amplitude: Array,
    ) -> None:
        self._modes, self._factors = transfer.modes, factors
        basis, radial = self._modes.basis, self._modes.radial
        self.waves = continuous_waves(basis.volume, spectrum.k_min, spectrum.breaks, _BEYOND)
        sigma = self._modes.settings.smearing(values["sigma_v"][0, 0])
        self._transfer = radial.transfer(self.waves, sigma, transfer.kernels, every=True)
        power = spectrum.power(self.waves.k[0], values) * np.sqrt(self.waves.measure) * amplitude
        weights = response_weights(transfer.responses, values)[:, :, None] * power[:, None]
        self._spans = [_span(weights), _span(weights * 100 * values["beta"][:, :, None])]

        self._window = basis.window(basis.big_l, whole=True)
        self._shell = 10 / basis.volume.k_limit
        self._shells = int((basis.volume.r_max + _BEYOND) / self._shell)
        reach = basis.volume.k_limit * self._shells * self._shell
        self._bessel = bessel_spline(np.arange(basis.big_l + 1), reach)
        modes = np.zeros((len(solved), len(self._window[0]), len(basis.k)))
        modes[:, basis.angular_index, basis.radial_index] = self._modes.projection.transposed(
            solved
        )
        self._solved = radial.coefficients.T @ modes.swapaxes(1, 2)
        self._cache: dict[tuple[Quantity, int], Array] = {}

    def filter(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, errors: bool
    ) -> list[Filtered]:
        """Without ``errors``, there is only the mean over the draws."""
        draws, few = (len(self._solved), len(self._factors)) if errors else (1, 0)
        shapes = (draws, len(r)), (few, len(r), self._modes.size)
        found = [Filtered(*map(np.zeros, shapes)) for _ in quantities]
        shell, across = np.divmod(r / self._shell, 1)
        degrees, angular = len(self._window), len(self._window[0])
        step = max(int(_BYTES / 8 / degrees / (degrees + errors * angular)), 1)

        def work(index: int) -> None:
            kernels = [self._radial(quantity, index) for quantity in quantities if errors]
            series = [self._series(kernel, True) for kernel in kernels]
            series = series or [self._mean_series(quantity, index) for quantity in quantities]
            own = np.flatnonzero(shell == index)
            for points in np.array_split(own, -(-len(own) // step)):
                harmonics = real_harmonics(degrees - 1, directions[points] @ self._modes.to_mask.T)
                between = lagrange_weights(_NODES, across[points])
                for out, each in zip(found, series, strict=True):
                    at_nodes = (each @ harmonics).reshape(draws, len(_NODES), -1)
                    out.means[:, points] = (at_nodes * between.T).sum(axis=1)
                if errors:
                    sky = np.empty((len(points), degrees, angular))
                    for big, w in enumerate(self._window):
                        sky[:, big] = harmonics[big**2 : (big + 1) ** 2].T @ w.T
                    for out, kernel in zip(found, kernels, strict=True):
                        out.whitened[:, points] = self._whitened(kernel, between, sky)

        indices = np.unique(shell[shell < self._shells]).astype(int).tolist()
        thread_map(work, indices, 2 * _BYTES + 8 * degrees**2 * len(_NODES) * draws * len(found))
        return found

    def _radial(self, quantity: Quantity, index: int) -> Array:
        """The integral over k, at the nodes of one shell: [draw, node, L, p]."""
        kernel = quantity.kernel(self.waves.k[0], (index + _NODES) * self._shell, self._bessel)
        mixtures, functions = self._spans[quantity.is_flow]
        terms = [
            np.tensordot(functions[:, None] * each[:, None], transfer, ((2, 3), (0, 2)))
            for each, transfer in zip(
                kernel.transpose(2, 0, 1).copy(), self._transfer.swapaxes(0, 1), strict=True
            )
        ]
        return np.tensordot(mixtures, np.stack(terms, axis=2), 1)

    def _mean_series(self, quantity: Quantity, index: int) -> Array:
        """It is small, and a search for distances asks for it many times."""
        if (quantity, index) not in self._cache:
            self._cache[quantity, index] = self._series(self._radial(quantity, index), False)
        return self._cache[quantity, index]

    def _series(self, kernel: Array, each_draw: bool) -> Array:
        """The mean field's harmonic coefficients: [(draw, node), Lμ]."""
        parts = []
        for radial, w in zip(kernel.transpose(2, 0, 1, 3), self._window, strict=True):
            terms = radial @ self._solved
            parts.append((np.vstack(terms) if each_draw else terms.mean(axis=0)) @ w)
        return np.hstack(parts)

    def _whitened(self, kernel: Array, between: Array, sky: Array) -> Array:
        own, rows = self._modes, []
        for draw, factor in self._factors.items():
            radial = np.tensordot(
                between, own.radial.coefficients @ kernel[draw].transpose(0, 2, 1), 1
            )
            parts = [radial[:, d.radial] @ sky[:, :, d.angular] for d in own.basis.degrees]
            modes = np.hstack([part.reshape(len(sky), -1) for part in parts])
            rows.append(factor.whiten(own.projection.vectors(modes)))
        return np.array(rows)


def _span(weights: Array) -> tuple[Array, Array]:
    """The draws' weights [draw, response, k], as mixtures of the few functions that span them."""
    left, strength, right = np.linalg.svd(weights.reshape(len(weights), -1), full_matrices=False)
    kept = strength >= 1e-12 * strength[0]
    return (left * strength)[:, kept], right[kept].reshape(-1, *weights.shape[1:])
