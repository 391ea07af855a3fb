"""`calibrate`: do the errors cover the truth as often as they claim?"""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import kstest

from bayesrsd._types import Array, PathArg
from bayesrsd.checks import ensemble
from bayesrsd.checks.result import Result
from bayesrsd.checks.tasks import Outcome, messages, quick_posterior, run_tasks
from bayesrsd.errors import InputError, choose
from bayesrsd.inference.evaluator import Evaluator, quick_spectrum
from bayesrsd.inference.fit import SIGNIFICANCE, Options, parameter_space, plan, provenance
from bayesrsd.inference.priors import ParameterSpace
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.mocks.observe import as_catalogue
from bayesrsd.output import storage
from bayesrsd.output.folder import claim
from bayesrsd.output.plots import canvas, diagnostics
from bayesrsd.output.report import Section, write_report
from bayesrsd.output.tables import Table, rounded, with_error
from bayesrsd.runtime.parallel import serial_blas
from bayesrsd.survey.bias import LuminosityBias
from bayesrsd.survey.survey import Survey

_BATCH = 25  # It is fixed, so that results do not depend on the number of workers.
_PER_MOCK = ("truth", "mean", "sd", "rank", "conditional_68", "conditional_95")
_STACK_TOLERANCE = 0.3


class Calibration(Result):
    """An ensemble of fits against the truth. Print it for the table.

    ``summary`` is the content of calibration.json.
    """

    def plot_estimates(self, fig: Figure | None = None) -> Figure:
        """Each mock's estimate and error, against the truth."""
        return diagnostics.estimates(self.summary, fig or canvas.shown_figure())

    def plot_ranks(self, fig: Figure | None = None) -> Figure:
        """Where the truth falls within each posterior; uniform, for draws from the prior."""
        return diagnostics.ranks(self.summary, fig or canvas.shown_figure())

    def _write(self, folder: Path) -> None:
        storage.write_json(folder / "calibration.json", self.summary)
        canvas.save(folder / "estimates.png", self.plot_estimates, whole_figure=True)
        figures = [("estimates.png", "The mean and standard deviation of each posterior.")]
        if any(p["coverage_68"] is not None for p in self.summary["parameters"].values()):
            canvas.save(folder / "ranks.png", self.plot_ranks, whole_figure=True)
            figures.append(("ranks.png", "The share of each posterior that lies below the truth."))
        sections = [Section("Result", table=self._table()), Section("Plots", figures=figures)]
        title = f"Calibration on {self.summary['n_mocks']} mocks"
        write_report(folder, title, self.summary["warnings"], sections)

    def _table(self, warnings: Sequence[str] = ()) -> Table:
        def coverage(p: Mapping[str, Any], key: str) -> str:
            return "-" if p[key] is None else f"{p[key]:.0%} ± {p[key + '_error']:.0%}"

        rows = [
            [
                name,
                rounded(p["truth"], p["stacked_sd"]),
                "-" if p["stacked"] is None else with_error(p["stacked"], p["stacked_sd"]),
                *(rounded(p[key], p["mean_sd"]) for key in ("scatter", "mean_sd")),
                *(
                    coverage(p, f"{kind}coverage_{n}")
                    for kind in ("", "conditional_")
                    for n in (68, 95)
                ),
                "-" if p["uniformity_p"] is None else f"{p['uniformity_p']:.2g}",
            ]
            for name, p in self.summary["parameters"].items()
        ]
        header = ["parameter", "truth", "stacked", "scatter", "mean sd", "in 68%", "in 95%"]
        header += ["in cond. 68%", "in cond. 95%", "uniform p"]
        note = (
            f"{self.summary['n_mocks']} mocks. The stacked estimate multiplies the likelihoods. "
            "Coverage is of the marginal intervals, then of the conditional ones, with its "
            "binomial error."
        )
        return Table(header, rows, [note, *warnings])


