"""`calibrate`: do the errors cover the truth as often as they claim?"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import kstest

from bayesrsd.api.mock import as_catalogue
from bayesrsd.checks import ensemble
from bayesrsd.checks.tasks import Outcome, messages, quick_posterior, run_tasks
from bayesrsd.config.record import config_of
from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import ungroup
from bayesrsd.core.types import Array, PathArg
from bayesrsd.inference.evaluator import Evaluator
from bayesrsd.inference.planning import joint_prior, plan, provenance
from bayesrsd.inference.priors.joint import JointPrior
from bayesrsd.inference.results import SIGNIFICANCE, Ensemble, Recovery, to_dict
from bayesrsd.inference.samplers.options import Options
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.likelihood import Likelihood, model_of
from bayesrsd.likelihood.model import Model
from bayesrsd.output import storage
from bayesrsd.output.folder import claim
from bayesrsd.output.plots import canvas, diagnostics
from bayesrsd.output.report import Section, write_report
from bayesrsd.output.result import Result, write
from bayesrsd.output.tables import Listing, rounded, with_error
from bayesrsd.survey.survey import Survey, replaced

_BATCH = 25  # It is fixed, so that results do not depend on the number of workers.
_PER_MOCK = ("mean", "sd", "truth", "rank", "conditional_68", "conditional_95")
_STACK_TOLERANCE = 0.3


class Calibration(Result[Ensemble]):
    """An ensemble of fits against the truth. Print it for the table.

    ``summary`` is the content of calibration.json.
    """

    _type = Ensemble

    def plot_estimates(self, fig: Figure | None = None) -> Figure:
        """Each mock's estimate and error, against the truth."""
        return diagnostics.estimates(self.result, fig or canvas.shown_figure())

    def plot_ranks(self, fig: Figure | None = None) -> Figure:
        """Where the truth falls within each posterior; uniform, for draws from the prior."""
        return diagnostics.ranks(self.result, fig or canvas.shown_figure())

    def _write(self, folder: Path, name: str) -> None:
        storage.write_json(folder / "calibration.json", self.summary)
        canvas.save(folder / "estimates.png", self.plot_estimates, whole_figure=True)
        figures = [("estimates.png", "The mean and standard deviation of each posterior.")]
        if any(p.coverage_68 is not None for p in self.result.parameters.values()):
            canvas.save(folder / "ranks.png", self.plot_ranks, whole_figure=True)
            figures.append(("ranks.png", "The share of each posterior that lies below the truth."))
        sections = [Section("Result", table=self._listing()), Section("Plots", figures=figures)]
        write_report(folder, f"Calibration on {self.result.n_mocks} mocks", self.warnings, sections)

    def _listing(self) -> Listing:
        def coverage(rate: float | None, error: float | None) -> str:
            return "-" if rate is None else f"{rate:.0%} ± {error:.0%}"

        rows = [
            [
                name,
                rounded(p.truth, p.stacked_sd),
                "-" if p.stacked is None else with_error(p.stacked, p.stacked_sd),
                rounded(p.scatter, p.mean_sd),
                rounded(p.mean_sd, p.mean_sd),
                coverage(p.coverage_68, p.coverage_68_error),
                coverage(p.coverage_95, p.coverage_95_error),
                coverage(p.conditional_coverage_68, p.conditional_coverage_68_error),
                coverage(p.conditional_coverage_95, p.conditional_coverage_95_error),
                "-" if p.uniformity_p is None else f"{p.uniformity_p:.2g}",
            ]
            for name, p in self.result.parameters.items()
        ]
        header = ["parameter", "truth", "stacked", "scatter", "mean sd", "in 68%", "in 95%"]
        header += ["in cond. 68%", "in cond. 95%", "uniform p"]
        note = (
            f"{self.result.n_mocks} mocks. The stacked estimate multiplies the likelihoods. "
            "Coverage is of the marginal intervals, then of the conditional ones, with its "
            "binomial error."
        )
        joint = self.result.contour_coverage_68, self.result.contour_coverage_95
        if None not in joint:
            note += " The joint contours of beta and delta_01 hold it in {:.0%} and {:.0%}.".format(
                *joint
            )
        return Listing(header, rows, [note])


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
        that `mock` makes, or other files with the columns of the survey's own. The survey's
        randoms serve them all. With several regions, give each mock's file for every region.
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
    model = model_of(likelihood)
    prior = joint_prior(model, priors)
    if (len(catalogues) > 0) == (draws is not None) or (draws or len(catalogues)) < 2:
        raise InputError("Give two or more mock catalogues, or else a number of draws; not both.")
    with claim(out, overwrite, resume) as destination:
        plan(model, prior, Options())
        mocks = _in_place(model, catalogues)
        known = _truth(prior.named, truth, mocks)
        stack = bool(np.isfinite(known).all() or (mocks and np.isfinite(known).any()))
        inputs = {
            "truth": str(known),
            "draws": draws,
            "mocks": [m.fingerprint()["galaxies"] for m in mocks],
        }
        seed = destination.begin(provenance(model, prior) | inputs, seed)
        if destination.finished and destination.path:
            return Calibration(storage.read_json(destination.path / "calibration.json"))

        rng = np.random.default_rng(seed)
        truths = np.tile(np.append(known, [np.nan] * len(prior.unnamed)), (draws or len(mocks), 1))
        if draws:
            truths = np.where(np.isnan(truths), prior.from_unit(rng.random(truths.shape)), truths)
        tasks = _tasks(model, mocks, prior, truths, stack, seed, local=executor is None)
        each = cost.memory(model.volumes, terms=3)
        outcomes = list(run_tasks(tasks, executor, destination.journal, each, progress).values())
        warnings = [message for outcome in outcomes for message in messages(outcome)]
        with serial_blas():
            stacked = _stack(model, prior, outcomes, rng, warnings) if stack else None
        parameters = _recoveries(prior.named, outcomes, stacked, bool(draws))
        for name, p in parameters.items():
            if p.uniformity_p is not None and p.uniformity_p < SIGNIFICANCE / len(parameters):
                warnings += [
                    f"The ranks of {name} are not uniform: its posterior is miscalibrated."
                ]
        errors = np.concatenate([outcome["error"] for outcome in outcomes])
        contours = np.concatenate([outcome["contour"] for outcome in outcomes])
        inside = [
            None if np.isnan(contours[0]) else float((contours < x).mean()) for x in (0.68, 0.95)
        ]
        result = Ensemble(
            n_mocks=len(errors),
            parameters=parameters,
            contour_coverage_68=inside[0],
            contour_coverage_95=inside[1],
            fast_path_error=float(np.sqrt((errors**2).mean())),
            warnings=warnings + list(dict.fromkeys(w for mock in mocks for w in mock.warnings)),
            seed=seed,
            catalogues=[mock.name for mock in mocks],
            reused_tasks=destination.journal.reused,
            config=config_of(model, prior),
            versions=storage.versions(),
        )
        write(calibration := Calibration(to_dict(result)), destination)
    return calibration


