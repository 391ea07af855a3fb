"""Linear theory: galaxies trace the density, and fall towards it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayesrsd.core.parameters import Parameter, Values
from bayesrsd.core.types import Array
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood.responses.base import Response

if TYPE_CHECKING:
    from bayesrsd.survey.region import Sample


class Density(Response):
    """The first of Eq. (11)."""

    def weight(self, values: Values) -> float:
        return 1.0

    def kernel(self, sample: "Sample") -> Kernel:
        return Kernel(sample.evolution.density)


class Velocity(Response):
    """The second of Eq. (11)."""

    parameters: Mapping[str, Parameter] = {"beta": Parameter(r"\beta", amplitude=True)}
    typical = 0.5

    def weight(self, values: Values) -> Array:
        return values["beta"]

    def kernel(self, sample: "Sample") -> Kernel:
        return Kernel(sample.evolution.velocity, moves=True)
