"""Refuse a spectrum that the covariance cannot represent."""

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.harmonics.basis import Basis
from bayesrsd.harmonics.radial import ORDER, continuous_waves
from bayesrsd.likelihood.signal import Values
from bayesrsd.quadrature import gauss_legendre
from bayesrsd.spectra.base import Spectrum

_TOLERANCE = 2e-3  # on the error of one panel, as a share of ∫ P dk


def vet(spectrum: Spectrum, basis: Basis, values: Values) -> None:
    """Check, at each draw, that P is finite, not negative, and resolved by the grid in k."""
    waves = continuous_waves(basis, spectrum.k_min, spectrum.breaks)
    k, weights = gauss_legendre(waves.edges, ORDER)
    power = _evaluate(spectrum, k, values)

    def refuse(draw: int, problem: str) -> InputError:
        where = ", ".join(f"{name} = {values[name][draw, 0]:.4g}" for name in spectrum.parameters)
        return InputError(f"{spectrum!r}{' at ' + where if where else ''}: {problem}")

    bad = ~(np.isfinite(power) & (power >= 0))
    if bad.any():
        draw, node = np.argwhere(bad)[0]
        raise refuse(
            draw,
            f"P({k[node]:.3g}) = {power[draw, node]:g}. It must be finite and not negative; "
            "mend the function, or narrow the priors.",
        )
    if not np.allclose(_evaluate(spectrum, k[3::7], values), power[:, 3::7], rtol=1e-6):
        raise refuse(0, "P at one k depends on the other k passed. Normalise on a grid of its own.")

    # A finer grid, in ln k, that follows the first panel down by twelve decades.
    edges = np.log(np.maximum(waves.edges, 1e-12 * waves.edges[1]))
    log_k, fine_weights = gauss_legendre(edges, 2 * ORDER + 1)
    fine = _evaluate(spectrum, np.exp(log_k), values) * np.exp(log_k) * fine_weights
    fine, coarse = (x.reshape(len(x), len(edges) - 1, -1).sum(2) for x in (fine, power * weights))
    error = np.abs(fine - coarse) / np.maximum(coarse.sum(axis=1, keepdims=True), 1e-300)
    if not (error <= _TOLERANCE).all():
        draw, panel = np.unravel_index(np.argmax(error), error.shape)
        if panel == 0:
            problem = "∫ P dk, the bulk flow, does not converge as k → 0. Give a cut-off, k_min."
        else:
            low, high = waves.edges[panel : panel + 2]
            problem = f"P is too sharp between k = {low:.3g} and {high:.3g}. Name its `breaks`."
        raise refuse(int(draw), "the answer would depend on the grid, because " + problem)

    rising = power[:, -1] > power[:, -ORDER] * (k[-1] / k[-ORDER]) ** 0.51
    if rising.any():
        raise refuse(
            int(rising.argmax()),
            f"the answer would depend on the grid, because P still climbs steeply at its end, "
            f"k = {k[-1]:.2g}. Make P level off or fall at high k.",
        )


def _evaluate(spectrum: Spectrum, k: Array, values: Values) -> Array:
    try:
        with np.errstate(all="ignore"):
            return spectrum.power(k, values)
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"{spectrum!r} failed for an array of k: {error}. It must return one P for each k."
        ) from error
