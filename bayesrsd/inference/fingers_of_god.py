"""What a run says of σ_v, and of what a fixed one does to β."""

import numpy as np
from scipy.special import softmax

from bayesrsd.core.types import Array
from bayesrsd.inference.distributions import Uniform
from bayesrsd.inference.planning import default_sigma_v
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import Dispersion
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import Covariance
from bayesrsd.likelihood.galaxies.modes import Modes
from bayesrsd.likelihood.model import Model

_LEAST_STEP = 200.0  # km/s, over which the damping is measured


def summarise(
    analysis: Analysis, covariance: Covariance, prior: JointPrior, draws: Array
) -> Dispersion | None:
    """None if σ_v is a parameter like any other. ``draws`` have the nuisance parameters too."""
    if "sigma_v" in prior.nuisance:
        own = draws[:, prior.names.index("sigma_v")]
        return Dispersion("marginalised", float(own.mean()), float(own.std(ddof=1)))
    if "sigma_v" in prior.names or not analysis.regions:
        return None
    if "sigma_v" not in prior.given and analysis.settings.sigma_v is None:
        return Dispersion("held", prior.fixed["sigma_v"])
    known = prior.headline[0] in prior.names and not analysis.distances  # It sees only the modes.
    shift = _beta_shift(analysis, covariance, prior, draws) if known else None
    return Dispersion("fixed", prior.fixed["sigma_v"], beta_shift=shift)


def warnings(found: Dispersion | None, model: Model, prior: JointPrior, draws: Array) -> list[str]:
    """Of a fixed value that matters, or a default prior that the data reject."""
    if found and found.treatment == "marginalised":
        if not 0.002 < prior.free["sigma_v"].cdf(np.array(found.value)) < 0.998:
            return [
                f"The data press sigma_v to {found.value:.0f} km/s, at one end of its default "
                "prior. Give it a wider one in [priors], or lower k_max."
            ]
    elif found and found.beta_shift and not model.settings.accept_sigma_v:
        ratio = abs(found.beta_shift) / prior.values(draws)["beta"].std()
        if ratio > 0.5:
            return [
                f"sigma_v is fixed at {found.value:g} km/s. Marginalising it would move beta by "
                f"about {found.beta_shift:+.2f}, or {ratio:.1f} of its error. For real galaxies, "
                "remove sigma_v from [analysis] and [priors]. To keep this value on purpose, as "
                "for mocks or a catalogue of groups, set accept_sigma_v = true in [analysis]; in "
                "Python, Likelihood(..., accept_sigma_v=True)."
            ]
    return []


def _beta_shift(
    analysis: Analysis, covariance: Covariance, prior: JointPrior, draws: Array
) -> float:
    """From a fit to the modes' covariance within each degree, linear in the parameters and σ_v².

    It ignores the couplings between degrees, and so needs no large matrix.
    """
    draws, (usual, other) = draws[:: 1 + len(draws) // 1000], default_sigma_v()
    centre, sd, fixed = draws.mean(axis=0), draws.std(axis=0) + 1e-300, prior.fixed["sigma_v"]
    values, design = (
        prior.values(draws),
        np.column_stack([np.ones(len(draws)), (draws - centre) / sd]),
    )
    linear, beta = (
        np.linalg.lstsq(design, y)[0] for y in (covariance.weights(values), values["beta"])
    )
    other = other if abs(other - fixed) > _LEAST_STEP else fixed + _LEAST_STEP
    point = prior.values(draws[np.linalg.norm((draws - centre) / sd, axis=1).argmin()][None])
    before, after = (
        analysis.model.uncoupled(point | {"sigma_v": np.array([[x]])}) for x in (fixed, other)
    )

    seen = [x for own in map(Modes.by_degree, analysis.modes, analysis.fluctuations) for x in own]
    matrices, columns = covariance.uncoupled.matrices(linear, list(map(len, seen))), []
    for modes, (mean, *slopes), a, b in zip(seen, matrices, before, after, strict=True):
        whiten, count = np.linalg.inv(np.linalg.cholesky(mean)), modes.shape[1]
        changes = whiten @ np.array([*slopes, b - a, modes @ modes.T / count - mean]) @ whiten.T
        columns.append(changes.reshape(len(changes), -1) * np.sqrt(count / 2))
    products = (table := np.hstack(columns)) @ table.T

    # The parameters take up what they can of the damping, and the rest of it meets the data.
    n, widths = len(sd), prior.widths()
    if isinstance(prior.free[name := prior.headline[0]], Uniform):  # It binds only at its edges.
        widths[prior.names.index(name)] *= 100
    taken = np.linalg.solve(products[:n, :n] + np.diag((sd / widths) ** 2), products[:n, n])
    fisher, score = products[n, n:] - taken @ products[:n, n:]
    steps = (usual.quantiles(1000) ** 2 - fixed**2) / (other**2 - fixed**2)
    step = softmax(score * steps - fisher * steps**2 / 2) @ steps
    return float(-step * taken @ beta[1:, 0])
