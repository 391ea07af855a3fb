"""Galaxies to observe: from a lognormal field with linear flows, or from the user's simulation."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates, maximum_filter1d
from scipy.spatial import KDTree

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, Points, Profile
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.io.columns import numeric_column
from bayesrsd.io.tables import read_table

_PADDING = 1.25  # The box is this much wider than the survey, so its two sides are not neighbours.
_CELL_PHASE = 0.65  # k_max times the side of a cell
_MOST_CELLS = 320
_MOST_COPIES = 10  # of the box, across the survey


class LognormalField:
    """Realisations of a field with the spectrum ``power``, out to ``reach`` Mpc/h."""

    def __init__(self, power: Profile, reach: float, k_max: float) -> None:
        self._reach = reach
        box = 2 * _PADDING * reach
        self._n = n = min(fft.next_fast_len(int(box * k_max / _CELL_PHASE) + 1, True), _MOST_CELLS)
        self._cell = cell = box / n
        self.shortcomings = [
            f"The field's cells are {cell:.0f} Mpc/h wide, too coarse for k_max = {k_max:g}. "
            f"Analyse these mocks below k = {2 * _CELL_PHASE / cell:.2g}, or use a simulation."
        ] * (k_max * cell > 2 * _CELL_PHASE)
        full, half = 2 * np.pi * fft.fftfreq(n, cell), 2 * np.pi * fft.rfftfreq(n, cell)
        self._k = (full[:, None, None], full[:, None], half)
        self._k_squared = sum(k**2 for k in self._k) + np.zeros(1)
        self._k_squared[0, 0, 0] = np.inf

        magnitudes, index = np.unique(np.sqrt(self._k_squared), return_inverse=True)
        target = np.append(power(magnitudes[:-1]), 0)[index.reshape(self._k_squared.shape)]
        # Galaxies are spread evenly through each cell, which smooths the field; undo that.
        self._within_cells = math.prod(np.sinc(k * cell / (2 * np.pi)) for k in self._k)
        target /= self._within_cells**2
        correlation = np.maximum(fft.irfftn(target, (n,) * 3) / cell**3, -0.99)
        gaussian = np.maximum(fft.rfftn(np.log1p(correlation)).real, 0)
        gaussian[0, 0, 0] = 0
        self._filter = np.sqrt(gaussian)
        self._variance = fft.irfftn(gaussian, (n,) * 3)[0, 0, 0]

    def galaxies(
        self,
        density: Profile,
        tracer: Sequence[tuple[float, Kernel]],
        cone: tuple[Array, float],
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """Positions in Mpc/h about the observer, and displacements in Mpc/h: each (n, 3).

        ``tracer`` lists the weighted kernels by which the galaxies follow the field. Only the
        ``cone``, an axis and an opening angle, is sure to be filled.
        """
        n, cell = self._n, self._cell
        field, modes = self._draw(rng)
        axis = (np.arange(n) - (n - 1) / 2) * cell
        r = np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)
        (x, y, z), angle = cone
        along = x * axis[:, None, None] + y * axis[:, None] + z * axis
        near = along >= r * np.cos(np.minimum(angle + 2 * cell / (r + 1e-9), np.pi)) - 1e-6
        inside = np.nonzero((r < self._reach + cell) & near)
        r = r[inside]
        b = sum(w * each.profile(r) for w, each in tracer if not each.velocity and not each.scale)
        contrast = np.exp(b * field[inside] - b**2 * self._variance / 2)
        for w, each in tracer:
            if each.scale and not each.velocity:
                scaled = fft.irfftn(self._scaled(modes, each.scale), (n,) * 3)
                contrast += w * each.profile(r) * scaled[inside]

        # n̄ changes within a cell, so draw at its highest value there and then thin.
        steps = np.arange(1, 10 * (self._reach / cell + 3)) * cell / 10
        highest = maximum_filter1d(density(steps), 21)[(10 * r / cell).astype(int)]
        counts = rng.poisson(highest * cell**3 * np.maximum(contrast, 0))
        home = np.repeat(np.column_stack(inside), counts, axis=0)
        positions = axis[home] + cell * (rng.random(home.shape) - 0.5)
        distance = np.linalg.norm(positions, axis=1)
        kept = rng.random(len(home)) * np.repeat(highest, counts) < density(distance)
        kept &= distance < self._reach

        shifts = np.zeros((3, kept.sum()))
        for w, each in tracer:
            if each.velocity:
                potential = 1j * self._scaled(modes, each.scale) / self._k_squared
                flow = [fft.irfftn(k * potential, (n,) * 3)[*home[kept].T] for k in self._k]
                shifts += w * each.profile(distance[kept]) * np.array(flow)
        return positions[kept], shifts.T

    def flows(self, points: Points, window: Profile, rng: np.random.Generator) -> Array:
        """The radial displacement at these points, times their weights and a ``window`` in k.

        It is that of the field which `galaxies` would make from the same random numbers.
        """
        n, cells = self._n, points.directions.T * points.distances / self._cell + (self._n - 1) / 2
        potential = 1j * self._scaled(self._draw(rng)[1], window) / self._k_squared
        grids = (fft.irfftn(k * potential * self._within_cells, (n,) * 3) for k in self._k)
        flow = [map_coordinates(grid, cells, mode="grid-wrap") for grid in grids]
        return points.weights * np.multiply(flow, points.directions.T).sum(axis=0)

    def _draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A Gaussian field, and the Fourier modes of the density that it gives."""
        shape = (self._n,) * 3
        field = fft.irfftn(fft.rfftn(rng.standard_normal(shape)) * self._filter, shape)
        return field, fft.rfftn(np.exp(field - self._variance / 2))

    def _scaled(self, modes: Array, scale: Profile | None) -> Array:
        if scale is None:
            return modes
        factor = np.zeros(modes.shape)
        factor.flat[1:] = scale(np.sqrt(self._k_squared.flat[1:]))
        return modes * factor


