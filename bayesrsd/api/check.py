"""`check`: the tests for systematic errors of Tadros et al. (1999, Section 4.2)."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesrsd.checks import distances, residuals, split, subsamples
from bayesrsd.checks.baseline import Baseline, Judged, not_run
from bayesrsd.checks.tasks import messages, run_tasks
from bayesrsd.config.record import config_of
from bayesrsd.core.errors import choose, logger
from bayesrsd.core.journal import Journal
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.types import PathArg
from bayesrsd.inference.distances import galaxies_prior
from bayesrsd.inference.planning import joint_prior, plan, provenance
from bayesrsd.inference.results import SIGNIFICANCE, Verdicts, to_dict
from bayesrsd.inference.samplers import Options
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of
from bayesrsd.output import storage
from bayesrsd.output.folder import claim
from bayesrsd.output.plots import canvas, diagnostics
from bayesrsd.output.result import Result, Section, write, write_report
from bayesrsd.output.tables import Listing, with_error


class Consistency(Result[Verdicts]):
    """The verdicts of the consistency tests. Print it for the table.

    ``summary`` is the content of check.json. Under ``tests``, each has a ``status`` (passed,
    flagged or not run), a ``p_value`` and a ``text``.
    """

    _type = Verdicts

    @property
    def flagged(self) -> list[str]:
        """The names of the tests that the survey failed."""
        return [name for name, test in self.result.tests.items() if test.status == "flagged"]

    def plot(self, test: str, fig: Figure | None = None) -> Figure:
        """One test. Its bars are the 1σ scatter expected of a difference from the line."""
        run = {name: each.panels for name, each in self.result.tests.items() if each.panels}
        return diagnostics.test(run[choose("test", test, run)], fig or canvas.shown_figure())

    def _write(self, folder: Path, name: str, pdf: bool) -> None:
        storage.write_json(folder / "check.json", self.summary)
        sections = [Section("Result", table=self._listing())]
        bars = (
            "Bars are the 1σ scatter expected of a difference. A parameter is shown at its "
            "posterior mean, which the priors can pull further than the test's own estimate."
        )
        for name, test in self.result.tests.items():
            if test.panels:
                caption = bars if any(np.any(x.error) for x in test.panels) else ""
                figure = (f"{name}.png", partial(self.plot, name), caption)
                sections.append(Section(f"{name}: {test.status}", [test.text], None, [figure]))
        title = f"Consistency tests of {self.result.catalogue}"
        write_report(folder, title, self.warnings, sections, pdf)

    def _listing(self) -> Listing:
        result = self.result
        rows = [
            [
                name,
                "FLAGGED" if test.status == "flagged" else test.status,
                "-" if test.p_value is None else f"{test.p_value:.2g}",
                test.text,
            ]
            for name, test in result.tests.items()
        ]
        whole = (f"{name} = {with_error(p['mean'], p['sd'])}" for name, p in result.fit.items())
        run = sum(test.status != "not run" for test in result.tests.values())
        note = (
            f"The whole sample gives {' and '.join(whole)}. {len(self.flagged)} of {run} tests are "
            f"flagged; each has a {SIGNIFICANCE:.0%} chance of that on a clean survey."
        )
        return Listing(["test", "verdict", "p", "finding"], rows, [note], prose=True)


def check(
    likelihood: Likelihood,
    priors: Mapping[str, Any] | None = None,
    *,
    other_flux: str | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
    out: PathArg | None = None,
    overwrite: bool = False,
    resume: bool = False,
    progress: bool = True,
) -> Consistency:
    """Test a survey for systematic errors.

    The tests compare β and Δ_0.1, with any other parameter held at its posterior median. They
    are of the galaxies alone, but for two that set any distances beside them.
    ``other_flux`` names a second column of the same kind as the catalogue's ``flux`` or
    ``magnitude``. The other arguments are those of `calibrate`.
    """
    analysis = analysis_of(likelihood)
    prior, has_flux = joint_prior(analysis, priors), subsamples.has_flux(analysis)
    catalogues = [region.survey.catalogue for region in analysis.regions if has_flux]
    columns = [subsamples.brightness(x, name) for x in catalogues for name in (None, other_flux)]
    with claim(out, overwrite, resume) as destination:
        logger.info(plan(analysis, prior, Options(), variations=9 if has_flux else 5))
        fluxes = [f"{flux @ np.linspace(1, 2, len(flux)):.10g}" for flux in columns]
        seed = destination.begin(provenance(analysis, prior) | {"fluxes": fluxes}, seed)
        if destination.finished:
            return Consistency(storage.read_json(destination.finished / "check.json"))

        parts = []
        if analysis.regions:
            own = galaxies_prior(prior, analysis) if analysis.distances else prior
            with serial_blas():
                base = Baseline.of(analysis.galaxies_alone(), own, seed)
            parts.append(_of_galaxies(base, other_flux, executor, destination.journal, progress))
        if analysis.distances:
            logger.info("Fitting the distances")
            with serial_blas():
                parts.append(distances.judge(analysis, prior, seed))
        warnings = [*analysis.warnings, *(message for part in parts for message in part.warnings)]
        result = Verdicts(
            catalogue=analysis.name,
            fit=parts[0].fit,
            tests={name: test for part in parts for name, test in part.tests.items()},
            warnings=list(dict.fromkeys(warnings)),
            seed=seed,
            config=config_of(analysis, prior),
            versions=storage.versions(),
        )
        write(consistency := Consistency(to_dict(result)), destination)
    return consistency


def _of_galaxies(
    base: Baseline,
    other_flux: str | None,
    executor: Executor | None,
    journal: Journal,
    progress: bool,
) -> Judged:
    has_flux, seed = subsamples.has_flux(base.analysis), base.seed
    tasks = {"halves": partial(split.measure, base, (seed, 101))} if has_flux else {}
    tasks["modes"] = partial(residuals.measure, base, (seed, 102))
    each = 2 * cost.memory(base.analysis.model.volumes, terms=3)
    parts = subsamples.tasks(base, other_flux, seed)
    outcomes = run_tasks(tasks | parts, executor, journal, each, progress)

    tests, whole = subsamples.judge(base, outcomes, other_flux), outcomes["modes"]
    skipped = dict.fromkeys(("bright_faint", "counts_in_cells"), not_run(subsamples.NO_FLUX))
    tests |= split.judge(base, outcomes["halves"]) if has_flux else skipped
    estimates = zip(base.prior.names, whole["mean"][0], whole["sd"][0], strict=True)
    fit = {name: {"mean": float(mean), "sd": float(sd)} for name, mean, sd in estimates}
    warnings = [*base.warnings, *messages(*outcomes.values())]
    return Judged(fit, tests | residuals.judge(base, whole), warnings)
