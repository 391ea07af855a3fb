"""The galaxies' power in bands, by a quadratic estimator, to show behind a smooth spectrum."""

import numpy as np
from scipy.special import gammaincinv

from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.parameters import Values
from bayesrsd.core.types import Array
from bayesrsd.cosmology.bands import Bands
from bayesrsd.inference.power import effective_wavenumbers
from bayesrsd.likelihood.covariance.covariance import Covariance
from bayesrsd.likelihood.galaxies.observable import Clustering
from bayesrsd.likelihood.model import Model

_DRAWS = 400  # They give each estimate to 5% of its error, and that error to 4%.
# A band whose error is over this many times the model's power joins its neighbour, down to so few.
_VAGUEST, _FEWEST = 3, 3


def band_estimates(
    model: Model, covariance: Covariance, one: Values, data: Array
) -> dict[str, Array]:
    """Δ² in the default bands, its `_bounds`, and its sd, if all else is as at ``one`` point.

    With Sᵦ the signal of band b, the multiples of the model's power are 1 + F⁻¹(q − ⟨q⟩), where
    qᵦ = dᵀC⁻¹SᵦC⁻¹d and F = tr C⁻¹SᵦC⁻¹S. These are taken within each degree, so no matrix is
    large. Draws from the whole covariance give ⟨q⟩ and the errors, with the mask's coupling.
    There are none for a model of bands, or for distances alone. ``data`` may be several rows.
    """
    if isinstance(model.spectrum, Bands) or not model.galaxies:
        return {}
    try:
        factor = covariance.at(one, "single")
    except InputError as error:  # The medians of a posterior need not lie within it.
        logger.warning("The power plot will have no band estimates. %s", error)
        return {}
    units = np.random.default_rng(0).standard_normal((_DRAWS, data.shape[-1]), np.float32)
    vectors = np.vstack([data, factor.colour(units)])
    del factor

    spectrum, settings = covariance.weights.spectrum, model.settings
    edges = Bands().for_survey(settings.r_max, settings.k_max).edges
    signals = [each.clustering(spectrum, one) for each in model.galaxies]
    parts = np.hsplit(vectors, np.cumsum([each.size for each in model.galaxies]))
    sums = [
        _quadratic(signal, spectrum.power(signal.k, one)[0], edges, one, part)
        for signal, part in zip(signals, parts, strict=False)  # Any distances come last.
    ]
    q, response = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
    starts, found = _resolved(q, response)
    edges = tuple(edges[start - 1] for start in starts[1:])

    k = effective_wavenumbers(signals, edges, lambda k: spectrum.power(k, one)[0])
    delta2 = k**3 * spectrum.power(k, one)[0] / (2 * np.pi**2)
    measured, drawn = np.split(found.T, [-_DRAWS])
    measured = 1 + measured.reshape(*data.shape[:-1], -1) - drawn.mean(axis=0)
    return {
        "estimate_k": k,
        "estimate_edges": np.array([[0, *edges], [*edges, np.inf]]),
        "estimate_delta2": delta2 * measured,
        "estimate_sd": delta2 * drawn.std(axis=0),
        "estimate_bounds": delta2 * _bounds(measured.clip(0), drawn - drawn.mean(axis=0)),
    }


def _bounds(measured: Array, errors: Array) -> Array:
    """The ends of the 68% interval, and the 95% upper limit, as multiples of the model.

    Cosmic variance grows with the power, so a high band is less sure than the model's ``errors``
    say. An estimate plus a constant noise is taken to be a scaled χ², with their skewness.
    """
    sd = errors.std(axis=0)
    width = np.clip(np.mean((errors / sd) ** 3, axis=0) / 2, 0.01, np.minimum(0.8 * sd, 1))
    scale = sd / width + measured - 1
    ratios = (gammaincinv(width**-2, share) * width**2 for share in (0.84, 0.16, 0.05))
    return np.array([measured + scale * (1 / ratio - 1) for ratio in ratios])


def _resolved(q: Array, response: Array) -> tuple[list[int], Array]:
    """The first of each run of bands that is joined into one, and F⁻¹q for the joined bands."""
    starts = list(range(len(q)))
    while True:
        join = np.add.reduceat(np.eye(len(q)), starts)
        joined = join @ response @ join.T
        found = np.linalg.pinv(joined, hermitian=True) @ join @ q
        sd = np.where(joined.diagonal() > 1e-12 * joined.max(), found[:, -_DRAWS:].std(1), np.inf)
        if sd.max() < (_VAGUEST if len(starts) > _FEWEST else np.inf) or len(starts) == 1:
            return starts, found
        del starts[min(int(sd.argmax()) + 1, len(starts) - 1)]


def _quadratic(
    signal: Clustering, power: Array, edges: tuple[float, ...], one: Values, vectors: Array
) -> tuple[Array, Array]:
    """One region's q, of shape (bands, vectors), and its F."""
    transfer, count, modes = signal.transfer, len(edges) + 1, signal.transfer.modes
    # A node of the quadrature stands for the k around it, which an edge may divide.
    width = 1e-12 if modes.radial.discrete else np.gradient(signal.k)
    below = np.clip((np.array([-np.inf, *edges, np.inf])[:, None] - signal.k) / width + 0.5, 0, 1)
    blocks = [transfer.uncoupled(signal.radial(power * x, one)) for x in np.diff(below, axis=0)]
    q, response = np.zeros((count, len(vectors))), np.zeros((count, count))
    degrees = modes.by_degree(modes.projection.restored(vectors).T)
    for own, seen in zip(map(np.array, zip(*blocks, strict=True)), degrees, strict=True):
        inverse = np.linalg.inv(np.eye(len(seen)) + own.sum(axis=0))
        weights = inverse @ own @ inverse
        seen = seen.reshape(len(seen), -1, len(vectors)).transpose(2, 0, 1)
        q += np.tensordot(weights, seen @ seen.transpose(0, 2, 1), ((1, 2), (1, 2)))
        response += seen.shape[2] * np.tensordot(weights, own, ((1, 2), (1, 2)))
    return q, response
