"""A model together with the data that were found."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesrsd.core.errors import Finding, InputError
from bayesrsd.core.inputs import digest
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.sharing import SentOnce, built_once
from bayesrsd.core.types import Array, Points
from bayesrsd.cosmology.spectra import PIVOT, Spectrum
from bayesrsd.likelihood.covariance.observable import Observable
from bayesrsd.likelihood.galaxies.cosmic_variance import local_amplitude
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.settings import LocalAmplitude, Settings
from bayesrsd.survey.agreement import diagnose
from bayesrsd.survey.region import Region, observe
from bayesrsd.survey.survey import Survey


@dataclass(frozen=True, eq=False)
class Measurement:
    """What was found of an observable beside the galaxies, and what identifies those data."""

    observable: Observable
    data: Array
    fingerprint: Mapping[str, Any]


class Analysis(SentOnce):
    """A likelihood as the other layers see it. It never changes, so its surveys are snapshots."""

    _rebuilt = ("means", "fluctuations", "data")

    def __init__(
        self,
        surveys: Sequence[Survey],
        spectrum: Spectrum,
        settings: Settings,
        others: Sequence[Measurement] = (),
    ) -> None:
        power, ell = float(settings.weights(np.array([PIVOT]))[0]), settings.k_max * settings.r_max
        regions = [observe(survey, settings, power, ell) for survey in surveys]
        expected, observables = [x.expected for x in regions], [x.observable for x in others]
        self.model, self._others = Model(expected, spectrum, settings, observables), others
        self.settings = self.model.settings
        # The model has settled the pivot redshift.
        pairs = zip(regions, self.model.galaxies, strict=True)
        self.regions = [replace(region, expected=galaxies.expected) for region, galaxies in pairs]
        self.name = " + ".join(region.name for region in regions)
        self.n_galaxies = sum(region.found.rows["used"] for region in regions)

    @built_once
    def findings(self) -> list[Finding]:
        """All that looks amiss in the surveys."""
        s, least = self.settings, min(region.expected.mask.f_sky for region in self.regions)
        found = diagnose(self.regions, s.k_max * s.r_max if s.modes == "survey" else 0)
        if s.modes == "sphere" and least < 0.4:
            message = (
                f"On {least:.0%} of the sky, the sphere's modes give errors that are too small and "
                'a biased β. Use modes = "survey", with the continuous covariance.'
            )
            found.append(Finding(message))
        return found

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
        """Eq. (15) for each region, and then any other observables."""
        return self._joined(self.fluctuations)

    @built_once
    def local(self) -> list[LocalAmplitude]:
        """For each region, the prior on its local amplitude."""
        return list(map(local_amplitude, self.model.galaxies, self.regions, self.fluctuations))

    def data_of(self, galaxies: Sequence[Points]) -> Array:
        """The data vector with other galaxies, given for each region."""
        with serial_blas():
            return self._joined(self._fluctuations(galaxies))

    def with_spectrum(self, spectrum: Spectrum) -> "Analysis":
        _ = self.data  # Made now, it is shared.
        other = copy.copy(self)
        other.model = self.model.with_spectrum(spectrum)
        return other

    def varied(self, surveys: Sequence[Survey] | None = None, **changes: Any) -> "Analysis":
        """The same analysis of other surveys, or with other settings."""
        surveys = surveys or [region.survey for region in self.regions]
        settings = replace(self.settings, **changes)
        return Analysis(surveys, self.model.spectrum, settings, self._others)

    def fingerprint(self) -> dict[str, Any]:
        """What defines the data vector. The spectrum, the priors and b(r) do not."""
        regions = sorted(map(_fingerprint, self.regions), key=lambda region: region["galaxies"])
        keys = dict.fromkeys(key for region in regions for key in region)
        own = {k: [each.get(k) for each in regions] for k in keys} if regions[1:] else regions[0]
        others = {key: value for each in self._others for key, value in each.fingerprint.items()}
        return self.settings.fingerprint() | own | others

    def _fluctuations(self, galaxies: Sequence[Points]) -> list[Array]:
        parts = zip(self.modes, galaxies, self.means, strict=True)
        return [modes.transform(points) - mean for modes, points, mean in parts]

    def _joined(self, fluctuations: Sequence[Array]) -> Array:
        own = map(Modes.data, self.modes, fluctuations)
        return np.concatenate([*own, *(each.data for each in self._others)])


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
