"""The strength of the relation between bias and distance."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values
from bayesrsd.core.types import Array
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood.responses.base import Response

if TYPE_CHECKING:
    from bayesrsd.survey.region import Sample


class Trend(Response):
    """Eq. (26), as the difference that it makes to the density response."""

    parameters: Mapping[str, Parameter] = {
        "bias_trend": Parameter(r"t_b", default=1.0, amplitude=True)
    }
    typical = 0.0

    def weight(self, values: Values) -> Array:
        return values["bias_trend"] - 1

    def kernel(self, sample: "Sample") -> Kernel:
        if len(set(sample.bias.b)) == 1:
            raise InputError(
                "bias_trend scales the change of bias with distance, and there is none. Give "
                "`bias` in [analysis], or remove bias_trend."
            )
        evolution = sample.evolution
        return Kernel(lambda r: evolution.density(r) * (1 - 1 / evolution.relative_bias(r)))
