"""The covariance of the data, and all that inference, mocks and checks may ask of it."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.coefficients import Coefficients, response_weights, usable
from bayesrsd.likelihood.expansion import Expansion
from bayesrsd.likelihood.factor import Factor, gaussian
from bayesrsd.likelihood.integrability import why_unusable
from bayesrsd.likelihood.outline import Outline
from bayesrsd.likelihood.responses import local_amplitudes
from bayesrsd.likelihood.signal import Signal
from bayesrsd.parameters import Values, count, select
from bayesrsd.runtime import lapack
from bayesrsd.runtime.parallel import thread_map
from bayesrsd.spectra.base import Spectrum

Quality: TypeAlias = Literal["exact", "double", "single"]
"""The last two take the sum of fixed matrices as it is, and factorise it in that precision."""


@dataclass(frozen=True, eq=False)
class Solved:
    """ln det C, of shape (draws,), and C⁻¹d, of shape (draws, data vectors, n); NaN on failure."""

    log_det: Array
    vectors: Array

    def log_likelihood(self, data: Array) -> Array:
        """Eq. (16), of shape (draws, data vectors)."""
        chi_squared = np.einsum("pdn,dn->pd", self.vectors, data)
        return gaussian(chi_squared, self.log_det[:, None], data.shape[1])


@dataclass(frozen=True, eq=False)
class Score:
    """The gradient of ln L for each data vector, its covariance, and the gradient of ln det C."""

    gradient: Array
    fisher: Array
    log_det_gradient: Array


class Covariance:
    """Independent blocks, each Eq. (17)'s sum of fixed matrices, made for the values in ``draws``.

    The matrices are chosen for ``stand_in``, which is the spectrum or a quick imitation of it.
    Where their sum is not exact, C is built from scratch.
    """

    def __init__(
        self, signals: Sequence[Signal], spectrum: Spectrum, stand_in: Spectrum, draws: Values
    ) -> None:
        self.signals, self._spectrum = signals, spectrum
        responses = signals[0].responses
        weights = response_weights(responses, draws)
        self._varies = varies = np.ptp(weights, axis=0) > 0
        self._fixed = np.where(varies, 0, weights[0])
        mixtures = np.vstack([self._fixed, np.eye(len(responses))[varies]])
        self._expansions = parts = [Expansion(s, stand_in, draws, mixtures) for s in signals]
        most = max(part.count for part in parts)
        cost.require([s.block.basis.volume for s in signals], most)
        for part in parts:
            part.build()

        varying = list(itertools.compress(responses, varies))
        local = list(local_amplitudes(spectrum.parameters, len(signals)))
        self.coefficients = Coefficients(
            stand_in, varying, local, [part.k for part in parts], [part.sigma_v for part in parts]
        )
        self.outline = Outline.of(parts)
        self.batch = cost.batch(most)
        self._term_ends = np.cumsum([part.count for part in parts])
        self._mode_ends = np.cumsum([signal.block.size for signal in signals])
        self._noises = [signal.block.projection.noise for signal in signals]
        self._noise_log_det = sum(signal.block.projection.log_det for signal in signals)
        self.workspace = (self.batch + 1) * sum(noise.nbytes for noise in self._noises)
        """The bytes that one batch of draws takes."""

    def covers(self, values: Values) -> Array:
        """Whether the sum of fixed matrices is exact, to rounding error, at each of the values."""
        weights = response_weights(self.signals[0].responses, values)
        exact = ((weights == self._fixed) | self._varies).all(axis=1)
        for part in self._expansions:
            power = usable(self._spectrum.power(part.signal.k, values))
            at_nodes = self.coefficients.spectrum.power(part.k, values)
            exact &= part.covers(power, at_nodes, values["sigma_v"])
        return exact

    def at(self, values: Values) -> Factor:
        """C at one point."""
        if (factor := next(self._factors(values))) is None:
            raise InputError(why_unusable(self._spectrum, values))
        return factor

    def solve(self, values: Values, data: Array, quality: Quality = "exact") -> Solved:
        """Solve for each draw and each row of ``data``."""
        draws = count(values)
        solved = Solved(np.full(draws, np.nan), np.full((draws, *data.shape), np.nan))

        def work(start: int) -> None:
            some = select(values, slice(start, start + self.batch))
            for i, factor in enumerate(self._factors(some, quality), start):
                if factor is not None:
                    solved.log_det[i], solved.vectors[i] = factor.log_det, factor.solve(data)

        if draws == 1:
            work(0)  # A lone evaluation may use all of BLAS's threads.
        else:
            thread_map(work, range(0, draws, self.batch), self.workspace)
        return solved

    def project(self, bases: Sequence[Array]) -> list[Array]:
        """Each matrix, and last the noise, within each basis of rows: (terms, rank, rank)."""
        by_block = list(zip(*(np.hsplit(b, self._mode_ends[:-1]) for b in bases), strict=True))
        items = [(t, x) for e, x in zip(self._expansions, by_block, strict=True) for t in e.terms]
        items += zip(self._noises, by_block, strict=True)
        projected, n = thread_map(lambda item: lapack.within(*item), items), self._term_ends[-1]
        return [np.array([*each[:n], sum(each[n:])]) for each in zip(*projected, strict=True)]

    def score(self, values: Values, slopes: Array, data: Array) -> Score:
        """At one point, along directions in which the coefficients change by ``slopes``."""
        factor = self.at(values)
        solved = np.hsplit(factor.solve(data), self._mode_ends[:-1])
        quadratic, fisher, traces = [], [], []
        for lower, x, packed in zip(factor.lowers, solved, self._sums(slopes), strict=True):
            quadratic.append([np.ravel(lapack.within(matrix, [*x[:, None]])) for matrix in packed])
            changes, lower = [lapack.unpack(matrix) for matrix in packed], lapack.unpack(lower)
            for change in changes:
                lapack.whiten(change, lower)
            traces.append([change.trace() for change in changes])
            fisher.append([[_half_trace(a, b) for b in changes] for a in changes])
        trace = np.sum(traces, axis=0)
        return Score((np.sum(quadratic, axis=0).T - trace) / 2, np.sum(fisher, axis=0), trace)

    def _sums(self, coefficients: Array) -> list[Array]:
        """For each block, the packed matrix of each row of coefficients."""
        *by_block, noise = np.hsplit(coefficients, self._term_ends)
        parts = zip(by_block, self._expansions, self._noises, strict=True)
        return [lapack.combine(c, e.terms, noise * matrix) for c, e, matrix in parts]

    def _factors(self, values: Values, quality: Quality = "exact") -> Iterator[Factor | None]:
        sums = self._sums(self.coefficients(values))
        for i in np.flatnonzero(~self.covers(values)) if quality == "exact" else []:
            one = select(values, slice(i, i + 1))
            for signal, packed, local in zip(
                self.signals, sums, self.coefficients.local, strict=True
            ):
                weights = response_weights(signal.responses, one)[0]
                response = signal.response(weights, one["sigma_v"].item())
                power = usable(self._spectrum.power(signal.k, one)[0]) * one[local].item() ** 2
                signal.matrix(signal.radial(power, response, response), out=packed[i])
                packed[i] += one["shot_noise"].item() * signal.block.projection.noise
        for each in zip(*sums, strict=True):
            lowers = [x for packed in each if (x := _factorised(packed, quality)) is not None]
            yield Factor(lowers, self._noise_log_det) if len(lowers) == len(each) else None


def _factorised(packed: Array, quality: Quality) -> Array | None:
    """What fails in single precision is tried again in double."""
    with np.errstate(over="ignore"):
        factor = lapack.cholesky(packed.astype(np.float32)) if quality == "single" else None
    return lapack.cholesky(packed) if factor is None else factor


def _half_trace(a: Array, b: Array) -> float:
    """½ tr AB, from lower triangles, in which the diagonal counts half."""
    return np.einsum("ij,ij", a, b) - a.diagonal() @ b.diagonal() / 2
