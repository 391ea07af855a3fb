"""Spectra in closed form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.base import DELTA_01, PIVOT, Spectrum, normalise

FIDUCIAL = {"delta_01": 0.18**0.5, "gamma": 0.2}
"""The CDM spectrum that sets the default weights, and that bands multiply by default."""

# Steeper than this, the signal would come from ever higher k and σ₈ would diverge.
_HIGHEST_SLOPE = 0.5


def transfer(q: Array) -> Array:
    """The transfer function of CDM, at q = k/Γ."""
    return (1 + (6.4 * q + (3.0 * q) ** 1.5 + (1.7 * q) ** 2) ** 1.13) ** (-1 / 1.13)


class CDM(Spectrum):
    """The CDM fitting function of Bond & Efstathiou (1984).

    P ∝ k^n_s / [1 + (6.4q + (3q)^1.5 + (1.7q)²)^1.13]^(2/1.13), with q = k/Γ.
    The parameters are ``delta_01``, ``gamma`` and ``n_s``, which is 1 if omitted.
    """

    kind = "cdm"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "gamma": Parameter(r"\Gamma", 0.001, 10),
        "n_s": Parameter("n_s", -0.5, 3, default=1.0),
    }

    def power(self, k: Array, values: Values) -> Array:
        k = np.append(k, PIVOT)
        shape = k ** values["n_s"] * transfer(k / values["gamma"]) ** 2
        return normalise(shape[:, :-1], shape[:, -1:], values["delta_01"])


class PowerLaw(Spectrum):
    """P ∝ k^slope above ``k_min`` and zero below, with parameters ``delta_01`` and ``slope``.

    Without the cut-off, a slope of −1 or less would give an infinite bulk flow.
    """

    kind = "power_law"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "slope": Parameter("n", -4, _HIGHEST_SLOPE),
    }

    def __init__(self, k_min: float = 0.001) -> None:
        if not 0 < k_min < PIVOT:
            raise InputError(f"A power law's k_min must lie between 0 and {PIVOT}; got {k_min}.")
        self.k_min = float(k_min)

    def power(self, k: Array, values: Values) -> Array:
        shape = (k >= self.k_min) * (np.maximum(k, self.k_min) / PIVOT) ** values["slope"]
        return normalise(shape, np.ones(1), values["delta_01"])

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "k_min": self.k_min}


class BrokenPowerLaw(Spectrum):
    """Two power laws that join smoothly: P ∝ 1 / (x^−n_s + x^−slope), with x = k/k_turn.

    The parameters are ``delta_01``, ``k_turn``, the ``slope`` above the turnover, and the slope
    ``n_s`` below it, which is 1 if omitted.
    """

    kind = "broken_power_law"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "k_turn": Parameter(r"k_\mathrm{turn}", 1e-4, 10),
        "slope": Parameter("n", -6, 0),
        "n_s": Parameter("n_s", 0, 4, default=1.0),
    }

    def power(self, k: Array, values: Values) -> Array:
        x = np.append(k, PIVOT) / values["k_turn"]
        shape = x ** values["n_s"] / (1 + x ** (values["n_s"] - values["slope"]))
        return normalise(shape[:, :-1], shape[:, -1:], values["delta_01"])
