"""Galaxies from nothing: a lognormal density field, with the velocities of linear theory."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from bayesrsd.core.types import Array, Profile
from bayesrsd.harmonics.kernel import Kernel

_PADDING = 1.25  # The box is this much wider than the survey, so its two sides are not neighbours.
_CELL_PHASE = 0.65  # k_max times the side of a cell
_MOST_CELLS = 320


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
        for k in self._k:
            target /= np.sinc(k * cell / (2 * np.pi)) ** 2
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
        field = fft.irfftn(fft.rfftn(rng.standard_normal((n,) * 3)) * self._filter, (n,) * 3)
        axis = (np.arange(n) - (n - 1) / 2) * cell
        r = np.sqrt(axis[:, None, None] ** 2 + axis[:, None] ** 2 + axis**2)
        (x, y, z), angle = cone
        along = x * axis[:, None, None] + y * axis[:, None] + z * axis
        near = along >= r * np.cos(np.minimum(angle + 2 * cell / (r + 1e-9), np.pi)) - 1e-6
        inside = np.nonzero((r < self._reach + cell) & near)
        r, modes = r[inside], fft.rfftn(np.exp(field - self._variance / 2))
        b = sum(w * each.profile(r) for w, each in tracer if not each.velocity and not each.scale)
        contrast = np.exp(b * field[inside] - b**2 * self._variance / 2)
        for w, each in tracer:
            if each.scale and not each.velocity:
                scale = np.zeros(modes.shape)
                scale.flat[1:] = each.scale(np.sqrt(self._k_squared.flat[1:]))
                extra = w * each.profile(r) * fft.irfftn(modes * scale, (n,) * 3)[inside]
                contrast = np.maximum(contrast + extra, 0)

        # n̄ changes within a cell, so draw at its highest value there and then thin.
        steps = np.arange(1, 10 * (self._reach / cell + 3)) * cell / 10
        highest = maximum_filter1d(density(steps), 21)[(10 * r / cell).astype(int)]
        counts = rng.poisson(highest * cell**3 * contrast)
        home = np.repeat(np.column_stack(inside), counts, axis=0)
        positions = axis[home] + cell * (rng.random(home.shape) - 0.5)
        distance = np.linalg.norm(positions, axis=1)
        kept = rng.random(len(home)) * np.repeat(highest, counts) < density(distance)
        kept &= distance < self._reach

        potential = 1j * modes / self._k_squared
        flow = [fft.irfftn(k * potential, (n,) * 3)[*home[kept].T] for k in self._k]
        rate = sum(w * kernel.profile(distance[kept]) for w, kernel in tracer if kernel.velocity)
        return positions[kept], (rate * np.array(flow)).T
