"""The exact likelihood, over the free parameters."""

from collections.abc import Callable

import numpy as np

from bayesrsd._types import Array
from bayesrsd.inference.priors import JointPrior
from bayesrsd.likelihood.covariance import Solved
from bayesrsd.likelihood.factor import gaussian
from bayesrsd.likelihood.integrability import why_unusable
from bayesrsd.likelihood.model import Model
from bayesrsd.runtime.journal import Journal
from bayesrsd.runtime.resources import cores
from bayesrsd.spectra.base import Spectrum


def stand_in(model: Model, prior: JointPrior) -> Spectrum:
    """The spectrum to use on the fast path, over the ranges of this prior."""
    values = prior.named.values(prior.named.span())
    return model.spectrum.for_ranges({n: (v.min(), v.max()) for n, v in values.items()})


def explain(spectrum: Spectrum, prior: JointPrior, failed: list[Array]) -> list[str]:
    """A warning for each cause of failure among these points, as far as a sample of them shows."""
    some = (prior.values(theta[None]) for theta in failed[:: 1 + len(failed) // 50])
    causes = {why.split(" at ")[0]: why for why in (why_unusable(spectrum, v) for v in some)}
    outcome = f"{len(failed):,} evaluations failed, and were given zero likelihood."
    return [f"{outcome} {why}" for why in causes.values()]


class Evaluator:
    """Exact evaluations for one covariance and the rows of ``data``, kept in a journal.

    By default the data are the model's own.
    """

    def __init__(
        self,
        model: Model,
        prior: JointPrior,
        data: Array | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.prior, self._journal = prior, journal or Journal()
        span = prior.named.values(prior.named.span())
        self.covariance = model.covariance(span, stand_in(model, prior))
        self.spectrum = self.covariance.coefficients.spectrum
        self.data = model.data[None] if data is None else data
        self.count = 0
        self.failed: list[Array] = []
        self.on_progress: Callable[[int], object] = lambda count: None

    def solve(self, theta: Array, approximate: bool = False) -> Solved:
        """ln det C and C⁻¹d: see `Covariance.solve`."""

        def compute(points: Array) -> Array:
            solved = self.covariance.solve(self.prior.values(points), self.data, approximate)
            return np.column_stack([solved.log_det, solved.vectors.reshape(len(points), -1)])

        rows = self._remembered(b"approximate" if approximate else b"solved", theta, compute)
        return Solved(rows[:, 0], rows[:, 1:].reshape(len(theta), *self.data.shape))

    def parts(self, theta: Array) -> tuple[Array, Array]:
        """χ² and ln det C, for the first data vector."""

        def compute(points: Array) -> Array:
            solved = self.covariance.solve(self.prior.values(points), self.data[:1])
            return np.column_stack([solved.log_det, solved.vectors[:, 0] @ self.data[0]])

        log_det, chi_squared = self._remembered(b"parts", theta, compute).T
        return chi_squared, log_det

    def __call__(self, theta: Array) -> Array:
        """ln L of the first data vector; −inf, and listed in ``failed``, where it fails."""
        log_l = gaussian(*self.parts(theta), self.data.shape[1])
        return np.where(np.isnan(log_l), -np.inf, log_l)

    def _remembered(self, tag: bytes, theta: Array, compute: Callable[[Array], Array]) -> Array:
        # Work is handed out in whole multiples of the group that shares a pass over the matrices,
        # so each point meets the same arithmetic whatever the number of cores.
        group = self.covariance.batch
        # Another BLAS can whiten to another basis, in which stored solutions mean nothing.
        tag += self.data[0, :8].round(5).tobytes()
        keys = [tag + point.tobytes() for point in theta]
        stored = [self._journal.get(key) for key in keys]
        rows = {i: np.frombuffer(value) for i, value in enumerate(stored) if value is not None}
        self.on_progress(len(rows))
        missing = [i for i in range(len(theta)) if i not in rows]
        step = group * cores() * max(1, 4 // group)
        for start in range(0, len(missing), step):
            chunk = missing[start : start + step]
            rows.update(zip(chunk, compute(theta[chunk]), strict=True))
            self._journal.add((keys[i], rows[i].tobytes()) for i in chunk)
            self.on_progress(len(chunk))
        table = np.array([rows[i] for i in range(len(theta))])
        self.count += len(table)
        self.failed += list(theta[np.isnan(table[:, 0])])
        return table
