"""The model of the data: its parameters and its covariance. It holds no galaxy."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import Parameter, Values, columns, complete
from bayesrsd.core.sharing import SentOnce
from bayesrsd.core.types import Array
from bayesrsd.cosmology.amplitudes import Divergence, both_forms, require_scaling, substituted
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.covariance.covariance import Covariance
from bayesrsd.likelihood.covariance.observable import Observable
from bayesrsd.likelihood.distances.observable import Velocities
from bayesrsd.likelihood.galaxies import responses
from bayesrsd.likelihood.galaxies.observable import GalaxyModes
from bayesrsd.likelihood.integrability import require_integrable
from bayesrsd.likelihood.settings import Settings, local_amplitudes, model_parameters
from bayesrsd.survey.expected import Expected
from bayesrsd.survey.indicators import Indicators


class Model(SentOnce):
    """What some regions expect, and any ``objects`` with measured distances, under a spectrum.

    It never changes. Its matrices are built on first use, and the latest are kept.
    """

    _rebuilt = ("_held",)
    _held: tuple[object, bytes, Covariance] | None = None

    def __init__(
        self,
        regions: Sequence[Expected],
        spectrum: Spectrum,
        settings: Settings,
        objects: Indicators | None = None,
    ) -> None:
        self.settings = s = settings.settled(regions, objects)
        self.galaxies = [
            GalaxyModes(replace(each, cone=s), s, i, len(regions)) for i, each in enumerate(regions)
        ]
        self.velocities = Velocities(objects, s, len(regions)) if objects else None
        cost.require(self.volumes, 3, self.n_distances)
        self._take(spectrum)

    @property
    def observables(self) -> list[Observable]:
        return [*self.galaxies, *filter(None, [self.velocities])]

    @property
    def volumes(self) -> list[Volume]:
        return [each.volume for each in self.galaxies]

    @property
    def n_distances(self) -> int:
        return len(self.velocities.objects.r) if self.velocities else 0

    @property
    def n_tables(self) -> int:
        return len(self.velocities.objects.variances) if self.velocities else 0

    @property
    def parameters(self) -> dict[str, Parameter]:
        sigma_v, regions = self.settings.data_sigma_v, len(self.galaxies)
        return model_parameters(self.spectrum.parameters, sigma_v, regions, self.n_tables)

    @property
    def local_names(self) -> list[str]:
        return list(local_amplitudes(self.spectrum.parameters, len(self.galaxies)))

    def point(self, given: Mapping[str, Any]) -> dict[str, float]:
        """Checked values of all the parameters, from these or from fσ₈ and bσ₈."""
        own = self.parameters
        point = complete(substituted(own, given), given)
        if point.keys() == own.keys():
            return point
        require_scaling(self.spectrum, columns(point))
        both = both_forms(self.spectrum, columns(point))
        return {name: both[name].item() for name in own}

    def with_spectrum(self, spectrum: Spectrum) -> "Model":
        """Another, which shares these observables."""
        (other := copy.copy(self))._take(spectrum)
        return other

    def with_k_max(self, k_max: float) -> "Model":
        """Another, of the same galaxies and objects."""
        regions, own = [each.expected for each in self.galaxies], self.velocities
        settings = replace(self.settings, k_max=k_max)
        return Model(regions, self.spectrum, settings, own.objects if own else None)

    def galaxies_alone(self) -> "Model":
        other = copy.copy(self)
        other.velocities, other._held = None, None
        return other

    def distances_alone(self, spectrum: Spectrum) -> "Model":
        assert self.velocities
        other, velocities = copy.copy(self), copy.copy(self.velocities)
        other.galaxies, other.velocities, velocities.regions = [], velocities, 0
        other._take(spectrum)
        return other

    def covariance(
        self,
        draws: Values,
        stand_in: Spectrum | None = None,
        nodes: Mapping[str, int] | None = None,
    ) -> Covariance:
        """One made for just these draws, so that a seeded run is free of earlier calls."""
        stand_in = stand_in or self.spectrum
        # A user's function is known only by its values.
        key = np.append([*draws.values()], self.require_integrable(draws, stand_in)).tobytes()
        with self._lock, serial_blas():
            grid = self._grid()
            if not (self._held and self._held[:2] == (grid, key) and self._held[2].has(nodes)):
                self._held = None  # Its memory is needed for the next.
                made = Covariance(
                    self.observables, self.spectrum, stand_in, draws, self.volumes, nodes
                )
                self._held = grid, key, made
            return self._held[2]

    def covariance_near(self, point: Mapping[str, float]) -> Covariance:
        """One that is exact at a point, and at any other values of the amplitudes in use."""
        values, held = columns(point), self._held
        if held and held[0] == self._grid() and held[2].covers(values).all():
            return held[2]
        del held
        free = [n for n, p in self.parameters.items() if p.amplitude and point[n] != p.default]
        # Any amplitudes serve, so long as they are linearly independent.
        spread = 0.5 + np.eye(len(free) + 1)
        draws = {name: column.repeat(len(spread), axis=0) for name, column in values.items()}
        return self.covariance(draws | {name: spread[:, [i]] for i, name in enumerate(free)})

    def uncoupled(self, one: Values) -> list[Array]:
        """The galaxies' signal within each degree, at one point. It needs no large matrix."""
        blocks = []
        for signal in (each.clustering(self.spectrum, one) for each in self.galaxies):
            power = self.spectrum.power(signal.k, one)[0]
            blocks += signal.transfer.uncoupled(signal.radial(power, one))
        return blocks

    def count_terms(self, draws: Values) -> int:
        """About how many matrices each region needs for these draws, at one σ_v."""
        free = [name for name, column in draws.items() if np.ptp(column)]
        shape = [p for name, p in self.spectrum.parameters.items() if name in free]
        # Each parameter that changes the spectrum's shape needs about four functions of k.
        functions = max(1, sum(1 if p.amplitude else 4 for p in shape))
        offered = responses.responses_beside(self.spectrum.parameters)
        varying = sum(bool(r.parameters) and r.parameters.keys() <= set(free) for r in offered)
        varying = varying if self.galaxies else 1
        return functions * (varying + 1) * (varying + 2) // 2

    def tracer(self, expected: Expected, point: Mapping[str, float]) -> list[tuple[float, Kernel]]:
        """How a region's galaxies follow the density field at a point: weights and kernels."""
        active = responses.active_responses(self.spectrum.parameters, values := columns(point))
        weights = responses.response_weights(active, values)[0].tolist()
        return list(zip(weights, [response.kernel(expected) for response in active], strict=True))

    def require_integrable(self, values: Values, stand_in: Spectrum | None = None) -> Array:
        """Refuse an unusable spectrum. Return P at some fixed k, for each of the values."""
        spectrum, s = stand_in or self.spectrum, self.settings
        volumes = self.volumes or [Volume(np.ones(12), 0, s.r_max, s.k_max)]
        require_integrable(spectrum, max(volumes, key=lambda v: v.k_limit), values)
        for galaxies in self.galaxies[:1]:
            for response in responses.active_responses(spectrum.parameters, values):
                response.kernel(galaxies.expected)  # It refuses a survey that lacks its needs.
        return spectrum.power(np.geomspace(1e-3, 1, 200), values)

    def _take(self, spectrum: Spectrum) -> None:
        spectrum = spectrum.for_survey(self.settings.r_max, self.settings.k_max)
        self.spectrum, self._held = spectrum if self.galaxies else Divergence.of(spectrum), None
        _ = self.parameters  # Two of one name are refused now.

    def _grid(self) -> tuple[float, ...]:
        """All that the quadrature in k takes from the spectrum."""
        return self.spectrum.k_min, *self.spectrum.breaks
