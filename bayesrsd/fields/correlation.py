"""How a field at any point correlates with each kind of data, over draws of the parameters."""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache

import numpy as np

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array, Points
from bayesrsd.harmonics.flow import Pairs, Quantity
from bayesrsd.likelihood.distances.observable import Velocities
from bayesrsd.likelihood.galaxies.points import BYTES, NODES, AtPoints
from bayesrsd.likelihood.galaxies.responses import response_weights

Terms = Iterator[tuple[int, Array, Array]]
"""A quantity's index, some points' indices, and their covariance as [function, point, datum].

Each draw's is a mixture of those functions.
"""


class WithModes:
    """Eq. (28), for one region. ``solved`` is its part of C⁻¹d in each draw.

    ``powers`` has each draw's P at ``at.k``, times what the density and then a flow bring to it.
    """

    def __init__(
        self, at: AtPoints, values: Values, powers: Sequence[Array], solved: Array
    ) -> None:
        self._at, self.solved = at, solved
        self._responses = at.responses(values["sigma_v"][0, 0])
        weights = response_weights(at.transfer.responses, values)[:, :, None]
        self.spans = [_span(weights * power[:, None]) for power in powers]
        self._in_precision = cache(at.in_precision)
        each = max(len(x) for _, x in self.spans) * len(NODES) * self._responses[0, ..., 0].nbytes
        self._radial = lru_cache(int(2 * BYTES / each))(self._integral)
        self._series: dict[tuple[Quantity, int], Array] = {}

    def means(self, quantities: Sequence[Quantity], points: Points) -> Array:
        """cᵀC⁻¹d, averaged over the draws: [quantity, point]."""
        r = self._distances(quantities, points)
        found = np.zeros((len(quantities), len(r)))

        def work(shell: int) -> None:
            # They are small, and a search for distances asks for them many times.
            for quantity in quantities:
                if (quantity, shell) not in self._series:
                    self._series[quantity, shell] = self._mean_series(quantity, shell)
            series = [self._series[quantity, shell] for quantity in quantities]
            own, found[:, own] = self._at.summed(shell, series, points.directions, r)

        each = 100 * len(self._at.window) ** 2 * len(NODES) * len(quantities)
        thread_map(work, self._at.shells(r), BYTES + each)
        return found

    def terms(self, quantities: Sequence[Quantity], points: Points, precision: np.dtype) -> Terms:
        at, r = self._in_precision(precision), self._distances(quantities, points)
        for shell in at.shells(r):
            each = [self._radial(quantity, shell) for quantity in quantities]
            radial, ends = at.with_modes(np.vstack(each)), np.cumsum([*map(len, each)])
            for own, between, sky in at.within(shell, points.directions, r, ends[-1]):
                parts = np.split(at.with_data(radial, between, sky), ends[:-1])
                yield from ((i, own, part) for i, part in enumerate(parts))

    def _distances(self, quantities: Sequence[Quantity], points: Points) -> Array:
        """Out of reach, a potential keeps its last value: a step to zero would be a huge flow."""
        held = any(quantity.kind == "potential" for quantity in quantities)
        return np.minimum(points.distances, self._at.reach if held else np.inf)

    def _integral(self, quantity: Quantity, shell: int) -> Array:
        """The integral over k, at the nodes of one shell: [function, node, L, p]."""
        return self._at.radial(quantity, shell, self.spans[quantity.is_flow][1], self._responses)

    def _mean_series(self, quantity: Quantity, shell: int) -> Array:
        """The mean field's harmonic coefficients: [node, Lμ]."""
        own, mixtures = self._at.modes, self.spans[quantity.is_flow][0]
        modes = np.zeros((mixtures.shape[1], len(own.basis.k), len(self._at.window[0])))
        solved = own.projection.transposed(mixtures.T @ self.solved / len(mixtures))
        modes[:, own.basis.radial_index, own.basis.angular_index] = solved
        terms = np.tensordot(
            self._radial(quantity, shell), own.radial.coefficients.T @ modes, ((0, 3), (0, 1))
        )
        return np.hstack([terms[:, big] @ w for big, w in enumerate(self._at.window)])


class WithVelocities:
    """Eq. (32), for the objects with measured distances. ``powers`` have their window too."""

    def __init__(
        self, own: Velocities, pairs: Pairs, powers: Sequence[Array], solved: Array
    ) -> None:
        self._own, self._pairs, self.solved = own, pairs, solved
        self.spans = [_span(power * pairs.dk) for power in powers]

    def means(self, quantities: Sequence[Quantity], points: Points) -> Array:
        """cᵀC⁻¹d, averaged over the draws: [quantity, point]."""
        found = np.zeros((len(quantities), len(points.distances)))
        solved = self._own.projection.transposed(self.solved) / len(self.solved)
        for i, own, terms in self._with_objects(quantities, points):
            mixtures = self.spans[quantities[i].is_flow][0]
            found[i, own] = np.einsum("fpn,fn->p", terms, mixtures.T @ solved)
        return found

    def terms(self, quantities: Sequence[Quantity], points: Points, precision: np.dtype) -> Terms:
        return ((i, own, self._own.data(x)) for i, own, x in self._with_objects(quantities, points))

    def _with_objects(self, quantities: Sequence[Quantity], points: Points) -> Terms:
        pairs, objects, count = self._pairs, self._own.points, len(points.distances)
        for i, quantity in enumerate(quantities):
            spectra = self.spans[quantity.is_flow][1] * quantity.window(pairs.k) / pairs.dk
            each = [pairs.with_radial(quantity, spectrum) for spectrum in spectra]
            pieces = 1 + int(8 * count * len(each) * len(objects.distances) / BYTES)
            for own in np.array_split(np.arange(count), pieces):
                some = Points(*(x[own] for x in points))
                yield i, own, np.array([between(some, objects) for between in each])


def _span(weights: Array) -> tuple[Array, Array]:
    """The draws' weights, as mixtures of the few functions that span them."""
    left, strength, right = np.linalg.svd(weights.reshape(len(weights), -1), full_matrices=False)
    kept = strength >= 1e-6 * strength[0]
    return (left * strength)[:, kept], right[kept].reshape(-1, *weights.shape[1:])
