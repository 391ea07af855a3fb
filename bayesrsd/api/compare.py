"""Several runs: `compare` ranks models of the same data, and `corner` overlays any."""

import itertools
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure

from bayesrsd.api.posterior import Posterior, load
from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.inputs import differences
from bayesrsd.core.types import PathArg
from bayesrsd.inference.results import Evidence, Rank, Ranking, to_dict
from bayesrsd.output import storage, tables
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots.corner import corner as overlay
from bayesrsd.output.plots.runs import bayes_factors, power
from bayesrsd.output.result import Illustration, Result, Section, write_report

# The least ln B for each strength of evidence, on the Jeffreys scale as cosmologists use it.
_SCALE = ((5.0, "strongly"), (2.5, "moderately"), (1.0, "weakly"))


class Comparison(Result[Ranking]):
    """Models of the same data, ranked by evidence. Print it for the table.

    Attributes
    ----------
    rows
        A dict for each model, best first: ``name``, ``log_evidence`` and its ``error``,
        ``log_bayes_factor`` against the best and its ``log_bayes_factor_error``, ``probability``
        for equal prior odds, ``max_log_likelihood``, and ``information`` in nats.
    verdict
        The outcome in words.
    summary
        The content of comparison.json.
    """

    _type = Ranking

    def __init__(self, runs: Mapping[str, Posterior]) -> None:
        ranked = sorted(_evidences(runs).items(), key=lambda pair: -pair[1].value)
        self._runs, best = {name: runs[name] for name, _ in ranked}, ranked[0][1]
        total = sum(math.exp(z.value - best.value) for _, z in ranked)
        models = [
            Rank(
                name=name,
                log_evidence=z.value,
                log_bayes_factor=z.value - best.value,
                error=z.error,
                probability=math.exp(z.value - best.value) / total,
                log_bayes_factor_error=math.hypot(z.error, best.error) if i else 0.0,
                max_log_likelihood=runs[name].result.max_log_likelihood,
                information=runs[name].result.information or 0.0,
            )
            for i, (name, z) in enumerate(ranked)
        ]
        self.verdict = " ".join(_verdict(models[0], other) for other in models[1:])
        warnings = [f"{name}: {w}" for name, run in self._runs.items() for w in run.warnings]
        super().__init__(to_dict(Ranking(models, self.verdict, warnings)))
        self.rows: list[dict[str, Any]] = self.summary["models"]

    def to_latex(self) -> str:
        """The table as a LaTeX ``tabular``."""
        header = ["Model", r"$\ln Z$", r"$\ln B$", "Probability", r"Best $\ln L$", "Information"]
        rows = [
            [tables.tex_text(name), *map(tables.tex_math, numbers)]
            for name, *numbers in self._listing().rows
        ]
        return tables.tabular(header, rows)

    def plot_evidence(self, ax: Axes | None = None) -> Figure:
        """Each model's Bayes factor against the best."""
        return bayes_factors(self.result.models, _SCALE, canvas.axes(ax))

    def corner(self, names: Sequence[str] | None = None, *, fig: Figure | None = None) -> Figure:
        """The posteriors overlaid, in the parameters that they all share or derive."""
        return overlay(self._runs, names, {}, fig)

    def plot_power(self, ax: Axes | None = None) -> Figure:
        """Each model's envelope of Δ²(k), over any band powers."""
        return power(self._runs, canvas.axes(ax))

    def _write(self, folder: Path, name: str, pdf: bool) -> None:
        storage.write_json(folder / "comparison.json", self.summary)
        (folder / "table.tex").write_text(self.to_latex(), encoding="utf-8")
        envelopes = "Each model's 68% and 95% envelopes, or its band powers."
        figures: list[Illustration] = [
            ("evidence.png", self.plot_evidence, "Bayes factors, with the Jeffreys scale."),
            ("power.png", self.plot_power, envelopes),
            ("corner.png", self.corner, "The parameters that the models share."),
        ]
        results = {name: run.result for name, run in self._runs.items()}
        priors = tables.settings({name: r.priors for name, r in results.items()})
        sections = [
            Section("Result", table=self._listing()),
            Section("Plots", figures=figures),
            Section("Priors", ["An evidence holds only for the priors it was made with."], priors),
        ]
        used = [x for r in results.values() for x in (r.sampler, r.spectrum["kind"], "corner")]
        write_report(folder, "Comparison of models", self.warnings, sections, pdf, used)

    def _listing(self) -> tables.Listing:
        rows = [
            [
                row.name,
                tables.in_nats(row.log_evidence, row.error),
                tables.in_nats(row.log_bayes_factor, row.log_bayes_factor_error) if i else "0",
                f"{row.probability:.3f}",
                f"{row.max_log_likelihood:.2f}",
                f"{row.information:.1f}",
            ]
            for i, row in enumerate(self.result.models)
        ]
        note = "Information is how far the data shrank the prior, in nats. ln Z pays for each one."
        header = ["model", "ln Z", "ln B", "probability", "best ln L", "information"]
        return tables.Listing(header, rows, [self.verdict, note])