def calibrate(
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    catalogues: Sequence[Any] = (),
    *,
    truth: Mapping[str, float] | None = None,
    draws: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    out: PathArg | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
) -> Calibration:
    """Fit an ensemble of mocks, and compare the results with the truth.

    Parameters
    ----------
    catalogues
        Mocks, each in place of the survey's catalogue: `Catalogue` objects, the tables or files
        that `mock` makes, or other files if the likelihood came from a config.
    truth
        True values by name; ``f`` stands for every band. Those that `mock` recorded are
        the default.
    draws
        In place of catalogues, draw this many sets of parameters from the priors, but for those in
        ``truth``, and a data vector from the model for each.
    executor
        Any ``concurrent.futures.Executor``; by default, threads on the local cores.

    The other arguments are those of `sample`.
    """
    space = parameter_space(likelihood, priors)
    if (len(catalogues) > 0) == (draws is not None) or (draws or len(catalogues)) < 2:
        raise InputError("Give two or more mock catalogues, or else a number of draws; not both.")
    with claim(out, overwrite, resume) as destination:
        plan(likelihood, space, Options())
        mocks = [_in_place(likelihood, source) for source in catalogues]
        known = _truth(space, truth, mocks)
        stack = bool(np.isfinite(known).all() or (mocks and np.isfinite(known).any()))
        inputs = {"truth": str(known), "draws": draws, "mocks": [m._sample.digest() for m in mocks]}
        seed = destination.begin(provenance(likelihood, space) | inputs, seed)
        if destination.finished and destination.path:
            return Calibration(storage.read_json(destination.path / "calibration.json"))

        rng = np.random.default_rng(seed)
        truths = np.tile(known, (draws or len(mocks), 1))
        if draws:
            truths = np.where(np.isnan(truths), space.from_unit(rng.random(truths.shape)), truths)
        tasks = _tasks(likelihood, mocks, space, truths, stack, seed, local=executor is None)
        each = cost.memory(likelihood._settings, terms=3)
        outcomes = list(run_tasks(tasks, executor, destination.journal, each, progress).values())
        with serial_blas():
            summary = _summarise(likelihood, space, outcomes, stack, bool(draws), rng)
        summary["warnings"] += list(dict.fromkeys(w for mock in mocks for w in mock.warnings))
        summary |= {
            "seed": seed,
            "catalogues": [mock.survey.catalogue.name for mock in mocks],
            "reused_tasks": destination.journal.reused,
            "config": likelihood._config() | {"priors": space.describe()},
            "versions": storage.versions(),
        }
        calibration = Calibration(summary)
        if out is not None:
            with destination.writing() as folder:
                calibration._write(folder)
    return calibration


def _in_place(likelihood: Likelihood, source: Any) -> Likelihood:
    survey = likelihood.survey
    mock = likelihood._varied(
        Survey(as_catalogue(source, likelihood), survey.mask, survey.selection)
    )
    mock._refuse_misfits()
    return mock


def _truth(
    space: ParameterSpace, given: Mapping[str, float] | None, mocks: list[Likelihood]
) -> Array:
    """The true value of each free parameter, or NaN."""
    recorded = [mock.survey.catalogue.meta.get("truth") for mock in mocks]
    values: dict[str, float] = {}
    if recorded and isinstance(recorded[0], Mapping) and all(r == recorded[0] for r in recorded):
        values = {name: value for name, value in recorded[0].items() if name in space.names}
    given = dict(given or {})
    if "f" in given and "f" not in space.names:
        given = (
            dict.fromkeys((n for n in space.names if n.startswith("f_")), given.pop("f")) | given
        )
    for name, value in (values | given).items():
        low, high = space.bounds[space.names.index(choose("free parameter", name, space.names))]
        if not low <= value <= high:
            raise InputError(f"The true {name} = {value} lies outside its prior. Widen the prior.")
    return np.array([(values | given).get(name, np.nan) for name in space.names], dtype=float)


