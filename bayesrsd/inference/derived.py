"""Quantities that follow from the parameters, draw by draw."""

from typing import Any

import numpy as np
from scipy.special import spherical_jn

from bayesrsd._types import Array
from bayesrsd.inference.statistics import marginal
from bayesrsd.likelihood.exact import select
from bayesrsd.likelihood.signal import Signal, Values
from bayesrsd.quadrature import gauss_legendre, panel_edges
from bayesrsd.spectra.bands import Bands
from bayesrsd.spectra.base import HIGHEST_K, PIVOT, Spectrum

_LABELS = {
    "sigma_8": r"\sigma_8",
    "f_sigma_8": r"f\sigma_8",
    "mass_amplitude": r"\beta\Delta_{0.1}",
    "delta_01": r"\Delta_{0.1}",
}


def dimensionless(spectrum: Spectrum, k: Array, values: Values) -> Array:
    """Δ²(k) = k³P/2π², of shape (draws, len(k))."""
    power = np.broadcast_to(spectrum.power(k, values), (len(values["beta"]), len(k)))
    return k**3 * power / (2 * np.pi**2)


def sigma_8(spectrum: Spectrum, values: Values, k_max: float) -> tuple[Array, float]:
    """σ₈ of each draw, and the mean share of σ₈² that comes from beyond ``k_max``."""
    low, breaks = max(spectrum.k_min, 1e-5), np.log([k_max, *spectrum.breaks])
    fine = np.log(np.arange(0.4, 4, 0.4))  # The window oscillates here.
    log_k, weights = gauss_legendre(
        panel_edges(np.log(low), np.log(HIGHEST_K), [*breaks, *fine], 1), 6
    )
    k = np.exp(log_k)
    # Far out, the square of the window is replaced by its mean over an oscillation.
    window = np.where(k < 3.6, (3 * spherical_jn(1, 8 * k) / (8 * k)) ** 2, 4.5 / (8 * k) ** 4)
    parts = dimensionless(spectrum, k, values) * window * weights
    variance = parts.sum(axis=1)
    return np.sqrt(variance), float(parts[:, k > k_max].sum() / variance.sum())


def effective_wavenumbers(signal: Signal, bands: Bands) -> Array:
    """The mean ln k of each band, weighted by the data's sensitivity to the base spectrum."""
    base = bands.base(signal.k, **bands.values)
    strength = signal.strength(base[None])[0]
    weights = (signal.space.basis.multiplicity * strength / (1 + strength) ** 2) @ signal.windows
    band, count = np.searchsorted(bands.edges, signal.k, side="right"), len(bands.parameters)
    moment, total = (np.bincount(band, weights * base * x, count) for x in (np.log(signal.k), 1))
    starts = np.array([bands.edges[0] / 2, *bands.edges])  # for a band that the data cannot see
    return np.exp(np.divide(moment, total, out=np.log(starts), where=total > 0))


def derive(
    signal: Signal, spectrum: Spectrum, values: Values
) -> tuple[dict[str, Array], dict[str, Any], dict[str, Array]]:
    """The derived draws, their entries for the summary, and arrays for the plots of P(k)."""
    settings, beta = signal.space.settings, values["beta"][:, 0]
    sigma, beyond = sigma_8(spectrum, values, settings.k_max)
    delta = np.sqrt(dimensionless(spectrum, np.array([PIVOT]), values)[:, 0])
    draws = {"sigma_8": sigma, "f_sigma_8": beta * sigma, "mass_amplitude": beta * delta}
    if "delta_01" not in spectrum.parameters:
        draws["delta_01"] = delta
    labels, summary = dict(_LABELS), {}

    k = np.geomspace(1 / settings.r_max, 2.5 * settings.k_max, 200)
    envelope = dimensionless(spectrum, k, select(values, slice(None, None, 1 + len(beta) // 2000)))
    arrays = {
        "power_k": k,
        "power_quantiles": np.quantile(envelope, [0.025, 0.16, 0.5, 0.84, 0.975], 0),
    }
    if isinstance(spectrum, Bands):
        centres = effective_wavenumbers(signal, spectrum)
        base = centres**3 * spectrum.base(centres, **spectrum.values) / (2 * np.pi**2)
        powers = base * 10.0 ** np.hstack([values[name] for name in spectrum.parameters])
        for i, column in enumerate(powers.T, 1):
            draws[f"delta2_{i}"], labels[f"delta2_{i}"] = column, rf"\Delta^2_{{{i}}}"
        free = np.ptp(powers, axis=0) > 0
        correlation = np.eye(len(free))
        if free.any():
            correlation[np.ix_(free, free)] = np.corrcoef(powers[:, free].T)
        summary["bands"] = {
            "edges": list(spectrum.edges),
            "k_effective": centres.tolist(),
            "base_delta2": base.tolist(),
            "correlation": correlation.tolist(),
        }
        arrays["power_base"] = k**3 * spectrum.base(k, **spectrum.values) / (2 * np.pi**2)

    summary["derived"] = {n: marginal(x) | {"label": labels[n]} for n, x in draws.items()}
    summary["derived"]["sigma_8"]["share_beyond_k_max"] = beyond
    return draws, summary, arrays
