"""The ways in which galaxies answer to the density field: the terms of Eq. (12)."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values, count
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.cosmology.spectra import transfer
from bayesrsd.harmonics.kernel import Kernel

if TYPE_CHECKING:  # Importing it would slow down a config's errors.
    from bayesrsd.survey.expected import Expected

_COLLAPSE = 1.686
_HORIZON = 1e-4  # h/Mpc. Longer waves only shift the mean density, and would do so without limit.


class Response(ABC):
    """A fixed kernel, Eq. (10), and the weight that the parameters give it in Eq. (12)."""

    parameters: Mapping[str, Parameter] = {}

    typical: float = 1.0
    """A weight of the usual size, for judging which scales the data see. It need only be rough."""

    @property
    def required(self) -> bool:
        return any(p.default is None for p in self.parameters.values())

    @abstractmethod
    def weight(self, values: Values) -> Array | float:
        """A number, or a column with one for each draw."""

    @abstractmethod
    def kernel(self, expected: "Expected") -> Kernel:
        """It is asked for only if the weight is somewhere not zero."""


class Density(Response):
    """The first of Eq. (11): galaxies trace the density."""

    def weight(self, values: Values) -> float:
        return 1.0

    def kernel(self, expected: "Expected") -> Kernel:
        return Kernel(expected.evolution.density)


class Velocity(Response):
    """The second of Eq. (11): they fall towards it."""

    parameters: Mapping[str, Parameter] = {"beta": Parameter(r"\beta", amplitude=True)}
    typical = 0.5

    def weight(self, values: Values) -> Array:
        return values["beta"]

    def kernel(self, expected: "Expected") -> Kernel:
        return Kernel(expected.evolution.velocity, velocity=True)


class Trend(Response):
    """Eq. (26), the strength of b(r), as the difference that it makes to the density response."""

    parameters: Mapping[str, Parameter] = {
        "bias_trend": Parameter(r"t_b", default=1.0, amplitude=True)
    }
    typical = 0.0

    def weight(self, values: Values) -> Array:
        return values["bias_trend"] - 1

    def kernel(self, expected: "Expected") -> Kernel:
        if len(set(expected.bias.b)) == 1:
            raise InputError(
                "bias_trend scales the change of bias with distance, and there is none. Give "
                "`bias` in [analysis], or remove bias_trend."
            )
        evolution = expected.evolution
        return Kernel(lambda r: evolution.density(r) * (1 - 1 / evolution.relative_bias(r)))


class Primordial(Response):
    """Eq. (24): local primordial non-Gaussianity adds a bias that grows as 1/k²."""

    parameters: Mapping[str, Parameter] = {
        "f_nl": Parameter(r"f_\mathrm{NL}", default=0.0, amplitude=True)
    }
    typical = 100.0

    def weight(self, values: Values) -> Array:
        return values["f_nl"]

    def kernel(self, expected: "Expected") -> Kernel:
        cone, evolution, excess = expected.cone, expected.evolution, self._excess(expected)
        if expected.bias.z is None:
            raise InputError(
                "f_nl needs the galaxies' absolute bias. Give bias.z and bias.b, with z_max, in "
                "[analysis]; in Python, bias=br.Bias(z=…, b=…)."
            )
        size = 3 * _COLLAPSE * cone.omega_m * (100 / SPEED_OF_LIGHT) ** 2 / evolution.at_pivot
        return Kernel(
            lambda r: size * excess(r),
            scale=lambda k: 1 / ((k**2 + _HORIZON**2) * transfer(k / cone.f_nl_gamma)),
        )

    def _excess(self, expected: "Expected") -> Profile:
        return lambda r: expected.evolution.bias(r) - expected.cone.f_nl_p


class PrimordialTrend(Primordial):
    """The difference that Eq. (26) makes to the b of Eq. (24)."""

    parameters: Mapping[str, Parameter] = {**Trend.parameters, **Primordial.parameters}
    typical = 0.0

    def weight(self, values: Values) -> Array:
        return values["f_nl"] * (values["bias_trend"] - 1)

    def _excess(self, expected: "Expected") -> Profile:
        evolution = expected.evolution
        return lambda r: evolution.bias(r) * (1 - 1 / evolution.relative_bias(r))


KAISER = [Density(), Velocity()]
RESPONSES: list[Response] = [*KAISER, Trend(), Primordial(), PrimordialTrend()]


def responses_beside(taken: Mapping[str, Parameter]) -> list[Response]:
    """All but the optional ones whose parameter's name a user's spectrum has ``taken``."""
    return [r for r in RESPONSES if r.required or not taken.keys() & r.parameters]


def active_responses(taken: Mapping[str, Parameter], values: Values) -> list[Response]:
    """Those that play a part at any of these values."""
    return [r for r in responses_beside(taken) if r.required or np.any(r.weight(values))]


def response_weights(responses: Sequence[Response], values: Values) -> Array:
    """Eq. (12)'s w_i: shape (draws, responses)."""
    weights = np.empty((count(values), len(responses)))
    for i, response in enumerate(responses):
        weights[:, i : i + 1] = response.weight(values)
    return weights
