"""Objects with measured distances: where they are, and their velocities by Eq. (30)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bayesrsd.catalogue.distances import Distances
from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.core.errors import Finding
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, RestFrame, doppler_shifted, to_distance
from bayesrsd.survey.light_cone import LightCone

FRAMES: tuple[RestFrame, ...] = ("cmb", "heliocentric", "local_group")
"""Those that are mistaken for one another."""

# Mpc/h in redshift space. Objects this near are in one host; or in one group, if their cz is one.
_HOST, _GROUP = 0.3, 2.0
_SAME_GALAXY = np.radians(30 / 3600), 50.0  # an angle, and km/s


@dataclass(frozen=True, eq=False)
class Indicators:
    """The objects of some tables in turn, each at its redshift's distance. No value is here."""

    directions: Array
    r: Array
    recession: Array
    """Eq. (30)'s J: the velocity that a fractional error in distance stands for, in km/s."""
    table: Array
    host: Array
    variances: Sequence[Array]
    """For each table, those of its velocities or their covariance."""

    @classmethod
    def of(cls, tables: Sequence[Distances], cone: LightCone) -> "Indicators":
        directions = np.vstack([table.directions for table in tables])
        r, recession, _, slopes = zip(*(conversion(table, cone) for table in tables), strict=True)
        variances = [
            table.variance * (np.outer(x, x) if table.variance.ndim == 2 else x**2)
            for table, x in zip(tables, slopes, strict=True)
        ]
        number = np.repeat(np.arange(len(tables)), list(map(len, tables)))
        r, cz = np.concatenate(r), np.concatenate([table.cz for table in tables])
        hosts = _hosts(directions * r[:, None], cz)
        return cls(directions, r, np.concatenate(recession), number, hosts, variances)

    @property
    def errors(self) -> Array:
        """The standard deviation of each measured velocity."""
        return np.concatenate([x.diagonal() if x.ndim == 2 else x for x in self.variances]) ** 0.5

    @property
    def members(self) -> Array:
        """Which objects each table has: shape (tables, objects)."""
        return self.table == np.arange(len(self.variances))[:, None]


def conversion(table: Distances, cone: LightCone) -> tuple[Array, Array, Array, Array]:
    """Eq. (30): r and J, the value that an object at rest would have, and du / d value."""
    cz = doppler_shifted(table.cz, table.directions, table.frame, "cmb")
    r, z = to_distance(cz, cone.distance, cone.omega_m), cz / SPEED_OF_LIGHT
    recession, luminosity = cz, r
    if cone.distance == "comoving":
        recession = 1 / ((1 + z) / (cone.hubble(z) * r) - 1 / SPEED_OF_LIGHT)
        luminosity = (1 + z) * r
    if table.kind == "modulus":
        return r, recession, 5 * np.log10(luminosity) + 25, -np.log(10) / 5 * recession
    slope = np.ones_like(r) if table.kind == "velocity" else np.log(10) * recession
    return r, recession, np.zeros_like(r), slope


def velocities(tables: Sequence[Distances], cone: LightCone) -> Array:
    """Radial, against the CMB, in km/s. Each table's still hold the error of its zero point."""
    parts = ((table.values, *conversion(table, cone)[2:]) for table in tables)
    return np.concatenate([slope * (values - at_rest) for values, at_rest, slope in parts])


def _hosts(positions: Array, cz: Array) -> Array:
    """A label for each object, which those of one host or group share."""
    first, second = KDTree(positions).query_pairs(_GROUP, output_type="ndarray").T
    near = np.linalg.norm(positions[first] - positions[second], axis=1) < _HOST
    linked = near | (cz[first] == cz[second])
    links = coo_array((np.ones(linked.sum()), (first[linked], second[linked])), (len(cz),) * 2)
    return connected_components(links, directed=False)[1]


def of_frames(table: Distances, catalogue: Catalogue) -> list[Finding]:
    """Galaxies that are in both should have one redshift, once their frames are allowed for."""
    angle, close = _SAME_GALAXY
    apart, nearest = KDTree(table.directions).query(
        catalogue.directions, distance_upper_bound=angle
    )
    both = np.isfinite(apart)
    directions, own = catalogue.directions[both], table.cz[nearest[both]]

    def agreeing(frame: RestFrame) -> int:
        cz = doppler_shifted(catalogue.cz[both], directions, catalogue.frame, frame)
        return int((abs(cz - own) < close).sum())

    best = max(FRAMES, key=agreeing)
    message = (
        f"{table.name} or {catalogue.name} has the wrong `frame`. Of {both.sum():,} galaxies that "
        f"are in both, {agreeing(table.frame):,} have the same redshift, but {agreeing(best):,} "
        f"would if the frame of {table.name} were {best} and not {table.frame}. Correct one."
    )
    return [Finding(message, certain=True)] * (agreeing(best) > 2 * agreeing(table.frame) + 10)
