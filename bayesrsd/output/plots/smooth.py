"""Smooth curves and surfaces that leave the quoted numbers where they are."""

from collections.abc import Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import Akima1DInterpolator, BSpline, CubicSpline, PchipInterpolator
from scipy.ndimage import gaussian_filter, map_coordinates

from bayesrsd.core.types import Array

_BINS, _SPLINES = 240, 30
_CELLS, _BLUR = 84, 3.3  # Cells much finer than the blur leave no corners in the contours.
_PRICE = 3  # In χ², for each degree of freedom. At 2, as in AIC, noise shows as ripples.
_FLOOR = -1e3  # in ln L, from the maximum


def density(
    draws: Array, effective: float | None = None, shares: Sequence[float] = (0.16, 0.84)
) -> tuple[Array, Array]:
    """Points x, and the density there, with the same quantiles as the draws at ``shares``.

    The curve spans only the draws, so it ends at a prior's edge, at its full height.
    ``effective`` is how many independent draws they are worth.
    """
    low, q16, median, q84, high = np.quantile(draws, [0.0002, 0.16, 0.5, 0.84, 0.9998])
    if low == high:
        return np.array([low]), np.zeros(1)
    if low > 0 and q84 - median > 3 * (median - q16):  # such as a band's Δ², over decades
        x, y = density(np.log(draws[draws > 0]), effective, shares)
        return np.exp(x), y / np.exp(x)
    if 0 < (core := (q84 - q16) / 2) < (high - low) / 20:  # Long tails would leave it few bins.
        x, y = density(np.arcsinh((draws - median) / core), effective, shares)
        return median + core * np.sinh(x), y / (core * np.cosh(x))
    counts, x = np.histogram(draws, _BINS, (low, high))
    worth = min(1, (effective or len(draws)) / len(draws))
    y = np.exp(_log_spline(worth * counts)(np.linspace(0, 1, len(x))))
    below = cumulative_trapezoid(y, x, initial=0)
    y, below = y / below[-1], below / below[-1]
    # The fit's quantiles differ from the draws' by their noise. A gentle reweighting removes that.
    fitted = np.interp(np.quantile(draws, shares), x, below)
    knots, first = np.unique([0, 1, *fitted], return_index=True)
    wanted = np.array([0, 1, *shares])[first]
    factor = CubicSpline(knots, wanted, bc_type="natural")(below, 1)
    return x, y * (factor if factor.min() > 0 else PchipInterpolator(knots, wanted)(below, 1))


def _log_spline(counts: Array) -> BSpline:
    """The logarithm of a histogram on [0, 1], as a spline with no more bends than it needs.

    The penalty is on third differences, which a Gaussian lacks. So however strong it is, the fit
    keeps the histogram's mean and variance, where a kernel would add its own.
    """
    knots = np.arange(-3, _SPLINES + 1) / (_SPLINES - 3)
    basis = BSpline.design_matrix((np.arange(len(counts)) + 0.5) / len(counts), knots, 3).toarray()
    third = np.diff(np.eye(_SPLINES), 3, axis=0)
    weights, fits = np.full(_SPLINES, np.log(counts.mean())), []
    for strength in np.logspace(6, -1, 15):
        penalty = strength * third.T @ third
        for _ in range(50):
            mean = np.exp(basis @ weights)
            fisher = basis.T * mean @ basis
            step = np.linalg.solve(fisher + penalty, basis.T @ (counts - mean) - penalty @ weights)
            rise = (basis @ step).max()
            weights = weights + step / max(1, rise / 2)
            if step @ fisher @ step < 1e-4:
                break
        freedom = np.trace(np.linalg.solve(fisher + penalty, fisher))
        misfit = 2 * (np.exp(basis @ weights).sum() - counts @ basis @ weights)
        fits.append((misfit + _PRICE * freedom, weights))
    return BSpline(knots, min(fits, key=lambda fit: fit[0])[1], 3)


def enclosing(
    draws: Array, ranges: Array, shares: Sequence[float]
) -> tuple[Array, Array, Array, Array]:
    """The density of two rows of draws, on a grid (x, y), and the levels that hold those shares.

    The levels count the draws themselves, so the blur does not widen the contours.
    """
    cells = (draws - ranges[:, :1]) / np.ptp(ranges, axis=1, keepdims=True) * _CELLS
    counts = gaussian_filter(np.histogramdd(cells.T, _CELLS, [(0, _CELLS)] * 2)[0], _BLUR)
    heights = np.pad(counts, 1, "edge")  # so that a contour can end at a prior's edge
    at_draws = map_coordinates(heights, cells + 0.5, order=1)
    centres = np.clip(np.arange(-0.5, _CELLS + 1) / _CELLS, 0, 1)
    x, y = (low + centres * (high - low) for low, high in ranges)
    return x, y, heights.T, np.quantile(at_draws, 1 - np.array(shares))


def surface(x: Array, y: Array, drop: Array) -> tuple[Array, Array, Array]:
    """ln L less its maximum, of shape (y, x), on a fine grid. It passes through every value."""
    drop = np.fmax(drop, _FLOOR)
    # A spline would ring beside a cliff, such as where the likelihood could not be evaluated.
    through = CubicSpline if drop.min() > _FLOOR else Akima1DInterpolator
    fine_x, fine_y = (np.linspace(axis[0], axis[-1], 300) for axis in (x, y))
    return fine_x, fine_y, through(y, through(x, drop, axis=1)(fine_x))(fine_y)
