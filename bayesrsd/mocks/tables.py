"""A mock as a table in the real catalogue's own columns and units, and the way back."""

import os
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from bayesrsd.catalogue.cuts import passing_value
from bayesrsd.catalogue.galaxies import Catalogue, units_of
from bayesrsd.catalogue.options import MOCK, factors
from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.io.columns import name_key
from bayesrsd.io.files import read_bytes
from bayesrsd.io.tables import read_table
from bayesrsd.sky.coordinates import lon_lat, rotation

# For each role: the degrees or km/s to its usual unit, that unit, and the decimals that are kept.
_USUAL = {
    "lon": (1.0, u.deg, 6),
    "lat": (1.0, u.deg, 6),
    "cz": (1.0, u.km / u.s, 3),
    "z": (SPEED_OF_LIGHT, u.one, 9),
}


def as_table(
    real: Catalogue,
    directions: Array,
    cz: Array,
    weights: Array,
    excess: Array | None,
    flux_limit: float | None,
) -> Table:
    """Galaxies that the real catalogue's options can read, and that pass its cuts.

    ``excess`` is each one's flux over the limit, which is by default the real catalogue's.
    """
    (scales, start), given = units_of(real), vars(real.options)
    cuts = {name_key(name): ends for name, ends in real.cuts.items()}
    lon, lat = lon_lat(directions @ rotation("galactic", real.coordinates).T)
    table = Table({"lon": lon.round(6), "lat": lat.round(6)}, units=["deg", "deg"])
    table["cz"], how = cz.round(3), dict[str, Any]()
    values = {"lon": (lon - start) % 360 + start, "lat": lat, "cz": cz, "z": cz}
    for role, scale in scales.items():
        usual, unit, decimals = _USUAL[role]
        how[role] = given[role] if isinstance(given[role], str) else role
        scale = scale if isinstance(given[role], str) else usual
        own = (values[role] / usual).round(decimals) * (usual / scale)
        plain = scale == usual and role in ("cz", "z")
        table[how[role]] = Column(own, unit=None if plain else _named(scale / usual * unit))

    if columns := _weight_columns(factors(real.options.weight), weights, cuts):
        how["weight"] = [x if x[1:] else x[0] for x in factors(real.options.weight)]
    if excess is not None:
        role, name = ("magnitude", real.magnitude) if real.magnitude else ("flux", real.flux)
        how[role] = name = name or "flux"
        ends = cuts.get(name_key(name), {})
        # n̄ is that of the galaxies which pass, so none may be lost again for being too bright.
        if real.magnitude:
            limit = np.nanmax(real.column(name)) if flux_limit is None else flux_limit
            columns[name] = np.maximum(limit - 2.5 * np.log10(excess), ends.get("min", -np.inf))
        else:
            limit = np.nanmin(real.column(name)) if flux_limit is None else flux_limit
            columns[name] = np.minimum(limit * excess, ends.get("max", np.inf))
    taken = {name_key(x) for x in (*columns, *(how[role] for role in scales))}
    for name, ends in real.cuts.items():
        if name_key(name) not in taken:
            columns[name] = np.full(len(table), passing_value(ends))
    for name, column in columns.items():
        table[name] = column
    frame = real.frame if isinstance(real.frame, str) else list(real.frame)
    table.meta[MOCK] = how | {"coordinates": real.coordinates, "frame": frame}
    return table


def _named(size: Any) -> Any:
    """The unit of this size, by its own name if it has one."""
    known = (u.deg, u.rad, u.hourangle, u.arcmin, u.arcsec, u.m / u.s, u.cm / u.s)
    same = (x for x in known if size.unit.is_equivalent(x) and np.isclose(size.to_value(x), 1))
    return next(same, u.Unit(float(f"{size.value:.12g}") * size.unit))


def _weight_columns(
    groups: list[list[str]], weights: Array, cuts: dict[str, Any]
) -> dict[str, Array]:
    """Columns that make these weights. One varies; the others are as near 1 as cuts allow."""
    ends = {name: cuts.get(name_key(name), {}) for group in groups for name in group}
    if not ends:
        return {}
    fixed = {name: float(passing_value(own, 1)) if own else 1.0 for name, own in ends.items()}
    varying = min(ends, key=lambda name: len(ends[name]) + 9 * ("keep" in ends[name]))
    sums = [sum(fixed[name] - 1 for name in group) + 1 for group in groups]
    own = next(i for i, group in enumerate(groups) if varying in group)
    values = weights / np.prod(np.delete(sums, own)) - (sums[own] - fixed[varying])
    low, high = ends[varying].get("min", -np.inf), ends[varying].get("max", np.inf)
    constant = {name: np.full(len(weights), value) for name, value in fixed.items()}
    return constant | {varying: values.round(6).clip(low, high)}


def is_ours(source: Any) -> bool:
    """Whether it is a file in the format that our mocks are written in."""
    return isinstance(source, str | os.PathLike) and b"%ECSV" in read_bytes(source)[:100]


def as_catalogue(source: Any, real: Catalogue) -> Catalogue:
    """One of our mocks, by its own account, or another file, by the columns of the real one."""
    if isinstance(source, Catalogue):
        return source
    table = read_table(source) if is_ours(source) else source
    if isinstance(table, Table) and MOCK in table.meta:
        # A mock's weights are means, of which a cut on single galaxies' says nothing.
        weights = {name_key(x) for group in factors(real.options.weight) for x in group}
        cuts = {name: ends for name, ends in real.cuts.items() if name_key(name) not in weights}
        catalogue = Catalogue(table, cuts=cuts, **table.meta[MOCK])
        catalogue.name = table.meta["name"]
        catalogue.warnings += table.meta["warnings"]
        return catalogue
    if real.source is None:
        raise InputError("Give each catalogue as a br.Catalogue, so that its columns are known.")
    return Catalogue(source, **vars(real.given) | {"sha256": None})
