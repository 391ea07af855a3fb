"""The likelihood, as users see it."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

from bayesrsd.catalogue.distances import Distances, checksums
from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.inputs import Editable, EditableList, report
from bayesrsd.core.options import takes
from bayesrsd.core.parameters import columns
from bayesrsd.cosmology.amplitudes import as_given
from bayesrsd.cosmology.custom import as_spectrum
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import gaussian
from bayesrsd.likelihood.settings import Settings, without_galaxies
from bayesrsd.survey.found import describe_rows
from bayesrsd.survey.survey import Survey, snapshot


class Likelihood:
    """The spherical-harmonic likelihood of Tadros et al. (1999). Call it for the exact ln L.

    The survey is checked at once, and the matrices are built on first use. The likelihood keeps
    its own copy of the survey, randoms too. Assign to its ``spectrum``, its ``survey`` or a part of
    that, and it is built again.

    Parameters
    ----------
    survey
        A `Survey`, or a list of them for regions far enough apart to be independent. Or
        `Distances` alone, which need no settings and have the amplitude ``f_sigma_8``.
    spectrum
        A model of P(k), or a function ``P(k, **parameters)``.
    distances
        `Distances`, or a list of them, to fit with the galaxies. They may lie anywhere.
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
        survey: Survey | Sequence[Survey] | Distances | Sequence[Distances],
        spectrum: Spectrum | Callable[..., Any],
        *,
        distances: Distances | Sequence[Distances] | None = None,
        **settings: Any,
    ) -> None:
        if distances is None and {type(each) for each in _listed(survey)} == {Distances}:
            survey, distances = [], _listed(survey)
        self._settings = Settings(**settings if _listed(survey) else without_galaxies(settings))
        self._show(_analyse(survey, as_spectrum(spectrum), self._settings, distances))

    @property
    def survey(self) -> Any:
        """The survey, a list of the regions, or None."""
        return self._survey

    @survey.setter
    def survey(self, survey: Survey | Sequence[Survey]) -> None:
        self._show(_analyse(survey, self.spectrum, self._settings, self.distances))

    @property
    def distances(self) -> Any:
        """The `Distances`, a list of several, or None."""
        tables = self._analysis.distances
        return list(tables) if tables[1:] else next(iter(tables), None)

    @distances.setter
    def distances(self, distances: Distances | Sequence[Distances] | None) -> None:
        self._show(_analyse(self.survey, self.spectrum, self._settings, distances))

    @property
    def spectrum(self) -> Any:
        """The model of P(k)."""
        return as_given(self._analysis.model.spectrum)

    @spectrum.setter
    def spectrum(self, spectrum: Spectrum | Callable[..., Any]) -> None:
        self._analysis = analysis_of(self, planned=True).with_spectrum(as_spectrum(spectrum))

    @property
    def n_galaxies(self) -> int:
        """The number of galaxies used, or that a planned survey expects."""
        return analysis_of(self, planned=True).n_galaxies

    @property
    def n_modes(self) -> int:
        """The length of the galaxies' data vector."""
        return sum(each.size for each in analysis_of(self, planned=True).model.galaxies)

    @property
    def n_distances(self) -> int:
        """The number of measured distances used."""
        return self._analysis.model.n_distances

    @property
    def modes(self) -> str:
        """Which are in use: ``"survey"`` or ``"sphere"``."""
        return str(analysis_of(self, planned=True).settings.modes)

    @property
    def warnings(self) -> list[str]:
        """What looks suspicious in the survey."""
        return list(analysis_of(self, planned=True).warnings)

    def __call__(self, **parameters: float) -> float:
        """The exact ln L, Eq. (16). Parameters such as ``sigma_v`` and ``f_nl`` are optional.

        ``f_sigma_8`` and ``b_sigma_8`` can stand in for ``beta`` and ``delta_01``.
        """
        analysis = analysis_of(self)
        point, data = analysis.model.point(parameters), analysis.data
        factor = analysis.model.covariance_near(point).at(columns(point))
        return float(gaussian(factor.solve(data[None])[0] @ data, factor.log_det, len(data)))

    def with_spectrum(self, spectrum: Spectrum | Callable[..., Any]) -> "Likelihood":
        """The likelihood of the same data vector under another model, so that evidences compare."""
        other = copy.copy(self)
        other.spectrum = spectrum
        return other

    def __repr__(self) -> str:
        s, data = self._settings, describe_data(self.n_galaxies, self.n_distances)
        limits = f", r_max={s.r_max:g}, k_max={s.k_max:g}" if self.n_galaxies else ""
        return f"<Likelihood of {data} for {self.spectrum!r}{limits}>"

    def __getstate__(self) -> dict[str, Any]:
        analysis_of(self, planned=True)
        return {key: value for key, value in vars(self).items() if key not in ("_survey", "_edits")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._show(self._analysis)

    def _show(self, analysis: Analysis) -> None:
        """The user is shown copies, so that the analysis's own inputs never change."""
        self._analysis, self._edits = analysis, list[str]()
        shown = EditableList(snapshot(region.survey, share=True) for region in analysis.regions)
        parts = [x for survey in shown for x in vars(survey).values() if isinstance(x, Editable)]
        for each in (shown, *shown, *parts):
            report(each, self._edits)
        self._survey = shown if shown[1:] else next(iter(shown), None)


def analysis_of(likelihood: Likelihood, planned: bool = False) -> Analysis:
    """What lies behind a likelihood, which must have data unless it may be ``planned``.

    A new one is due if its survey's parts were assigned to.
    """
    if not isinstance(likelihood, Likelihood):
        raise InputError(f"A br.Likelihood is needed here; got a {type(likelihood).__name__}.")
    if likelihood._edits:
        likelihood.survey = likelihood.survey
    if (empty := likelihood._analysis.planned) and not planned:
        raise InputError(
            f"{empty[0]}: there are no measurements, so it serves only for a forecast. Give the "
            "survey a catalogue, and any distances their column in place of `planned`."
        )
    return likelihood._analysis


def describe_data(galaxies: int, distances: int | None) -> str:
    """How much there is, in words."""
    counts = {"galaxies": galaxies, "distances": distances}
    return " and ".join(f"{count:,} {what}" for what, count in counts.items() if count)


def _listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [] if given is None else [given]


def _analyse(survey: Any, spectrum: Spectrum, settings: Settings, distances: Any) -> Analysis:
    surveys, tables = _listed(survey), _listed(distances)
    if not all(isinstance(each, Distances) for each in tables):
        raise InputError("A likelihood's distances are a br.Distances(file, …), or a list.")
    if len(set(map(checksums, tables))) < len(tables):
        raise InputError("Two of the tables of distances are the same. Give each once.")
    if not (surveys or tables) or not all(isinstance(each, Survey) for each in surveys):
        raise InputError(
            "A likelihood's survey is a br.Survey(catalogue, mask, selection), or a list."
        )
    analysis = Analysis(list(map(snapshot, surveys)), spectrum, settings, tables)
    analysis.refuse_misfits()
    for region in analysis.regions:
        logger.info("%s: %s", region.name, describe_rows(region.found.rows))
        if region.randoms:
            logger.info("%s: %s", region.randoms.mask.name, describe_rows(region.randoms.rows))
    for table in tables:
        logger.info("%s: %s", table.name, describe_rows(table.counts))
    for message in analysis.warnings:
        logger.warning(message)
    return analysis
