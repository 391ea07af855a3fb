"""How a signal is interpolated in a parameter that damps it, such as σ_v."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyroots

from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array

TOLERANCE = 0.07
"""On the r.m.s. error that interpolation brings to ln L, over the prior."""


_MOST_NODES = 8


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Eq. (29): the signal as a polynomial in U(σ), through its values at ``nodes``."""

    nodes: Array
    knee: float = 1.0
    error: float = 0.0
    """An estimate of the r.m.s. error that it brings to ln L."""

    def variable(self, sigma: Array) -> Array:
        """U, in which the signal is nearly linear."""
        return 1 / (1 + (sigma / self.knee) ** 2)

    def weights(self, sigma: Array) -> Array:
        """Of each node: shape (draws, nodes)."""
        return lagrange_weights(self.variable(self.nodes), self.variable(sigma))

    def remainder(self, sigma: Array) -> Array:
        """To leading order, the error is proportional to this."""
        return (self.variable(sigma)[:, None] - self.variable(self.nodes)).prod(axis=1)


def gauss_nodes(
    sigma: Array, knee: float, error: Callable[[Interpolation], float]
) -> list[Interpolation]:
    """The best interpolations for these draws, with two nodes and then ever more."""
    u, found = Interpolation(sigma, knee).variable(sigma), []
    x = (u - u.mean()) / u.std()
    for count in range(2, min(len(np.unique(x)), _MOST_NODES) + 1):
        # The roots of the remainder that is least over the draws.
        roots = u.mean() + u.std() * polyroots([*-polyfit(x, x**count, count - 1), 1]).real
        between = Interpolation(knee * np.sqrt(abs(1 / roots - 1)), knee)
        found.append(replace(between, error=error(between)))
    return found
