"""Nodes and weights for integration and interpolation."""

import itertools
from collections.abc import Iterable

import numpy as np

from bayesrsd.core.types import Array


def gauss_legendre(edges: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights for the panels between consecutive edges, along the last axis."""
    x, w = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + half * (1 + x)).reshape(shape), (half * w).reshape(shape)


def panel_edges(low: float, high: float, breaks: Iterable[float], width: float) -> Array:
    """Edges from ``low`` to ``high`` that include the breaks and lie at most ``width`` apart."""
    fixed = np.unique([low, high, *(b for b in breaks if low < b < high)])
    pieces = (
        np.linspace(a, b, int(np.ceil((b - a) / width)), endpoint=False)
        for a, b in itertools.pairwise(fixed)
    )
    return np.concatenate([*pieces, [high]])


def lagrange_weights(nodes: Array, x: Array) -> Array:
    """The weight of each node in the polynomial interpolant at x: shape (len(x), len(nodes))."""
    same = np.eye(len(nodes), dtype=bool)
    ratio = (x[:, None, None] - nodes) / (nodes[:, None] - nodes + same)
    return np.where(same, 1.0, ratio).prod(axis=2)
