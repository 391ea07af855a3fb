"""The measures of a spectrum's amplitude, and spectra that are scaled by one of them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
import scipy  # Its submodules load on first use, which keeps a config's errors quick.

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values, count
from bayesrsd.core.quadrature import gauss_legendre, panel_edges
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import DELTA_01, HIGHEST_K, PIVOT, Spectrum, normalise

T = TypeVar("T")

F_SIGMA_8 = Parameter(r"f\sigma_8", low=0, amplitude=True)
B_SIGMA_8 = Parameter(r"b\sigma_8", low=0, amplitude=True)

SUBSTITUTES = {"beta": "f_sigma_8", "delta_01": "b_sigma_8"}
"""The amplitudes that the model is written in, and those that can take their places."""

_UNBIASED = 1e-30  # bσ₈ = 0 is taken as the limit, in which only the flows are left.


def dimensionless(spectrum: Spectrum, k: Array, values: Values) -> Array:
    """Eq. (3): Δ²(k) = k³P/2π², of shape (draws, len(k))."""
    power = np.broadcast_to(spectrum.power(k, values), (count(values), len(k)))
    return k**3 * power / (2 * np.pi**2)


def sigma_8(spectrum: Spectrum, values: Values, k_max: float = 0.4) -> tuple[Array, float]:
    """Eq. (19): σ₈ of each draw, and the mean share of σ₈² that comes from beyond ``k_max``."""
    k, window = _sphere(spectrum.k_min, k_max, *spectrum.breaks)
    parts = dimensionless(spectrum, k, values) * window
    variance = parts.sum(axis=1)
    return np.sqrt(variance), float(parts[:, k > k_max].sum() / variance.sum())


@lru_cache
def _sphere(k_min: float, *breaks: float) -> tuple[Array, Array]:
    """Nodes in k, and their weights in ln k times the square of the sphere's window."""
    # First the baryons wiggle, and then the window.
    edges = np.log([*breaks, 0.05, 0.1, 0.15, 0.2, 0.3, *np.arange(0.4, 4, 0.4)])
    edges = panel_edges(np.log(max(k_min, 1e-5)), np.log(HIGHEST_K), edges, 1)
    log_k, weights = gauss_legendre(edges, 6)
    x = 8 * (k := np.exp(log_k))
    # Far out, the square of the window is replaced by its mean over an oscillation.
    window = np.where(k < 3.6, (3 * scipy.special.spherical_jn(1, x) / x) ** 2, 4.5 / x**4)
    return k, window * weights


def substituted(
    parameters: Mapping[str, Parameter], given: Collection[str]
) -> dict[str, Parameter]:
    """A model's parameters, with each of the `SUBSTITUTES` that is ``given`` in its place."""
    places = {old: new for old, new in SUBSTITUTES.items() if new in set(given) - set(parameters)}
    for old, new in places.items():
        if old not in parameters:
            raise InputError(
                f"{new} stands in for {old}, which this model does not have. Remove it: bands and "
                "functions set their own amplitude, and distances alone see only f_sigma_8."
            )
        if old in given:
            raise InputError(f"{new} stands in for {old}. Give one or the other, not both.")
    own = {"beta": replace(F_SIGMA_8, low=-np.inf), "delta_01": B_SIGMA_8}
    return {places.get(n, n): own[n] if n in places else p for n, p in parameters.items()}


def overridden(first: Mapping[str, T], second: Mapping[str, T]) -> dict[str, T]:
    """Their union, in which either form of an amplitude in the second replaces the other."""
    pairs = [*SUBSTITUTES.items(), *(pair[::-1] for pair in SUBSTITUTES.items())]
    gone = {old for old, new in pairs if new in second and new not in first}
    return {name: x for name, x in first.items() if name not in gone} | dict(second)


def unit_sigma_8(spectrum: Spectrum, values: Values) -> Array:
    """σ₈ for Δ_0.1 = 1, as a column."""
    return sigma_8(spectrum, {**values, "delta_01": np.ones((count(values), 1))})[0][:, None]


