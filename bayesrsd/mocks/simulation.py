"""Galaxies from the user's simulation."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, Profile
from bayesrsd.io.columns import numeric_column
from bayesrsd.io.tables import read_table

_MOST_COPIES = 10  # of the box, across the survey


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