class Simulation:
    """Particles or haloes in a periodic box, each of which can stand for one galaxy.

    Parameters
    ----------
    source
        A file or a table.
    box
        The side of the box, in Mpc/h.
    columns
        Six names: the position in Mpc/h, then the peculiar velocity in km/s. The columns of a
        file with no header are ``col1``, ``col2``, …
    """

    def __init__(
        self, source: Any, *, box: float, columns: Sequence[str] = ("x", "y", "z", "vx", "vy", "vz")
    ) -> None:
        if len(columns) != 6 or not 0 < box < np.inf:
            raise InputError(
                "A simulation needs a positive box and six columns, x, y, z, vx, vy, vz; got "
                f"{box} and {list(columns)}."
            )
        table = read_table(source, expect=columns)
        self.name, self.box = table.meta.get("file_name", "table"), float(box)
        values = np.column_stack([numeric_column(table, name) for name in columns])
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values).all(axis=1)) + 1
            raise InputError(f"{self.name}: data row {row} has a blank. Mend it, or remove it.")
        extent = np.ptp(values[:, :3], axis=0)
        if (extent > 1.05 * box).any() or (extent < 0.8 * box).any():
            raise InputError(
                f"{self.name}: the positions span {', '.join(f'{x:.4g}' for x in extent)}, and the "
                f"box is {box:g}. Check the columns, and that both are in Mpc/h."
            )
        self._positions, self._velocities = values[:, :3], values[:, 3:]

    def __repr__(self) -> str:
        return f"<Simulation {self.name}: {len(self._positions):,} objects in {self.box:g} Mpc/h>"

    def shortcomings(self, density: Profile, r_min: float, r_max: float) -> list[str]:
        """The ways in which this box cannot do justice to a survey."""
        if 2 * r_max > _MOST_COPIES * self.box:
            raise InputError(f"A box of {self.box:g} Mpc/h is too small for r_max = {r_max:g}.")
        notes = []
        if 2 * r_max > self.box:
            notes.append(
                f"The survey is {2 * r_max:g} Mpc/h across and wraps round the {self.box:g} Mpc/h "
                "box, so structures repeat and the largest scales are missing."
            )
        r = np.linspace(r_min, r_max, 201)[1:]
        short = r[density(r) > len(self._positions) / self.box**3]
        if len(short) and short.max() > 0.05 * r_max:
            notes.append(
                f"{self.name} has fewer objects than the selection asks for out to "
                f"{short.max():.0f} Mpc/h, and each is used only once. Analyse these mocks with "
                "r_min beyond that, or with a selection of their own."
            )
        return notes

    def galaxies(
        self, density: Profile, reach: float, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Positions about an observer placed at random, and displacements, thinned to n̄(r)."""
        centred = (self._positions + self.box * rng.random(3)) % self.box - self.box / 2
        copies = int(reach / self.box + 0.5)
        positions, velocities = [], []
        for shift in itertools.product(range(-copies, copies + 1), repeat=3):
            moved = centred + self.box * np.array(shift)
            r = np.linalg.norm(moved, axis=1)
            near = np.flatnonzero(r < reach)
            kept = near[rng.random(len(near)) * len(r) / self.box**3 < density(r[near])]
            positions.append(moved[kept])
            velocities.append(self._velocities[kept])
        return np.vstack(positions), np.vstack(velocities) / 100

    def flows(self, points: Points, rng: np.random.Generator) -> Array:
        """The radial velocity of whichever object lies nearest each point in redshift space.

        The observer is the one that `galaxies` would place from the same random numbers.
        """
        reach = min(points.distances.max() + 20, _MOST_COPIES * self.box / 2)
        positions, shifts = self.galaxies(lambda r: 2e6 / reach**3 + 0 * r, reach, rng)
        r = np.linalg.norm(positions, axis=1)
        radial = (positions * shifts).sum(axis=1) / r
        seen = KDTree(positions * (1 + radial / r)[:, None])
        return 100 * radial[seen.query(points.directions * points.distances[:, None])[1]]
