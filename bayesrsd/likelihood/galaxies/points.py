"""How a field at any point correlates with the modes of one region: Eq. (28)."""

import copy
from collections.abc import Iterator
from functools import lru_cache

import healpy as hp
import numpy as np
from numpy.typing import DTypeLike

from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.harmonics.flow import Quantity
from bayesrsd.harmonics.functions import bessel_spline, real_harmonics, synthesis
from bayesrsd.harmonics.radial import continuous_waves
from bayesrsd.likelihood.galaxies.observable import Transfer

_BEYOND = 400.0  # Mpc/h past r_max, from where nothing correlates with the survey
NODES = (1 + np.polynomial.chebyshev.chebpts1(8)) / 2
"""Across a shell. The integrals over k are done there, and interpolated."""

BYTES = 6e7
"""For the points in hand."""


class AtPoints:
    """For points out to the distance ``farthest``, and for spectra that are given at ``k``."""

    def __init__(self, transfer: Transfer, spectrum: Spectrum, farthest: float = np.inf) -> None:
        self.transfer, self.modes = transfer, (modes := transfer.modes)
        volume, every = modes.basis.volume, np.arange(modes.basis.big_l + 1)
        beyond = min(max(farthest - volume.r_max, 0), _BEYOND)
        waves = continuous_waves(volume, spectrum.k_min, spectrum.breaks, beyond)
        self.k, self.dk = waves.k[0], waves.measure[0] / (2 / np.pi * waves.k[0] ** 2)
        self.window, self._shell = modes.window.whole, 10 / volume.k_limit
        self._shells = int((volume.r_max + beyond) / self._shell) + 1
        self.reach = self._shells * self._shell * (1 - 1e-12)
        self._bessel = bessel_spline(every, volume.k_limit * self.reach)

        @lru_cache(maxsize=2)
        def responses(sigma_v: float) -> Array:
            sigma = modes.settings.smearing(sigma_v)
            found = modes.radial.transfer(waves, sigma, transfer.kernels, every)
            return np.multiply(found, np.sqrt(waves.measure), out=found)

        self.responses = responses
        """Eq. (10) at a σ_v, with the measure in k, as [response, L, p, q]."""

    def in_precision(self, precision: DTypeLike) -> "AtPoints":
        """The same, with `with_data` worked out in this precision."""
        other = copy.copy(self)
        other.window = [np.asarray(w, precision) for w in self.window]
        return other

    def shells(self, r: Array) -> list[int]:
        """Those that hold any of these distances."""
        return [i for i in np.unique(r // self._shell).astype(int).tolist() if i < self._shells]

    def radial(self, quantity: Quantity, shell: int, spectra: Array, responses: Array) -> Array:
        """The integral over k, for ``spectra`` [term, response, k]: [term, node, L, p]."""
        kernel = quantity.kernel(self.k, (shell + NODES) * self._shell, self._bessel)
        pairs = zip(kernel.transpose(2, 0, 1).copy(), responses.swapaxes(0, 1), strict=True)
        terms = [((spectra[:, :, None] * x) @ y.mT).sum(axis=1) for x, y in pairs]
        return np.stack(terms, axis=2)

    def within(
        self, shell: int, directions: Array, r: Array, terms: int = 0
    ) -> Iterator[tuple[Array, Array, Array]]:
        """A shell's points, some at a time: their indices, the `NODES`' weights and their sky.

        That is Σ_μ Y_Lμ W, as [point, L, α]. Room is left for so many ``terms`` of `with_data`.
        """
        degrees, own = len(self.window), np.flatnonzero(r // self._shell == shell)
        size, precision = len(self.window[0]), self.window[0].dtype
        each = degrees * (8 * degrees + precision.itemsize * size)
        step = max(int(2 * BYTES / (each + 20 * terms * self.modes.basis.size)), 1)
        for points in np.array_split(own, -(-len(own) // step)):
            harmonics = real_harmonics(degrees - 1, directions[points] @ self.modes.to_mask.T)
            sky = np.empty((len(points), degrees, size), precision)
            for big, w in enumerate(self.window):
                own_rows = harmonics[big**2 : (big + 1) ** 2].astype(precision)
                np.matmul(own_rows.T, w.T, out=sky[:, big])
            between = lagrange_weights(NODES, r[points] / self._shell - shell)
            yield points, between, sky

    def summed(
        self, shell: int, series: list[Array], directions: Array, r: Array
    ) -> tuple[Array, Array]:
        """From ``series`` [field, node, Lμ], a shell's points' indices and the fields there."""
        own = np.flatnonzero(r // self._shell == shell)
        at_nodes = synthesis(np.vstack(series), *hp.vec2ang(directions[own] @ self.modes.to_mask.T))
        between = lagrange_weights(NODES, r[own] / self._shell - shell)
        return own, (at_nodes.reshape(len(series), len(NODES), -1) * between.T).sum(axis=1)

    def with_modes(self, radial: Array) -> list[Array]:
        """`radial` for each degree's own functions: [node, term, a, L]."""
        modes, precision = self.modes, self.window[0].dtype
        each = (modes.radial.coefficients[d.radial] @ radial.mT for d in modes.basis.degrees)
        return [np.ascontiguousarray(x.swapaxes(0, 1), precision) for x in each]

    def with_data(self, radial: list[Array], between: Array, sky: Array) -> Array:
        """From `with_modes` and `within`, the covariance with the data: [term, point, datum]."""
        modes, count, terms = self.modes, len(between), radial[0].shape[1]
        found = np.empty((terms, count, modes.basis.size), sky.dtype)
        for d, nodes in zip(modes.basis.degrees, radial, strict=True):
            own = np.tensordot(between.astype(sky.dtype), nodes, 1).reshape(count, -1, sky.shape[1])
            found[..., d.modes] = (
                (own @ sky[..., d.angular]).reshape(count, terms, -1).swapaxes(0, 1)
            )
        return modes.projection.vectors(found.reshape(terms * count, -1)).reshape(terms, count, -1)

    def transposed(self, quantity: Quantity, rows: Array, points: Points) -> Array:
        """The transpose of `radial` and `with_data`: from [point, datum] to [L, p, k]."""
        modes, (directions, r, weights), found = self.modes, points, np.zeros(())
        for shell in self.shells(r):
            radial = np.zeros(())
            for own, between, sky in self.within(shell, directions, r):
                each = modes.projection.transposed(rows[own])
                parts = [
                    each[:, d.modes].reshape(len(own), -1, len(x.T)) @ x.mT
                    for d in modes.basis.degrees
                    for x in [sky[..., d.angular]]
                ]
                radial = radial + np.tensordot(between.T * weights[own], np.hstack(parts), 1)
            kernel = quantity.kernel(self.k, (shell + NODES) * self._shell, self._bessel)
            found = found + (modes.radial.coefficients.T @ radial).T @ kernel.transpose(2, 0, 1)
        return found
