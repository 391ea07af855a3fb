"""The velocities of objects with measured distances, as the covariance sees them."""

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import Values, count
from bayesrsd.core.sharing import SentOnce, built_once
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.spectra import HIGHEST_K, Spectrum
from bayesrsd.harmonics.flow import RADIAL, pairs_for
from bayesrsd.likelihood.covariance.observable import (
    Amplitudes,
    Interpolation,
    Noise,
    Observable,
    Sensitivity,
    Signal,
)
from bayesrsd.likelihood.covariance.projection import Projection
from bayesrsd.likelihood.distances.waves import TYPICAL_SCATTER, PlaneWaves
from bayesrsd.likelihood.galaxies.observable import Clustering, GalaxyModes
from bayesrsd.likelihood.galaxies.points import BYTES, AtPoints
from bayesrsd.likelihood.settings import distance_parameters, local_amplitudes
from bayesrsd.survey.indicators import Indicators
from bayesrsd.survey.light_cone import Bias, Evolution, LightCone

_CONSTANT = 1000.0  # km/s. Any size would do that is not lost in the noise.


class Velocities(Observable, SentOnce):
    """Those of some ``objects``, seen beside so many ``regions`` of galaxies: perhaps none."""

    damping = "sigma_u"
    usual_nodes = 7
    _rebuilt = ("projection", "noise")

    def __init__(self, objects: Indicators, cone: LightCone, regions: int) -> None:
        self.objects, self.regions, self.waves = objects, regions, PlaneWaves(objects)
        self.parameters = distance_parameters(len(objects.variances))
        self.points = Points(objects.directions, objects.r, Evolution(cone, Bias()).flow(objects.r))
        self._slowing = cone.slowing(float(np.median(cone.redshift(objects.r))))

    def window(self, k: Array, sigma_u: Any) -> Array:
        """Eq. (31), without β: from a wave's displacement to its velocity, as these see it."""
        return 100 * np.exp(-self._slowing * k - (k * sigma_u) ** 2 / 2)

    @built_once
    def projection(self) -> Projection:
        """It makes the data blind to each table's zero point, and to a constant."""
        o, typical = self.objects, np.zeros((len(self.objects.r),) * 2)
        for own, variance in zip(o.members, o.variances, strict=True):
            _add(typical, own, variance)
        typical[o.host[:, None] == o.host] += TYPICAL_SCATTER**2
        return Projection(typical, np.vstack([o.members * o.recession, o.members * _CONSTANT]).T)

    @built_once
    def noise(self) -> Noise:
        """Eq. (33): each table's errors, then the scatter of the hosts in each pair of tables."""
        o, projection, matrices = self.objects, self.projection, []
        for own, variance in zip(o.members, o.variances, strict=True):
            matrices.append(projection.matrix(_add(np.zeros((len(own),) * 2), own, variance)))
        pairs = list(itertools.combinations_with_replacement(o.members, 2))
        for first, second in pairs:
            shared = (o.host[:, None] == o.host) & first[:, None] & second
            if shared.any():
                matrices.append(projection.matrix(1.0 * (shared | shared.T)))
            else:
                matrices.append(np.zeros(len(projection.noise)))  # Untouched, it takes no memory.
        diagonals = [*(o.members * o.errors**2), *(a & b for a, b in pairs)]
        scales, scatters = (
            [name for name in self.parameters if name.startswith(stem)]
            for stem in ("error_scale", "sigma_star")
        )
        amplitudes, rows = partial(_variances, scales, scatters), self.waves.noise(diagonals)
        return Noise(matrices, amplitudes, rows, self.waves.multiplicity, projection.log_det)

    def data(self, velocities: Array) -> Array:
        """From rows of the objects' velocities to rows of the data."""
        return self.projection.vectors(velocities)

    def amplitude(self, spectrum: Spectrum) -> Amplitudes:
        """β times the regions' mean local amplitude. Without galaxies, the spectrum holds both."""
        return partial(_amplitude, list(local_amplitudes(spectrum.parameters, self.regions)))

    def signal(self, other: Observable, spectrum: Spectrum, draws: Values) -> Signal:
        if isinstance(other, GalaxyModes):
            return Infall(self, other.clustering(spectrum, draws), spectrum)
        return Flows(self, spectrum)

    def interpolations(self, signals: Sequence[Any], draws: Array) -> list[Interpolation]:
        return self.waves.interpolations(draws)

    def sensitivity(self, k: Array, dk: Array) -> Sensitivity:
        """Without damping, and for a β of the usual size."""
        seen = self.window(k, 0) * (0.5 if self.regions else 1)
        return Sensitivity(self.waves.windows(k) * seen**2 * dk, self.waves.multiplicity)


