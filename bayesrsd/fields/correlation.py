"""How a field at any point correlates with each kind of data, over draws of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array, Points
from bayesrsd.harmonics.flow import Pairs, Quantity
from bayesrsd.likelihood.distances.observable import Velocities
from bayesrsd.likelihood.galaxies.points import BYTES, NODES, AtPoints
from bayesrsd.likelihood.galaxies.responses import response_weights


@dataclass(frozen=True, eq=False)
class Filtered:
    """A quantity at some points: cᵀC⁻¹d as [draw, point], and c as [few draws, point, datum].

    Without errors, there is only the mean over the draws.
    """

    means: Array
    covariance: Array


class WithModes:
    """Eq. (28), for one region. ``solved`` is its part of C⁻¹d in each draw.

    ``powers`` has each draw's P at ``at.k``, times what the density and then a flow bring to it.
    """

    def __init__(
        self, at: AtPoints, values: Values, powers: Sequence[Array], solved: Array, few: list[int]
    ) -> None:
        self._at, self._few, own = at, few, at.modes
        self._responses = at.responses(values["sigma_v"][0, 0])
        weights = response_weights(at.transfer.responses, values)[:, :, None]
        self._spans = [_span(weights * power[:, None], 1e-12) for power in powers]
        modes = np.zeros((len(solved), len(at.window[0]), len(own.basis.k)))
        modes[:, own.basis.angular_index, own.basis.radial_index] = own.projection.transposed(
            solved
        )
        self._solved = own.radial.coefficients.T @ modes.mT
        self._cache: dict[tuple[Quantity, int], Array] = {}

    def filter(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, errors: bool
    ) -> list[Filtered]:
        at, draws = self._at, len(self._solved) if errors else 1
        shapes = (draws, len(r)), (errors * len(self._few), len(r), at.modes.size)
        found = [Filtered(*map(np.zeros, shapes)) for _ in quantities]

        def work(shell: int) -> None:
            kernels = [self._radial(quantity, shell) for quantity in quantities if errors]
            series = [self._series(kernel, True) for kernel in kernels]
            series = series or [self._mean_series(quantity, shell) for quantity in quantities]
            for points, between, harmonics in at.within(shell, directions, r, errors):
                for out, each in zip(found, series, strict=True):
                    at_nodes = (each @ harmonics).reshape(draws, len(NODES), -1)
                    out.means[:, points] = (at_nodes * between.T).sum(axis=1)
                if errors:
                    rows = at.with_data(
                        np.vstack([x[self._few] for x in kernels]), between, harmonics
                    )
                    for out, own in zip(found, np.split(rows, len(found)), strict=True):
                        out.covariance[:, points] = own

        series_bytes = 8 * len(at.window) ** 2 * len(NODES) * draws * len(found)
        thread_map(work, at.shells(r), 2 * BYTES + series_bytes)
        return found

    def _radial(self, quantity: Quantity, shell: int) -> Array:
        """The integral over k, at the nodes of one shell: [draw, node, L, p]."""
        mixtures, functions = self._spans[quantity.is_flow]
        return np.tensordot(
            mixtures, self._at.radial(quantity, shell, functions, self._responses), 1
        )

    def _mean_series(self, quantity: Quantity, shell: int) -> Array:
        """It is small, and a search for distances asks for it many times."""
        if (quantity, shell) not in self._cache:
            self._cache[quantity, shell] = self._series(self._radial(quantity, shell), False)
        return self._cache[quantity, shell]

    def _series(self, kernel: Array, each_draw: bool) -> Array:
        """The mean field's harmonic coefficients: [(draw, node), Lμ]."""
        parts = []
        for radial, w in zip(kernel.transpose(2, 0, 1, 3), self._at.window, strict=True):
            terms = radial @ self._solved
            parts.append((np.vstack(terms) if each_draw else terms.mean(axis=0)) @ w)
        return np.hstack(parts)


class WithVelocities:
    """Eq. (32), for the objects with measured distances. ``powers`` have their window too."""

    def __init__(
        self, own: Velocities, pairs: Pairs, powers: Sequence[Array], solved: Array, few: list[int]
    ) -> None:
        self._own, self._pairs, self._few = own, pairs, few
        self._spans = [_span(power * pairs.dk, 1e-6) for power in powers]
        self._solved = own.projection.transposed(solved)

    def filter(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, errors: bool
    ) -> list[Filtered]:
        return [self._filter(x, Points(directions, r, np.ones(len(r))), errors) for x in quantities]

    def _filter(self, quantity: Quantity, points: Points, errors: bool) -> Filtered:
        own, count, few = self._own, len(points.distances), self._few * errors
        means = np.zeros((len(self._solved) if errors else 1, count))
        rows = np.zeros((len(few), count, len(own.objects.r)))
        window, (mixtures, functions) = (
            quantity.window(self._pairs.k),
            self._spans[quantity.is_flow],
        )
        for mixture, function in zip(mixtures.T, functions, strict=True):
            between = self._pairs.with_radial(quantity, function * window / self._pairs.dk)
            solved = mixture[:, None] * self._solved
            solved = solved if errors else solved.mean(axis=0)
            for some in np.array_split(
                np.arange(count), 1 + int(8 * count * rows.shape[2] / BYTES)
            ):
                covariance = between(Points(*(x[some] for x in points)), own.points)
                means[:, some] += solved @ covariance.T
                rows[:, some] += mixture[few, None, None] * covariance
        return Filtered(means, own.data(rows))


def _span(weights: Array, tolerance: float) -> tuple[Array, Array]:
    """The draws' weights, as mixtures of the few functions that span them."""
    left, strength, right = np.linalg.svd(weights.reshape(len(weights), -1), full_matrices=False)
    kept = strength >= tolerance * strength[0]
    return (left * strength)[:, kept], right[kept].reshape(-1, *weights.shape[1:])
