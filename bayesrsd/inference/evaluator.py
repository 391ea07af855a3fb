"""The exact likelihood, over the free parameters."""

from collections.abc import Callable

import numpy as np

from bayesrsd._types import Array
from bayesrsd.inference.priors import ParameterSpace
from bayesrsd.likelihood import exact
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.likelihood.exact import Solved
from bayesrsd.runtime.journal import Journal
from bayesrsd.runtime.resources import cores
from bayesrsd.spectra.base import Spectrum


def quick_spectrum(likelihood: Likelihood, space: ParameterSpace) -> Spectrum:
    """The spectrum to use on the fast path, over the ranges of these priors."""
    values = space.values(space.span())
    return likelihood.spectrum.for_ranges({n: (v.min(), v.max()) for n, v in values.items()})


class Evaluator:
    """Exact evaluations for one covariance model and the rows of ``data``, kept in a journal.

    By default the data are the likelihood's own.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        space: ParameterSpace,
        data: Array | None = None,
        journal: Journal | None = None,
    ) -> None:
        self.space, self._journal = space, journal or Journal()
        self.expansion = likelihood._expand(
            quick_spectrum(likelihood, space), space.values(space.span())
        )
        self.data = likelihood._data[None] if data is None else data
        self.count = self.failures = 0
        self.on_progress: Callable[[int], object] = lambda count: None

    def solve(self, theta: Array, trust: bool = False) -> Solved:
        """ln det C and C⁻¹d; with ``trust``, from the expansion even where it is not exact."""

        def compute(points: Array) -> Array:
            solved = exact.solve(self.expansion, self.space.values(points), self.data, trust)
            return np.column_stack([solved.log_det, solved.vectors.reshape(len(points), -1)])

        rows = self._remembered(b"trusted" if trust else b"solved", theta, compute)
        return Solved(rows[:, 0], rows[:, 1:].reshape(len(theta), *self.data.shape))

    def parts(self, theta: Array) -> tuple[Array, Array]:
        """χ² and ln det C, for the first data vector."""

        def compute(points: Array) -> Array:
            solved = exact.solve(self.expansion, self.space.values(points), self.data[:1])
            return np.column_stack([solved.log_det, solved.vectors[:, 0] @ self.data[0]])

        log_det, chi_squared = self._remembered(b"parts", theta, compute).T
        return chi_squared, log_det

    def __call__(self, theta: Array) -> Array:
        """ln L of the first data vector; −inf, and counted in ``failures``, where it fails."""
        log_l = exact.gaussian(*self.parts(theta), self.data.shape[1])
        return np.where(np.isnan(log_l), -np.inf, log_l)

    def _remembered(self, tag: bytes, theta: Array, compute: Callable[[Array], Array]) -> Array:
        # Work is handed out in whole multiples of the group that shares a pass over the matrices,
        # so each point meets the same arithmetic whatever the number of cores.
        group = exact.group_size(self.expansion)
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
        self.failures += int(np.isnan(table[:, 0]).sum())
        return table
