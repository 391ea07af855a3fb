"""Refuse a spectrum for which the integral over k in Eq. (12) cannot be trusted."""

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Values
from bayesrsd.core.quadrature import gauss_legendre
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import HIGHEST_K, Spectrum
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.radial import ORDER, continuous_waves

# On the error of one panel, as a share of ∫ P dk. The first panel's must show up a slow
# divergence; the others' must let a sharp turnover through.
_FIRST_TOLERANCE, _TOLERANCE = 2e-3, 1e-2
_LARGEST_JUMP = 0.03  # as a share of P; it would move ln L by about as much


def require_integrable(spectrum: Spectrum, volume: Volume, values: Values) -> None:
    """Check, at each draw, that P is finite, not negative, and resolved by the grid in k."""
    if spectrum.k_min >= volume.k_max:
        raise InputError(f"{spectrum!r} is zero up to k_max = {volume.k_max:g}. Lower its k_min.")
    waves = continuous_waves(volume, spectrum.k_min, spectrum.breaks)
    k, weights = gauss_legendre(waves.edges, ORDER)
    power = _evaluate(spectrum, k, values)

    def refuse(draw: int, problem: str) -> InputError:
        where = ", ".join(f"{name} = {values[name][draw, 0]:.4g}" for name in spectrum.parameters)
        return InputError(f"{spectrum!r}{' at ' + where if where else ''}: {problem}")

    far = np.append(k, np.geomspace(k[-1], HIGHEST_K, 12))
    everywhere = _evaluate(spectrum, far, values)
    bad = ~(np.isfinite(everywhere) & (everywhere >= 0))
    if bad.any():
        draw, node = np.argwhere(bad)[0]
        raise refuse(
            draw,
            f"P({far[node]:.3g}) = {everywhere[draw, node]:g}. It must be finite and not negative "
            f"up to k = {HIGHEST_K:g}; mend the function, or narrow the priors.",
        )
    if not np.allclose(_evaluate(spectrum, k[3::7], values), power[:, 3::7], rtol=1e-6):
        raise refuse(0, "P at one k depends on the other k passed. Normalise on a grid of its own.")

    probes = np.geomspace(max(spectrum.k_min, 0.1 / volume.r_max), 2 * volume.k_max, 600)
    with np.errstate(invalid="ignore"):
        jumps = _jumps(_evaluate(spectrum, probes, values)) > _LARGEST_JUMP
    for named in spectrum.breaks:
        jumps[:, (probes[:-1] <= named) & (named <= probes[1:])] = False
    if jumps.any():
        draw, step = np.argwhere(jumps)[0]
        raise refuse(
            draw,
            f"the answer would depend on the grid, because P jumps near k = {probes[step]:.2g}. "
            "Name its `breaks`, or smooth it.",
        )

    # A finer grid, in ln k, that follows the first panel down by twelve decades.
    edges = np.log(np.maximum(waves.edges, 1e-12 * waves.edges[1]))
    log_k, fine_weights = gauss_legendre(edges, 2 * ORDER + 1)
    fine = _evaluate(spectrum, np.exp(log_k), values) * np.exp(log_k) * fine_weights
    fine, coarse = (x.reshape(len(x), len(edges) - 1, -1).sum(2) for x in (fine, power * weights))
    error = np.abs(fine - coarse) / np.maximum(coarse.sum(axis=1, keepdims=True), 1e-300)
    error /= np.where(np.arange(len(edges) - 1) == 0, _FIRST_TOLERANCE, _TOLERANCE)
    if not (error <= 1).all():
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


def why_unusable(spectrum: Spectrum, values: Values) -> str:
    """Why the covariance could not be factorised at one point, and the mend."""
    k = np.geomspace(1e-7, 3, 1000)
    power = _evaluate(spectrum, k, values)[0]
    where = ", ".join(f"{name} = {column.item():.4g}" for name, column in values.items())
    if (bad := ~(np.isfinite(power) & (power >= 0))).any():
        found = "NaN" if np.isnan(power).any() else "inf" if power[bad][0] > 0 else "a negative P"
        return (
            f"The spectrum returned {found} at {where}. P must be finite and not negative: mend "
            "the function, or narrow the priors."
        )
    return (
        f"The covariance cannot be factorised at {where}: the signal swamps the shot noise beyond "
        "the reach of double precision. Lower the amplitude, or the upper end of its prior."
    )


def _jumps(power: Array) -> Array:
    """How far each step in P lies outside the range of its two neighbours, as a share of P.

    That is near zero where P is smooth, and at a kink too. The first and last steps count as zero.
    """
    steps = np.diff(power)
    beside = np.pad(steps, ((0, 0), (1, 1)), mode="edge")
    before, after = beside[:, :-2], beside[:, 2:]
    excess = steps - np.clip(steps, np.minimum(before, after), np.maximum(before, after))
    # Where P is a millionth of its usual size, nothing that it does can be seen.
    floor = 1e-6 * np.median(power, axis=1, keepdims=True) + 1e-300
    return np.abs(excess) / (np.maximum(power[:, :-1], power[:, 1:]) + floor)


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
