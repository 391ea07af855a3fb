"""What is said of a posterior: intervals, limits, the best fit and how good it is."""

from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from bayesrsd.core.types import Array
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import GoodnessOfFit
from bayesrsd.inference.samplers.explore import LogLikelihood

# In ln L. A prior that ends at zero does so for a physical reason, and chance can pass that.
_RISE, _RISE_PAST_ZERO = 1.0, 4.0


def marginal(draws: Array, held: Array) -> dict[str, Any]:
    """Moments and quantiles; and the sd that is left, once any columns ``held`` are known."""
    names = ("q025", "q05", "q16", "median", "q84", "q95", "q975")
    quantiles = np.quantile(draws, [0.025, 0.05, 0.16, 0.5, 0.84, 0.95, 0.975]).tolist()
    design = np.column_stack([np.ones(len(draws)), held])
    left = float((draws - design @ np.linalg.lstsq(design, draws)[0]).std(ddof=1))
    sds = {"sd": float(draws.std(ddof=1)), "gaussian_sd": left if held.size else None}
    return dict(zip(names, quantiles, strict=True), mean=float(draws.mean()), **sds)


def enclosing(draws: Array, point: Array, bounds: Array) -> float:
    """The share of the posterior that is denser than at a point: the contour that it lies on."""
    draws = draws[:: 1 + len(draws) // 2000]
    covariance = np.cov(draws.T) * len(draws) ** (-1 / 3) * 2
    at = np.vstack([point, draws[::4]])
    distances = cdist(at, draws, "mahalanobis", VI=np.linalg.inv(covariance))
    # A draw is not its own neighbour, and a kernel near a prior's edge is partly cut off.
    density = (np.exp(-(distances**2) / 2) * (distances > 0)).sum(axis=1)
    inside = np.diff(ndtr((bounds - at[..., None]) / np.sqrt(covariance.diagonal())[:, None]))
    density /= inside.prod(axis=(1, 2))
    return float((density[1:] > density[0]).mean())


def limit(u: Array) -> Any:
    """``"upper"`` or ``"lower"`` if the data bound a parameter on that side alone.

    It is ``"none"`` if they bound neither, and None if both. ``u`` holds the draws as quantiles
    of the prior, so its density is the marginal likelihood. A side is unbounded if that stays
    within e⁻² of its peak (2σ, for a Gaussian) all the way to the prior's edge.
    """
    counts = np.histogram(u, bins=int(min(3 / max(u.std(), 1e-9), 1e4)) + 1, range=(0, 1))[0]
    open_below, open_above = (bool(n > np.exp(-2) * counts.max()) for n in counts[[0, -1]])
    sides = {(True, False): "upper", (False, True): "lower", (True, True): "none"}
    return sides.get((open_below, open_above))


def search_bounds(prior: JointPrior) -> Array:
    """The priors' ranges, with an endless side closed far out in its tail: shape (free, 2)."""
    tails = prior.from_unit(np.array([[1e-9], [1 - 1e-9]]).repeat(len(prior), axis=1)).T
    return np.where(np.isfinite(prior.bounds), prior.bounds, tails)


def maximise(log_likelihood: LogLikelihood, prior: JointPrior, draws: Array, at: Array) -> Array:
    """The maximum of the likelihood within the priors, sought from the best of the ``draws``."""
    scale, (low, high) = draws.std(axis=0) + 1e-12, search_bounds(prior).T
    steps = 1e-3 * np.diag(scale)

    def objective(x: Array) -> tuple[float, Array]:
        ahead, behind = np.minimum(x * scale + steps, high), np.maximum(x * scale - steps, low)
        log_l = np.maximum(log_likelihood(np.vstack([x * scale, ahead, behind])), -1e10)
        rise = np.subtract(*log_l[1:].reshape(2, -1))
        return at.max() - log_l[0], -rise * scale / (ahead - behind).diagonal()

    bounds = np.column_stack([low, high]) / scale[:, None]
    start = draws[at.argmax()] / scale
    best = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-7)
    return np.clip(best.x * scale, low, high)


def conditional_interval(
    log_likelihood: LogLikelihood,
    prior: JointPrior,
    best: Array,
    axis: int,
    step: float,
) -> list[float | None]:
    """Where ln L has fallen by 0.5 along one axis; None for an end beyond the prior."""
    peak = log_likelihood(best[None])[0]

    def excess(value: float) -> float:
        point = best.copy()
        point[axis] = value
        return max(log_likelihood(point[None])[0] - peak + 0.5, -1e10)

    def end(edge: float) -> float | None:
        inner, reach = best[axis], step
        while inner != edge:
            outer = float(np.clip(edge, best[axis] - reach, best[axis] + reach))
            if excess(outer) < 0:
                return float(brentq(excess, inner, outer, xtol=1e-4 * step))
            inner, reach = outer, 2 * reach
        return None

    return [end(edge) for edge in search_bounds(prior)[axis]]


def binding_end(
    log_likelihood: LogLikelihood, prior: JointPrior, best: Array, axis: int, sd: float
) -> float | None:
    """The end of a prior at which the best fit lies, if ln L goes on to rise well beyond it."""
    parameter, (low, high) = prior.parameters[prior.names[axis]], prior.bounds[axis]
    side = int(best[axis] > high - sd / 100) - int(best[axis] < low + sd / 100)
    if not side:
        return None

    def along(steps: Array) -> Array:
        points = np.tile(best, (len(steps), 1))
        points[:, axis] = np.clip(best[axis] + side * steps, parameter.low, parameter.high)
        return np.nan_to_num(log_likelihood(points), nan=-np.inf)

    inside, edge = along(np.array([-sd / 2, 0]))
    end = float(high if side > 0 else low)
    slope, needed = (edge - inside) / (sd / 2), _RISE if end else _RISE_PAST_ZERO
    # A parabola that rises so far has done so by the first of these steps. Others turn sooner.
    if slope > 0 and along(2 * needed / slope / 4.0 ** np.arange(4)).max() > edge + needed:
        return end
    return None


def goodness_of_fit(chi_squared: float, n_modes: int, absorbed: float) -> GoodnessOfFit:
    """χ² at the best fit against its expected value, with a two-sided p.

    Fitting the covariance pulls χ² towards n. Its variance of 2n loses the part that the
    parameters absorb, which is the variance of ln det C over the posterior.
    """
    # A free noise amplitude absorbs it all; the floor leaves such a fit passing, not undefined.
    sd = float(np.sqrt(max(2 * n_modes - absorbed, 0.2 * n_modes)))
    p_value = float(2 * ndtr(-abs(chi_squared - n_modes) / sd))
    return GoodnessOfFit(chi_squared, n_modes, sd, p_value)
