"""The likelihood of a survey."""

import copy
import hashlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.harmonics.basis import Basis
from bayesrsd.likelihood import cost, exact
from bayesrsd.likelihood.data import DataSpace
from bayesrsd.likelihood.expansion import Expansion
from bayesrsd.likelihood.settings import Settings
from bayesrsd.likelihood.signal import Signal, Values
from bayesrsd.likelihood.vetting import vet
from bayesrsd.runtime.parallel import serial_blas
from bayesrsd.runtime.sharing import SentOnce, built_once
from bayesrsd.spectra.base import PIVOT, Spectrum, complete, model_parameters
from bayesrsd.spectra.custom import Function
from bayesrsd.survey.bias import Bias, LuminosityBias
from bayesrsd.survey.redshifts import RestFrame
from bayesrsd.survey.survey import Sample, Survey, describe_rows

logger = logging.getLogger(__name__)


class Likelihood(SentOnce):
    """The spherical-harmonic likelihood of Tadros et al. (1999). Call it for the exact ln L.

    The survey is checked at once, and the matrices are built on first use.

    Parameters
    ----------
    survey
        The galaxies, mask and selection function.
    spectrum
        A model of P(k), or a function ``P(k, **parameters)``.
    r_max, r_min
        The range of distance, in Mpc/h.
    k_max
        The highest wavenumber among the modes, in h/Mpc.
    sigma_v, sigma_cz
        The 3-D velocity dispersion and the redshift error, in km/s.
    frame
        The rest frame to work in: ``"local_group"`` or ``"cmb"``.
    distance, omega_m
        ``"comoving"``, in flat ΛCDM, or ``"hubble"`` for cz/100.
    covariance
        ``"continuous"``, or ``"discrete"`` for the paper's sum over the sphere's own modes.
    bias
        b(r), as a `Bias` or a `LuminosityBias`; 1 by default.
    weight_power
        P_w in the weights 1 / (1 + n̄ P_w): a number or a function of k. By default it is CDM with
        Γ = 0.2 and Δ²_0.1 = 0.18, whatever the model being fitted.
    strict
        If False, a mask or selection that plainly misfits the galaxies is only a warning.
    """

    _rebuilt = ("_space", "_data", "_signal", "_expansion")

    def __init__(
        self,
        survey: Survey,
        spectrum: Spectrum | Callable[..., Any],
        *,
        r_max: float,
        k_max: float,
        r_min: float = 0.0,
        sigma_v: float = 420.0,
        sigma_cz: float = 0.0,
        frame: RestFrame = "local_group",
        distance: str = "comoving",
        omega_m: float = 0.3,
        covariance: str = "continuous",
        bias: Bias | LuminosityBias | None = None,
        weight_power: float | Callable[[Array], Array] | None = None,
        strict: bool = True,
    ) -> None:
        if not isinstance(survey, Survey):
            raise InputError(
                "A likelihood's first argument is a br.Survey(catalogue, mask, selection)."
            )
        self._settings = Settings(
            r_max=r_max,
            k_max=k_max,
            r_min=r_min,
            sigma_v=sigma_v,
            sigma_cz=sigma_cz,
            frame=frame,
            distance=distance,
            omega_m=omega_m,
            covariance=covariance,
            weight_power=weight_power,
        )
        cost.require(self._settings, terms=3)
        self._set_spectrum(spectrum)
        self._relation, self._strict = bias, strict
        self._source: dict[str, Any] = {}  # the tables of the config that this was read from
        self._set_survey(survey)
        self._refuse_misfits()
        logger.info("%s: %s", survey.catalogue.name, describe_rows(self._sample.rows))
        for message in self.warnings:
            logger.warning(message)

    @property
    def n_galaxies(self) -> int:
        """The number of galaxies used."""
        return self._sample.rows["used"]

    @property
    def n_modes(self) -> int:
        """The length of the data vector."""
        return self._space.size

    @property
    def warnings(self) -> list[str]:
        """What looks suspicious in the survey."""
        return [finding.message for finding in self._findings]

    def __call__(self, **parameters: float) -> float:
        """The exact ln L. ``sigma_v`` and a ``shot_noise`` amplitude are optional."""
        values = self._columns(parameters)
        solved = exact.solve(self._expansion_at(values), values, self._data[None])
        if np.isnan(solved.log_det[0]):
            raise exact.unfactorisable(parameters)
        return solved.log_likelihood(self._data[None]).item()

    def with_spectrum(self, spectrum: Spectrum | Callable[..., Any]) -> "Likelihood":
        """The likelihood of the same data vector under another model, so that evidences compare."""
        other = copy.copy(self)
        other._space, other._data = self._space, self._data
        other._source = {name: t for name, t in self._source.items() if name != "spectrum"}
        other._set_spectrum(spectrum)
        return other

    def __repr__(self) -> str:
        s = self._settings
        return (
            f"<Likelihood of {self.n_galaxies:,} galaxies for {self.spectrum!r}, "
            f"r_max={s.r_max:g}, k_max={s.k_max:g}>"
        )

    # The rest is for the package's own use.

    def _set_survey(self, survey: Survey) -> None:
        self.survey = survey
        power = float(self._settings.weights(np.array([PIVOT]))[0])
        self._sample = Sample(survey, self._settings, power)
        self._bias = self._sample.bias(self._relation)
        self._findings = self._sample.inspect()

    def _refuse_misfits(self) -> None:
        if self._strict and (certain := [f.message for f in self._findings if f.certain]):
            raise InputError(
                f"{self.survey.catalogue.name}: {' '.join(certain)} (To go on regardless, set the "
                "analysis's `strict` to false.)"
            )

    def _set_spectrum(self, spectrum: Spectrum | Callable[..., Any]) -> None:
        if isinstance(spectrum, type) or not callable(spectrum):
            raise InputError(f"{spectrum!r} is not a spectrum. Pass one such as br.CDM().")
        model = spectrum if isinstance(spectrum, Spectrum) else Function(spectrum)
        self.spectrum = model.for_survey(self._settings.r_max, self._settings.k_max)
        self._parameters = model_parameters(self.spectrum, self._settings.sigma_v)
        self.__dict__.pop("_signal", None)
        self.__dict__.pop("_expansion", None)

    @built_once
    def _space(self) -> DataSpace:
        with serial_blas():
            return DataSpace(self.survey.mask, self._sample.selection, self._settings)

    @built_once
    def _data(self) -> Array:
        with serial_blas():
            return self._space.data(self._sample.directions, self._sample.distances)

    @built_once
    def _signal(self) -> Signal:
        return Signal(self._space, self.spectrum, self._bias)

    def _columns(self, parameters: Mapping[str, float]) -> Values:
        return {n: np.full((1, 1), v) for n, v in complete(self._parameters, parameters).items()}

    def _vet(self, spectrum: Spectrum, values: Values) -> None:
        vet(spectrum, Basis.build(self._settings.r_max, self._settings.k_max), values)

    def _expand(self, spectrum: Spectrum, draws: Values) -> Expansion:
        """An expansion made for just these draws, so that a seeded run is free of earlier calls."""
        with self._lock:
            held: Expansion | None = self.__dict__.get("_expansion")
            if held is not None and held.made_for(draws):
                return held
            del held
            self.__dict__.pop("_expansion", None)  # Its memory is needed for the next.
            self._vet(spectrum, draws)
            with serial_blas():
                self._expansion = Expansion(self._signal, spectrum, draws)
            return self._expansion

    def _expansion_at(self, values: Values) -> Expansion:
        """An expansion that is exact at one point, and at any other β and amplitudes."""
        held: Expansion | None = self.__dict__.get("_expansion")
        if held is not None and held.covers(values).all():
            return held
        amplitudes = [name for name, p in self._parameters.items() if p.amplitude]
        # Any amplitudes serve, so long as they are linearly independent.
        spread = 0.5 + np.eye(len(amplitudes) + 1)
        draws = {name: column.repeat(len(spread), axis=0) for name, column in values.items()}
        draws |= {name: spread[:, [i]] for i, name in enumerate(amplitudes)}
        return self._expand(self.spectrum, draws)

    def _describe(self) -> dict[str, Any]:
        """The survey and the model, as plain values."""
        return {
            "catalogue": self.survey.catalogue.name,
            "rows": self._sample.rows,
            "mask": {"name": self.survey.mask.name, "f_sky": self.survey.mask.f_sky},
            "selection": self._sample.selection.describe(),
            "bias": {"r": list(self._bias.r), "b": list(self._bias.b)},
            "spectrum": self.spectrum.describe(),
            "fingerprint": self._fingerprint(),
        }

    def _config(self) -> dict[str, Any]:
        """The tables of a config for this likelihood, as far as they are known."""
        analysis = self._settings.describe()
        del analysis["weight_power"]
        if isinstance(self._settings.weight_power, int | float):
            analysis["weight_power"] = self._settings.weight_power
        described = self._describe()
        known = {name: described[name] for name in ("selection", "spectrum")}
        known["analysis"] = analysis | {"bias": described["bias"]}
        return self._source | {
            name: table for name, table in known.items() if name not in self._source
        }

    def _varied(self, survey: Survey | None = None, **changes: Any) -> "Likelihood":
        """The same analysis of another survey, or with other settings; misfits only warn."""
        other = copy.copy(self)
        for name in self._rebuilt:
            other.__dict__.pop(name, None)
        other._settings = replace(self._settings, **changes)
        other._set_survey(survey or self.survey)
        return other

    def _fingerprint(self) -> dict[str, Any]:
        """What defines the data vector. The spectrum, the priors and b(r) do not."""
        mask, selection = self.survey.mask, self.survey.selection.describe()
        if selection["kind"] == "table":
            selection = {"kind": "table", "digest": _digest(repr(selection).encode())}
        pixels = np.asarray(mask.values, dtype="<f4").tobytes()
        return self._settings.describe() | {
            "mask": f"{mask.coordinates} {_digest(pixels)}",
            "selection": selection,
            "galaxies": f"{self.n_galaxies} {self._sample.digest()}",
        }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
