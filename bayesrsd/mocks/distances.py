"""Mock distances: the real table's objects and errors, with the velocities of a mock universe."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from bayesrsd.catalogue.distances import Distances
from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.catalogue.options import MOCK
from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import columns
from bayesrsd.io.columns import find_column
from bayesrsd.io.tables import read_table
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.mocks.tables import is_ours
from bayesrsd.mocks.universes import LognormalField, Simulation
from bayesrsd.survey.indicators import conversion

_OF_THE_FILE = ("names", "hdu", "format", "delimiter", "readme", "readme_sha256")


def measured(
    analysis: Analysis,
    universe: LognormalField | Simulation,
    point: Mapping[str, float],
    seed: Sequence[int],
) -> dict[str, Table]:
    """Each table, by the end of its name, in the universe that galaxies get from this ``seed``.

    It has every row of the real one, so that a covariance still fits. Those unused are blank.
    """
    velocities, tables = analysis.model.velocities, {}
    assert velocities
    objects, same, rng = velocities.objects, *map(np.random.default_rng, (seed, [*seed, 0, 1]))
    if isinstance(universe, Simulation):  # Its objects have their own small-scale motions.
        flows, hosts = universe.flows(velocities.points, same), np.zeros(len(objects.r))
    else:
        window = partial(velocities.window, sigma_u=point[velocities.damping])
        beta = velocities.amplitude(analysis.model.spectrum)(columns(point)).item()
        flows = beta * universe.flows(velocities.points, window, same)
        hosts = rng.standard_normal(len(flows))[objects.host]
    for i, (real, own) in enumerate(zip(analysis.distances, objects.members, strict=True), 1):
        number = f"_{i}" if analysis.distances[1:] else ""
        noise = point[f"error_scale{number}"] * rng.standard_normal(len(real))
        full = real.variance.ndim == 2
        noise = np.linalg.cholesky(real.variance) @ noise if full else real.errors * noise
        at_rest, slope = conversion(real, analysis.settings)[2:]
        moving = flows + point[f"sigma_star{number}"] * hosts
        values = np.full(len(real.table), np.nan)
        values[real.rows] = (at_rest + moving[own] / slope + noise) / real.scale
        table = tables[f"_distances{number}"] = real.table.copy()
        label = find_column(table, getattr(real.given, real.kind))
        table[label], table.meta = table.Column(values, unit=table[label].unit), {}
    return tables


def as_distances(source: Any, tables: Sequence[Distances], turn: int) -> Distances | None:
    """A mock of one of these ``tables``, if it has that one's measurement. They take turns."""
    if isinstance(source, Distances | Catalogue) or not tables:
        return source if isinstance(source, Distances) else None
    real, ours = tables[turn % len(tables)], is_ours(source)
    options: dict[str, Any] = vars(real.given) | {"sha256": None}
    options |= dict.fromkeys(_OF_THE_FILE) if ours or isinstance(source, Table) else {}
    try:
        table = read_table(source, **{key: options[key] for key in _OF_THE_FILE})
        find_column(table, options[real.kind])
    except InputError:  # It may yet be a catalogue of galaxies.
        return None
    if MOCK in table.meta:
        return None
    if real.given.error is None and real.given.covariance is None:  # That was in memory.
        options["covariance"] = np.eye(len(real.table))
        options["covariance"][np.ix_(real.rows, real.rows)] = real.variance / real.scale**2
    return Distances(source, **options | {"name": table.meta.get("name")})
