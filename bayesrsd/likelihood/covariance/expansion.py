"""One signal as a weighted sum of a few fixed matrices: Eq. (17).

A signal is linear in P(k). The spectra that a prior allows are spanned by a few functions of k,
weighted by P at as many wavenumbers: one for a fixed shape, one for each band, about ten for a free
shape. A free damping takes a set of matrices at each of a few values.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike
from scipy.linalg.lapack import dpbtrf

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.likelihood.covariance.observable import (
    Amplitudes,
    Interpolation,
    Noise,
    Sensitivity,
    Signal,
)

_TOLERANCE = 0.02  # on the scatter in ln L, of an expansion that cannot be exact
EXACT = 1e-7
"""A scatter in ln L that is only rounding error."""

_MOST_FUNCTIONS = 48


class Expansion:
    """The matrices that span a signal at the parameter values in ``draws``, once it is built."""

    def __init__(self, signal: Signal, k: Array, functions: Array, draws: Values) -> None:
        self.signal, self.k, self._functions = signal, k, functions
        self.count = len(k) * signal.amplitudes(draws).shape[1]
        """The number of matrices for each value of the dampings."""

    def build(self, length: int, nodes: Mapping[str, Array], precision: DTypeLike) -> None:
        """Make the ``matrices``, each of this length, and keep their ``uncoupled`` blocks."""
        points = [dict(zip(nodes, x, strict=True)) for x in itertools.product(*nodes.values())]
        self.matrices = np.empty((len(points) * self.count, length), precision)
        self.uncoupled: list[list[Array]] = []
        for point, out in zip(points, np.split(self.matrices, len(points)), strict=True):
            self.uncoupled += self.signal.fill(out, self._functions, point)

    def misfit(self, values: Values, spectrum: Spectrum, stand_in: Spectrum) -> Array:
        """The scatter in ln L that it brings, at each of the values."""
        power = usable(spectrum.power(self.signal.k, values))
        spanned = stand_in.power(self.k, values) @ self._functions
        effect = self.signal.sensitivity.effect(power, spanned)
        return np.where(self.signal.covers(values), effect, np.inf)


def expand(
    signals: Sequence[Signal], spectrum: Spectrum, draws: Values
) -> tuple[list[Expansion], float]:
    """With nodes k_j and functions f_j such that P ≈ Σ P(k_j) f_j(k) at each draw.

    The signals share them. Otherwise each would have a slightly different P, and what should cancel
    between them would not. The float is the scatter in ln L, if it could not be made small.
    """
    free = sum(np.ptp(draws[name]) > 0 for name in spectrum.parameters)
    seen, k = [x.sensitivity for x in signals], np.concatenate([x.k for x in signals])
    power, ends = spectrum.power(k, draws), np.cumsum([len(x.k) for x in signals])[:-1]
    powers = np.hsplit(power, ends)
    weighted = power * np.concatenate(list(map(_importance, seen, powers)))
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
        imitations = np.hsplit(power[:, nodes] @ functions, ends)
        errors = list(map(Sensitivity.effect, seen, powers, imitations))
        error = float(np.quantile(errors, 0.98, axis=1).max())
        # A model that is linear in its parameters becomes exact with one function for each.
        if np.max(errors) < EXACT or (count > free and error < _TOLERANCE):
            break
    pairs = zip(signals, np.hsplit(functions, ends), strict=True)
    return [Expansion(x, k[nodes], own, draws) for x, own in pairs], error * (error >= _TOLERANCE)


def _importance(seen: Sensitivity, power: Array) -> Array:
    """Of each wavenumber, at a typical one of these spectra."""
    return np.median(np.sqrt(seen.multiplicity / (1 + seen.strength(power)) ** 2) @ seen.windows, 0)


@dataclass(frozen=True, eq=False)
class Weights:
    """The weights of the matrices, as a function of the parameters. It is small, and pickles."""

    spectrum: Spectrum
    signals: Sequence[tuple[Amplitudes, Sequence[str]]]
    """For each signal, its amplitudes and the names of its dampings."""
    noises: Sequence[Amplitudes]
    k: Sequence[Array] = ()
    """For each signal, the nodes for P."""
    interpolations: Mapping[str, Interpolation] = field(default_factory=dict)

    def __call__(self, values: Values) -> Array:
        """Shape (draws, matrices): each signal's in turn, then each noise's.

        They are NaN where P is not a number, or is negative.
        """
        parts = []
        for (amplitudes, dampings), k in zip(self.signals, self.k, strict=True):
            terms = _outer(usable(self.spectrum.power(k, values)), amplitudes(values))
            for name in reversed(dampings):
                if len((between := self.interpolations[name]).nodes) > 1:
                    terms = _outer(between.weights(values[name][:, 0]), terms)
            parts.append(terms)
        return np.concatenate([*parts, *(noise(values) for noise in self.noises)], axis=1)


def usable(power: Array) -> Array:
    """P, or NaN where no spectrum could have such a value."""
    return np.where((power >= 0) & (power < np.inf), power, np.nan)


def _outer(slow: Array, fast: Array) -> Array:
    return (slow[:, :, None] * fast[:, None]).reshape(len(fast), -1)


@dataclass(frozen=True, eq=False)
class Uncoupled:
    """Each matrix as small diagonal blocks, in units of the noise, and without any cross terms.

    For galaxies there is a block for each ℓ, averaged over its angular functions. So the whole is
    banded: ``bands[term, a, i]`` is the element (a + i, a).
    """

    bands: Array
    multiplicity: Array
    """How many of the data each row a stands for."""

    @classmethod
    def of(
        cls, expansions: Mapping[tuple[int, int], Expansion], noises: Sequence[Noise]
    ) -> "Uncoupled":
        """From the signal of each pair of observables, and the noise of each one."""
        multiplicity = np.concatenate([noise.multiplicity for noise in noises]).astype(float)
        starts = np.cumsum([0, *(len(noise.multiplicity) for noise in noises)])
        terms = [
            (i, blocks)
            for (i, j), e in expansions.items()
            for blocks in (e.uncoupled if i == j else [[]] * len(e.matrices))
        ]
        terms += [(i, [*x[:, None, None]]) for i, each in enumerate(noises) for x in each.uncoupled]
        width = max(len(block) for _, blocks in terms for block in blocks)
        bands = np.zeros((len(terms), len(multiplicity), width))
        for band, (i, blocks) in zip(bands, terms, strict=True):
            start = starts[i]
            for block in blocks:
                row, column = np.tril_indices(len(block))
                band[start + column, row - column] = block[row, column]
                start += len(block)
        return cls(bands, multiplicity)

    def matrices(self, weights: Array, sizes: Sequence[int]) -> Iterator[Array]:
        """The first blocks, which have these sizes, at each row of weights."""
        for band in np.hsplit(np.tensordot(weights, self.bands, 1), np.cumsum(sizes))[:-1]:
            i = np.arange(band.shape[1])
            yield band[:, np.minimum(i, i[:, None]), np.abs(i - i[:, None])]

    def log_pivots(self, weights: Array) -> Array:
        """About ln(1 + signal/noise) for each row: (draws, a); NaN where it fails."""
        # Stacked end to end, all the draws make one banded matrix and one LAPACK call.
        terms, size, width = self.bands.shape
        band = (weights @ self.bands.reshape(terms, -1)).reshape(-1, width)
        if np.isfinite(weights).all():  # A NaN would spread to the draws that follow it.
            factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed:
                return 2 * np.log(factor[0]).reshape(-1, size)
        if len(weights) == 1:
            return np.full((1, size), np.nan)
        return np.vstack([self.log_pivots(row[None]) for row in weights])
