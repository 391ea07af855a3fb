"""`forecast`: the errors that a survey will give."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesrsd.config.record import config_of
from bayesrsd.core.errors import InputError
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import Values, columns, count, ungroup
from bayesrsd.core.progress import bar
from bayesrsd.core.types import Array, PathArg
from bayesrsd.cosmology.amplitudes import (
    B_SIGMA_8,
    F_SIGMA_8,
    both_forms,
    dimensionless,
    overridden,
)
from bayesrsd.cosmology.spectra import PIVOT
from bayesrsd.inference.fisher import fisher_matrix, with_priors
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.priors import JointPrior, Priors, defaults_for
from bayesrsd.inference.results import Precision, Prospects, Reach, to_dict
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of, describe_data
from bayesrsd.likelihood.model import Model
from bayesrsd.output import storage, tables
from bayesrsd.output.folder import claim
from bayesrsd.output.plots import canvas, forecasts
from bayesrsd.output.result import Illustration, Result, Section, write, write_report
from bayesrsd.output.tables import Listing, rounded

_SHARES = (0.55, 0.7, 0.85)  # of k_max
_FEW_MODES = 50


class Forecast(Result[Prospects]):
    """The errors to expect. Print it for the table.

    ``summary`` is the content of forecast.json.
    """

    _type = Prospects

    @property
    def sd(self) -> dict[str, float]:
        """The marginal error of each free or derived parameter, with the priors."""
        result = self.result
        return {n: p.sd for n, p in (result.parameters | result.derived | result.nuisance).items()}

    @property
    def names(self) -> list[str]:
        """The free parameters, and then the nuisance ones, as the matrices order them."""
        return self.result.names

    @property
    def fisher(self) -> Array:
        """The Fisher matrix of the data alone."""
        return np.array(self.result.fisher)

    @property
    def covariance(self) -> Array:
        """That of the parameters, with the priors."""
        return np.array(self.result.covariance)

    def corner(self, *, fig: Figure | None = None) -> Figure:
        """The 68% and 95% contours of the free parameters."""
        return forecasts.ellipses(self.result, fig or canvas.shown_figure())

    def plot_k_max(self, fig: Figure | None = None) -> Figure:
        """Each parameter's error against k_max."""
        return forecasts.against_k_max(self.result, fig or canvas.shown_figure())

    def _write(self, folder: Path, name: str, pdf: bool) -> None:
        storage.write_json(folder / "forecast.json", self.summary)
        result, caption = self.result, "The 68% and 95% contours, about the fiducial values."
        sections = [Section("Result", [], self._listing(), [("corner.png", self.corner, caption)])]
        if result.by_k_max[1:]:
            caption = "The marginal errors. Linear theory does not say how far it can be trusted."
            figure: Illustration = "k_max.png", self.plot_k_max, caption
            rows = [
                [f"{x.k_max:g}", f"{x.n_modes:,}", *(rounded(sd, sd) for sd in x.sd.values())]
                for x in result.by_k_max
            ]
            table = Listing(["k_max", "modes", *result.by_k_max[0].sd], rows)
            sections.append(Section("Against k_max", [], table, [figure]))
        sections.append(Section("Settings", table=tables.settings(result.config)))
        write_report(folder, f"{name}: forecast for {result.survey}", self.warnings, sections, pdf)

    def _listing(self) -> Listing:
        r = self.result
        kinds = {"": r.parameters, "derived": r.derived, "nuisance": r.nuisance}
        rows = [
            [name, *(rounded(x, p.sd) for x in (p.fiducial, p.sd)), rounded(held, held), kind]
            for kind, entries in kinds.items()
            for name, p in entries.items()
            for held in [p.conditional_sd]
        ]
        notes = [f"These are Fisher errors for {describe_data(r.n_galaxies, r.n_distances)}."]
        notes += [f"They have {r.n_modes:,} modes, to k_max = {r.k_max:g}."] * bool(r.n_modes)
        if r.z_pivot is not None:
            notes.append(f"The amplitudes are those at z = {r.z_pivot:g}.")
        fixed = ", ".join(f"{name} = {value:.4g}" for name, value in r.fixed.items())
        header = ["parameter", "fiducial", "marginal sd", "conditional sd", ""]
        return Listing(header, rows, [" ".join(notes), *[f"Fixed: {fixed}."] * bool(fixed)])


