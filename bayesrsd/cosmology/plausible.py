"""A family of shapes, whose span holds the linear spectrum of any likely universe."""

from collections.abc import Mapping

import numpy as np

from bayesrsd.core.parameters import Parameter, Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import CDM, Spectrum

RANGES = {
    "size": (0.4, 1.2),  # about Δ_0.1
    "gamma": (0.06, 0.45),
    "n_s": (0.7, 1.2),
    "horizon": (65.0, 140.0),  # Mpc/h
    "phase": (-0.6, 0.6),
    "wiggles": (0.0, 0.3),
    "damping": (0.08, 0.22),  # h/Mpc
    "step": (-0.3, 0.6),
}


class Plausible(Spectrum):
    """CDM with the baryons' step and wiggles. It need fit no universe, so long as sums of it do."""

    kind = "plausible"
    parameters: Mapping[str, Parameter] = dict.fromkeys(RANGES, Parameter(""))

    def power(self, k: Array, values: Values) -> Array:
        x = k * values["horizon"]
        onset = x**3 / (x**3 + 5.2**3)
        wiggles = np.sin(x + values["phase"]) * np.exp(-((k / values["damping"]) ** 1.4))
        baryons = np.exp(onset * (values["wiggles"] * wiggles - values["step"]))
        return CDM().power(k, {**values, "delta_01": values["size"]}) * baryons
