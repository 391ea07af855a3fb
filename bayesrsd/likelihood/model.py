"""A likelihood as the other layers see it: its samples, parameters, data and covariance."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesrsd.core.errors import Finding, InputError
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import Values, columns
from bayesrsd.core.sharing import SentOnce, built_once
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import PIVOT, Spectrum
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.inference.results import LocalAmplitude
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.block import Block
from bayesrsd.likelihood.coefficients import response_weights
from bayesrsd.likelihood.covariance import Covariance
from bayesrsd.likelihood.integrability import require_integrable
from bayesrsd.likelihood.local import local_amplitude
from bayesrsd.likelihood.responses import local_amplitudes, model_parameters, responses_beside
from bayesrsd.likelihood.responses.base import Response
from bayesrsd.likelihood.settings import Settings
from bayesrsd.likelihood.signal import Signal
from bayesrsd.survey.binning import Points
from bayesrsd.survey.diagnosis.agreement import diagnose
from bayesrsd.survey.region import Sample
from bayesrsd.survey.survey import Survey

HEADLINE = ("beta", "delta_01")
"""The pair of parameters that contours show and that the consistency tests compare."""


class Model(SentOnce):
    """One analysis, which never changes. Its matrices are built on first use."""

    _rebuilt = ("blocks", "data", "_held")
    _held: tuple[Array, Covariance] | None = None

    def __init__(self, surveys: Sequence[Survey], spectrum: Spectrum, settings: Settings) -> None:
        power, ell = float(settings.weights(np.array([PIVOT]))[0]), settings.k_max * settings.r_max
        self.samples = [Sample(survey, settings, power, ell) for survey in surveys]
        self.settings = s = settings.settled(self.samples)
        for sample in self.samples:
            sample.geometry = s
        shell = s.r_min, s.r_max, s.k_max, str(s.modes)
        self.volumes = [Volume(sample.mask.values, *shell) for sample in self.samples]
        cost.require(self.volumes, terms=3)
        self._adopt(spectrum)
        self._findings = diagnose(self.samples)
        if s.modes == "sphere" and (least := min(x.mask.f_sky for x in self.samples)) < 0.4:
            message = (
                f"On {least:.0%} of the sky, the sphere's modes give errors that are too small and "
                'a biased β. Use modes = "survey", with the continuous covariance.'
            )
            self._findings.append(Finding(message))
        self.warnings = [finding.message for finding in self._findings]
        self.name = " + ".join(sample.name for sample in self.samples)
        self.n_galaxies = sum(len(sample.distances) for sample in self.samples)

    def refuse_misfits(self) -> None:
        if self.settings.strict and (certain := [f.message for f in self._findings if f.certain]):
            raise InputError(
                f"{self.name}: {' '.join(certain)} (To go on regardless, set the analysis's "
                "`strict` to false.)"
            )

    @built_once
    def blocks(self) -> list[Block]:
        with serial_blas():
            return [Block(*x, self.settings) for x in zip(self.samples, self.volumes, strict=True)]

    @built_once
    def data(self) -> Array:
        with serial_blas():
            return np.concatenate([b.projection.vectors(b.modes[None])[0] for b in self.blocks])

    @built_once
    def local(self) -> list[LocalAmplitude]:
        """For each region, the prior on its local amplitude."""
        with serial_blas():
            return list(map(local_amplitude, self.blocks))

    def data_of(self, galaxies: Sequence[Points]) -> Array:
        """The data vector of other galaxies, given for each block."""
        with serial_blas():
            return np.concatenate([b.data(x) for b, x in zip(self.blocks, galaxies, strict=True)])

    def with_spectrum(self, spectrum: Spectrum) -> "Model":
        other = copy.copy(self)
        other.blocks, other.data, other._held = self.blocks, self.data, None
        other._adopt(spectrum)
        return other

    def holds(self, spectrum: object) -> bool:
        """Whether this is the model's spectrum, and still suits its quadrature in k."""
        return spectrum is self.spectrum and _grid(self.spectrum) == self._grid

    def varied(self, surveys: Sequence[Survey] | None = None, **changes: Any) -> "Model":
        """The same analysis of other surveys, or with other settings."""
        surveys = surveys or [sample.survey for sample in self.samples]
        return Model(surveys, self.spectrum, replace(self.settings, **changes))

    def covariance(
        self, draws: Values, stand_in: Spectrum | None = None, nodes: int | None = None
    ) -> Covariance:
        """One made for just these draws, so that a seeded run is free of earlier calls."""
        stand_in = stand_in or self.spectrum
        key = np.append(np.hstack(list(draws.values())), self.require_integrable(draws, stand_in))
        with self._lock:
            if not (self._held and np.array_equal(self._held[0], key) and self._held[1].has(nodes)):
                active = self._active(draws)
                signals = self._held[1].signals if self._held else None
                self._held = None  # Its memory is needed for the next.
                if signals is None or signals[0].responses != active:
                    signals = [Signal(block, self.spectrum, active) for block in self.blocks]
                with serial_blas():
                    self._held = key, Covariance(signals, self.spectrum, stand_in, draws, nodes)
            return self._held[1]

    def covariance_near(self, point: Mapping[str, float]) -> Covariance:
        """One that is exact at a point, and at any other values of the amplitudes in use."""
        values, held = columns(point), self._held
        knows = held and set(self._active(values)) <= set(held[1].signals[0].responses)
        if held and knows and held[1].covers(values).all():
            return held[1]
        del held
        free = [n for n, p in self.parameters.items() if p.amplitude and point[n] != p.default]
        # Any amplitudes serve, so long as they are linearly independent.
        spread = 0.5 + np.eye(len(free) + 1)
        draws = {name: column.repeat(len(spread), axis=0) for name, column in values.items()}
        return self.covariance(draws | {name: spread[:, [i]] for i, name in enumerate(free)})

    def varying(self, draws: Values) -> list[Response]:
        """The responses whose weights differ among these draws."""
        return [r for r in self._active(draws) if np.ptp(r.weight(draws)) > 0]

    def count_terms(self, free: Sequence[str]) -> int:
        """About how many matrices each block needs, at one σ_v, if these parameters are free."""
        shape = [p for name, p in self.spectrum.parameters.items() if name in free]
        # Each parameter that changes the spectrum's shape needs about four functions of k.
        functions = max(1, sum(1 if p.amplitude else 4 for p in shape))
        responses = responses_beside(self.spectrum.parameters)
        varying = sum(not r.parameters.keys().isdisjoint(free) for r in responses)
        return functions * (varying + 1) * (varying + 2) // 2

    def tracer(self, sample: Sample, point: Mapping[str, float]) -> list[tuple[float, Kernel]]:
        """How a sample's galaxies follow the density field at a point: weights and kernels."""
        active = self._active(values := columns(point))
        weights = response_weights(active, values)[0].tolist()
        return list(zip(weights, [response.kernel(sample) for response in active], strict=True))

    def require_integrable(self, values: Values, stand_in: Spectrum | None = None) -> float:
        """Refuse an unusable spectrum. Return a checksum of P, which can change under one name."""
        spectrum = stand_in or self.spectrum
        require_integrable(spectrum, max(self.volumes, key=lambda v: v.k_limit), values)
        for response in self._active(values):
            response.kernel(self.samples[0])  # It refuses an analysis that lacks what it needs.
        power = spectrum.power(np.geomspace(1e-3, 1, 200), values)
        return float(f"{np.log1p(power).sum(axis=0) @ np.linspace(1, 2, 200):.10g}")

    def fingerprint(self) -> dict[str, Any]:
        """What defines the data vector. The spectrum, the priors and b(r) do not."""
        regions = [_fingerprint(sample) for sample in self.samples]
        if len(regions) == 1:
            return self.settings.fingerprint() | regions[0]
        regions.sort(key=lambda region: region["galaxies"])
        keys = dict.fromkeys(key for region in regions for key in region)
        return self.settings.fingerprint() | {k: [each.get(k) for each in regions] for k in keys}

    def _adopt(self, spectrum: Spectrum) -> None:
        self.spectrum = spectrum.for_survey(self.settings.r_max, self.settings.k_max)
        self._grid = _grid(self.spectrum)
        self.parameters = model_parameters(
            self.spectrum.parameters, self.settings.data_sigma_v, len(self.samples)
        )
        self.local_names = list(local_amplitudes(self.spectrum.parameters, len(self.samples)))

    def _active(self, values: Values) -> list[Response]:
        responses = responses_beside(self.spectrum.parameters)
        return [r for r in responses if r.required or np.any(r.weight(values))]


def _fingerprint(sample: Sample) -> dict[str, Any]:
    def of_map(sky: Any) -> str:
        return f"{sky.coordinates} {_digest(np.asarray(sky.values, '<f4').tobytes())}"

    survey, frame = sample.survey, sample.frame
    parts: dict[str, Any] = {"frame": frame if isinstance(frame, str) else list(frame)}
    if sample.census:
        parts["randoms"] = f"{sample.random_rows['used']} {sample.census.digest()}"
    elif survey.selection:
        selection = survey.selection.describe()
        if selection["kind"] == "table":
            selection = {"kind": "table", "digest": _digest(repr(selection).encode())}
        parts |= {"mask": of_map(survey.mask), "selection": selection}
    if survey.templates:
        parts["templates"] = sorted(f"{of_map(t)} {t.options.degree}" for t in survey.templates)
    return parts | {"galaxies": f"{len(sample.distances)} {sample.digest()}"}


def _grid(spectrum: Spectrum) -> tuple[object, ...]:
    return spectrum.k_min, *spectrum.breaks, dict(spectrum.parameters)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
