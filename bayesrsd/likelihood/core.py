"""The likelihood, as users see it."""

import copy
import logging
from collections.abc import Callable
from typing import Any

from bayesrsd.errors import InputError
from bayesrsd.likelihood.factor import gaussian
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.settings import Settings
from bayesrsd.options import takes
from bayesrsd.parameters import columns, complete
from bayesrsd.spectra.base import Spectrum
from bayesrsd.spectra.custom import as_spectrum
from bayesrsd.survey.catalogue import Catalogue
from bayesrsd.survey.mask import Mask
from bayesrsd.survey.sample import describe_rows
from bayesrsd.survey.selection import Selection
from bayesrsd.survey.survey import Survey, snapshot

logger = logging.getLogger(__name__)


class Likelihood:
    """The spherical-harmonic likelihood of Tadros et al. (1999). Call it for the exact ln L.

    The survey is checked at once, and the matrices are built on first use. The likelihood keeps
    its own copy of the survey. If you change its ``survey`` or ``spectrum``, it is built again.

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
        P_w in the weights 1 / (1 + n̄ P_w): a number, a function of k, or a dict of `CDM`'s
        parameters. By default Γ = 0.2 and Δ²_0.1 = 0.18, whatever the model being fitted.
    strict
        If False, a mask or selection that plainly misfits the galaxies is only a warning.
    """

    @takes(Settings)
    def __init__(
        self, survey: Survey, spectrum: Spectrum | Callable[..., Any], **settings: Any
    ) -> None:
        self._build(survey, spectrum, Settings(**settings))

    @property
    def n_galaxies(self) -> int:
        """The number of galaxies used."""
        return model_of(self).n_galaxies

    @property
    def n_modes(self) -> int:
        """The length of the data vector."""
        return sum(block.size for block in model_of(self).blocks)

    @property
    def warnings(self) -> list[str]:
        """What looks suspicious in the survey."""
        return list(model_of(self).warnings)

    def __call__(self, **parameters: float) -> float:
        """The exact ln L, Eq. (16). ``sigma_v`` and a ``shot_noise`` amplitude are optional."""
        model = model_of(self)
        point, data = complete(model.parameters, parameters), model.data
        factor = model.covariance_near(point).at(columns(point))
        return float(gaussian(factor.solve(data[None])[0] @ data, factor.log_det, len(data)))

    def with_spectrum(self, spectrum: Spectrum | Callable[..., Any]) -> "Likelihood":
        """The likelihood of the same data vector under another model, so that evidences compare."""
        other = copy.copy(self)
        other._show(model_of(self).with_spectrum(as_spectrum(spectrum)))
        return other

    def __repr__(self) -> str:
        s = model_of(self).settings
        return (
            f"<Likelihood of {self.n_galaxies:,} galaxies for {self.spectrum!r}, "
            f"r_max={s.r_max:g}, k_max={s.k_max:g}>"
        )

    def __getstate__(self) -> tuple[Model, dict[str, Any]]:
        own = ("_model", "survey", "spectrum")
        return model_of(self), {key: value for key, value in vars(self).items() if key not in own}

    def __setstate__(self, state: tuple[Model, dict[str, Any]]) -> None:
        self._show(state[0])
        vars(self).update(state[1])

    def _build(self, survey: Any, spectrum: Any, settings: Settings) -> None:
        if not isinstance(survey, Survey):
            raise InputError("A likelihood's survey is a br.Survey(catalogue, mask, selection).")
        model = Model([snapshot(survey)], as_spectrum(spectrum), settings)
        model.refuse_misfits()
        for sample in model.samples:
            logger.info("%s: %s", sample.survey.catalogue.name, describe_rows(sample.rows))
        for message in model.warnings:
            logger.warning(message)
        self._show(model)

    def _show(self, model: Model) -> None:
        self._model, self.spectrum = model, model.spectrum
        self.survey = snapshot(model.samples[0].survey, share=True)


def model_of(likelihood: Likelihood) -> Model:
    """The model behind a likelihood, made afresh if its survey or spectrum has been changed."""
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"A br.Likelihood is needed here; got a {type(likelihood).__name__}.")
    model = likelihood._model
    if not _same(likelihood.survey, model.samples[0].survey):
        likelihood._build(likelihood.survey, likelihood.spectrum, model.settings)
    elif not model.holds(likelihood.spectrum):
        likelihood._show(model.with_spectrum(as_spectrum(likelihood.spectrum)))
    return likelihood._model


def _same(shown: Any, own: Any) -> bool:
    """Whether a snapshot, or a part of one, still has the very attributes that it was given."""
    if shown is own or type(shown) is not type(own):
        return shown is own
    if not isinstance(own, Survey | Catalogue | Mask | Selection):
        return False
    names = [name for name in vars(shown) | vars(own) if not name.startswith("_")]
    return all(_same(getattr(shown, name, None), getattr(own, name, None)) for name in names)
