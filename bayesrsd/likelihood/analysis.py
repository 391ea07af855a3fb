"""A model together with the data that were found."""

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bayesrsd.catalogue.distances import Distances, checksums
from bayesrsd.core.errors import Finding, InputError
from bayesrsd.core.inputs import digest
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import columns, complete
from bayesrsd.core.sharing import SentOnce, built_once
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.amplitudes import as_given
from bayesrsd.cosmology.spectra import CDM, PIVOT, Spectrum
from bayesrsd.likelihood.distances.residuals import Residuals
from bayesrsd.likelihood.galaxies.cosmic_variance import expected_local_amplitude, local_amplitude
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.settings import LocalAmplitude, Settings
from bayesrsd.survey.agreement import diagnose
from bayesrsd.survey.indicators import Indicators, of_frames, velocities
from bayesrsd.survey.region import Region, observe
from bayesrsd.survey.survey import Survey


class Analysis(SentOnce):
    """A likelihood as the other layers see it. It never changes, so its surveys are snapshots."""

    _rebuilt = ("means", "fluctuations", "data")

    def __init__(
        self,
        surveys: Sequence[Survey],
        spectrum: Spectrum,
        settings: Settings,
        distances: Sequence[Distances] = (),
    ) -> None:
        power, ell = float(settings.weights(np.array([PIVOT]))[0]), settings.k_max * settings.r_max
        regions = [observe(survey, settings, power, ell) for survey in surveys]
        self.distances = distances
        objects = Indicators.of(distances, settings) if distances else None
        self.model = Model([region.expected for region in regions], spectrum, settings, objects)
        self.settings = self.model.settings
        # The model has settled the pivot redshift.
        pairs = zip(regions, self.model.galaxies, strict=True)
        self.regions = [replace(region, expected=galaxies.expected) for region, galaxies in pairs]
        self.n_galaxies = sum(x.found.rows["expected" if x.planned else "used"] for x in regions)
        self.planned = [x.name for x in regions if x.planned]
        """The names of those inputs that hold no measurement."""
        self.planned += [x.name for x in distances if x.given.planned]

    @property
    def name(self) -> str:
        return " + ".join([*(x.name for x in self.regions), *(x.name for x in self.distances)])

    @built_once
    def findings(self) -> list[Finding]:
        """All that looks amiss in the surveys and the distances."""
        s, least = self.settings, min((x.expected.mask.f_sky for x in self.regions), default=1)
        found = diagnose(self.regions, s.k_max * s.r_max if s.modes == "survey" else 0)
        if s.modes == "sphere" and least < 0.4:
            message = (
                f"On {least:.0%} of the sky, the sphere's modes give errors that are too small and "
                'a biased β. Use modes = "survey", with the continuous covariance.'
            )
            found.append(Finding(message))
        found += [Finding(message) for table in self.distances for message in table.warnings]
        return found + (self._of_distances() if self.distances and not self.planned else [])

    @property
    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    def refuse_misfits(self) -> None:
        if self.settings.strict and (certain := [f.message for f in self.findings if f.certain]):
            raise InputError(
                f"{self.name}: {' '.join(certain)} (To go on regardless, set the analysis's "
                "`strict` to false.)"
            )

    @property
    def modes(self) -> list[Modes]:
        return [galaxies.modes for galaxies in self.model.galaxies]

    @built_once
    def means(self) -> list[Array]:
        """For each region, Eq. (14)."""
        return [m.mean(region.randoms) for m, region in zip(self.modes, self.regions, strict=True)]

    @built_once
    def fluctuations(self) -> list[Array]:
        """For each region, Eq. (6)."""
        return self._fluctuations([region.found.points for region in self.regions])

    @built_once
    def data(self) -> Array:
        """Eq. (15) for each region, and then for any distances."""
        return self._joined(self.fluctuations, self.distances)

    @built_once
    def local(self) -> list[LocalAmplitude]:
        """For each region, the prior on its local amplitude."""
        return list(map(local_amplitude, self.model.galaxies, self.regions, self.fluctuations))

    def data_of(self, galaxies: Sequence[Points], distances: Sequence[Distances] = ()) -> Array:
        """The data vector with other galaxies in each region, and other values of the distances."""
        with serial_blas():
            return self._joined(self._fluctuations(galaxies), distances or self.distances)

    def with_spectrum(self, spectrum: Spectrum) -> "Analysis":
        _ = self.planned or self.data  # Made now, it is shared.
        other = copy.copy(self)
        other.model = self.model.with_spectrum(spectrum)
        return other

    def expecting(self, delta_01: float) -> "Analysis":
        """With the local amplitudes' priors of galaxies that have this amplitude."""
        other, pairs = copy.copy(self), zip(self.regions, self.model.volumes, strict=True)
        vars(other).update(local=[expected_local_amplitude(*pair, delta_01) for pair in pairs])
        return other

    def galaxies_alone(self) -> "Analysis":
        """It shares the work that was done for these galaxies."""
        if not self.distances:
            return self
        other = copy.copy(self)
        other.model, other.distances = self.model.galaxies_alone(), ()
        vars(other).update(data=other._joined(self.fluctuations, ()))
        return other

    def varied(
        self,
        surveys: Sequence[Survey] | None = None,
        distances: Sequence[Distances] | None = None,
        **changes: Any,
    ) -> "Analysis":
        """The same analysis of other data, or with other settings."""
        surveys = surveys or [region.survey for region in self.regions]
        spectrum, settings = as_given(self.model.spectrum), replace(self.settings, **changes)
        return Analysis(surveys, spectrum, settings, distances or self.distances)

    def fingerprint(self) -> dict[str, Any]:
        """What defines the data vector. The spectrum, the priors and b(r) do not."""
        regions = sorted(map(_fingerprint, self.regions), key=lambda region: region["galaxies"])
        keys = dict.fromkeys(key for region in regions for key in region)
        own = {k: [each.get(k) for each in regions] if regions[1:] else regions[0][k] for k in keys}
        if self.distances:
            own["distances"] = [" ".join([str(len(x)), *checksums(x)]) for x in self.distances]
        return self.settings.fingerprint() | own

    def _of_distances(self) -> list[Finding]:
        """Their flows are set beside those of ΛCDM, and of the galaxies at a first fit's bias."""
        tables, model = self.distances, self.model.with_spectrum(CDM())
        found: list[Finding] = []
        for table, region in itertools.product(tables, self.regions):
            found += of_frames(table, region.survey.catalogue)
        usual = {"f_sigma_8": 0.45}
        if self.regions:
            bias = np.mean([each.bias for each in self.local])
            usual = {"beta": 0.52 / bias, "delta_01": 0.52 * bias}
        point = columns(complete(model.parameters, usual | {"gamma": 0.2}))
        assert model.velocities
        residuals = Residuals(model.velocities, model.covariance(point).at(point), self.data)
        return [replace(x, topic="distances") for x in found + residuals.findings(tables)]

    def _fluctuations(self, galaxies: Sequence[Points]) -> list[Array]:
        parts = zip(self.modes, galaxies, self.means, strict=True)
        return [modes.transform(points) - mean for modes, points, mean in parts]

    def _joined(self, fluctuations: Sequence[Array], distances: Sequence[Distances]) -> Array:
        parts = list(map(Modes.data, self.modes, fluctuations))
        if own := self.model.velocities:
            parts += [*own.data(velocities(distances, self.settings)[None])]
        return np.concatenate(parts)


def _fingerprint(region: Region) -> dict[str, Any]:
    def of_map(sky: Any) -> str:
        return f"{sky.coordinates} {digest(np.asarray(sky.values, '<f4').tobytes())}"

    survey, frame = region.survey, region.expected.frame
    parts: dict[str, Any] = {"frame": frame if isinstance(frame, str) else list(frame)}
    if region.randoms:
        parts |= region.randoms.fingerprint
    elif survey.selection:
        selection = survey.selection.describe()
        if selection["kind"] == "table":
            selection = {"kind": "table", "digest": digest(repr(selection).encode())}
        parts |= {"mask": of_map(survey.mask), "selection": selection}
    if survey.templates:
        parts["templates"] = sorted(f"{of_map(t)} {t.options.degree}" for t in survey.templates)
    return parts | {"galaxies": f"{region.found.rows['used']} {region.found.digest()}"}
