"""How bias, growth and the expansion change along the light cone."""

from dataclasses import dataclass

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import growth
from bayesrsd.survey.bias import Bias
from bayesrsd.survey.light_cone import LightCone


@dataclass(frozen=True)
class Evolution:
    """The profiles of Eq. (23), as functions of distance. Without z_max, nothing evolves."""

    geometry: LightCone
    relation: Bias

    def bias(self, r: Array) -> Array:
        """As it was given: relative, or absolute if by redshift."""
        return self.relation(r if self.relation.z is None else self.geometry.redshift(r))

    def relative_bias(self, r: Array) -> Array:
        """Against that of the galaxies which β and P describe."""
        return self.bias(r) / (self.bias(self._pivot) if self.geometry.evolves else 1)

    def density(self, r: Array) -> Array:
        """bD over its value at the pivot."""
        if not self.geometry.evolves or self.geometry.bias is None:
            return self.bias(r)
        return self.bias(r) * self._growth(r)[0] / self.at_pivot

    def velocity(self, r: Array) -> Array:
        """fD over its value at the pivot."""
        if not self.geometry.evolves:
            return np.ones_like(r)
        return np.prod(self._growth(r), axis=0) / np.prod(self._growth(self._pivot))

    def stretch(self, r: Array) -> Array:
        """(1 + z) H₀/H: how far a velocity displaces a galaxy, against how far it would today."""
        if not self.geometry.evolves:
            return np.ones_like(r)
        z, omega_m = self.geometry.redshift(r), self.geometry.omega_m
        return (1 + z) / np.sqrt(omega_m * (1 + z) ** 3 + 1 - omega_m)

    @property
    def at_pivot(self) -> float:
        """bD there."""
        return float(self.bias(self._pivot) * self._growth(self._pivot)[0])

    @property
    def _pivot(self) -> Array:
        return self.geometry.distance_at(np.array(self.geometry.z_pivot))

    def _growth(self, r: Array) -> tuple[Array, Array]:
        return growth(self.geometry.redshift(r), self.geometry.omega_m)
