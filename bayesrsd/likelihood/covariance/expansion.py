"""One signal as a weighted sum of a few fixed matrices: Eq. (17).

A signal is linear in P(k). The spectra that a prior allows are spanned by a few functions of k,
weighted by P at as many wavenumbers: one for a fixed shape, one for each band, about ten for a free
shape. A free damping takes a set of matrices at each of a few values.
"""

import itertools
from collections.abc import Mapping

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.likelihood.covariance.observable import Sensitivity, Signal
from bayesrsd.likelihood.covariance.weights import usable

_TOLERANCE = 0.02  # on the scatter in ln L, of an expansion that cannot be exact
_EXACT = 1e-7
_MOST_FUNCTIONS = 48


class Expansion:
    """The matrices that span a signal at the parameter values in ``draws``, once it is built."""

    def __init__(self, signal: Signal, spectrum: Spectrum, draws: Values) -> None:
        self.signal = signal
        free = sum(np.ptp(draws[name]) > 0 for name in spectrum.parameters)
        nodes, self._functions = _span(signal.sensitivity, spectrum.power(signal.k, draws), free)
        self.k = signal.k[nodes]
        self.count = len(nodes) * signal.amplitudes(draws).shape[1]
        """The number of matrices for each value of the dampings."""

    def build(self, length: int, nodes: Mapping[str, Array], precision: DTypeLike) -> None:
        """Make the ``matrices``, each of this length, and keep their ``uncoupled`` blocks."""
        points = [dict(zip(nodes, x, strict=True)) for x in itertools.product(*nodes.values())]
        self.matrices = np.empty((len(points) * self.count, length), precision)
        self.uncoupled: list[list[Array]] = []
        for point, out in zip(points, np.split(self.matrices, len(points)), strict=True):
            self.uncoupled += self.signal.fill(out, self._functions, point)

    def covers(self, values: Values, spectrum: Spectrum, stand_in: Spectrum) -> Array:
        """Whether it spans the signal at each of the values, to rounding error."""
        power = usable(spectrum.power(self.signal.k, values))
        spanned = stand_in.power(self.k, values) @ self._functions
        return self.signal.covers(values) & (
            self.signal.sensitivity.effect(power, spanned) < _EXACT
        )


def _span(seen: Sensitivity, power: Array, free: int) -> tuple[Array, Array]:
    """Nodes j and functions f_j(k) with P ≈ Σ P(k_j) f_j for each row of ``power``."""
    noise = 1 + seen.strength(power)
    weighted = power * np.median(np.sqrt(seen.multiplicity / noise**2) @ seen.windows, 0)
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
        error = seen.effect(power, power[:, nodes] @ functions)
        # A model that is linear in its parameters becomes exact with one function for each.
        if error.max() < _EXACT or (count > free and np.quantile(error, 0.98) < _TOLERANCE):
            break
    return nodes, functions
