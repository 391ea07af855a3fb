"""The covariance without mode coupling, whose determinant is quick and close to the true one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbtrf

from bayesrsd.core.types import Array
from bayesrsd.likelihood.covariance.expansion import Expansion
from bayesrsd.likelihood.covariance.observable import Noise


@dataclass(frozen=True, eq=False)
class Uncoupled:
    """Each matrix as small diagonal blocks, in units of the noise, and without any cross terms.

    For galaxies there is a block for each ℓ, averaged over its angular functions. So the whole is
    banded: ``bands[term, a, i]`` is the element (a + i, a).
    """

    bands: Array
    multiplicity: Array
    """How many of the data each row a stands for."""

    @classmethod
    def of(
        cls, expansions: Mapping[tuple[int, int], Expansion], noises: Sequence[Noise]
    ) -> "Uncoupled":
        """From the signal of each pair of observables, and the noise of each one."""
        multiplicity = np.concatenate([noise.multiplicity for noise in noises]).astype(float)
        starts = np.cumsum([0, *(len(noise.multiplicity) for noise in noises)])
        terms = [
            (i, blocks)
            for (i, j), e in expansions.items()
            for blocks in (e.uncoupled if i == j else [[]] * len(e.matrices))
        ]
        terms += [(i, [*x[:, None, None]]) for i, each in enumerate(noises) for x in each.uncoupled]
        width = max(len(block) for _, blocks in terms for block in blocks)
        bands = np.zeros((len(terms), len(multiplicity), width))
        for band, (i, blocks) in zip(bands, terms, strict=True):
            start = starts[i]
            for block in blocks:
                row, column = np.tril_indices(len(block))
                band[start + column, row - column] = block[row, column]
                start += len(block)
        return cls(bands, multiplicity)

    def matrices(self, weights: Array, sizes: Sequence[int]) -> Iterator[Array]:
        """The first blocks, which have these sizes, at each row of weights."""
        for band in np.hsplit(np.tensordot(weights, self.bands, 1), np.cumsum(sizes))[:-1]:
            i = np.arange(band.shape[1])
            yield band[:, np.minimum(i, i[:, None]), np.abs(i - i[:, None])]

    def log_pivots(self, weights: Array) -> Array:
        """About ln(1 + signal/noise) for each row: (draws, a); NaN where it fails."""
        # Stacked end to end, all the draws make one banded matrix and one LAPACK call.
        terms, size, width = self.bands.shape
        band = (weights @ self.bands.reshape(terms, -1)).reshape(-1, width)
        if np.isfinite(weights).all():  # A NaN would spread to the draws that follow it.
            factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
            if not failed:
                return 2 * np.log(factor[0]).reshape(-1, size)
        if len(weights) == 1:
            return np.full((1, size), np.nan)
        return np.vstack([self.log_pivots(row[None]) for row in weights])
