"""The exact likelihood: one Cholesky factorisation for each set of parameters."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.likelihood.expansion import Expansion
from bayesrsd.likelihood.signal import Values
from bayesrsd.runtime import lapack
from bayesrsd.runtime.parallel import thread_map


@dataclass(frozen=True, eq=False)
class Solved:
    """ln det C, of shape (draws,), and C⁻¹d, of shape (draws, data vectors, n).

    Both are NaN where C was not positive definite.
    """

    log_det: Array
    vectors: Array

    def log_likelihood(self, data: Array) -> Array:
        """Shape (draws, data vectors)."""
        chi_squared = np.einsum("pdn,dn->pd", self.vectors, data)
        return gaussian(chi_squared, self.log_det[:, None], data.shape[1])


def gaussian(chi_squared: Array, log_det: Array, n: int) -> Array:
    """ln L of an n-dimensional Gaussian."""
    return -0.5 * (chi_squared + log_det + n * np.log(2 * np.pi))


def covariances(expansion: Expansion, values: Values, trust: bool = False) -> Array:
    """The packed C for each draw.

    Where the expansion is not exact, C is built from scratch, unless told to ``trust`` it.
    """
    signal = expansion.signal
    packed = lapack.combine(expansion.coefficients(values), expansion.terms)
    if not trust:
        for i in np.flatnonzero(~expansion.covers(values)):
            one = select(values, slice(i, i + 1))
            power = signal.spectrum.power(signal.k, one)[0]
            packed[i] = signal.matrix(power, one["beta"].item(), one["sigma_v"].item())
    packed[:, lapack.diagonal(signal.space.size)] += values["shot_noise"]
    return packed


def group_size(expansion: Expansion) -> int:
    """Reading the matrices costs as much as factorising, so this many draws share one pass."""
    return int(np.clip(len(expansion.terms) // 4, 1, 8))


def solve(expansion: Expansion, values: Values, data: Array, trust: bool = False) -> Solved:
    """Factorise C for each draw, and solve for each row of ``data``."""
    count = len(values["beta"])
    solved = Solved(np.full(count, np.nan), np.full((count, *data.shape), np.nan))
    group = group_size(expansion)

    def work(start: int) -> None:
        matrices = covariances(expansion, select(values, slice(start, start + group)), trust)
        for i, matrix in enumerate(matrices, start):
            if (lower := lapack.cholesky(matrix)) is not None:
                solved.log_det[i] = 2 * np.log(lower.diagonal()).sum()
                solved.vectors[i] = lapack.solve(lower, data)

    if count == 1:
        work(0)  # A lone evaluation may use all of BLAS's threads.
    else:
        thread_map(work, range(0, count, group), (group + 3) * expansion.terms[0].nbytes)
    return solved


def factor(expansion: Expansion, values: Values) -> Array:
    """The lower Cholesky factor of C at one point."""
    lower = lapack.cholesky(covariances(expansion, values)[0])
    if lower is None:
        raise unfactorisable({name: column.item() for name, column in values.items()})
    return lower


def unfactorisable(parameters: Mapping[str, float]) -> InputError:
    return InputError(
        f"The covariance cannot be factorised at {parameters}: the signal swamps the shot noise "
        "beyond the reach of double precision. Lower the amplitude."
    )


def select(values: Values, rows: slice | Array) -> Values:
    """Some of the draws."""
    return {name: column[rows] for name, column in values.items()}