def forecast(
    likelihood: Likelihood,
    fiducial: Mapping[str, float],
    priors: Mapping[str, Any] | None = None,
    *,
    k_max: Sequence[float] | None = None,
    out: PathArg | None = None,
    overwrite: bool = False,
    progress: bool = True,
) -> Forecast:
    """The errors that `sample` would give, by the Fisher matrix. No measurement is used.

    Parameters
    ----------
    likelihood
        Its survey need have no catalogue, and its distances may be ``planned``.
    fiducial
        The true values. Those that the priors fix, or that have defaults, can be left out. A
        ``sigma_v`` that is marginalised is by default at the middle of its prior.
    k_max
        Other values to give the errors for; by default, three below the likelihood's own.

    The other arguments are those of `sample`.
    """
    analysis, prior, centre = _settled(analysis_of(likelihood, planned=True), fiducial, priors)
    model, settings = analysis.model, analysis.settings
    if k_max is None:
        k_max = [float(f"{share * settings.k_max:.2g}") for share in _SHARES]
        fewest = {
            k: min(cost.count_modes([v.at(k) for v in model.volumes]), default=0) for k in k_max
        }
        k_max = [k for k in k_max if fewest[k] >= _FEW_MODES]
    others = sorted({*np.ravel(k_max).tolist()} - {settings.k_max}) if model.galaxies else []
    models = [*map(model.with_k_max, others), model]

    with claim(out, overwrite) as destination, serial_blas():
        names, values, slopes = _derived(model, prior, centre)
        reported, reaches = [*prior.reported.names, *names], []
        with bar("Forecasting", len(models), progress, "values of k_max") as shown:
            while models:  # Each one's matrices are let go in turn, and the last is the survey's.
                fisher = fisher_matrix(each := models.pop(0), prior, centre)
                covariance = with_priors(fisher, prior, centre)
                variances = [*covariance.diagonal(), *(slopes.T @ covariance @ slopes).diagonal()]
                sd = dict(zip([*prior.names, *names], np.sqrt(variances).tolist(), strict=True))
                n_modes = sum(galaxies.size for galaxies in each.galaxies)
                reaches.append(Reach(each.settings.k_max, n_modes, {n: sd[n] for n in reported}))
                shown.update()
        held = [float(x**-0.5) if x > 1e-200 else None for x in fisher.diagonal()]
        ranges = [[float(x) if np.isfinite(x) else None for x in ends] for ends in prior.bounds]
        free = {
            name: Precision(float(x), sd[name], alone, prior.parameters[name].label, ends)
            for name, x, alone, ends in zip(prior.names, centre, held, ranges, strict=True)
        }
        result = Prospects(
            survey=analysis.name,
            n_galaxies=analysis.n_galaxies,
            n_modes=n_modes,
            n_distances=model.n_distances,
            k_max=settings.k_max,
            z_pivot=settings.z_pivot,
            parameters={name: free[name] for name in prior.reported.names},
            derived={n: Precision(values[n], sd[n], None, label) for n, label in names.items()},
            nuisance={name: free[name] for name in prior.nuisance},
            fixed={n: x for n, x in prior.fixed.items() if n in prior.given or n == "sigma_v"},
            names=list(prior.names),
            fisher=fisher.tolist(),
            covariance=covariance.tolist(),
            by_k_max=sorted(reaches, key=lambda reach: reach.k_max),
            warnings=analysis.warnings,
            config=config_of(analysis, prior),
            versions=storage.versions(),
        )
        write(found := Forecast(to_dict(result)), destination)
    return found


def _settled(
    analysis: Analysis, fiducial: Mapping[str, float], priors: Mapping[str, Any] | None
) -> tuple[Analysis, JointPrior, Array]:
    """The analysis and the priors as they would be for galaxies of these values; the free ones'."""
    if not isinstance(fiducial, Mapping):
        raise InputError(
            f'Give the fiducial values by name, as {{"beta": 0.5, …}}; got {fiducial!r}.'
        )
    model = analysis.model
    given = defaults_for(model.spectrum.kind, model.parameters) if priors is None else priors
    numbers = {name: x for name, x in Priors(**given).items() if isinstance(x, float)}
    try:
        point = model.point(overridden(numbers, fiducial))
    except InputError as error:
        mend = "On the command line, each is given as --truth NAME=VALUE."
        raise InputError(f"The fiducial values: {error} {mend}") from None
    delta = dimensionless(model.spectrum, np.array([PIVOT]), columns(point)).item() ** 0.5
    prior = joint_prior(analysis := analysis.expecting(delta), priors)

    point, stated = prior.translated(point), ungroup(model.parameters, fiducial)
    if "sigma_v" in point and "sigma_v" not in stated:
        point["sigma_v"] = prior.fixed.get("sigma_v", np.nan)
    for name, (low, high) in zip(prior.names, prior.bounds, strict=True):
        if low <= point[name] <= high:
            continue
        if name in stated or prior.parameters[name].default is None:
            raise InputError(
                f"The fiducial {name} = {point[name]:g} is outside its prior. Widen it."
            )
        point[name] = prior.free[name].quantiles(1).item()
    changes = {name: point[name] for name, x in prior.fixed.items() if x != point[name]}
    return analysis, prior.changed(prior.given | changes), np.array([point[n] for n in prior.names])


def _derived(
    model: Model, prior: JointPrior, centre: Array
) -> tuple[dict[str, str], dict[str, float], Array]:
    """The labels and values of the amplitudes' other forms, and their slopes: (free, derived)."""
    forms = model.parameters | {"f_sigma_8": F_SIGMA_8, "b_sigma_8": B_SIGMA_8}
    labels = {name: p.label for name, p in forms.items() if name not in prior.parameters}
    labels = labels if model.galaxies else {}

    def derived(values: Values) -> Array:
        both = both_forms(model.spectrum, values) if labels else {}
        return np.hstack([np.empty((count(values), 0)), *(both[name] for name in labels)])

    values = dict(zip(labels, derived(prior.values(centre[None]))[0].tolist(), strict=True))
    return labels, values, prior.slopes(derived, centre)
