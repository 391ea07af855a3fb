"""The Wiener filter of a whole survey, averaged over draws of the parameters: Eq. (27)."""

from collections.abc import Sequence

import numpy as np

from bayesrsd.core.errors import RunError
from bayesrsd.core.parallel import serial_blas, thread_map
from bayesrsd.core.parameters import Values, count, select
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.background import to_cz, to_distance
from bayesrsd.cosmology.spectra import HIGHEST_K
from bayesrsd.fields.correlation import WithModes, WithVelocities
from bayesrsd.harmonics.flow import RADIAL, Quantity, pairs_for
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import Factor
from bayesrsd.likelihood.galaxies.points import AtPoints
from bayesrsd.survey.light_cone import Bias, Evolution

# Every draw gives the prior's variance; some the means; and a few, the share that is left.
_DRAWS, _FEW = 24, 4
_NUMBERS = 2e7  # to hold at once
_ROUGH = 0.015  # the most that any error in a map may move, for a quicker sum
_STEP = 0.05  # of the differences that give a gradient, times k_max


class Wiener:
    """Points are Galactic unit vectors and distances. The draws in ``many`` are in order of β."""

    def __init__(self, analysis: Analysis, many: Values) -> None:
        self.analysis, self.model = analysis, (model := analysis.model)
        # One field pervades every region, and each kind of damping has one length.
        many, one = dict(many), np.ones((count(many), 1))
        local = np.mean([many[name] ** 2 for name in model.local_names] or [one], axis=0)
        many |= dict.fromkeys(model.local_names, local**0.5)
        many |= {x.damping: many[x.damping].mean() * one for x in model.observables}
        draws = min(count(many), _DRAWS)
        self._values = values = select(many, evenly(count(many), draws))
        few = evenly(draws, min(_FEW, draws)).tolist()
        self._pairs = pairs_for(model.spectrum.k_min, HIGHEST_K, tuple(model.spectrum.breaks))
        self._rough: dict[tuple[Quantity, ...], dict[int, Factor]] = {}
        k = self._pairs.k
        self._every = [self._power(k, many, flows).mean(axis=0) for flows in (0, 2)]
        with serial_blas():
            covariance = model.covariance(values)
            solved = covariance.solve(values, analysis.data[None]).vectors[:, 0]
            failed = np.flatnonzero(np.isnan(solved[:, 0])).tolist()  # `at` says why.
            points = [select(values, slice(i, i + 1)) for i in failed + few]
            factors = thread_map(covariance.at, points, covariance.workspace)
            self._few = dict(zip(few, factors, strict=True))
            parts = np.hsplit(solved, np.cumsum([each.size for each in model.observables])[:-1])
            self._data: list[WithModes | WithVelocities] = []
            for galaxies, part in zip(model.galaxies, parts, strict=False):
                at = AtPoints(galaxies.clustering(model.spectrum, values).transfer, model.spectrum)
                powers = [self._power(at.k, values, flows) for flows in (0, 1)]
                self._data.append(WithModes(at, values, powers, part))
            if own := model.velocities:
                seen = self.beta(values) * own.window(k, values[own.damping])
                powers = [self._power(k, values, flows) * seen for flows in (0, 1)]
                self._data.append(WithVelocities(own, self._pairs, powers, parts[-1]))

    def beta(self, values: Values) -> Array:
        """Without galaxies, the density is that of matter times f, and so it is 1."""
        return values["beta"] if self.model.galaxies else np.ones((count(values), 1))

    def means(self, quantities: Sequence[Quantity], directions: Array, r: Array) -> Array:
        """Shape (quantities, points). It is far quicker than with errors."""
        with serial_blas():
            points = Points(directions, r, np.ones(len(r)))
            found = sum(data.means(quantities, points) for data in self._data)
        return found * np.array([self.epoch(quantity, r) for quantity in quantities])

    def moments(self, quantities: Sequence[Quantity], directions: Array, r: Array) -> Array:
        """The mean and the sd: shape (quantities, 2, points)."""
        return self._moments(quantities, directions, r, self._few)

    def errors(self, quantities: Sequence[Quantity], directions: Array, r: Array) -> Array:
        """The sd for a map: in single precision, and from one of the few draws if that will do."""
        if (key := tuple(quantities)) not in self._rough:
            self._rough[key] = self._enough(quantities)
        return self._moments(quantities, directions, r, self._rough[key])[:, 1]

    def vectors(self, potential: Quantity, positions: Array, axes: Array) -> tuple[Array, Array]:
        """The velocity's components along these axes, (n, 3), and their covariance, (n, 3, 3)."""
        step, r = _STEP / self.model.settings.k_max, np.linalg.norm(positions, axis=1)
        mean, covariance = np.empty((len(r), 3)), np.empty((len(r), 3, 3))
        every, few = self._prior_variances(potential, [*self._few])

        def work(own: Array) -> None:
            beside = (positions[own, None] + step * np.vstack([axes, -axes])).reshape(-1, 3)
            both = self._filter([potential], *polar(beside), self._few)
            means, whitened = (y.reshape(y.shape[1], len(own), 2, 3, -1) for y in both)
            means, whitened = ((y[:, :, 0] - y[:, :, 1]) / (2 * step) for y in (means, whitened))
            mean[own], spread = means.mean(axis=0)[..., 0], means - means.mean(axis=0)
            known, between = ((y @ y.mT).mean(axis=0) for y in (whitened, spread))
            covariance[own] = every * (np.eye(3) - known / few) + between

        thread_map(work, self._chunks(r, 6 * len(self._few)), 24 * _NUMBERS)
        epoch = self.epoch(potential, r)[:, None]
        return mean * epoch, covariance * epoch[..., None] ** 2

    def covariance(self, radial: Quantity, directions: Array, r: Array) -> Array:
        """Between the radial velocities at all these points."""
        (means,), (whitened,) = self._filter([radial], directions, r, self._few)
        every, few = self._prior_variances(radial, [*self._few])
        points = Points(directions, r, np.ones(len(r)))
        left = self._pairs.with_radial(radial, self._prior(radial, [*self._few]))(points, points)
        for each in whitened:
            left -= each @ each.T / len(self._few)
        spread, epoch = means - means.mean(axis=0), self.epoch(radial, r)
        return (every / few * left + spread.T @ spread / len(spread)) * np.outer(epoch, epoch)

    def inside(self, directions: Array, r: Array) -> Array:
        """Which of these points the survey covers; or without one, are as near as its objects."""
        if not self.analysis.regions:
            return r <= self.points().distances.max()
        masks, s = [region.expected.mask for region in self.analysis.regions], self.model.settings
        seen = np.any([mask.at(directions) > 0 for mask in masks], axis=0)
        return seen & (r >= s.r_min) & (r <= s.r_max)

    def points(self) -> Points:
        """The galaxies in use; or without any, the objects with distances."""
        points = [region.found.points for region in self.analysis.regions]
        if not points and self.model.velocities:
            return self.model.velocities.points
        return Points(*map(np.concatenate, zip(*points, strict=True)))

    def distances(self, directions: Array, cz: Array) -> Array:
        """Where the mean flow gives these redshifts, by a damped iteration."""
        s, moving = self.model.settings, np.arange(len(cz))
        r = np.maximum(to_distance(cz, s.distance, s.omega_m), 0)
        for turn in range(300):
            if not len(moving):
                return r
            (velocity,) = self.means([RADIAL], directions[moving], r[moving])
            better = to_distance(s.without_flow(cz[moving], velocity)[0], s.distance, s.omega_m)
            change = np.maximum(better, 0) - r[moving]
            r[moving] += change * (0.8 if turn < 10 else 0.4)
            moving = moving[abs(change) > 0.02]
        stuck = to_cz(r[moving[:1]], s.distance, s.omega_m)[0]
        raise RunError(
            f"No distance was found for {len(moving)} points, one near cz = {stuck:.0f}."
        )

    def epoch(self, quantity: Quantity, r: Array) -> Array:
        """What turns a velocity at the pivot into that at each point's own redshift."""
        evolution = Evolution(self.model.settings, Bias())
        return evolution.flow(r) if quantity.is_flow else np.ones_like(r)

    def _enough(self, quantities: Sequence[Quantity]) -> dict[int, Factor]:
        """The few in single precision; or one, if it gives the same errors at some galaxies."""
        few = {i: Factor([x.astype("f") for x in own.lowers]) for i, own in self._few.items()}
        directions, r = (x[evenly(len(x), 100)] for x in self.points()[:2])
        means, whitened = self._filter(quantities, directions, r, few)
        each = [self._sd(quantities, means, whitened[:, [j]], [i]) for j, i in enumerate(few)]
        apart = abs(each / self._sd(quantities, means, whitened, [*few]) - 1).max(axis=(1, 2))
        return dict([[*few.items()][apart.argmin()]]) if apart.min() < _ROUGH else few

    def _moments(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, few: dict[int, Factor]
    ) -> Array:
        moments = np.empty((len(quantities), 2, len(r)))

        def work(own: Array) -> None:
            means, whitened = self._filter(quantities, directions[own], r[own], few)
            moments[:, 0, own] = means.mean(axis=1)
            moments[:, 1, own] = self._sd(quantities, means, whitened, [*few])

        thread_map(work, self._chunks(r, len(quantities) * len(few)), 24 * _NUMBERS)
        return moments * np.array([[self.epoch(quantity, r)] for quantity in quantities])

    def _sd(
        self, quantities: Sequence[Quantity], means: Array, whitened: Array, draws: list[int]
    ) -> Array:
        every, few = np.transpose(
            [[self._prior_variances(x, draws)] for x in quantities], (2, 0, 1)
        )
        known = np.einsum("qdpn,qdpn->qp", whitened, whitened) / len(draws)
        return np.sqrt(every * np.maximum(1 - known / few, 0) + means.var(axis=1))

    def _filter(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, few: dict[int, Factor]
    ) -> tuple[Array, Array]:
        """cᵀC⁻¹d as [quantity, draw, point], and L⁻¹c as [quantity, few draws, point, datum]."""
        points, factors = Points(directions, r, np.ones(len(r))), [*few.values()]
        means = np.zeros((len(quantities), count(self._values), len(r)))
        shape, precision = (len(quantities), len(few), len(r)), factors[0].lowers[0].dtype
        rows = np.zeros((*shape, len(self.analysis.data)), precision)
        ends = np.cumsum([data.solved.shape[1] for data in self._data])[:-1]
        with serial_blas():
            for data, part in zip(self._data, np.split(rows, ends, axis=3), strict=True):
                for i, own, terms in data.terms(quantities, points, precision):
                    mixtures = data.spans[quantities[i].is_flow][0]
                    means[i][:, own] += np.einsum("df,fpd->dp", mixtures, terms @ data.solved.T)
                    part[i][:, own] = np.tensordot(mixtures[[*few]], terms, 1)

            def whiten(place: tuple[int, ...]) -> None:
                rows[place] = factors[place[1]].whiten(rows[place])

            thread_map(whiten, np.ndindex(shape[:2]))
        return means, rows

    def _chunks(self, r: Array, each: int) -> list[Array]:
        """Indices of points at like distances, which share their work."""
        pieces = 2 * (int(len(r) * each * len(self.analysis.data) / _NUMBERS / 2) + 1)
        return [own for own in np.array_split(np.argsort(r), pieces) if len(own)]

    def _power(self, k: Array, values: Values, flows: int) -> Array:
        """Each draw's P with its local amplitude, between two quantities of which some are flows.

        A flow is slowed in what the data say of it, but keeps its own variance: see Eq. (28).
        """
        s, local = self.model.settings, self.model.local_names
        power = self.model.spectrum.power(k, values) * (100 * self.beta(values)) ** flows
        if flows == 1:
            power = power * np.exp(-s.slowing(s.z_pivot) * k)
        return power * values[local[0]] ** 2 if local else power

    def _prior(self, quantity: Quantity, draws: list[int]) -> Array:
        """The quantity's own spectrum, averaged over these draws."""
        k, values = self._pairs.k, select(self._values, np.array(draws))
        return self._power(k, values, 2 * quantity.is_flow).mean(axis=0) * quantity.window(k) ** 2

    def _prior_variances(self, quantity: Quantity, draws: list[int]) -> tuple[float, float]:
        """Over every draw, and over these."""
        every = self._every[quantity.is_flow] * quantity.window(self._pairs.k) ** 2
        few = self._pairs.variance(quantity, self._prior(quantity, draws))
        return self._pairs.variance(quantity, every), max(few, 1e-300)


def evenly(total: int, some: int) -> Array:
    """The indices of ``some`` items, spread evenly among them all."""
    return ((np.arange(some) + 0.5) * total / some).astype(int)


def polar(positions: Array) -> tuple[Array, Array]:
    """Unit vectors and distances. The observer's own direction is arbitrary."""
    r = np.linalg.norm(positions, axis=1)
    return np.where(r[:, None] > 0, positions / np.maximum(r, 1e-300)[:, None], [0, 0, 1.0]), r
