"""The covariance of the data, and all that inference, mocks and checks may ask of it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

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
        self.batch = int(np.clip(most // 4, 1, 8))
        """Reading the matrices costs as much as factorising, so this many draws share a pass."""
        self._term_ends = np.cumsum([part.count for part in parts])
        self._mode_ends = np.cumsum([signal.block.size for signal in signals])
        self._bytes = sum(part.terms[0].nbytes for part in parts)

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
        if (factor := self._factors(values)[0]) is None:
            raise InputError(why_unusable(self._spectrum, values))
        return factor

    def solve(self, values: Values, data: Array, approximate: bool = False) -> Solved:
        """Solve for each draw and each row of ``data``; if ``approximate``, never from scratch."""
        draws = count(values)
        solved = Solved(np.full(draws, np.nan), np.full((draws, *data.shape), np.nan))

        def work(start: int) -> None:
            some = select(values, slice(start, start + self.batch))
            for i, factor in enumerate(self._factors(some, approximate), start):
                if factor is not None:
                    solved.log_det[i], solved.vectors[i] = factor.log_det, factor.solve(data)

        if draws == 1:
            work(0)  # A lone evaluation may use all of BLAS's threads.
        else:
            thread_map(work, range(0, draws, self.batch), (3 * self.batch + 1) * self._bytes)
        return solved

    def project(self, bases: Sequence[Array]) -> list[Array]:
        """Each matrix within each of these bases of orthonormal rows: (terms, rank, rank)."""
        cuts = np.cumsum([len(basis) for basis in bases])[:-1]
        by_block = np.hsplit(np.vstack(bases), self._mode_ends[:-1])

        def one(item: tuple[Array, Array]) -> list[Array]:
            term, rows = item
            images = np.split(lapack.multiply(lapack.unpack(term), rows), cuts)
            return [x @ image.T for x, image in zip(np.split(rows, cuts), images, strict=True)]

        items = [(t, x) for e, x in zip(self._expansions, by_block, strict=True) for t in e.terms]
        projected = thread_map(one, items, bytes_each=2 * self._bytes)
        return [np.array([*each, np.eye(len(each[0]))]) for each in zip(*projected, strict=True)]

    def score(self, values: Values, slopes: Array, data: Array) -> Score:
        """At one point, along directions in which the coefficients change by ``slopes``."""
        factor = self.at(values)
        whitened = np.hsplit(factor.whiten(data), self._mode_ends[:-1])
        quadratic, fisher, traces = [], [], []
        for lower, x, packed in zip(factor.lowers, whitened, self._sums(slopes), strict=True):
            changes = [lapack.unpack(matrix) for matrix in packed]
            for change in changes:
                lapack.whiten(change, lower)
            quadratic.append([(x * lapack.multiply(change, x)).sum(axis=1) for change in changes])
            traces.append([change.trace() for change in changes])
            fisher.append([[_half_trace(a, b) for b in changes] for a in changes])
        trace = np.sum(traces, axis=0)
        return Score((np.sum(quadratic, axis=0).T - trace) / 2, np.sum(fisher, axis=0), trace)

    def _sums(self, coefficients: Array) -> list[Array]:
        """For each block, the packed matrix of each row of coefficients."""
        *by_block, noise = np.hsplit(coefficients, self._term_ends)
        sums = [lapack.combine(c, e.terms) for c, e in zip(by_block, self._expansions, strict=True)]
        for packed in sums:
            packed[:, lapack.diagonal(lapack.order(packed))] += noise
        return sums

    def _factors(self, values: Values, approximate: bool = False) -> list[Factor | None]:
        sums = self._sums(self.coefficients(values))
        for i in [] if approximate else np.flatnonzero(~self.covers(values)):
            one = select(values, slice(i, i + 1))
            for signal, packed, local in zip(
                self.signals, sums, self.coefficients.local, strict=True
            ):
                weights = response_weights(signal.responses, one)[0]
                response = signal.response(weights, one["sigma_v"].item())
                power = usable(self._spectrum.power(signal.k, one)[0]) * one[local].item() ** 2
                signal.matrix(signal.radial(power, response, response), out=packed[i])
                packed[i, lapack.diagonal(signal.block.size)] += one["shot_noise"].item()
        lowers = [list(map(lapack.cholesky, each)) for each in zip(*sums, strict=True)]
        return [None if any(x is None for x in each) else Factor(each) for each in lowers]  # type: ignore[arg-type]


def _half_trace(a: Array, b: Array) -> float:
    """½ tr AB, from lower triangles, in which the diagonal counts half."""
    return np.einsum("ij,ij", a, b) - a.diagonal() @ b.diagonal() / 2
