"""`check`: the tests for systematic errors of Tadros et al. (1999, Section 4.2)."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesrsd._types import PathArg
from bayesrsd.checks import residuals, split, subsamples
from bayesrsd.checks.baseline import Baseline
from bayesrsd.checks.result import Result
from bayesrsd.checks.tasks import messages, run_tasks
from bayesrsd.checks.verdicts import not_run
from bayesrsd.errors import choose
from bayesrsd.inference.fit import SIGNIFICANCE, Options, parameter_space, plan, provenance
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.output import storage
from bayesrsd.output.folder import claim
from bayesrsd.output.plots import canvas, diagnostics
from bayesrsd.output.report import Section, write_report
from bayesrsd.output.tables import Table, with_error
from bayesrsd.runtime.parallel import serial_blas


class Consistency(Result):
    """The verdicts of the consistency tests. Print it for the table.

    ``summary`` is the content of check.json. Under ``tests``, each has a ``status`` (passed,
    flagged or not run), a ``p_value`` and a ``text``.
    """

    @property
    def flagged(self) -> list[str]:
        """The names of the tests that the survey failed."""
        return [name for name, t in self.summary["tests"].items() if t["status"] == "flagged"]

    def _plain_table(self, warnings: Sequence[str]) -> Table:
        # The findings are too long for a column of plain text, so they go below.
        table = self._table(warnings)
        findings = [f"{name}: {text}" for name, *_, text in table.rows]
        return Table(table.header[:-1], [r[:-1] for r in table.rows], [*findings, *table.notes])

    def plot(self, test: str, fig: Figure | None = None) -> Figure:
        """One test. Its bars are the 1σ scatter expected of a difference from the line."""
        run = {name: t for name, t in self.summary["tests"].items() if t["panels"]}
        return diagnostics.test(run[choose("test", test, run)], fig or canvas.shown_figure())

    def _write(self, folder: Path) -> None:
        storage.write_json(folder / "check.json", self.summary)
        sections = [Section("Result", table=self._table())]
        for name, test in self.summary["tests"].items():
            if test["panels"]:
                canvas.save(folder / f"{name}.png", partial(self.plot, name), whole_figure=True)
                figure = (f"{name}.png", "Bars are the 1σ scatter expected of a difference.")
                sections.append(
                    Section(f"{name}: {test['status']}", [test["text"]], None, [figure])
                )
        title = f"Consistency tests of {self.summary['catalogue']}"
        write_report(folder, title, self.summary["warnings"], sections)

    def _table(self, warnings: Sequence[str] = ()) -> Table:
        rows = [
            [
                name,
                "FLAGGED" if test["status"] == "flagged" else test["status"],
                "-" if test["p_value"] is None else f"{test['p_value']:.2g}",
                test["text"],
            ]
            for name, test in self.summary["tests"].items()
        ]
        fit = (f"{n} = {with_error(p['mean'], p['sd'])}" for n, p in self.summary["fit"].items())
        run = sum(test["status"] != "not run" for test in self.summary["tests"].values())
        note = (
            f"The whole sample gives {' and '.join(fit)}. {len(self.flagged)} of {run} tests are "
            f"flagged; each has a {SIGNIFICANCE:.0%} chance of that on a clean survey."
        )
        return Table(["test", "verdict", "p", "finding"], rows, [note, *warnings])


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

    The tests compare β and Δ_0.1, with any other parameter held at its posterior median.
    ``other_flux`` names a second column of the same kind as the catalogue's ``flux`` or
    ``magnitude``. The other arguments are those of `calibrate`.
    """
    space, catalogue = parameter_space(likelihood, priors), likelihood.survey.catalogue
    has_flux = bool(catalogue.flux or catalogue.magnitude)
    columns = [subsamples.brightness(catalogue, c) for c in (None, other_flux)] if has_flux else []
    with claim(out, overwrite, resume) as destination:
        plan(likelihood, space, Options())
        fluxes = [f"{flux @ np.linspace(1, 2, len(flux)):.10g}" for flux in columns]
        seed = destination.begin(provenance(likelihood, space) | {"fluxes": fluxes}, seed)
        if destination.finished and destination.path:
            return Consistency(storage.read_json(destination.path / "check.json"))

        with serial_blas():
            base = Baseline.fit(likelihood, space, np.random.default_rng(seed))
        tasks = {"split": partial(split.measure, base, (seed, 101))} if has_flux else {}
        tasks["whole"] = partial(residuals.measure, base, (seed, 102))
        every = tasks | subsamples.tasks(base, other_flux, seed)
        each = 2 * cost.memory(likelihood._settings, terms=3)
        outcomes = run_tasks(every, executor, destination.journal, each, progress)

        tests = subsamples.judge(base, outcomes, other_flux)
        skipped = dict.fromkeys(("bright_faint", "counts_in_cells"), not_run(subsamples.NO_FLUX))
        tests |= split.judge(base, outcomes["split"]) if has_flux else skipped
        whole = outcomes["whole"]
        tests |= residuals.judge(base, whole)
        estimates = zip(base.space.names, whole["mean"][0], whole["sd"][0], strict=True)
        consistency = Consistency(
            {
                "catalogue": catalogue.name,
                "fit": {name: {"mean": mean, "sd": sd} for name, mean, sd in estimates},
                "tests": tests,
                "warnings": likelihood.warnings
                + [m for o in outcomes.values() for m in messages(o)],
                "seed": seed,
                "config": likelihood._config() | {"priors": space.describe()},
                "versions": storage.versions(),
            }
        )
        if out is not None:
            with destination.writing() as folder:
                consistency._write(folder)
    return consistency
