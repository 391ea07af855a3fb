"""The covariance as a weighted sum of a few fixed matrices.

C is linear in P(k), and quadratic in β. The spectra that a prior allows are spanned by a few
functions of k, weighted by P at as many wavenumbers: one for a fixed shape, one for each band,
about ten for a free shape. A free σ_v is interpolated between a few values. So

    C = shot_noise · I + Σ P(k_j) β^p w_s(σ_v) A_jps.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.signal import Signal, Values
from bayesrsd.quadrature import chebyshev_nodes, lagrange_weights
from bayesrsd.runtime.parallel import thread_map
from bayesrsd.spectra.base import Spectrum

_TOLERANCE = 0.02  # on the scatter in ln L, of an expansion that cannot be exact
_EXACT = 1e-7
_MOST_FUNCTIONS = 48
_MOST_DISPERSIONS = 8
_POWERS = np.arange(3.0)


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The weights of an expansion's matrices, as a function of the parameters."""

    spectrum: Spectrum
    k: Array
    sigma_v: Array

    def __len__(self) -> int:
        return 3 * len(self.k) * len(self.sigma_v)

    def __call__(self, values: Values) -> Array:
        """Shape (draws, len(self))."""
        power = self.spectrum.power(self.k, values)
        weights = (power[:, :, None] * (values["beta"] ** _POWERS)[:, None]).reshape(len(power), -1)
        if len(self.sigma_v) == 1:
            return weights
        between = lagrange_weights(self.sigma_v, values["sigma_v"][:, 0])
        return (between[:, :, None] * weights[:, None]).reshape(len(power), -1)


class Expansion:
    """Matrices that span the signal covariances of the parameter values in ``draws``.

    ``spectrum`` is the signal's own, or a quick stand-in for it.
    """

    def __init__(self, signal: Signal, spectrum: Spectrum, draws: Values) -> None:
        self.signal, self._draws = signal, draws
        power = spectrum.power(signal.k, draws)
        free = sum(np.ptp(draws[name]) > 0 for name in spectrum.parameters)
        nodes, self._functions = _span(signal, power, free)
        dispersions = _dispersions(signal, np.median(power, axis=0), draws["sigma_v"])
        self.coefficients = Coefficients(spectrum, signal.k[nodes], dispersions)
        cost.require(signal.space.settings, len(self.coefficients))

        n = signal.space.size
        self.terms = np.empty((len(self.coefficients), n * (n + 1) // 2))
        """The matrices, packed."""
        self.blocks = np.concatenate(
            [
                self._build(sigma_v, terms)
                for sigma_v, terms in zip(
                    dispersions, np.split(self.terms, len(dispersions)), strict=True
                )
            ]
        )
        """Their averages over m: see `Signal.blocks`."""

    def made_for(self, draws: Values) -> bool:
        return all(np.array_equal(column, self._draws[name]) for name, column in draws.items())

    def covers(self, values: Values) -> Array:
        """Whether the expansion is exact, to rounding error, at each of these values."""
        signal, coefficients = self.signal, self.coefficients
        if len(coefficients.sigma_v) > 1:
            return np.zeros(len(values["beta"]), dtype=bool)
        power = signal.spectrum.power(signal.k, values)
        spanned = coefficients.spectrum.power(coefficients.k, values) @ self._functions
        exact = (_error(signal, power, spanned) < _EXACT) & (power >= 0).all(axis=1)
        return exact & (values["sigma_v"][:, 0] == coefficients.sigma_v[0])

    def _build(self, sigma_v: float, terms: Array) -> Array:
        signal = self.signal
        density, velocity = signal.transfer(sigma_v)
        pairs = ((density, density), (density, velocity), (velocity, velocity))

        def build(index: int) -> Array:
            function, beta_power = divmod(index, 3)
            radial = signal.radial(self._functions[function], *pairs[beta_power])
            if beta_power == 1:
                radial = radial + radial.transpose(0, 2, 1)
            signal.whitened(radial, out=terms[index])
            return signal.blocks(radial)

        return np.array(thread_map(build, range(len(terms)), bytes_each=2.5 * terms[0].nbytes))


def _error(signal: Signal, power: Array, spanned: Array) -> Array:
    return signal.effect(power, signal.strength(np.abs(spanned - power)))


def _span(signal: Signal, power: Array, free: int) -> tuple[Array, Array]:
    """Nodes j and functions f_j(k) with P ≈ Σ P(k_j) f_j for each row of ``power``."""
    noise = 1 + signal.strength(power)
    sensitivity = np.median(np.sqrt(signal.space.basis.multiplicity / noise**2) @ signal.windows, 0)
    weighted = power * sensitivity
    size = np.linalg.norm(weighted, axis=1, keepdims=True)
    if not size.any():
        raise InputError("P(k) is zero wherever the survey can see. Check the spectrum's priors.")
    rows = 1 / np.where(size > 0, size, 1)
    pivots = scipy.linalg.qr(weighted * rows, mode="r", pivoting=True)[1]

    for count in range(1, max(_MOST_FUNCTIONS, free) + 1):
        nodes = pivots[:count]
        at_nodes = power[:, nodes] * rows
        scale = np.linalg.norm(at_nodes, axis=0)
        functions = np.linalg.lstsq(at_nodes / scale, power * rows)[0] / scale[:, None]
        error = _error(signal, power, power[:, nodes] @ functions)
        # A model that is linear in its parameters becomes exact with one function for each.
        if error.max() < _EXACT or (count > free and np.quantile(error, 0.98) < _TOLERANCE):
            break
    return nodes, functions


def _dispersions(signal: Signal, power: Array, sigma_v: Array) -> Array:
    """The fewest values of σ_v between which the signal can be interpolated."""
    low, high = sigma_v.min(), sigma_v.max()
    if low == high:
        return np.array([low])
    fine = chebyshev_nodes(low, high, _MOST_DISPERSIONS)
    exact = np.array([signal.windows_at(node) @ power for node in fine])
    for count in range(2, _MOST_DISPERSIONS):
        nodes = chebyshev_nodes(low, high, count)
        change = lagrange_weights(nodes, fine) @ lagrange_weights(fine, nodes) @ exact - exact
        if signal.effect(power[None], change).max() < _TOLERANCE:
            return nodes
    return fine
