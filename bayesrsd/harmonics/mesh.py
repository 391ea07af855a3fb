"""The eigenfunctions of the Laplacian on any part of the sky, by finite elements."""

import itertools
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from bayesrsd.core.errors import RunError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array

_DENSE = 700  # nodes, below which a dense solver is the quicker
_SLICE = 50  # eigenvalues to seek at once


class Mesh:
    """Nodes in rings, about ``spacing`` radians apart. Functions are bilinear between them."""

    def __init__(self, spacing: float) -> None:
        rings = int(np.ceil(np.pi / spacing))
        self.spacing = np.pi / rings
        self._sizes = np.ceil(2 * rings * np.sin(self.spacing * np.arange(rings + 1)) + 1e-6)
        self._sizes = self._sizes.astype(int)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def corners(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """The four nodes around each point, and their weights: each of shape (n, 4)."""
        nodes, down, along, _ = self._locate(theta, phi)
        return nodes, down * along

    def eigenfunctions(
        self, theta: Array, phi: Array, areas: Array, ell_max: int
    ) -> tuple[Array, Array, Array]:
        """Eq. (20), on the sky that these points and their areas stand for.

        Returns the nodes in use, each function's ℓ in rising order, and its values at the nodes.
        """
        corners, down, along, density = self._locate(theta, phi)
        nodes, index = np.unique(corners, return_inverse=True)

        def gram(weights: Array) -> sparse.csr_array:
            rows = (weights * np.sqrt(areas)[:, None]).ravel(), index.ravel()
            shape = len(areas), len(nodes)
            matrix = sparse.csr_array((*rows, np.arange(0, 4 * len(areas) + 1, 4)), shape)
            return (matrix.T @ matrix).tocsr()

        mass = gram(down * along)
        stiffness = gram(along * [-1, -1, 1, 1] / self.spacing)
        stiffness += gram(down * [-1, 1, -1, 1] * density / np.sin(theta)[:, None])
        # A node that barely touches the sky is tied to its neighbours. Constants feel neither term.
        lumped = sparse.diags_array(mass.sum(axis=1) + 1e-14 * areas.max())
        stiffness += 0.01 / self.spacing**2 * (lumped - mass)
        mass += 1e-7 * lumped

        # Linear elements overstate an eigenvalue λ by this share of λ².
        excess, top = self.spacing**2 / 16, (ell_max + 0.5) * (ell_max + 1.5)
        count, piece = connected_components(mass, directed=False)
        found, columns = [], []
        for own in (np.flatnonzero(piece == i) for i in range(count)):
            left, right = (matrix[own][:, own].tocsc() for matrix in (stiffness, mass))
            values, vectors = _lowest(left, right, top / (1 - excess * top))
            found.append(values[1:] / (1 + excess * values[1:]))  # The first is the constant.
            columns.append(np.zeros((len(nodes), len(found[-1]))))
            share = lumped.diagonal()[own]
            columns[-1][own] = vectors[:, 1:] - share @ vectors[:, 1:] / share.sum()
        return nodes, *_by_degree(np.concatenate(found), np.hstack(columns))

    def _locate(self, theta: Array, phi: Array) -> tuple[Array, Array, Array, Array]:
        """Corners, their weights between and along the rings, and the rings' nodes per radian."""
        ring = np.minimum((theta / self.spacing).astype(int), len(self._sizes) - 2)[:, None]
        t = theta[:, None] / self.spacing - ring
        rings = ring + np.array([0, 1])
        sizes = self._sizes[rings]
        u, before = np.modf(phi[:, None] / (2 * np.pi) * sizes)
        pair = before.astype(int)[:, :, None] + np.array([0, 1])
        nodes = self._starts[rings][:, :, None] + pair % sizes[:, :, None]
        down, along = np.hstack([1 - t, 1 - t, t, t]), np.stack([1 - u, u], axis=2)
        return nodes.reshape(-1, 4), down, along.reshape(-1, 4), sizes.repeat(2, 1) / (2 * np.pi)


def _lowest(stiffness: sparse.csc_array, mass: sparse.csc_array, top: float) -> tuple[Array, Array]:
    """Every solution of stiffness v = λ mass v below ``top``, in rising order."""
    size = mass.shape[0]
    if size < _DENSE:
        # The mass is nearly singular, so it is the sum of the two that is factorised.
        scale = mass.diagonal() ** -0.5
        a, b = (x.toarray() * scale * scale[:, None] for x in (mass, stiffness + top * mass))
        inverse, vectors = scipy.linalg.eigh(a, b, subset_by_value=(0.5 / top, np.inf))
        return (1 / inverse - top)[::-1], (scale[:, None] * vectors / np.sqrt(inverse))[:, ::-1]

    def factorised(shift: float, pivot: float) -> Any:
        options = {"SymmetricMode": True}
        return splu(stiffness - shift * mass, "MMD_AT_PLUS_A", pivot, options=options)

    def below(shift: float) -> int:
        """By Sylvester's law of inertia, the negative pivots count the eigenvalues."""
        return int((factorised(shift, 0).U.diagonal() < 0).sum())

    def solve(part: tuple[tuple[float, int], ...]) -> tuple[Array, Array]:
        (low, first), (high, last) = part
        start, middle = np.random.default_rng(0).standard_normal(size), (low + high) / 2
        inverse = LinearOperator(mass.shape, factorised(middle, 1e-4).solve, dtype=float)
        for spare in (0, _SLICE):  # Lanczos's method can miss one of several equal eigenvalues.
            count = last - first + spare
            values, vectors = eigsh(
                stiffness, count, mass, middle, v0=start, tol=1e-11, OPinv=inverse
            )
            inside = np.flatnonzero((values >= low) & (values < high))
            if len(inside) == last - first:
                order = inside[np.argsort(values[inside])]
                return values[order], vectors[:, order]
        raise RunError("The footprint's modes were not all found. Change k_max a little.")

    edges = np.linspace(-1e-3 * top, top, 2 + below(top) // _SLICE)
    slices = itertools.pairwise(zip(edges, [0, *map(below, edges[1:])], strict=True))
    solved = thread_map(solve, [part for part in slices if part[1][1] > part[0][1]])
    return np.concatenate([x for x, _ in solved]), np.hstack([x for _, x in solved])


def _by_degree(values: Array, vectors: Array) -> tuple[Array, Array]:
    """Round each eigenvalue to ℓ(ℓ + 1), and undo the solver's arbitrary choices.

    Nearly equal eigenvalues share their ℓ. The functions of one ℓ are then turned to lie closest
    to fixed random vectors, whatever order, signs and mixtures they came in.
    """
    order = np.argsort(values)
    values, vectors = values[order], vectors[:, order]
    leaders = np.maximum.accumulate(np.where(np.diff(values, prepend=0) > 1e-6 * values, values, 0))
    ell = np.maximum(np.rint(np.sqrt(leaders + 0.25) - 0.5), 1).astype(int)
    for degree in np.unique(ell):
        own = vectors[:, ell == degree]
        fixed = np.random.default_rng(degree).standard_normal(own.shape)
        vectors[:, ell == degree] = own @ scipy.linalg.polar(own.T @ fixed)[0]
    return ell, vectors
