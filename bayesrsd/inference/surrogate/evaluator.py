"""The exact likelihood, over the free parameters."""

import operator
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from bayesrsd.core.journal import Journal
from bayesrsd.core.parallel import completed
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.inference.priors import JointPrior
from bayesrsd.likelihood.covariance.covariance import Quality, Solved, gaussian
from bayesrsd.likelihood.integrability import why_unusable
from bayesrsd.likelihood.model import Model

_CLOSE = 3e-4  # An interpolation with this estimated error was within 0.005 on every survey tried.


def stand_in(model: Model, prior: JointPrior) -> Spectrum:
    """The spectrum to use on the fast path, over the ranges of this prior."""
    values = prior.spanning()
    return model.spectrum.for_ranges({n: (v.min(), v.max()) for n, v in values.items()})


def explain(spectrum: Spectrum, prior: JointPrior, failed: list[Array]) -> list[str]:
    """A warning for each cause of failure among these points, as far as a sample of them shows."""
    some = (prior.values(theta[None]) for theta in failed[:: 1 + len(failed) // 50])
    causes = {why.split(" at ")[0]: why for why in (why_unusable(spectrum, v) for v in some)}
    outcome = f"{len(failed):,} evaluations failed, and were given zero likelihood."
    return [f"{outcome} {why}" for why in causes.values()]


def that_matter(prior: JointPrior, failed: list[Array]) -> list[Array]:
    """Less those in the last hundredth of the prior of σ_v or σ_u, which are interpolated.

    Extrapolated so far, a band of many times the usual power can have a negative variance. That
    befalls about one draw in 5,000 from the default priors.
    """
    dampings = np.isin(prior.names, ["sigma_v", "sigma_u"])
    return [theta for theta in failed if (prior.to_unit(theta[None])[0, dampings] < 0.99).all()]


class Evaluator:
    """Exact evaluations for one covariance and the rows of ``data``, kept in a journal.

    An ``executor``'s workers each build the covariance.
    """

    def __init__(
        self,
        model: Model,
        prior: JointPrior,
        data: Array,
        journal: Journal | None = None,
        executor: Executor | None = None,
        nodes: Mapping[str, int] | None = None,
    ) -> None:
        self._model, self.prior = model, prior
        self._journal, self._executor = journal or Journal(), executor
        self.covariance = model.covariance(prior.spanning(), stand_in(model, prior), nodes)
        self._quality: Quality = "exact"
        self.spectrum = self.covariance.weights.spectrum
        self.data = np.atleast_2d(data)
        self.count = 0
        self.failed: list[Array] = []
        self.on_progress: Callable[[int], object] = lambda count: None

    def refine(self, to: float) -> bool:
        """Add nodes, while there is room, until interpolation errs by less; True if any."""
        before = self.covariance.nodes
        while self.covariance.error >= to and (nodes := self.covariance.finer()):
            del self.covariance  # Its memory is needed for the next.
            self.covariance = self._model.covariance(self.prior.spanning(), self.spectrum, nodes)
        return self.covariance.nodes != before

    def prepare_for_many(self) -> None:
        """Interpolate so closely, if there is room, that no call need build C anew."""
        self.refine(to=_CLOSE)
        if self.covariance.error < _CLOSE:
            self._quality = "interpolated"

    def solve(self, theta: Array, quality: Quality = "exact") -> Solved:
        """ln det C and C⁻¹d: see `Covariance.solve`."""
        rows = self._remembered(theta, quality, whole=True)
        return Solved(rows[:, 0], rows[:, 1:].reshape(len(theta), *self.data.shape))

    def parts(self, theta: Array, quality: Quality | None = None) -> tuple[Array, Array]:
        """χ² and ln det C, for the first data vector."""
        log_det, chi_squared = self._remembered(theta, quality or self._quality, whole=False).T
        return chi_squared, log_det

    def __call__(self, theta: Array) -> Array:
        """ln L of the first data vector; −inf, and listed in ``failed``, where it fails."""
        log_l = gaussian(*self.parts(theta), self.data.shape[1])
        return np.where(np.isnan(log_l), -np.inf, log_l)

    def rows(self, quality: Quality, whole: bool, theta: Array) -> Array:
        """For each point, ln det C and then the ``whole`` of C⁻¹d, or else χ²."""
        data = self.data if whole else self.data[:1]
        solved = self.covariance.solve(self.prior.values(theta), data, quality)
        vectors = solved.vectors.reshape(len(theta), -1)
        return np.column_stack([solved.log_det, vectors if whole else vectors @ data[0]])

    def _remembered(self, theta: Array, quality: Quality, whole: bool) -> Array:
        # Solutions that were stored for another basis of the data would mean nothing.
        tag = (quality if whole else "parts").encode() + self.data[0, :8].round(5).tobytes()
        keys = [tag + point.tobytes() for point in theta]
        stored = [self._journal.get(key) for key in keys]
        rows = {i: np.frombuffer(value) for i, value in enumerate(stored) if value is not None}
        self.on_progress(len(rows))
        missing = [i for i in range(len(theta)) if i not in rows]
        # Each point meets the same arithmetic, whatever the cores or the workers.
        anew = quality == "exact" and max(self.covariance.nodes.values()) > 1
        size = 1 if anew else self.covariance.batch
        groups = [missing[start : start + size] for start in range(0, len(missing), size)]
        away = self._executor if len(theta) > 1 else None
        work = self.rows
        if away and not isinstance(away, ThreadPoolExecutor):
            work = partial(_in_worker, self._model, self.prior, self.data, self.covariance.nodes)
        tasks = [partial(work, quality, whole, theta[group]) for group in groups]
        for j, found in (
            completed(operator.call, tasks, away, self.covariance.workspace)
            if len(theta) > 1  # A lone evaluation may use all of BLAS's threads.
            else enumerate(map(operator.call, tasks))
        ):
            rows.update(zip(groups[j], found, strict=True))
            self._journal.add((keys[i], rows[i].tobytes()) for i in groups[j])
            self.on_progress(len(found))
        table = np.array([rows[i] for i in range(len(theta))])
        self.count += len(table)
        self.failed += list(theta[np.isnan(table[:, 0])])
        return table


def _in_worker(model: Model, prior: JointPrior, data: Array, nodes: Any, *task: Any) -> Array:
    """The worker keeps the model, and so its matrices, from one task to the next."""
    return Evaluator(model, prior, data, nodes=nodes).rows(*task)