class Flows(Signal):
    """Eq. (32): the velocities with themselves."""

    def __init__(self, own: Velocities, spectrum: Spectrum) -> None:
        self._own, self._pairs = own, pairs_for(spectrum.k_min, HIGHEST_K, tuple(spectrum.breaks))
        amplitude = own.amplitude(spectrum)
        self.k, self.amplitudes = self._pairs.k, partial(_product, amplitude, amplitude)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self._own.sensitivity(self.k, self._pairs.dk)

    def fill(self, out: Array, spectra: Array, dampings: Mapping[str, float]) -> list[list[Array]]:
        own = self._own
        damped = spectra * own.window(self.k, dampings[own.damping]) ** 2
        for row, power in zip(out, damped, strict=True):
            own.projection.matrix(self._pairs.with_radial(RADIAL, power)(*[own.points] * 2), row)
        return [[*x[:, None, None]] for x in damped * self._pairs.dk @ own.waves.windows(self.k).T]

    def exact(self, power: Array, one: Values) -> Array:
        out, damping = np.empty((1, len(self._own.projection.noise))), self._own.damping
        self.fill(out, power * self.amplitudes(one), {damping: one[damping].item()})
        return out[0]

    def transposed(self, matrix: Array, one: Values) -> Array:
        own = self._own
        seen = own.window(self.k, one[own.damping].item()) ** 2 * self.amplitudes(one).item()
        return seen * self._pairs.transposed(own.projection.both_transposed(matrix), own.points)


class Infall(Signal):
    """Eq. (28): the velocities with one region's modes, with a term for each of its responses."""

    def __init__(self, own: Velocities, galaxies: Clustering, spectrum: Spectrum) -> None:
        self._own, self._galaxies, self._amplitude = own, galaxies, own.amplitude(spectrum)
        self._at = AtPoints(galaxies.transfer, spectrum, own.objects.r.max())
        self.k, self.amplitudes = self._at.k, partial(_product, self._amplitude, galaxies.linear)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        return self._own.sensitivity(self.k, self._at.dk)

    def covers(self, values: Values) -> Array:
        return self._galaxies.covers(values)

    def fill(self, out: Array, spectra: Array, dampings: Mapping[str, float]) -> list[list[Array]]:
        terms = spectra[:, None, None] * self._galaxies.mixtures[:, :, None]
        self._fill(out, np.concatenate(terms), dampings)
        return []

    def exact(self, power: Array, one: Values) -> Array:
        out = np.empty((1, self._own.size * self._at.modes.size))
        term = self._galaxies.weights(one)[:, None] * power * self._amplitude(one)
        self._fill(out, term[None], {name: column.item() for name, column in one.items()})
        return out[0]

    def transposed(self, matrix: Array, one: Values) -> Array:
        at, own = self._at, self._own
        waves = at.transposed(RADIAL, own.projection.transposed(matrix.T).T, own.points)
        response = np.tensordot(self._galaxies.weights(one), at.responses(one["sigma_v"].item()), 1)
        seen = own.window(self.k, one[own.damping].item()) * self._amplitude(one).item()
        return seen * (waves * response).sum(axis=(0, 1))

    def _fill(self, out: Array, terms: Array, dampings: Mapping[str, float]) -> None:
        at, own, (directions, r, epoch) = self._at, self._own, self._own.points
        terms = terms * own.window(self.k, dampings[own.damping])
        responses = at.responses(dampings[GalaxyModes.damping])
        found = np.zeros((len(terms), len(r), at.modes.size), out.dtype)

        def work(shell: int) -> None:
            radial = at.with_modes(at.radial(RADIAL, shell, terms, responses))
            for points, between, sky in at.within(shell, directions, r, len(terms)):
                found[:, points] = at.with_data(radial, between * epoch[points, None], sky)

        thread_map(work, at.shells(r), 2 * BYTES)
        for row, matrix in zip(out, found, strict=True):
            row[:] = own.data(matrix.T).T.ravel()


def _add(matrix: Array, own: Array, variance: Array) -> Array:
    """Add one table's variances, or its covariance."""
    index = np.flatnonzero(own)
    matrix[np.ix_(index, index) if variance.ndim == 2 else (index, index)] += variance
    return matrix


def _amplitude(local: Sequence[str], values: Values) -> Array:
    if not local:
        return np.ones((count(values), 1))
    return values["beta"] * sum(values[name] for name in local) / len(local)


def _product(first: Amplitudes, second: Amplitudes, values: Values) -> Array:
    return first(values) * second(values)


def _variances(scales: Sequence[str], scatters: Sequence[str], values: Values) -> Array:
    pairs = [
        *zip(scales, scales, strict=True),
        *itertools.combinations_with_replacement(scatters, 2),
    ]
    return np.concatenate([values[first] * values[second] for first, second in pairs], axis=1)