def both_forms(spectrum: Spectrum, values: Values, unit: float | None = None) -> dict[str, Array]:
    """The galaxies' amplitudes and their `SUBSTITUTES`, from either of each pair.

    ``unit`` is the `unit_sigma_8` of all the draws, if that is known.
    """
    found = dict(values)
    if spectrum.parameters.keys() <= found.keys():
        sigma = unit * found["delta_01"] if unit else sigma_8(spectrum, found)[0][:, None]
    else:
        sigma = np.maximum(found["b_sigma_8"], _UNBIASED)
        found["delta_01"] = sigma / (unit or unit_sigma_8(spectrum, found))
    if "beta" not in found:
        found["beta"] = found["f_sigma_8"] / np.maximum(sigma, _UNBIASED)
    return {"f_sigma_8": found["beta"] * sigma, "b_sigma_8": sigma} | found


def scales_with_delta_01(spectrum: Spectrum, values: Values) -> bool:
    """Whether P ∝ Δ_0.1² at these values, which a user's function need not be."""
    if "delta_01" not in spectrum.parameters:
        return False
    halved = sigma_8(spectrum, {**values, "delta_01": np.full((count(values), 1), 0.5)})[0]
    return np.allclose(2 * halved, unit_sigma_8(spectrum, values)[:, 0], equal_nan=True)


def require_scaling(spectrum: Spectrum, values: Values) -> None:
    """Refuse b_sigma_8 for a spectrum whose ``delta_01`` is not its amplitude."""
    if not (spectrum.parameters.keys() <= values.keys() or scales_with_delta_01(spectrum, values)):
        raise InputError(
            f"b_sigma_8 needs P ∝ delta_01², and {spectrum!r} is not. Mend it, or use delta_01."
        )


class FixedShape(Spectrum):
    """Another spectrum at fixed parameters, with only its amplitude free."""

    kind = "fixed_shape"

    def __init__(self, base: Spectrum, values: Mapping[str, float]) -> None:
        self.base, self.values = base, {name: values[name] for name in base.parameters}
        self.parameters, self.breaks, self.k_min = {"delta_01": DELTA_01}, base.breaks, base.k_min

    def power(self, k: Array, values: Values) -> Array:
        shape = self.base(np.append(k, PIVOT), **self.values)
        return normalise(shape[:-1], shape[-1], values["delta_01"])


class Divergence(Spectrum):
    """f²P of the matter, which is all that velocities see: ``f_sigma_8`` replaces ``delta_01``."""

    def __init__(self, base: Spectrum) -> None:
        self.base, self.kind, self.breaks, self.k_min = base, base.kind, base.breaks, base.k_min
        shape = {name: p for name, p in base.parameters.items() if name != "delta_01"}
        self.parameters = {"f_sigma_8": F_SIGMA_8} | shape

    @classmethod
    def of(cls, spectrum: Spectrum) -> Spectrum:
        """A spectrum with no ``delta_01``, such as bands, is taken as f²P as it stands."""
        return cls(spectrum) if "delta_01" in spectrum.parameters else spectrum

    def power(self, k: Array, values: Values) -> Array:
        unit = {**values, "delta_01": np.ones_like(values["f_sigma_8"])}
        return self.base.power(k, unit) * (values["f_sigma_8"] / unit_sigma_8(self.base, unit)) ** 2

    def for_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> Spectrum:
        quick = self.base.for_ranges({**ranges, "delta_01": (1, 1)})
        return self if quick is self.base else Divergence(quick)

    def describe(self) -> dict[str, Any]:
        return self.base.describe()

    def __repr__(self) -> str:
        return repr(self.base)


def as_given(spectrum: Spectrum) -> Spectrum:
    """The user's own, which distances alone take as a `Divergence`."""
    return spectrum.base if isinstance(spectrum, Divergence) else spectrum
