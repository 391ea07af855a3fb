"""A rough account of the velocities as plane waves, which needs no large matrix.

It only guides choices: how closely to follow P(k) and σ_u, and the coordinates of the surrogate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import CDM
from bayesrsd.likelihood.covariance.observable import Interpolation, gauss_nodes
from bayesrsd.survey.indicators import Indicators

TYPICAL_SCATTER = 300.0
"""The σ_*, in km/s, that the data vector is made with."""

_GROUPS, _NEIGHBOURS = 4, 8
_SHARES = np.append(0, 2.0 ** np.arange(-8, 1))  # of a group's waves, from the longest
# Mpc/h, in Eq. (29). A wide range of k calls for poles that are spread as the nodes are: on 2MRS
# with Cosmicflows-3, that errs a third as much.
_KNEE, _POLE = 15.0, 3.0
_K = np.geomspace(1e-3, 0.6, 100)  # With this range, the estimate of the error was about right.


class PlaneWaves:
    """Each table is cut into groups of like errors, and each group's waves into bands: the rows."""

    def __init__(self, objects: Indicators) -> None:
        self._weights, groups = 1 / (objects.errors**2 + TYPICAL_SCATTER**2), []
        for own in map(np.flatnonzero, objects.members):
            ordered = own[np.argsort(self._weights[own], kind="stable")]
            groups += np.array_split(ordered, min(_GROUPS, len(own) // 3))
        self._groups, positions, edges = groups, objects.directions * objects.r[:, None], []
        for group in groups:
            count = min(_NEIGHBOURS, len(group) - 1)
            reach = KDTree(positions[group]).query(positions[group], [count + 1])[0] + 1
            # Counting waves would give a cube root. This fits the true ln det C four times better.
            edges.append(1.3 * (4.5 * np.pi * count * _SHARES) ** 0.45 / np.median(reach))
        self._edges = np.where(_SHARES < 1, edges, np.inf)
        self.multiplicity = np.outer(list(map(len, groups)), np.diff(_SHARES)).ravel()

    def noise(self, diagonals: Sequence[Array]) -> Array:
        """Each of these variances of the objects, in units of the typical: (variances, rows)."""
        means = [[(x * self._weights)[group].mean() for group in self._groups] for x in diagonals]
        return np.repeat(means, len(_SHARES) - 1, axis=1)

    def windows(self, k: Array) -> Array:
        """The signal-to-noise of each row, for a unit of ∫ P dk at each k: (rows, k)."""
        inside = np.diff(1 - 1 / (1 + (self._edges[:, :, None] / k) ** 3.5), axis=1)
        weights = np.array([self._weights[group].sum() for group in self._groups]) / (6 * np.pi**2)
        return np.concatenate(weights[:, None, None] * inside) / self.multiplicity[:, None]

    def interpolations(self, sigma_u: Array) -> list[Interpolation]:
        """For these draws, in a universe like ours whose galaxies predict the flows."""
        power = 100**2 * CDM()(_K, delta_01=0.3, gamma=0.2) * np.exp(-2 * _K) * np.gradient(_K)
        seen = self.multiplicity @ self.windows(_K) * power

        def completed(between: Interpolation) -> Interpolation:
            nodes = between.nodes
            between = replace(
                between, poles=np.sqrt(_POLE**2 + 2 * nodes[1:] * nodes[:-1]).tolist()
            )
            exact, at_nodes = (np.exp(-(np.outer(_K, x) ** 2) / 2) for x in (sigma_u, nodes))
            missed = ((at_nodes @ between.weights(sigma_u).T - exact) ** 2).mean(axis=1)
            return replace(between, error=float(np.sqrt(seen @ missed)))

        return list(map(completed, gauss_nodes(sigma_u, _KNEE, most=14)))
