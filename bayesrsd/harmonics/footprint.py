"""The survey's own modes: the vibrations of its footprint, by finite elements, and of its shell."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import healpy as hp
import numpy as np
import scipy.linalg
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from bayesrsd.core.errors import InputError, RunError
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array, Points, Profile
from bayesrsd.harmonics.basis import Basis, Volume
from bayesrsd.harmonics.functions import polar_factors_of, sparse_rows
from bayesrsd.sky.pixels import power_of_two, resample

_SPACING = 0.9  # between the mesh's nodes, times the highest ℓ
_STEP = 0.06  # between the distances that points are binned at, times k_max
_ORDERS = 48  # of the window, at a time
_HIGHEST_L = 3500
_CHUNK = 2**12  # points, whose work space then stays in the cache
_DENSE = 700  # nodes, below which a dense solver is the quicker
_SLICE = 50  # eigenvalues to seek at once


class Footprint(Basis):
    """Eqs. (20) and (21): every mode of the observed volume with k ≤ k_max and free edges.

    Integrals over the sky are sums over the open pixels, which are a few times finer than the mesh.
    """

    def __init__(self, volume: Volume) -> None:
        limit = int(volume.k_max * volume.r_max)
        if 1.5 * limit + volume.ell_margin > _HIGHEST_L:
            raise InputError(f"k_max r_max = {limit} is too fine an angle to reach. Lower k_max.")
        self._mesh = Mesh(_SPACING / max(limit, 20))
        self._nside = power_of_two(3 / self._mesh.spacing)
        theta, phi, areas = self._pixels(volume.mask)
        self._nodes, degrees, vectors = self._mesh.eigenfunctions(theta, phi, areas, limit)

        shells = {ell: _shell(volume, ell) for ell in np.unique(degrees)}
        ell = np.repeat(list(shells), [len(k) for k, _ in shells.values()])
        if not len(ell):
            raise InputError(
                f"No mode with k below k_max = {volume.k_max:g} h/Mpc fits across this footprint. "
                "Raise k_max, or go deeper."
            )
        kept = np.isin(degrees, ell)
        self._vectors = np.ascontiguousarray(vectors[:, kept])
        k, self._series = (np.concatenate(x) for x in zip(*shells.values(), strict=True))
        super().__init__(volume, degrees[kept], ell, k)

    @staticmethod
    def count(volume: Volume) -> int:
        """Weyl's law, with the shell's two faces and roughly with its sides."""
        far, near = (min(volume.k_max * r, 1e50) for r in (volume.r_max, volume.r_min))
        whole = 2 * (far**3 - near**3) / (9 * math.pi) + (far**2 + near**2) / 4
        return math.ceil(whole * volume.open_share / math.sqrt(volume.fill))

    def radial(self, s: Array) -> Array:
        x = 2 * (s - self.volume.r_min) / self.volume.depth - 1
        return legendre.legvander(x, self._series.shape[1] - 1) @ self._series.T

    def multipoles(self, big_l: int) -> Array:
        """A narrow field needs a great many L, but the integrals change slowly at those."""
        every = min(max(self._vectors.shape[1] // 2, 80), big_l)
        sparse_ones = np.geomspace(every, big_l, 1 + math.ceil(40 * math.log(big_l / every)))
        return np.unique([*range(every), *np.rint(sparse_ones).astype(int)])

    def window(self, big_l: int, whole: bool = False) -> list[Array]:
        """Where an L has more harmonics than there are A_α, only W Wᵀ is ever held.

        An L between two of the `multipoles` is shared between them.
        """
        size, nodes = self._vectors.shape[1], self.multipoles(big_l)
        kept = big_l + 1 if whole else min(max(size // 2, 2), big_l + 1)
        low, high = np.zeros((size, kept**2)), np.zeros(((nodes >= kept).sum() + 1, size, size))
        shares, before = np.modf(np.interp(np.arange(big_l + 1), nodes, np.arange(len(nodes))))
        for m, parts in self._harmonics(big_l):
            for big in range(m[0], big_l + 1):
                cosine, sine = parts[:, : big + 1 - m[0], big]
                if big < kept:
                    centre, own = big * (big + 1), m[: len(sine)]
                    low[:, centre - own], low[:, centre + own] = sine.T, cosine.T
                else:
                    square, i = cosine.T @ cosine + sine.T @ sine, int(before[big]) - kept
                    high[i] += (1 - shares[big]) * square
                    high[i + 1] += shares[big] * square
        return [*np.hsplit(low, np.arange(1, kept) ** 2), *map(_root, high[:-1])]

    def overlap(self, sky: Array, rows: Self | None = None) -> Array:
        theta, phi, areas = self._pixels(sky)
        spread = self._spread(theta, phi)
        left = rows._spread(theta, phi) if rows else spread
        return (rows or self)._vectors.T @ (left.T @ (spread * areas[:, None]) @ self._vectors)

    def moments(self, sky: Array) -> Array:
        theta, phi, areas = self._pixels(sky)
        return areas @ self._spread(theta, phi) @ self._vectors

    def transform(self, components: Profile, coefficients: Array, points: Points) -> Array:
        """Points are shared out among the nearest nodes and distances, and those are summed."""
        (directions, distances, weights), v = points, self.volume
        steps = max(int(v.k_max * v.depth / _STEP), 256)
        bins = np.zeros((len(self._nodes), steps + 1))
        for chunk in (slice(i, i + _CHUNK) for i in range(0, len(distances), _CHUNK)):
            index, shares = self._corners(*hp.vec2ang(directions[chunk]))
            t, step = np.modf((distances[chunk, None] - v.r_min) * (steps / v.depth))
            index, shares = index * (steps + 1) + step.astype(int), shares * weights[chunk, None]
            np.add.at(bins.ravel(), index.ravel(), (shares * (1 - t)).ravel())
            np.add.at(bins.ravel(), index.ravel() + 1, (shares * t).ravel())
        sums = (bins @ components(np.linspace(v.r_min, v.r_max, steps + 1))).T @ self._vectors
        return (coefficients @ sums)[self.radial_index, self.angular_index]

    def _pixels(self, sky: Array) -> tuple[Array, Array, Array]:
        """The centres of the pixels where a map is not zero, ring by ring, and its integrals."""
        pixels, values = resample(sky, self._nside)
        order = np.argsort(hp.nest2ring(self._nside, pixels))
        theta, phi = hp.pix2ang(self._nside, pixels[order], nest=True)
        return theta, phi, values[order] * hp.nside2pixarea(self._nside)

    def _corners(self, theta: Array, phi: Array) -> tuple[Array, Array]:
        """Indices among the nodes in use, and weights. At any other node the modes are zero."""
        corners, down, along, _ = self._mesh.locate(theta, phi)
        index = np.minimum(self._nodes.searchsorted(corners), len(self._nodes) - 1)
        return index, down * along * (self._nodes[index] == corners)

    def _spread(self, theta: Array, phi: Array) -> sparse.csr_array:
        """The matrix from values at the nodes to values at these points."""
        return sparse_rows(*self._corners(theta, phi), len(self._nodes))

    def _harmonics(self, big_l: int) -> Iterator[tuple[Array, Array]]:
        """Some orders m, and W as [cosine or sine, m, L, α], by Fourier sums on the rings."""
        theta, phi, areas = self._pixels(self.volume.mask)
        spread = (self._spread(theta, phi) * areas[:, None]).tocsr()
        polar, starts = np.unique(theta, return_index=True)
        rings = []
        for start, stop in itertools.pairwise([*starts, len(theta)]):
            part = spread[start:stop]
            near = np.unique(part.indices)
            rings.append((phi[start:stop, None], part[:, near].T.tocsr(), near))

        def of_orders(m: Array) -> tuple[Array, Array]:
            sums = np.empty((2 * len(m), len(rings), self._vectors.shape[1]))
            for i, (angles, part, near) in enumerate(rings):
                steps = np.exp(1j * angles).repeat(len(m), axis=1)
                steps[:, :1] = np.exp(1j * m[0] * angles)
                waves = (part @ steps.cumprod(axis=1).view(float)).T
                sums[:, i] = np.vstack([waves[::2], waves[1::2]]) @ self._vectors[near]
            factors = polar_factors_of(m, big_l, polar) * np.where(m, 2**0.5, 1)[:, None, None]
            return m, factors @ sums.reshape(2, len(m), *sums.shape[1:])

        for orders in np.array_split(np.arange(big_l + 1), 1 + big_l // _ORDERS):
            yield from thread_map(of_orders, np.array_split(orders, 2))


def _shell(volume: Volume, ell: int) -> tuple[Array, Array]:
    """Eq. (21) by Galerkin's method: the wavenumbers, and the functions as Legendre series."""
    size = int(0.6 * volume.k_max * volume.depth) + 16
    x, weights = legendre.leggauss(size + 1)
    r, weights = volume.r_min + volume.depth * (1 + x) / 2, weights * volume.depth / 2
    values = legendre.legvander(x, size - 1)
    slopes = values[:, :-1] @ legendre.legder(np.eye(size)) * 2 / volume.depth
    stiffness = slopes.T * weights * r**2 @ slopes + ell * (ell + 1) * values.T * weights @ values
    squares, series = scipy.linalg.eigh(stiffness, values.T * weights * r**2 @ values)
    kept = squares <= volume.k_max**2
    return np.sqrt(squares[kept]), (series * np.sign(series.sum(axis=0)))[:, kept].T


