"""`calibrate`: do the errors cover the truth as often as they claim?"""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesrsd.checks import calibration
from bayesrsd.checks.tasks import messages, run_tasks
from bayesrsd.config.record import config_of
from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.types import PathArg
from bayesrsd.cosmology.amplitudes import SUBSTITUTES
from bayesrsd.inference.planning import joint_prior, plan, provenance
from bayesrsd.inference.results import SIGNIFICANCE, Ensemble, to_dict
from bayesrsd.inference.samplers import Options
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of
from bayesrsd.output import storage
from bayesrsd.output.folder import claim
from bayesrsd.output.plots import canvas, diagnostics
from bayesrsd.output.result import Result, Section, write, write_report
from bayesrsd.output.tables import Listing, rounded, with_error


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

    def _write(self, folder: Path, name: str, pdf: bool) -> None:
        storage.write_json(folder / "calibration.json", self.summary)
        caption = "The mean and standard deviation of each posterior."
        figures = [("estimates.png", self.plot_estimates, caption)]
        if any(p.coverage_68 is not None for p in self.result.parameters.values()):
            caption = "The share of each posterior that lies below the truth."
            figures.append(("ranks.png", self.plot_ranks, caption))
        sections = [Section("Result", table=self._listing()), Section("Plots", figures=figures)]
        title = f"Calibration on {self.result.n_mocks} mocks"
        write_report(folder, title, self.warnings, sections, pdf)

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
            pair = (x if x in self.result.parameters else y for x, y in SUBSTITUTES.items())
            words = " The joint contours of {} and {} hold it in {:.0%} and {:.0%}."
            note += words.format(*pair, *joint)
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
        With distances, give each mock's tables of them too, in the likelihood's order.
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
    analysis = analysis_of(likelihood)
    model, prior = analysis.model, joint_prior(analysis, priors)
    if (len(catalogues) > 0) == (draws is not None) or (draws or len(catalogues)) < 2:
        raise InputError("Give two or more mock catalogues, or else a number of draws; not both.")
    with claim(out, overwrite, resume) as destination:
        rebuilt = not draws and any(region.adapts for region in analysis.regions)
        count = draws or len(catalogues) // (len(analysis.regions) + len(analysis.distances))
        logger.info(plan(analysis, prior, Options(), mocks=count, rebuilt=rebuilt))
        mocks = calibration.mock_analyses(analysis, catalogues)
        known = calibration.true_values(prior.reported, truth, mocks)
        stack = bool(np.isfinite(known).all() or (mocks and np.isfinite(known).any()))
        prints = [mock.fingerprint() for mock in mocks]
        inputs = {
            "truth": str(known),
            "draws": draws,
            "mocks": [x[key] for x in prints for key in ("galaxies", "distances") if key in x],
        }
        seed = destination.begin(provenance(analysis, prior) | inputs, seed)
        if destination.finished:
            return Calibration(storage.read_json(destination.finished / "calibration.json"))

        rng = np.random.default_rng(seed)
        truths = np.tile(np.append(known, [np.nan] * len(prior.nuisance)), (draws or len(mocks), 1))
        if draws:
            truths = np.where(np.isnan(truths), prior.from_unit(rng.random(truths.shape)), truths)
        tasks = calibration.batches(
            analysis, mocks, prior, truths, stack, seed, local=executor is None
        )
        each = cost.memory(model.volumes, 3, model.n_distances)
        outcomes = list(run_tasks(tasks, executor, destination.journal, each, progress).values())
        warnings = list(dict.fromkeys(messages(*outcomes)))
        with serial_blas():
            stacked = (
                calibration.stacked_draws(model, prior, outcomes, rng, warnings) if stack else None
            )
        parameters = calibration.recoveries_of(prior.reported, outcomes, stacked, bool(draws))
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
            warnings=warnings + calibration.warnings_of(mocks),
            seed=seed,
            catalogues=[mock.name for mock in mocks],
            reused_tasks=destination.journal.reused,
            config=config_of(analysis, prior),
            versions=storage.versions(),
        )
        write(found := Calibration(to_dict(result)), destination)
    return found