def _tasks(
    likelihood: Likelihood,
    mocks: list[Likelihood],
    space: ParameterSpace,
    truths: Array,
    stack: bool,
    seed: int,
    local: bool,
) -> dict[str, Callable[[], Outcome]]:
    # A selection or b(r) that is taken from the catalogue gives each mock its own covariance.
    adapts = likelihood.survey.selection.adapts or isinstance(likelihood._relation, LuminosityBias)
    shared = not (mocks and adapts)
    if shared and local:
        Evaluator(likelihood, space)  # Built now, the matrices have every core to themselves.
    count = 2 * math.ceil(len(truths) / _BATCH / 2) if shared else len(truths)
    galaxies = [(mock._sample.directions, mock._sample.distances) for mock in mocks]
    tasks: dict[str, Callable[[], Outcome]] = {}
    for i, batch in enumerate(np.array_split(np.arange(len(truths)), count)):
        rest = (space, truths[batch], stack, (seed, i + 1))
        if not mocks:
            task = partial(ensemble.fit_draws, likelihood, *rest)
        elif shared:
            task = partial(ensemble.fit_catalogues, likelihood, [galaxies[j] for j in batch], *rest)
        else:
            task = partial(ensemble.fit_catalogues, mocks[i], None, *rest)
        tasks[f"batch {i}"] = task
    return tasks


def _summarise(
    likelihood: Likelihood,
    space: ParameterSpace,
    outcomes: list[Outcome],
    stack: bool,
    drawn: bool,
    rng: np.random.Generator,
) -> dict[str, Any]:
    table = {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in _PER_MOCK}
    warnings = [message for outcome in outcomes for message in messages(outcome)]
    stacked = None
    if stack:
        spectrum = quick_spectrum(likelihood, space)
        parts = [s for outcome in outcomes for s in ensemble.surrogates(outcome, space, spectrum)]
        stacked = quick_posterior(
            lambda theta: np.sum([s(theta) for s in parts], axis=0), space, rng
        )
        error = float(np.linalg.norm([outcome["stack_error"] for outcome in outcomes]))
        if stacked.problem or not error <= _STACK_TOLERANCE:
            reason = stacked.problem or f"Its ln L is uncertain by {error:.2g}."
            warnings.append(f"The stacked estimate is rough. {reason}")

    parameters = {}
    from_prior = drawn and bool(np.ptp(table["truth"], axis=0).all())
    for i, name in enumerate(space.names):
        entry = _entry({key: values[:, i] for key, values in table.items()}, from_prior)
        if stacked is not None:
            draws = stacked.draws[:, i]
            entry |= {"stacked": float(draws.mean()), "stacked_sd": float(draws.std())}
        if from_prior and entry["uniformity_p"] < SIGNIFICANCE / len(space):
            warnings.append(f"The ranks of {name} are not uniform: its posterior is miscalibrated.")
        parameters[name] = entry | {"label": space.parameters[name].label}
    errors = np.concatenate([outcome["error"] for outcome in outcomes])
    return {
        "n_mocks": len(errors),
        "parameters": parameters,
        "fast_path_error": float(np.sqrt((errors**2).mean())),
        "warnings": warnings,
    }


def _entry(column: Mapping[str, Array], from_prior: bool) -> dict[str, Any]:
    """One parameter's statistics over the ensemble."""
    truth, rank, known = column["truth"], column["rank"], np.isfinite(column["truth"]).all()
    entry: dict[str, Any] = {
        "truth": float(truth[0]) if known and not np.ptp(truth) else None,
        "stacked": None,
        "stacked_sd": None,
        "scatter": float(np.std(column["mean"] - np.nan_to_num(truth), ddof=1)),
        "mean_sd": float(column["sd"].mean()),
        # Ranks are uniform only when the truth is itself drawn from the prior.
        "uniformity_p": float(kstest(rank, "uniform").pvalue) if from_prior else None,
    }
    for level in (68, 95):
        share = level / 100
        hits = {"": np.abs(rank - 0.5) <= share / 2, "conditional_": column[f"conditional_{level}"]}
        for kind, hit in hits.items():
            # A marginal interval is judged against the rate it claims, a conditional one as found.
            rate = hit.mean() if kind else share
            entry[f"{kind}coverage_{level}"] = float(hit.mean()) if known else None
            entry[f"{kind}coverage_{level}_error"] = (
                math.sqrt(rate * (1 - rate) / len(hit)) if known else None
            )
    keys = ("mean", "sd", "truth", "rank") if known else ("mean", "sd")
    return entry | {"mocks": {key: column[key].tolist() for key in keys}}
