"""The errors that a model leads one to expect, with no data: Eq. (34)."""

import numpy as np
from scipy.special import softmax

from bayesrsd.core.types import Array
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.statistics import search_bounds
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.model import Model

_SWEEPS = 20
_GRID = (np.arange(2000) + 0.5) / 2000


def fisher_matrix(model: Model, prior: JointPrior, centre: Array) -> Array:
    """Of the free parameters at one point, from the whole covariance."""
    near = prior.values(np.vstack([centre, *prior.beside(centre)]))
    cost.require(model.volumes, model.count_terms(near) + 3 * len(prior), model.n_distances)
    covariance = model.covariance(near)
    slopes = prior.slopes(covariance.weights, centre)
    nothing = np.zeros((1, sum(each.size for each in model.observables)))
    return covariance.score(prior.values(centre[None]), slopes, nothing).fisher


def with_priors(fisher: Array, prior: JointPrior, centre: Array) -> Array:
    """The covariance of a Gaussian likelihood about ``centre``, times the priors.

    By expectation propagation, each prior in turn gives way to the Gaussian that has the same
    effect on its parameter's mean and variance. A flat one then counts only where it binds.
    """
    widths = prior.widths()  # The work is in these units, about the centre.
    fisher, ends = fisher * np.outer(widths, widths), (search_bounds(prior).T - centre) / widths
    precision, pull = np.ones(len(prior)), np.zeros(len(prior))
    for _ in range(_SWEEPS):
        for i, own in enumerate(prior.free.values()):
            row = np.linalg.inv(fisher + np.diag(precision))[i]
            # All that the data and the other priors say of this parameter.
            rest, rest_pull = max(1 / row[i] - precision[i], 1e-12), row @ pull / row[i] - pull[i]
            middle = np.clip(rest_pull / rest, *ends[:, i])
            low, high = np.clip(middle + np.array([-8, 8]) / rest**0.5, *ends[:, i])
            x = low + (high - low) * _GRID
            weights = softmax(
                own.logpdf(centre[i] + widths[i] * x) + x * (rest_pull - rest * x / 2)
            )
            variance = weights @ (x - (mean := weights @ x)) ** 2
            precision[i] = max(1 / variance - rest, 1e-9)
            pull[i] = mean * (precision[i] + rest) - rest_pull
    return np.linalg.inv(fisher + np.diag(precision)) * np.outer(widths, widths)
