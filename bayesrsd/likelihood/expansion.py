"""One block's signal as a weighted sum of a few fixed matrices: Eq. (17).

The signal is linear in P(k), and quadratic in the weights of the responses. The spectra that a
prior allows are spanned by a few functions of k, weighted by P at as many wavenumbers: one for a
fixed shape, one for each band, about ten for a free shape. A free σ_v takes a set of
matrices at each of a few values.
"""

import itertools

import numpy as np
import scipy.linalg

from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.likelihood.signal import Signal

_TOLERANCE = 0.02  # on the scatter in ln L, of an expansion that cannot be exact
_EXACT = 1e-7
_MOST_FUNCTIONS = 48


class Expansion:
    """The matrices that span a signal at the parameter values in ``draws``, once it is built.

    Each row of ``mixtures`` weights the signal's responses, and each pair of rows gives a matrix.
    """

    terms: Array
    """The matrices, packed."""
    outlines: list[list[Array]]

    def __init__(self, signal: Signal, spectrum: Spectrum, draws: Values, mixtures: Array) -> None:
        self.signal, self._mixtures = signal, mixtures
        power = spectrum.power(signal.k, draws)
        free = sum(np.ptp(draws[name]) > 0 for name in spectrum.parameters)
        nodes, self._functions = _span(signal, power, free)
        self.k = signal.k[nodes]
        self.count = len(nodes) * len(mixtures) * (len(mixtures) + 1) // 2
        """The number of matrices for each value of σ_v."""

    def build(self, sigma_v: Array) -> None:
        """Interpolation errs far more than single precision, so two sets take the room of one."""
        n, precision = self.signal.block.size, np.float32 if len(sigma_v) > 1 else float
        self.terms = np.empty((len(sigma_v) * self.count, n * (n + 1) // 2), precision)
        self.outlines = []
        for node, out in zip(sigma_v, np.split(self.terms, len(sigma_v)), strict=True):
            self.outlines += self._build(node, out)

    def covers(self, power: Array, at_nodes: Array) -> Array:
        """Whether it spans each row of P, to rounding error."""
        return _error(self.signal, power, at_nodes @ self._functions) < _EXACT

    def _build(self, sigma_v: float, terms: Array) -> list[list[Array]]:
        signal = self.signal
        responses = [signal.response(mixture, sigma_v) for mixture in self._mixtures]
        pairs = itertools.combinations_with_replacement(responses, 2)
        parts = list(itertools.product(self._functions, pairs))

        def build(index: int) -> list[Array]:
            function, pair = parts[index]
            radial = signal.radial(function, *pair)
            signal.matrix(radial, out=terms[index])
            return signal.outline(radial)

        return thread_map(
            build, range(len(terms)), bytes_each=2.5 * signal.block.projection.noise.nbytes
        )


def _error(signal: Signal, power: Array, spanned: Array) -> Array:
    return signal.effect(power, signal.strength(np.abs(spanned - power)))


def _span(signal: Signal, power: Array, free: int) -> tuple[Array, Array]:
    """Nodes j and functions f_j(k) with P ≈ Σ P(k_j) f_j for each row of ``power``."""
    noise = 1 + signal.strength(power)
    sensitivity = np.median(np.sqrt(signal.block.basis.multiplicity / noise**2) @ signal.windows, 0)
    weighted = power * sensitivity
    size = np.linalg.norm(weighted, axis=1, keepdims=True)
    if not size.any():
        raise InputError("P(k) is zero wherever the survey can see. Check the spectrum's priors.")
    rows = 1 / np.where(size > 0, size, 1)
    pivots = scipy.linalg.qr(weighted * rows, mode="r", pivoting=True)[1]

    for count in range(1, max(_MOST_FUNCTIONS, free) + 1):
        nodes = pivots[:count]
        at_nodes = power[:, nodes] * rows
        scale = np.linalg.norm(at_nodes, axis=0)
        functions = np.linalg.lstsq(at_nodes / scale, power * rows)[0] / scale[:, None]
        error = _error(signal, power, power[:, nodes] @ functions)
        # A model that is linear in its parameters becomes exact with one function for each.
        if error.max() < _EXACT or (count > free and np.quantile(error, 0.98) < _TOLERANCE):
            break
    return nodes, functions
