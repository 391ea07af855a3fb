"""The measured velocities against those that the galaxies and the model lead one to expect."""

from collections.abc import Sequence

import numpy as np

from bayesrsd.catalogue.distances import Distances
from bayesrsd.core.errors import Finding
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import frame_velocity
from bayesrsd.likelihood.covariance.covariance import Factor
from bayesrsd.likelihood.distances.observable import Velocities
from bayesrsd.survey.indicators import FRAMES

_AT_ONCE = 500
_OTHER_FRAME = 9.0  # in χ². A frame that is right loses by so much at most once in 700 times.


class Residuals:
    """At the point where this is the ``factor`` of the covariance. The velocities come last.

    ``measured`` and ``predicted`` are in km/s, each with the tables' zero points taken out.
    """

    def __init__(self, velocities: Velocities, factor: Factor, data: Array) -> None:
        self._velocities, self._factor, self._before = (
            velocities,
            factor,
            len(data) - velocities.size,
        )
        whitened, own = factor.whiten(data[None]), slice(self._before, None)
        self._residuals, whitened[:, own] = whitened[0, own].copy(), 0
        both = np.vstack([data, factor.colour(whitened)])[:, own]
        self.measured, self.predicted = velocities.projection.restored(both)

    def slopes(self) -> tuple[Array, Array]:
        """Each table's velocities as a multiple of those predicted, and the error of that."""
        design = self._whitened(self._velocities.objects.members * self.predicted)
        variance = np.linalg.inv(design @ design.T + 1e-12 * np.eye(len(design)))
        return 1 + variance @ design @ self._residuals, variance.diagonal() ** 0.5

    def pulls(self) -> Array:
        """How far each velocity is, in σ, from what all the other data predict of it."""
        count = len(self.measured)

        def some(start: int) -> Array:
            each = self._whitened(np.eye(min(_AT_ONCE, count - start), count, start))
            return each @ self._residuals / np.linalg.norm(each, axis=1)

        return np.concatenate(thread_map(some, range(0, count, _AT_ONCE)))

    def findings(self, tables: Sequence[Distances]) -> list[Finding]:
        """A wrong sign, a wrong frame, or flows that have nothing to do with the galaxies'."""
        objects, found = self._velocities.objects, []
        excess = max(np.mean(self._residuals**2), 1)  # The errors may be too small.
        slopes, sds = self.slopes()
        for table, slope, sd in zip(tables, slopes, sds * excess**0.5, strict=True):
            words = f"{table.name}: its velocities are {slope:.2f} ± {sd:.2f} times those that the "
            words += "galaxies predict"
            if slope < -2 * sd and slope < 1 - 4 * sd:
                message = (
                    f"{words}, so they have the wrong sign. Negate the column. An object that "
                    "moves away has a positive velocity, a positive log_distance_ratio, and a "
                    "modulus below that of its redshift."
                )
                found.append(Finding(message, certain=bool(slope < -3 * sd)))
            elif slope < min(0.3, 1 - 4 * sd):
                mend = "Check its `coordinates`, and that its values belong to their rows."
                found.append(Finding(f"{words}, where about 1 is expected. {mend}"))
        for table, own in zip(tables, objects.members, strict=True):
            taken = table.frame if table.kind == "modulus" else "cmb"
            shifts = np.array([frame_velocity(x) - frame_velocity(taken) for x in FRAMES])
            moved = self._residuals + self._whitened(shifts @ objects.directions.T * own)
            gains = (self._residuals**2 - moved**2).sum(axis=1) / excess
            if gains.max() > _OTHER_FRAME:
                mend = "Check `frame`." if table.kind == "modulus" else "Give them against the CMB."
                message = (
                    f"{table.name}: the frame looks wrong. A dipole in its velocities goes, and χ² "
                    f"falls by {gains.max():.0f}, if it is {FRAMES[gains.argmax()]} and not "
                    f"{taken}. {mend}"
                )
                found.append(Finding(message))
        return found

    def _whitened(self, velocities: Array) -> Array:
        """What rows of changes to the objects' velocities would add to the whitened residuals."""
        rows = np.pad(self._velocities.data(velocities), ((0, 0), (self._before, 0)))
        return self._factor.whiten(rows)[:, self._before :]
