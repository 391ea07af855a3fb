"""The interface that every response follows."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayesrsd.core.parameters import Parameter, Values
from bayesrsd.core.types import Array
from bayesrsd.harmonics.kernel import Kernel

if TYPE_CHECKING:
    from bayesrsd.survey.region import Sample


class Response(ABC):
    """A fixed kernel, Eq. (10), and the weight that the parameters give it in Eq. (12)."""

    parameters: Mapping[str, Parameter] = {}

    typical: float = 1.0
    """A weight of the usual size, for judging which scales the data can see."""

    @property
    def required(self) -> bool:
        return any(p.default is None for p in self.parameters.values())

    @abstractmethod
    def weight(self, values: Values) -> Array | float:
        """A number, or a column with one for each draw."""

    @abstractmethod
    def kernel(self, sample: "Sample") -> Kernel:
        """It is asked for only if the weight is somewhere not zero."""