def compare(runs: Mapping[str, Posterior | PathArg] | Sequence[PathArg]) -> Comparison:
    """Rank models by evidence: posteriors or saved runs by name, or a list of folders."""
    return Comparison(_named(runs))


def corner(
    runs: Mapping[str, Posterior | PathArg] | Sequence[PathArg],
    names: Sequence[str] | None = None,
    *,
    colors: Mapping[str, Any] | Sequence[Any] | None = None,
    labels: Mapping[str, str] | None = None,
    truths: Mapping[str, float] | None = None,
    fig: Figure | None = None,
) -> Figure:
    """Overlay posteriors in one corner plot. They may be of different surveys and models.

    Parameters
    ----------
    runs
        Posteriors or saved runs, by their labels in the legend; or a list of folders.
    names
        The parameters to show, which may be derived ones such as ``f_sigma_8``. By default, those
        that are free in some run and vary in all.
    colors
        Matplotlib colours: one for each run in turn, or some by the runs' labels.
    labels
        Labels for the axes, by parameter, in place of the usual symbols.
    truths
        Values to mark, by parameter.
    fig
        An empty figure, or one with a square grid of axes to draw on.
    """
    if not (found := _named(runs)):
        raise InputError('There is no run to plot. Give them as in {"2MRS": first, "SDSS": other}.')
    if not isinstance(labels, Mapping | None):
        raise InputError(
            'labels are for the axes, as in {"beta": "$f/b$"}. The legend takes its labels from '
            'the runs, as in {"2MRS": first, "SDSS": other}.'
        )
    chosen: dict[str, Any] = dict(zip(found, itertools.cycle(canvas.COLOURS)))
    if isinstance(colors, Mapping):
        chosen |= {choose("run to colour", str(name), found): x for name, x in colors.items()}
    elif colors is not None:
        listed = [colors] if isinstance(colors, str) else list(colors)
        if len(listed) < len(found):
            raise InputError(f"{len(found)} runs need as many colors; got {colors!r}.")
        chosen = dict(zip(found, listed, strict=False))
    for name, colour in chosen.items():
        if not is_color_like(colour):
            raise InputError(f'{colour!r}, for {name}, is no colour. Try "red" or "#0072B2".')
    known = [name for run in found.values() for name in run.result.quantities]
    marks = {choose("parameter to mark", name, known): x for name, x in (truths or {}).items()}
    return overlay(found, names, marks, fig, list(chosen.values()), labels)


def _named(runs: Mapping[str, Posterior | PathArg] | Sequence[PathArg]) -> dict[str, Posterior]:
    if not isinstance(runs, Mapping):
        listed = isinstance(runs, Sequence) and not isinstance(runs, str)
        if not (listed and all(isinstance(run, str | os.PathLike) for run in runs)):
            raise InputError('Give the runs by name, as in {"cdm": first, "bands": second}.')
        names = [Path(run).resolve().name for run in runs]
        if len({Path(run).resolve() for run in runs}) < len(runs):
            raise InputError("The same folder is given twice. Name each run once.")
        runs = {n if names.count(n) == 1 else str(r): r for n, r in zip(names, runs, strict=True)}
    return {str(n): r if isinstance(r, Posterior) else load(r) for n, r in runs.items()}


def _evidences(runs: Mapping[str, Posterior]) -> dict[str, Evidence]:
    """Each run's, provided that they can be compared."""
    if len(runs) < 2:
        raise InputError("A comparison needs two or more runs.")
    evidences = {}
    prints = {name: run.result.fingerprint for name, run in runs.items()}
    for (first, reference), (name, own) in itertools.combinations(prints.items(), 2):
        if differing := differences(reference, own):
            # A changed setting changes the galaxies too, and is the thing to mend.
            causes = [key for key in differing if key != "galaxies"] or differing
            details = "; ".join(f"{k} is {reference.get(k)} against {own.get(k)}" for k in causes)
            raise InputError(
                f"{first} and {name} are fits to different data, so their evidences do not "
                f"compare: {details}. Run them again with the same survey and settings, or "
                "overlay their posteriors with br.corner."
            )
    for name, run in runs.items():
        if (evidence := run.result.log_evidence) is None:
            raise InputError(
                f"{name} has no evidence, because {run.result.sampler} gives none. Run "
                "`bayesrsd run CONFIG --sampler dynesty --overwrite`, or in Python "
                'br.sample(..., sampler="dynesty").'
            )
        evidences[name] = evidence
    return evidences


def _verdict(best: Rank, other: Rank) -> str:
    gap = -other.log_bayes_factor
    strength = next((word for threshold, word in _SCALE if gap >= threshold), None)
    if strength is None or gap < 2 * other.log_bayes_factor_error:
        return f"The data do not choose between {best.name} and {other.name}."
    odds = f"{float(f'{math.exp(gap):.2g}'):,g}" if gap < 13 else f"10^{gap / math.log(10):.0f}"
    return f"The data {strength} prefer {best.name} to {other.name}, by {odds} to 1."
