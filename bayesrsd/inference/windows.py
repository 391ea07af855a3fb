"""How each band's estimate follows the true P(k): Eq. (35)."""

import itertools
from collections.abc import Sequence

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.cosmology.bands import Bands
from bayesrsd.inference.priors import JointPrior
from bayesrsd.likelihood.covariance.covariance import Covariance
from bayesrsd.likelihood.model import Model

_STEP = 0.02  # in ln k


def band_windows(
    model: Model, covariance: Covariance, prior: JointPrior, centre: Array
) -> dict[str, Array]:
    """At one point: wavenumbers, P₀ there, and each band's weights on P/P₀, which sum to 1.

    Every other free parameter moves too, as far as its prior lets it. There are none but for bands.
    """
    if not isinstance(bands := model.spectrum, Bands):
        return {}
    slopes = prior.slopes(covariance.weights, centre)
    fisher, k, by_wavenumber = covariance.by_wavenumber(prior.values(centre[None]), slopes)
    widths = prior.widths()
    free = {i: prior.names.index(n) for i, n in enumerate(bands.parameters) if n in prior.free}
    for j in free.values():  # The estimate is linear in the power, and so must its prior be.
        powers = 10 ** (prior.free[prior.names[j]].quantiles(100) - centre[j])
        widths[j] = powers.std() / np.log(10)
    follows = np.linalg.solve(fisher + np.diag(widths**-2), by_wavenumber)

    ends = max(min(0.1 / model.settings.r_max, bands.edges[0] / 2), bands.k_min), k.max()
    edges = [ends[0], *bands.edges, max(min(ends[1], 3), 2 * bands.edges[-1])]
    cells = [_cells(*pair) for pair in itertools.pairwise(edges)]
    band = np.searchsorted(bands.edges, k, side="right")
    smooth = model.settings.covariance == "continuous"
    windows = np.zeros((len(cells), sum(len(x) - 1 for x in cells)))
    for i, own in enumerate(np.hsplit(windows, np.cumsum([len(x) - 1 for x in cells[:-1]]))):
        if i in free and (seen := band == i).any():
            rows = follows[list(free.values())][:, seen] * bands.base(k[seen], **bands.values)
            own[list(free)] = _shared_out(k[seen], rows, cells[i], smooth)
        if not own[i].any():  # A band that is fixed, or unseen, stands for just itself.
            windows[i], own[i] = 0, 1
    k = np.concatenate([np.sqrt(x[1:] * x[:-1]) for x in cells])
    windows /= windows.sum(axis=1, keepdims=True)
    return {"window_k": k, "window_base": bands.base(k, **bands.values), "windows": windows}


def _cells(low: float, high: float) -> Array:
    return np.geomspace(low, high, 1 + int(np.ceil(np.log(high / low) / _STEP)))


def _shared_out(k: Array, rows: Array, edges: Array, smooth: bool) -> Sequence[Array]:
    """Weights at the nodes k, as their sums over cells. The outermost take in all beyond.

    If ``smooth``, each node stands for the k around it too.
    """
    if not smooth:
        return [np.histogram(k.clip(edges[0], edges[-1]), edges, weights=row)[0] for row in rows]
    order = np.argsort(k)
    k, rows = k[order], rows[:, order]
    below = (np.interp(edges[1:-1], k, row.cumsum() - row / 2) for row in rows)
    return [np.diff([0, *x, row.sum()]) for x, row in zip(below, rows, strict=True)]
