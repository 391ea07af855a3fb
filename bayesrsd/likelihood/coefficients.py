"""How the parameters weight the fixed matrices of Eq. (17)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayesrsd.core.parameters import Values, count
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import Spectrum
from bayesrsd.likelihood.dispersion import Interpolation
from bayesrsd.likelihood.responses.base import Response


def response_weights(responses: Sequence[Response], values: Values) -> Array:
    """Eq. (12)'s w_i: shape (draws, responses)."""
    weights = np.empty((count(values), len(responses)))
    for i, response in enumerate(responses):
        weights[:, i : i + 1] = response.weight(values)
    return weights


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The weights of the matrices, as a function of the parameters. It is small, and pickles.

    Responses whose weight is fixed count as one, so only the ``varying`` ones add matrices.
    """

    spectrum: Spectrum
    varying: Sequence[Response]
    local: Sequence[str]
    k: Sequence[Array]
    """For each block: the name of its local amplitude, and the nodes for P."""
    sigma_v: Interpolation

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(1 + len(self.varying))

    def __call__(self, values: Values) -> Array:
        """Shape (draws, terms): each block's in turn, and last that of the noise.

        They are NaN where P is not a number, or is negative.
        """
        draws, (first, second) = count(values), self._pairs
        weights = np.ones((draws, 1 + len(self.varying)))
        weights[:, 1:] = response_weights(self.varying, values)
        pairs, parts = (weights[:, first] * weights[:, second])[:, None], []
        interpolated = len(self.sigma_v.nodes) > 1
        between = self.sigma_v.weights(values["sigma_v"][:, 0]) if interpolated else None
        for local, k in zip(self.local, self.k, strict=True):
            power = usable(self.spectrum.power(k, values)) * values[local] ** 2
            terms = power[:, :, None] * pairs
            if between is not None:
                terms = between[:, :, None, None] * terms[:, None]
            parts.append(terms.reshape(draws, -1))
        return np.concatenate([*parts, values["shot_noise"]], axis=1)


def usable(power: Array) -> Array:
    """P, or NaN where no spectrum could have such a value."""
    return np.where((power >= 0) & (power < np.inf), power, np.nan)
