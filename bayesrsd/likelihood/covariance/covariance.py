"""The covariance of the data, and all that inference, mocks and checks may ask of it."""

import copy
import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from bayesrsd.core import lapack, resources
from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values, count, select
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.harmonics.basis import Volume
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.covariance.expansion import EXACT, Uncoupled, Weights, expand, usable
from bayesrsd.likelihood.covariance.observable import (
    TOLERANCE,
    Interpolation,
    Noise,
    Observable,
    Signal,
)
from bayesrsd.likelihood.integrability import why_unusable

Quality: TypeAlias = Literal["exact", "interpolated", "double", "single"]
"""The second is exact but for the interpolation in a free damping. The last two take the sum of
fixed matrices as it is, and factorise it in that precision."""

Pair: TypeAlias = tuple[int, int]
"""The index of an observable, and that of itself or an earlier one."""

_SHARE = 0.6  # of the memory, that the matrices of a fit with distances may take


def gaussian(chi_squared: Array | float, log_det: Array | float, n: int) -> Array:
    """Eq. (16): ln L of an n-dimensional Gaussian."""
    return -0.5 * (chi_squared + log_det + n * np.log(2 * np.pi))


@dataclass(frozen=True, eq=False)
class Factor:
    """C = L Lᵀ, with a packed L for each block. Vectors are rows, with the blocks in turn."""

    lowers: Sequence[Array]
    noise_log_det: float = 0.0

    @property
    def log_det(self) -> float:
        """ln det C, less that of the shot noise."""
        return sum(map(lapack.log_det, self.lowers)) - self.noise_log_det

    @property
    def blocks(self) -> list["Factor"]:
        return [Factor([lower]) for lower in self.lowers]

    def solve(self, vectors: Array) -> Array:
        """C⁻¹ applied to each row."""
        return np.hstack([lapack.divide(*pair, "NT") for pair in self.split(vectors)])

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ applied to each row, which turns data of this covariance into unit Gaussians."""
        return np.hstack([lapack.divide(*pair) for pair in self.split(vectors)])

    def draw(self, rng: np.random.Generator) -> Array:
        """A data vector with this covariance."""
        return self.colour(rng.standard_normal((1, sum(map(lapack.order, self.lowers)))))[0]

    def colour(self, units: Array) -> Array:
        """L applied to each row, which undoes `whiten`."""
        return np.hstack([lapack.multiply(*pair) for pair in self.split(units)])

    def split(self, vectors: Array) -> list[tuple[Array, Array]]:
        ends = np.cumsum(list(map(lapack.order, self.lowers)))
        return list(zip(self.lowers, np.hsplit(vectors, ends[:-1]), strict=True))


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


def signals_of(
    observables: Sequence[Observable], spectrum: Spectrum, stand_in: Spectrum, draws: Values
) -> tuple[dict[Pair, Signal], Weights]:
    """The signal of each pair that has one, and their weights, which as yet have no nodes."""
    signals, weighted = {}, []
    for i, own in enumerate(observables):
        for j, other in enumerate(observables[: i + 1]):
            if signal := own.signal(other, spectrum, draws):
                signals[i, j] = signal
                weighted.append((signal.amplitudes, sorted({own.damping, other.damping})))
    return signals, Weights(stand_in, weighted, [x.noise.amplitudes for x in observables])


class Covariance:
    """Independent blocks, each of one or more observables, made for the values in ``draws``.

    A block is Eq. (17)'s sum of fixed matrices, which are chosen for ``stand_in``: the spectrum, or
    a quick imitation of it. Where that sum is not exact, C is built from scratch. Each free damping
    gets this many ``nodes``, or by default as many as its tolerance needs and the memory allows.
    """

    _sets: Sequence[tuple[int, Sequence[str]]] = ()

    def __init__(
        self,
        observables: Sequence[Observable],
        spectrum: Spectrum,
        stand_in: Spectrum,
        draws: Values,
        volumes: Sequence[Volume],
        nodes: Mapping[str, int] | None = None,
        tolerances: Mapping[str, float] | None = None,
    ) -> None:
        self._spectrum, self._noises = spectrum, [each.noise for each in observables]
        self._sizes = sizes = [each.size for each in observables]
        signals, weights = signals_of(observables, spectrum, stand_in, draws)
        expansions, self.shortfall = expand([*signals.values()], stand_in, draws)
        self._expansions = parts = dict(zip(signals, expansions, strict=True))
        most = max(part.count for part in parts.values())
        cost.require(volumes, most, distances := sum(sizes[len(volumes) :]))

        offered = _interpolations(observables, signals, draws)
        self._ranges = {name: (draws[name].min(), draws[name].max()) for name in offered}
        self._usual, self._finest = {}, {}
        for name, usual in {each.damping: each.usual_nodes for each in observables}.items():
            options = offered[name]
            fitting = [n for n in options if cost.fits(volumes, most * n // usual, distances)]
            tolerance = (tolerances or {}).get(name, TOLERANCE)
            close = (n for n in fitting if options[n].error < tolerance)
            self._usual[name], self._finest[name] = next(close, fitting[-1]), fitting[-1]
        lengths = [
            sizes[i] * (sizes[i] + 1) // 2 if i == j else sizes[i] * sizes[j] for i, j in parts
        ]
        if distances:  # Their cross terms need a set of matrices for each pair of nodes.
            sets = zip(parts.values(), lengths, weights.signals, strict=True)
            self._sets = [(4 * part.count * n, dampings) for part, n, (_, dampings) in sets]
            self._usual = self._coarsened(self._usual, offered)
        self.nodes = dict(nodes or self._usual)
        chosen = {name: offered[name][n] for name, n in self.nodes.items()}
        self.error = math.hypot(*(between.error for between in chosen.values()))
        """An estimate of the r.m.s. error that interpolation brings to ln L."""

        # Interpolation errs far more than single precision does.
        self._precision = np.float32 if max(self.nodes.values()) > 1 else float
        for part, length, (_, dampings) in zip(expansions, lengths, weights.signals, strict=True):
            part.build(length, {name: chosen[name].nodes for name in dampings}, self._precision)
        self.weights = replace(weights, k=[x.k for x in parts.values()], interpolations=chosen)
        self.uncoupled = Uncoupled.of(parts, self._noises)

        # A block ends where no signal reaches across.
        ends = [n for n in range(len(sizes) + 1) if not any(j < n <= i for i, j in signals)]
        self._blocks = [range(*pair) for pair in itertools.pairwise(ends)]
        self.batch = cost.batch(most)
        self.workspace = (self.batch + 1) * 4 * (np.diff(np.cumsum([0, *sizes])[ends]) ** 2).sum()
        """The bytes that one batch of draws takes."""

    def order_in(self, observable: int) -> Array:
        """For each of the weights, how many times its signal holds that observable's: 0 to 2."""
        observable %= len(self._sizes)
        orders = [[p.count(observable)] * len(x.matrices) for p, x in self._expansions.items()]
        return np.concatenate([*orders, *([0] * len(noise.matrices) for noise in self._noises)])

    def has(self, nodes: Mapping[str, int] | None) -> bool:
        """Whether it is what this argument would make."""
        return self.nodes == (nodes or self._usual)

    def finer(self) -> dict[str, int] | None:
        """The ``nodes``, with one more where they err most; None if there is no room."""
        spare = [name for name, n in self.nodes.items() if n < self._finest[name]]
        spare = [name for name in spare if self._fits(self.nodes | {name: self.nodes[name] + 1})]
        worst = max(spare, key=lambda name: self.weights.interpolations[name].error, default=None)
        return None if worst is None else self.nodes | {worst: self.nodes[worst] + 1}

    def covers(self, values: Values, quality: Quality = "exact") -> Array:
        """Whether the sum of fixed matrices has this quality at each of the values."""
        exact = np.ones(count(values), bool)
        if quality == "exact":
            for name, between in self.weights.interpolations.items():
                exact &= (values[name] == between.nodes).all(axis=1)
        if quality in ("exact", "interpolated"):
            for part in self._expansions.values():
                exact &= part.misfit(values, self._spectrum, self.weights.spectrum) < EXACT
        return exact

    def of(self, spectrum: Spectrum) -> "Covariance":
        """The same matrices for another spectrum, which they span only up to their `misfit`."""
        other = copy.copy(self)
        other._spectrum, other.weights = spectrum, replace(self.weights, spectrum=spectrum)
        return other

    def misfit(self, values: Values) -> Array:
        """The sum's scatter in ln L at each draw, beside the ``error`` of interpolation."""
        spectra = self._spectrum, self.weights.spectrum
        errors = [part.misfit(values, *spectra) for part in self._expansions.values()]
        for name, (low, high) in self._ranges.items():
            inside = (low <= values[name][:, 0]) & (values[name][:, 0] <= high)
            errors.append(np.where(inside, 0, np.inf))
        return np.linalg.norm(errors, axis=0)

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
        """Each matrix within each basis of rows: (matrices, rank, rank)."""
        own = list(zip(*(np.hsplit(b, np.cumsum(self._sizes)[:-1]) for b in bases), strict=True))

        def within(item: tuple[Pair, Array]) -> list[Array]:
            (i, j), matrix = item
            if i == j:
                return lapack.within(matrix, own[i])
            matrix = matrix.reshape(self._sizes[i], -1)
            return [(x := a @ matrix @ b.T) + x.T for a, b in zip(own[i], own[j], strict=True)]

        items = [(pair, x) for pair, part in self._expansions.items() for x in part.matrices]
        items += [((i, i), x) for i, noise in enumerate(self._noises) for x in noise.matrices]
        return [np.array(each) for each in zip(*thread_map(within, items), strict=True)]

    def score(self, values: Values, slopes: Array, data: Array) -> Score:
        """At one point, along directions in which the weights change by ``slopes``."""
        factor = self.at(values, "interpolated")
        quadratic, fisher, traces = [], [], []
        by_block = zip(*self._sums(slopes), strict=True)
        for (lower, x), sums in zip(factor.split(factor.solve(data)), by_block, strict=True):
            packed = np.asarray(sums, float)
            quadratic.append([np.ravel(lapack.within(matrix, [*x[:, None]])) for matrix in packed])
            changes, lower = [lapack.unpack(matrix) for matrix in packed], lapack.unpack(lower)
            for change in changes:
                lapack.whiten(change, lower)
            traces.append([change.trace() for change in changes])
            fisher.append([[_half_trace(a, b) for b in changes] for a in changes])
        trace = np.sum(traces, axis=0)
        return Score((np.sum(quadratic, axis=0).T - trace) / 2, np.sum(fisher, axis=0), trace)

    def by_wavenumber(self, values: Values, slopes: Array) -> tuple[Array, Array, Array]:
        """The Fisher matrix along the ``slopes``; some k; and that between them and P at each."""
        inverses = [lapack.inverse(x, np.float32) for x in self.at(values, "double").lowers]
        fixed: list[tuple[Pair, Any]] = [(p, x.matrices) for p, x in self._expansions.items()]
        fixed += [((i, i), noise.matrices) for i, noise in enumerate(self._noises)]

        def work(slope: Array) -> tuple[Array, Array]:
            """Half the trace of C⁻¹ ∂C C⁻¹ times each of the fixed matrices, and times ∂C/∂P."""
            parts: dict[Pair, Array] = {}
            for block, inverse, packed in zip(
                self._blocks, inverses, *self._sums(slope[None]), strict=True
            ):
                whole, places = lapack.sandwich(inverse, packed), self._places(block)
                parts |= {(i, j): whole[places[i], places[j]] for i in block for j in block}
            traces = [
                lapack.half_traces(parts[i, j], own) if i == j else own @ parts[i, j].ravel()
                for (i, j), own in fixed
            ]
            waves = [
                part.signal.transposed(parts[i, j], values) / (1 + (i == j))
                for (i, j), part in self._expansions.items()
            ]
            return np.concatenate(traces), np.concatenate(waves)

        traces, waves = zip(*thread_map(work, slopes, self.workspace), strict=True)
        k = np.concatenate([part.signal.k for part in self._expansions.values()])
        return traces @ slopes.T, k, np.array(waves)

    def _fits(self, nodes: Mapping[str, int]) -> bool:
        held = sum(each * math.prod(map(nodes.__getitem__, names)) for each, names in self._sets)
        return held <= _SHARE * resources.memory()

    def _coarsened(
        self, nodes: dict[str, int], offered: Mapping[str, Mapping[int, Interpolation]]
    ) -> dict[str, int]:
        """With fewer, where that costs least, until their matrices fit."""
        while not self._fits(nodes):
            errors = {name: offered[name][n - 1].error for name, n in nodes.items() if n > 2}
            if not errors:
                raise InputError(
                    f"The distances do not fit in memory. Fix {' or '.join(nodes)}, cut the "
                    "distances with the largest errors, or lower k_max."
                )
            name = min(errors, key=errors.__getitem__)
            nodes = nodes | {name: nodes[name] - 1}
        return nodes

    def _places(self, block: range) -> dict[int, slice]:
        """Where each of a block's observables lies within it."""
        ends = itertools.accumulate((self._sizes[i] for i in block), initial=0)
        return dict(zip(block, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))

    def _factors(self, values: Values, quality: Quality) -> Iterator[Factor | None]:
        covered, log_det = self.covers(values, quality), sum(x.log_det for x in self._noises)
        sums = self._sums(self.weights(values)) if covered.any() else [[]] * len(covered)
        for i, blocks in enumerate(sums):
            if not covered[i]:
                blocks = self._from_scratch(select(values, slice(i, i + 1)))
            lowers = [x for packed in blocks if (x := _factorised(packed, quality)) is not None]
            yield Factor(lowers, log_det) if len(lowers) == len(self._blocks) else None

    def _sums(self, weights: Array) -> Iterator[list[Array]]:
        """For each row of weights, each block's packed matrix."""
        counts = [len(part.matrices) for part in self._expansions.values()]
        counts += [len(noise.matrices) for noise in self._noises]
        columns = np.hsplit(weights, np.cumsum(counts)[:-1])
        sums = {}
        for i, w in enumerate(columns[len(self._expansions) :]):
            sums[i, i] = _noise_sum(self._noises[i], w, self._precision)
        for (pair, part), w in zip(self._expansions.items(), columns, strict=False):
            if pair not in sums:
                sums[pair] = np.zeros((len(w), part.matrices.shape[1]), self._precision)
            lapack.combine(w, part.matrices, sums[pair])
        for row in range(len(weights)):
            yield self._joined({pair: x[row] for pair, x in sums.items()})

    def _from_scratch(self, one: Values) -> list[Array]:
        """Each block's packed matrix, straight from Eq. (12)."""
        parts = {}
        for pair, part in self._expansions.items():
            parts[pair] = part.signal.exact(
                usable(self._spectrum.power(part.signal.k, one)[0]), one
            )
        for i, noise in enumerate(self._noises):
            parts[i, i] += _noise_sum(noise, noise.amplitudes(one), float)[0]
        return self._joined(parts)

    def _joined(self, parts: dict[Pair, Array]) -> list[Array]:
        """Each block's packed matrix, from those of its pairs of observables, which it lets go."""

        def whole(block: range) -> Array:
            n, places = sum(self._sizes[i] for i in block), self._places(block)
            matrix = np.zeros((n, n), parts[block[0], block[0]].dtype, "F")
            for i, j in [pair for pair in parts if pair[0] in block]:
                out = matrix[places[i], places[j]]
                if i == j:
                    lapack.unpack(parts.pop((i, j)), out)
                else:
                    out[:] = parts.pop((i, j)).reshape(out.shape)
            return lapack.pack(matrix, np.empty(n * (n + 1) // 2, matrix.dtype))

        return [whole(x) if len(x) > 1 else parts[x[0], x[0]] for x in self._blocks]


def _interpolations(
    observables: Sequence[Observable], signals: Mapping[Pair, Signal], draws: Values
) -> dict[str, dict[int, Interpolation]]:
    """For each damping, those on offer, by their number of nodes."""
    offered = {}
    for name, observable in {each.damping: each for each in observables}.items():
        own = [signals[i, i] for i, each in enumerate(observables) if each.damping == name]
        sigma = draws[name][:, 0]
        found = (
            observable.interpolations(own, sigma) if np.ptp(sigma) else [Interpolation(sigma[:1])]
        )
        offered[name] = {len(between.nodes): between for between in found}
    return offered


def _noise_sum(noise: Noise, weights: Array, precision: DTypeLike) -> Array:
    """Not a matrix product: NumPy's BLAS would wake a second pool of threads beside SciPy's."""
    pairs = zip(weights.T, noise.matrices, strict=True)
    return reduce(operator.iadd, (np.multiply(w[:, None], x, dtype=precision) for w, x in pairs))


def _factorised(packed: Array, quality: Quality) -> Array | None:
    """What fails in single precision is tried again in double."""
    with np.errstate(over="ignore"):
        factor = lapack.cholesky(packed.astype(np.float32)) if quality == "single" else None
    return lapack.cholesky(np.asarray(packed, float)) if factor is None else factor


def _half_trace(a: Array, b: Array) -> float:
    """½ tr AB, from lower triangles, in which the diagonal counts half."""
    return np.einsum("ij,ij", a, b) - a.diagonal() @ b.diagonal() / 2
