"""The result of a run: its table, its plots and its folder."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, PathArg
from bayesrsd.inference import arviz_adapter
from bayesrsd.inference.results import DistanceTable
from bayesrsd.output import storage, tables
from bayesrsd.output.plots import canvas, corner, distances, runs, sky
from bayesrsd.output.result import Illustration, Record, Section, write_report
from bayesrsd.survey.found import describe_rows


class Posterior(Record):
    """What `sample` returns and `load` restores. Print it for the table of results.

    Attributes
    ----------
    summary
        The content of summary.json, as a dict. ``result`` is the same, typed.
    draws, derived
        Equal-weight draws of each free parameter, and of each derived quantity, by name.
    """

    @property
    def converged(self) -> bool:
        """Whether the sampler reached its goals."""
        return self.result.converged

    def to_latex(self) -> str:
        """The results as a LaTeX ``tabular``."""
        return tables.results_latex(self.result)

    def to_arviz(self) -> Any:
        """An InferenceData under ArviZ 0.x, or a DataTree under 1.x, with one chain."""
        return arviz_adapter.from_groups(storage.groups(self))

    def through_windows(self, power: Callable[[Array], Array]) -> Array:
        """What a band run would find for each ``delta2_i``, on average, if P(k) were ``power``.

        That is a function of k in h/Mpc, which gives the galaxies' real-space P in (Mpc/h)³.
        """
        if not (bands := self.result.bands) or "windows" not in self.arrays:
            raise InputError("This run has no windows. Make a new one with br.Bands.")
        k, base = self.arrays["window_k"], self.arrays["window_base"]
        seen = base > 0  # Elsewhere the windows are zero.
        return self.arrays["windows"][:, seen] @ (power(k[seen]) / base[seen]) * bands.base_delta2

    def corner(
        self,
        names: Sequence[str] | None = None,
        *,
        truths: Mapping[str, float] | None = None,
        fig: Figure | None = None,
    ) -> Figure:
        """The corner plot, of the free parameters or of ``names``, which may be derived ones."""
        return corner.corner({"": self}, names, self._truths(truths), fig)

    def plot_power(self, ax: Axes | None = None) -> Figure:
        """Δ²(k): band powers with their bars and windows, or the model over band estimates."""
        return runs.power({"": self}, canvas.axes(ax))

    def plot_contours(
        self, ax: Axes | None = None, *, truths: Mapping[str, float] | None = None
    ) -> Figure:
        """ln L over β and Δ_0.1 in steps of 0.5, with other parameters at their best fit."""
        return runs.contours(self, canvas.axes(ax), self._truths(truths))

    def plot_traces(self, fig: Figure | None = None) -> Figure:
        """The sampler's path in each parameter."""
        return runs.traces(self, fig or canvas.shown_figure())

    def plot_counts(self, ax: Axes | None = None) -> Figure:
        """N(r) against the selection function or the randoms, with redshifts if it is deep."""
        return runs.counts(self.arrays, self._expectation(), canvas.axes(ax))

    def plot_sky(self, ax: Axes | None = None) -> Figure:
        """The galaxies over the mask's completeness, in the catalogue's own coordinates."""
        self._regions()
        return sky.sky(self.arrays, self._coordinates(), canvas.axes(ax))

    def plot_velocities(self, ax: Axes | None = None) -> Figure:
        """The velocities from measured distances, against those that the galaxies predict."""
        return distances.velocities(self, canvas.axes(ax))

    def plot_apart(self, fig: Figure | None = None) -> Figure:
        """β and fσ₈ from the galaxies, from the measured distances, and from both."""
        return distances.apart(self, fig or canvas.shown_figure())

    def _listing(self) -> tables.Listing:
        return tables.results(self.result)

    def _regions(self) -> list[dict[str, Any]]:
        """Each one's name, rows, mask and selection. The summary itself describes a lone one."""
        if not self.result.n_galaxies:
            raise InputError("This run has only distances, and so no galaxies to show.")
        return self.result.regions or [self.summary | {"name": self.result.catalogue}]

    def _coordinates(self) -> str:
        return self.result.coordinates or "galactic"

    def _expectation(self) -> str:
        """What n̄(r) came from."""
        kinds = (region["selection"]["kind"] for region in self._regions())
        sources = {kind if kind == "randoms" else "selection function" for kind in kinds}
        return " and ".join(sorted(sources))

    def _truths(self, given: Mapping[str, float] | None) -> Mapping[str, float]:
        return (self.result.truth or {}) if given is None else given

    def _write(self, folder: Path, name: str, pdf: bool) -> None:
        storage.write(self, folder)
        storage.write_getdist(self, folder)
        storage.write_nested(self, folder)
        storage.write_windows(self, folder)
        (folder / "table.tex").write_text(self.to_latex(), encoding="utf-8")

        result = self.result
        seen = "the galaxies" if result.n_galaxies else "matter, times the growth rate squared"
        if "estimate_bounds" in self.arrays:
            seen += (
                ". The band estimates take no part in the fit. They and their errors hold β and "
                "the other parameters at their medians, and neighbours are anticorrelated"
            )
        figures: list[Illustration] = [
            ("corner.png", self.corner, "The marginal posteriors, with 68% and 95% contours."),
            ("power.png", self.plot_power, f"The real-space power spectrum of {seen}."),
        ]
        if "surface" in self.arrays:
            caption = "The likelihood, any other parameter at its best fit."
            figures.append(("contours.png", self.plot_contours, caption))
        errors = (
            "A marginal interval allows for all the other parameters. A conditional error holds "
            "them at their best fit, and so is smaller."
        )
        effort = (
            f"{result.likelihood_calls:,} calls of the likelihood and {result.exact_evaluations:,} "
            f"exact evaluations, of which {result.failed_evaluations:,} failed; seed {result.seed}."
        )
        mixing = [[name, f"{p.effective_samples:,}"] for name, p in result.parameters.items()]
        sections = [
            Section("Result", [errors], self._listing()),
            Section("Posterior", figures=figures),
            *([self._survey()] if result.n_galaxies else []),
            *([self._distances(result.distances)] if result.distances else []),
            Section(
                "Convergence",
                [effort, tables.fast_path(result.fast_path)],
                tables.Listing(["parameter", "effective samples"], mixing),
                [("traces.png", self.plot_traces, "The sampler's path.")],
            ),
            Section("Goodness of fit", [tables.goodness(result)]),
            Section("Settings", table=tables.settings(self.config)),
        ]
        kind = result.spectrum["kind"]
        title = f"{name}: {kind} fit to {result.catalogue}"
        write_report(folder, title, self.warnings, sections, pdf, [result.sampler, kind, "corner"])

    def _survey(self) -> Section:
        page = partial(sky.page, self.arrays, self._coordinates())
        views: list[Illustration] = [
            ("sky.png", page, "The galaxies used, over the mask."),
            (
                "counts.png",
                self.plot_counts,
                f"Their distances, against the {self._expectation()}.",
            ),
        ]
        return Section("Survey", list(map(_in_words, self._regions())), figures=views)

    def _distances(self, found: Sequence[DistanceTable]) -> Section:
        text = []
        for table in found:
            text.append(f"{table.name}: {describe_rows(table.rows)}, in {table.hosts:,} hosts.")
            if table.slope is not None:
                slope = tables.with_error(table.slope, table.slope_sd)
                text[-1] += f" At the best fit, its velocities are {slope} times those predicted."
        caption = (
            "Each object, fainter where its error is larger, and weighted means. The noisiest lie "
            "beyond the frame. The zero point is taken out, and the bars leave out the flows that "
            "the galaxies do not predict."
        )
        figures: list[Illustration] = [("velocities.png", self.plot_velocities, caption)]
        if self.result.apart:
            caption = "Each set of data on its own. For the distances, P(k) keeps its best shape."
            figures.append(("apart.png", self.plot_apart, caption))
        return Section("Distances", text, tables.outliers(found), figures)


def _in_words(region: Mapping[str, Any]) -> str:
    mask, randoms = region["mask"], region["selection"].get("rows")
    source = f"Randoms ({describe_rows(randoms)})" if randoms else "Mask"
    return (
        f"{region['name']}: {describe_rows(region['rows'])}. {source}: {mask['name']}, covering "
        f"{mask['f_sky']:.1%} of the sky."
    ) + (f" Blind to {', '.join(mask['templates'])}." if "templates" in mask else "")


def load(path: PathArg) -> Posterior:
    """Restore a saved run. It needs neither the catalogue nor any code of the user's."""
    return Posterior(*storage.read(path))
