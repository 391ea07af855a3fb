"""The Wiener filter of a whole survey, averaged over draws of the parameters: Eq. (27)."""

from collections.abc import Sequence

import numpy as np

from bayesrsd.core.errors import RunError
from bayesrsd.core.parallel import serial_blas, thread_map
from bayesrsd.core.parameters import Values, count, select
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import to_cz, to_distance
from bayesrsd.fields.correlation import Correlation, Filtered, Quantity, Unconstrained
from bayesrsd.likelihood.analysis import Analysis

# Every draw gives the prior's variance; some the means; and a few, the share that is left.
_DRAWS, _FEW = 24, 4
_NUMBERS = 2e7  # to hold at once
_STEP = 0.05  # of the differences that give a gradient, times k_max


class Wiener:
    """Points are Galactic unit vectors and distances. The draws in ``many`` are in order of β."""

    def __init__(self, analysis: Analysis, many: Values) -> None:
        self.analysis, self.model = analysis, (model := analysis.model)
        # One field pervades every region, and its fingers of God have one length.
        rms = np.mean([many[name] ** 2 for name in model.local_names], axis=0) ** 0.5
        many = {**many, **dict.fromkeys(model.local_names, rms)}
        many["sigma_v"] = np.full_like(rms, many["sigma_v"].mean())
        self._many, draws = many, min(count(many), _DRAWS)
        self._values = values = select(many, evenly(count(many), draws))
        local = values[model.local_names[0]] ** 2
        self._few = evenly(draws, min(_FEW, draws)).tolist()
        with serial_blas():
            covariance = model.covariance(values)
            solved = covariance.solve(values, analysis.data[None]).vectors[:, 0]
            failed = np.flatnonzero(np.isnan(solved[:, 0])).tolist()  # `at` says why.
            points = [select(values, slice(i, i + 1)) for i in failed + self._few]
            factors = zip(*(x.blocks for x in thread_map(covariance.at, points)), strict=True)
            parts = np.hsplit(solved, np.cumsum([each.size for each in model.galaxies])[:-1])
            self._regions = []
            for galaxies, part, own in zip(model.galaxies, parts, factors, strict=True):
                transfer = galaxies.clustering(model.spectrum, values).transfer
                few = dict(zip(self._few, own, strict=True))
                self._regions.append(
                    Correlation(transfer, model.spectrum, values, part, few, local)
                )

    def means(self, quantities: Sequence[Quantity], directions: Array, r: Array) -> Array:
        """Shape (quantities, points). It is far quicker than with errors."""
        found = self._filter(quantities, directions, r, errors=False)
        return np.array(
            [x.means[0] * self.epoch(q, r) for q, x in zip(quantities, found, strict=True)]
        )

    def moments(self, quantities: Sequence[Quantity], directions: Array, r: Array) -> Array:
        """The mean and the sd: shape (quantities, 2, points)."""
        moments = np.empty((len(quantities), 2, len(r)))
        priors = [self._prior_variances(quantity) for quantity in quantities]

        def work(own: Array) -> None:
            found = self._filter(quantities, directions[own], r[own], errors=True)
            for out, quantity, x, (every, few) in zip(
                moments, quantities, found, priors, strict=True
            ):
                left = 1 - np.einsum("dpn,dpn->p", x.whitened, x.whitened) / len(self._few) / few
                sd = np.sqrt(every * np.maximum(left, 0) + x.means.var(axis=0))
                out[:, own] = np.array([x.means.mean(axis=0), sd]) * self.epoch(quantity, r[own])

        thread_map(work, self._chunks(r, len(quantities)), 16 * _NUMBERS)
        return moments

    def vectors(self, potential: Quantity, positions: Array, axes: Array) -> tuple[Array, Array]:
        """The velocity's components along these axes, (n, 3), and their covariance, (n, 3, 3)."""
        step, r = _STEP / self.model.settings.k_max, np.linalg.norm(positions, axis=1)
        mean, covariance = np.empty((len(r), 3)), np.empty((len(r), 3, 3))
        every, few = self._prior_variances(potential)
        for own in self._chunks(r, 6):
            beside = (positions[own, None] + step * np.vstack([axes, -axes])).reshape(-1, 3)
            (x,) = self._filter([potential], *polar(beside), errors=True)
            means, whitened = (y.reshape(len(y), len(own), 2, 3, -1) for y in (x.means, x.whitened))
            means, whitened = ((y[:, :, 0] - y[:, :, 1]) / (2 * step) for y in (means, whitened))
            mean[own], spread = means.mean(axis=0)[..., 0], means - means.mean(axis=0)
            known, between = ((y @ y.mT).mean(axis=0) for y in (whitened, spread))
            covariance[own] = every * (np.eye(3) - known / few) + between
        epoch = self.epoch(potential, r)[:, None]
        return mean * epoch, covariance * epoch[..., None] ** 2

    def covariance(self, radial: Quantity, directions: Array, r: Array) -> Array:
        """Between the radial velocities at all these points."""
        (x,) = self._filter([radial], directions, r, errors=True)
        every, few = self._prior_variances(radial)
        left = self._prior(radial, few=True).radial_covariance(radial, directions, r)
        for whitened in x.whitened:
            left -= whitened @ whitened.T / len(self._few)
        spread, epoch = x.means - x.means.mean(axis=0), self.epoch(radial, r)
        return (every / few * left + spread.T @ spread / len(spread)) * np.outer(epoch, epoch)

    def inside(self, directions: Array, r: Array) -> Array:
        """Which of these points the survey covers."""
        masks, s = [region.expected.mask for region in self.analysis.regions], self.model.settings
        seen = np.any([mask.at(directions) > 0 for mask in masks], axis=0)
        return seen & (r >= s.r_min) & (r <= s.r_max)

    def galaxies(self) -> Array:
        """The Galactic positions of all those in use, in Mpc/h: shape (n, 3)."""
        points = [region.found.points for region in self.analysis.regions]
        return np.vstack([each.directions * each.distances[:, None] for each in points])

    def distances(self, directions: Array, cz: Array) -> Array:
        """Where the mean flow gives these redshifts, by a damped iteration."""
        s, moving = self.model.settings, np.arange(len(cz))
        r = np.maximum(to_distance(cz, s.distance, s.omega_m), 0)
        for turn in range(300):
            if not len(moving):
                return r
            (velocity,) = self.means([Quantity("radial")], directions[moving], r[moving])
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
        evolution = self.analysis.regions[0].expected.evolution
        return evolution.velocity(r) / evolution.stretch(r) if quantity.is_flow else np.ones_like(r)

    def _filter(
        self, quantities: Sequence[Quantity], directions: Array, r: Array, errors: bool
    ) -> list[Filtered]:
        with serial_blas():
            found = [region.filter(quantities, directions, r, errors) for region in self._regions]
        if len(found) == 1:
            return found[0]
        return [
            Filtered(np.sum([x.means for x in own], 0), np.dstack([x.whitened for x in own]))
            for own in zip(*found, strict=True)
        ]

    def _chunks(self, r: Array, each: int) -> list[Array]:
        """Indices of points at like distances, which share their work."""
        pieces = int(len(r) * each * len(self._few) * len(self.analysis.data) / _NUMBERS) + 1
        return [own for own in np.array_split(np.argsort(r), pieces) if len(own)]

    def _prior(self, quantity: Quantity, few: bool) -> Unconstrained:
        values = select(self._values, np.array(self._few)) if few else self._many
        scale = values[self.model.local_names[0]] ** 2 * (
            (100 * values["beta"]) ** 2 if quantity.is_flow else 1
        )
        edges = max((region.waves.edges for region in self._regions), key=lambda x: x[-1])
        return Unconstrained(
            lambda k: (scale * self.model.spectrum.power(k, values)).mean(0), edges
        )

    def _prior_variances(self, quantity: Quantity) -> tuple[float, float]:
        """The mean over every draw, and over the few."""
        every, few = (self._prior(quantity, few) for few in (False, True))
        return every.variance(quantity), max(few.variance(quantity), 1e-300)


def evenly(total: int, some: int) -> Array:
    """The indices of ``some`` items, spread evenly among them all."""
    return ((np.arange(some) + 0.5) * total / some).astype(int)


def polar(positions: Array) -> tuple[Array, Array]:
    """Unit vectors and distances. The observer's own direction is arbitrary."""
    r = np.linalg.norm(positions, axis=1)
    return np.where(r[:, None] > 0, positions / np.maximum(r, 1e-300)[:, None], [0, 0, 1.0]), r
