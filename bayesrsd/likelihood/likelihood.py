"""The likelihood, as users see it."""

import copy
import logging
from collections.abc import Callable, Sequence
from typing import Any

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.catalogue.randoms import Randoms
from bayesrsd.core.errors import InputError
from bayesrsd.core.options import takes
from bayesrsd.core.parameters import columns, complete
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.cosmology.spectra.custom import as_spectrum
from bayesrsd.likelihood.factor import gaussian
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.settings import Settings
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.region import describe_rows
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
        A `Survey`, or a list of them for regions far enough apart to be independent.
    spectrum
        A model of P(k), or a function ``P(k, **parameters)``.
    r_max, r_min
        The range of distance, in Mpc/h.
    z_max, z_min
        The range of redshift, in place of that. Growth and bias then evolve.
    z_pivot
        The redshift at which β and P hold; by default, the survey's effective redshift.
    modes
        ``"survey"`` for those of the observed volume, or ``"sphere"``. The first is the default
        with randoms, with ``z_max``, or on less than 60% of the sky.
    k_max
        The highest wavenumber among the modes, in h/Mpc.
    sigma_v, accept_sigma_v
        The 3-D velocity dispersion, in km/s. Without it, fits marginalise over it, and a plain
        call takes 420. A run warns of a fixed value that moves β, unless you accept it.
    sigma_cz
        The redshift error, in km/s.
    frame
        The rest frame to work in: ``"local_group"``, the default, or ``"cmb"``. With randoms it
        is the catalogue's own.
    distance, omega_m
        ``"comoving"``, in flat ΛCDM, or ``"hubble"`` for cz/100.
    covariance
        ``"continuous"``, or ``"discrete"`` for the paper's sum over the sphere's own modes.
    bias
        b(r), as a `Bias` or a `LuminosityBias`; 1 by default.
    f_nl_p, f_nl_gamma
        For the parameter ``f_nl``: the p of b − p, and the shape Γ of the transfer function.
    weight_power
        P_w in the weights 1 / (1 + n̄ P_w): a number, a function of k, or a dict of `CDM`'s
        parameters. By default Γ = 0.2 and Δ²_0.1 = 0.18, whatever the model being fitted.
    strict
        If False, a mask or selection that plainly misfits the galaxies is only a warning.
    """

    @takes(Settings)
    def __init__(
        self,
        survey: Survey | Sequence[Survey],
        spectrum: Spectrum | Callable[..., Any],
        **settings: Any,
    ) -> None:
        self._settings = Settings(**settings)
        self._build(survey, spectrum)

    @property
    def n_galaxies(self) -> int:
        """The number of galaxies used."""
        return model_of(self).n_galaxies

    @property
    def n_modes(self) -> int:
        """The length of the data vector."""
        return sum(block.size for block in model_of(self).blocks)

    @property
    def modes(self) -> str:
        """Which are in use: ``"survey"`` or ``"sphere"``."""
        return str(model_of(self).settings.modes)

    @property
    def warnings(self) -> list[str]:
        """What looks suspicious in the survey."""
        return list(model_of(self).warnings)

    def __call__(self, **parameters: float) -> float:
        """The exact ln L, Eq. (16). Parameters such as ``sigma_v`` and ``f_nl`` are optional."""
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

    def _build(self, survey: Any, spectrum: Any) -> None:
        surveys = _regions(survey)
        if not surveys or not all(isinstance(each, Survey) for each in surveys):
            raise InputError(
                "A likelihood's survey is a br.Survey(catalogue, mask, selection), or a list."
            )
        model = Model(list(map(snapshot, surveys)), as_spectrum(spectrum), self._settings)
        model.refuse_misfits()
        for sample in model.samples:
            logger.info("%s: %s", sample.name, describe_rows(sample.rows))
            if sample.census:
                logger.info("%s: %s", sample.mask.name, describe_rows(sample.random_rows))
        for message in model.warnings:
            logger.warning(message)
        self._show(model)

    def _show(self, model: Model) -> None:
        self._model, self.spectrum = model, model.spectrum
        shown = [snapshot(sample.survey, share=True) for sample in model.samples]
        self.survey: Any = shown if shown[1:] else shown[0]


def model_of(likelihood: Likelihood) -> Model:
    """The model behind a likelihood, made afresh if its survey or spectrum has been changed."""
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"A br.Likelihood is needed here; got a {type(likelihood).__name__}.")
    model = likelihood._model
    shown, own = _regions(likelihood.survey), [sample.survey for sample in model.samples]
    if len(shown) != len(own) or not all(map(_same, shown, own)):
        likelihood._build(likelihood.survey, likelihood.spectrum)
    elif not model.holds(likelihood.spectrum):
        likelihood._show(model.with_spectrum(as_spectrum(likelihood.spectrum)))
    return likelihood._model


def _regions(survey: Any) -> list[Any]:
    return list(survey) if isinstance(survey, list | tuple) else [survey]


def _same(shown: Any, own: Any) -> bool:
    """Whether a snapshot, or a part of one, still has the very attributes that it was given."""
    if shown is own or type(shown) is not type(own):
        return shown is own
    if not isinstance(own, Survey | Catalogue | Mask | Selection | Randoms):
        return False
    names = [name for name in vars(shown) | vars(own) if not name.startswith("_")]
    return all(_same(getattr(shown, name, None), getattr(own, name, None)) for name in names)