def _in_place(model: Model, sources: Sequence[Any]) -> list[Model]:
    """The analysis of each mock. A catalogue stands in for those regions that it fills."""
    surveys: list[list[Survey]] = [[] for _ in model.samples]
    for source in sources:
        for sample, own in zip(model.samples, surveys, strict=True):
            catalogue = as_catalogue(source, sample.survey.catalogue)
            inside = catalogue.directions[sample.mask.at(catalogue.directions) > 0]
            if len(surveys) == 1 or len(inside) > 0.2 * len(sample.distances):
                own.append(replaced(sample.survey, catalogue=catalogue))
    if sources and (len({len(own) for own in surveys}) > 1 or len(surveys[0]) < 2):
        counts = (f"{len(own)} for {s.name}" for s, own in zip(model.samples, surveys, strict=True))
        raise InputError(f"Give each region as many mocks, at least two; got {', '.join(counts)}.")
    mocks = [model.varied(regions) for regions in zip(*surveys, strict=True)]
    for mock in mocks:
        mock.refuse_misfits()
    return mocks


def _truth(prior: JointPrior, given: Mapping[str, float] | None, mocks: list[Model]) -> Array:
    """The true value of each free parameter, or NaN."""
    recorded = [mock.samples[0].survey.catalogue.meta.get("truth") for mock in mocks]
    values: dict[str, float] = {}
    if recorded and isinstance(recorded[0], Mapping) and all(r == recorded[0] for r in recorded):
        values = {name: value for name, value in recorded[0].items() if name in prior.names}
    free = {name: prior.parameters[name] for name in prior.names}
    given = ungroup(free, given or {})
    for name, value in (values | given).items():
        low, high = prior.bounds[prior.names.index(choose("free parameter", name, prior.names))]
        if not low <= value <= high:
            raise InputError(f"The true {name} = {value} lies outside its prior. Widen the prior.")
    return np.array([(values | given).get(name, np.nan) for name in prior.names], dtype=float)


