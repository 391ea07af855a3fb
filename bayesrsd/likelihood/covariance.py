"""The covariance of the data, and all that inference, mocks and checks may ask of it."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from bayesrsd.core import lapack
from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values, count, select
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.likelihood import cost, dispersion
from bayesrsd.likelihood.coefficients import Coefficients, response_weights, usable
from bayesrsd.likelihood.expansion import Expansion
from bayesrsd.likelihood.factor import Factor, gaussian
from bayesrsd.likelihood.integrability import why_unusable
from bayesrsd.likelihood.outline import Outline
from bayesrsd.likelihood.responses import local_amplitudes
from bayesrsd.likelihood.signal import Signal

Quality: TypeAlias = Literal["exact", "interpolated", "double", "single"]
"""The second is exact but for the interpolation in a free σ_v. The last two take the sum of fixed
matrices as it is, and factorise it in that precision."""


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
    Where their sum is not exact, C is built from scratch. A free σ_v gets this many ``nodes``, or
    by default as many as it needs and the memory allows.
    """

    def __init__(
        self,
        signals: Sequence[Signal],
        spectrum: Spectrum,
        stand_in: Spectrum,
        draws: Values,
        nodes: int | None = None,
    ) -> None:
        self.signals, self._spectrum = signals, spectrum
        responses = signals[0].responses
        weights = response_weights(responses, draws)
        self._varies = varies = np.ptp(weights, axis=0) > 0
        self._fixed = np.where(varies, 0, weights[0])
        mixtures = np.vstack([self._fixed, np.eye(len(responses))[varies]])
        self._expansions = parts = [Expansion(s, stand_in, draws, mixtures) for s in signals]
        volumes, most = [s.block.basis.volume for s in signals], max(x.count for x in parts)
        cost.require(volumes, most)
        # Two nodes' matrices take the room of one set in double precision, so they always fit.
        offered = dispersion.interpolations(signals, draws["sigma_v"][:, 0])
        fitting = [x for x in offered if cost.fits(volumes, most * len(x.nodes) // 2)]
        self._usual = next((x for x in fitting if x.error < dispersion.TOLERANCE), fitting[-1])
        self.sigma_v = next((x for x in offered if len(x.nodes) == nodes), self._usual)
        self.refinable = len(self.sigma_v.nodes) < len(fitting[-1].nodes)
        for part in parts:
            part.build(self.sigma_v.nodes)

        varying = list(itertools.compress(responses, varies))
        local = list(local_amplitudes(spectrum.parameters, len(signals)))
        k = [part.k for part in parts]
        self.coefficients = Coefficients(stand_in, varying, local, k, self.sigma_v)
        self.outline = Outline.of(parts)
        self.batch = cost.batch(most)
        self._term_ends = np.cumsum([len(part.terms) for part in parts])
        self._mode_ends = np.cumsum([signal.block.size for signal in signals])
        self._noises = [signal.block.projection.noise for signal in signals]
        self._noise_log_det = sum(signal.block.projection.log_det for signal in signals)
        self.workspace = (self.batch + 1) * sum(noise.nbytes for noise in self._noises)
        """The bytes that one batch of draws takes."""

    def has(self, nodes: int | None) -> bool:
        """Whether it is what this argument would make."""
        return len(self.sigma_v.nodes) == (nodes or len(self._usual.nodes))

    def covers(self, values: Values, quality: Quality = "exact") -> Array:
        """Whether the sum of fixed matrices has this quality at each of the values."""
        if quality in ("double", "single"):
            return np.ones(count(values), bool)
        weights = response_weights(self.signals[0].responses, values)
        exact = ((weights == self._fixed) | self._varies).all(axis=1)
        if quality == "exact":
            exact &= (values["sigma_v"] == self.sigma_v.nodes).all(axis=1)
        for part in self._expansions:
            power = usable(self._spectrum.power(part.signal.k, values))
            at_nodes = self.coefficients.spectrum.power(part.k, values)
            exact &= part.covers(power, at_nodes)
        return exact

    def at(self, values: Values, quality: Quality = "exact") -> Factor:
        """C at one point."""
        if (factor := next(self._factors(values, quality))) is None:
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
        factor = self.at(values, "interpolated")
        solved = np.hsplit(factor.solve(data), self._mode_ends[:-1])
        quadratic, fisher, traces = [], [], []
        for lower, x, packed in zip(factor.lowers, solved, self._sums(slopes), strict=True):
            packed = np.asarray(packed, float)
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
        return [
            lapack.combine(c, e.terms, np.multiply(noise, matrix, dtype=e.terms.dtype))
            for c, e, matrix in parts
        ]

    def _factors(self, values: Values, quality: Quality) -> Iterator[Factor | None]:
        covered = self.covers(values, quality)
        sums = zip(*self._sums(self.coefficients(values)), strict=True) if covered.any() else None
        for i, summed in enumerate(covered):
            each: Iterable[Array] = next(sums) if sums else ()
            if not summed:
                each = self._from_scratch(select(values, slice(i, i + 1)))
            lowers = [x for packed in each if (x := _factorised(packed, quality)) is not None]
            yield Factor(lowers, self._noise_log_det) if len(lowers) == len(self.signals) else None

    def outlines(self, values: Values) -> list[Array]:
        """The signal within each degree at one point, be it spanned by the matrices or not."""
        return [x for signal, radial in self._radials(values) for x in signal.outline(radial)]

    def _from_scratch(self, one: Values) -> Iterator[Array]:
        """Each block's packed matrix, straight from Eq. (12)."""
        for signal, radial in self._radials(one):
            packed = signal.matrix(radial)
            packed += one["shot_noise"].item() * signal.block.projection.noise
            yield packed

    def _radials(self, one: Values) -> Iterator[tuple[Signal, Array]]:
        for signal, local in zip(self.signals, self.coefficients.local, strict=True):
            weights = response_weights(signal.responses, one)[0]
            response = signal.response(weights, one["sigma_v"].item())
            power = usable(self._spectrum.power(signal.k, one)[0]) * one[local].item() ** 2
            yield signal, signal.radial(power, response, response)


def _factorised(packed: Array, quality: Quality) -> Array | None:
    """What fails in single precision is tried again in double."""
    with np.errstate(over="ignore"):
        factor = lapack.cholesky(packed.astype(np.float32)) if quality == "single" else None
    return lapack.cholesky(np.asarray(packed, float)) if factor is None else factor


def _half_trace(a: Array, b: Array) -> float:
    """½ tr AB, from lower triangles, in which the diagonal counts half."""
    return np.einsum("ij,ij", a, b) - a.diagonal() @ b.diagonal() / 2