def _root(square: Array) -> Array:
    """A matrix W of the fewest columns with this W Wᵀ, by a pivoted Cholesky factorisation."""
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(square, lower=1)
    return np.tril(factor)[np.argsort(order), : max(rank, 1)]


class Mesh:
    """Nodes in rings, about ``spacing`` radians apart. Functions are bilinear between them."""

    def __init__(self, spacing: float) -> None:
        rings = int(np.ceil(np.pi / spacing))
        self.spacing = np.pi / rings
        self._sizes = np.ceil(2 * rings * np.sin(self.spacing * np.arange(rings + 1)) + 1e-6)
        self._sizes = self._sizes.astype(int)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def eigenfunctions(
        self, theta: Array, phi: Array, areas: Array, ell_max: int
    ) -> tuple[Array, Array, Array]:
        """Eq. (20), on the sky that these points and their areas stand for.

        Returns the nodes in use, each function's ℓ in rising order, and its values at the nodes.
        """
        corners, down, along, density = self.locate(theta, phi)
        nodes, index = np.unique(corners, return_inverse=True)

        def gram(weights: Array) -> sparse.csr_array:
            matrix = sparse_rows(index, weights * np.sqrt(areas)[:, None], len(nodes))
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

    def locate(self, theta: Array, phi: Array) -> tuple[Array, Array, Array, Array]:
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