def _tasks(
    model: Model,
    mocks: list[Model],
    prior: JointPrior,
    truths: Array,
    stack: bool,
    seed: int,
    local: bool,
) -> dict[str, Callable[[], Outcome]]:
    shared = not any(sample.adapts for mock in mocks for sample in mock.samples)
    if local:  # Built now, what the mocks share has every core to itself.
        _ = Evaluator(model, prior) if shared else model.blocks
    count = 2 * math.ceil(len(truths) / _BATCH / 2) if shared else len(truths)
    galaxies = [[sample.points for sample in mock.samples] for mock in mocks]
    tasks: dict[str, Callable[[], Outcome]] = {}
    for i, batch in enumerate(np.array_split(np.arange(len(truths)), count)):
        rest = (prior, truths[batch], stack, (seed, i + 1))
        if not mocks:
            task = partial(ensemble.fit_draws, model, *rest)
        elif shared:
            task = partial(ensemble.fit_catalogues, model, [galaxies[j] for j in batch], *rest)
        else:
            task = partial(ensemble.fit_catalogues, mocks[i], None, *rest)
        tasks[f"batch {i}"] = task
    return tasks


def _stack(
    model: Model,
    prior: JointPrior,
    outcomes: list[Outcome],
    rng: np.random.Generator,
    warnings: list[str],
) -> Array:
    """Draws from the product of all the likelihoods."""
    parts = [s for outcome in outcomes for s in ensemble.surrogates(outcome, prior, model)]
    stacked = quick_posterior(
        lambda theta: np.sum([s(theta) for s in parts], axis=0), prior.named, rng
    )
    error = float(np.linalg.norm([outcome["stack_error"] for outcome in outcomes]))
    if stacked.problem or not error <= _STACK_TOLERANCE:
        reason = stacked.problem or f"Its ln L is uncertain by {error:.2g}."
        warnings.append(f"The stacked estimate is rough. {reason}")
    return stacked.draws


def _recoveries(
    prior: JointPrior, outcomes: list[Outcome], stacked: Array | None, drawn: bool
) -> dict[str, Recovery]:
    """Each parameter's statistics over the ensemble."""
    table = {key: np.concatenate([outcome[key] for outcome in outcomes]) for key in _PER_MOCK}
    # Ranks are uniform only when the truth is itself drawn from the prior.
    from_prior, recoveries = drawn and bool(np.ptp(table["truth"], axis=0).all()), {}
    for i, name in enumerate(prior.names):
        column = {key: values[:, i] for key, values in table.items()}
        truth, rank, known = column["truth"], column["rank"], np.isfinite(column["truth"]).all()
        coverage: dict[str, Any] = {}
        for level, kind in itertools.product((68, 95), ("", "conditional_")):
            hit = column[f"{kind}{level}"] if kind else np.abs(rank - 0.5) <= level / 200
            # A marginal interval is judged against the rate it claims, a conditional one as found.
            rate, key = hit.mean() if kind else level / 100, f"{kind}coverage_{level}"
            coverage[key] = float(hit.mean()) if known else None
            coverage[f"{key}_error"] = math.sqrt(rate * (1 - rate) / len(hit)) if known else None
        recoveries[name] = Recovery(
            truth=float(truth[0]) if known and not np.ptp(truth) else None,
            stacked=None if stacked is None else float(stacked[:, i].mean()),
            stacked_sd=None if stacked is None else float(stacked[:, i].std()),
            scatter=float(np.std(column["mean"] - np.nan_to_num(truth), ddof=1)),
            mean_sd=float(column["sd"].mean()),
            uniformity_p=float(kstest(rank, "uniform").pvalue) if from_prior else None,
            mocks={key: column[key].tolist() for key in _PER_MOCK[: 4 if known else 2]},
            label=prior.parameters[name].label,
            **coverage,
        )
    return recoveries
