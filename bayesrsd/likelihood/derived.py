"""Quantities that follow from the parameters, draw by draw."""

from collections.abc import Sequence

import numpy as np
from scipy.special import spherical_jn

from bayesrsd.core.parameters import Values, count
from bayesrsd.core.quadrature import gauss_legendre, panel_edges
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra.bands import Bands
from bayesrsd.cosmology.spectra.base import HIGHEST_K, PIVOT, Spectrum
from bayesrsd.likelihood.galaxies.transfer import Transfer


def dimensionless(spectrum: Spectrum, k: Array, values: Values) -> Array:
    """Eq. (3): Δ²(k) = k³P/2π², of shape (draws, len(k))."""
    power = np.broadcast_to(spectrum.power(k, values), (count(values), len(k)))
    return k**3 * power / (2 * np.pi**2)


def sigma_8(spectrum: Spectrum, values: Values, k_max: float) -> tuple[Array, float]:
    """Eq. (19): σ₈ of each draw, and the mean share of σ₈² that comes from beyond ``k_max``."""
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


def amplitudes(spectrum: Spectrum, values: Values, sigma: Array) -> dict[str, tuple[str, Array]]:
    """The label and the draws of σ₈, and of the other measures of amplitude."""
    beta = values["beta"][:, 0]
    delta = np.sqrt(dimensionless(spectrum, np.array([PIVOT]), values)[:, 0])
    derived = {
        "sigma_8": (r"\sigma_8", sigma),
        "f_sigma_8": (r"f\sigma_8", beta * sigma),
        "mass_amplitude": (r"\beta\Delta_{0.1}", beta * delta),
        "delta_01": (r"\Delta_{0.1}", delta),
    }
    if "delta_01" in spectrum.parameters:
        del derived["delta_01"]
    return derived


def effective_wavenumbers(transfers: Sequence[Transfer], bands: Bands) -> Array:
    """The mean ln k of each band, weighted by the data's sensitivity to the base spectrum."""
    moment, total = sums = np.zeros((2, len(bands.parameters)))
    for k, sensitivity in ((each.k, each.sensitivity) for each in transfers):
        base = bands.base(k, **bands.values)
        strength = sensitivity.strength(base[None])[0]
        seen = (sensitivity.multiplicity * strength / (1 + strength) ** 2) @ sensitivity.windows
        band = np.searchsorted(bands.edges, k, side="right")
        sums += [np.bincount(band, seen * base * x, len(total)) for x in (np.log(k), 1)]
    starts = np.array([bands.edges[0] / 2, *bands.edges])  # for a band that the data cannot see
    return np.exp(np.divide(moment, total, out=np.log(starts), where=total > 0))
