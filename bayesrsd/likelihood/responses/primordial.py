"""Local primordial non-Gaussianity, which adds a bias that grows as 1/k²."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.cosmology.spectra.analytic import transfer
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood.responses.base import Response

if TYPE_CHECKING:
    from bayesrsd.survey.region import Sample

_COLLAPSE = 1.686
_HORIZON = 1e-4  # h/Mpc. Longer waves only shift the mean density, and would do so without limit.


class Primordial(Response):
    """Eq. (24)."""

    parameters: Mapping[str, Parameter] = {
        "f_nl": Parameter(r"f_\mathrm{NL}", default=0.0, amplitude=True)
    }
    typical = 100.0

    def weight(self, values: Values) -> Array:
        return values["f_nl"]

    def kernel(self, sample: "Sample") -> Kernel:
        g, evolution = sample.geometry, sample.evolution
        if sample.bias.z is None:
            raise InputError(
                "f_nl needs the galaxies' absolute bias. Give bias.z and bias.b, with z_max, in "
                "[analysis]; in Python, bias=br.Bias(z=…, b=…)."
            )
        size = 3 * _COLLAPSE * g.omega_m * (100 / SPEED_OF_LIGHT) ** 2 / evolution.at_pivot
        return Kernel(
            lambda r: size * (evolution.bias(r) - g.f_nl_p),
            scale=lambda k: 1 / ((k**2 + _HORIZON**2) * transfer(k / g.f_nl_gamma)),
        )
