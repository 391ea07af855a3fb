"""How one region of a survey would see the galaxies of a mock universe."""

import os
from typing import Any

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.catalogue.rows import factors
from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, to_cz
from bayesrsd.io.files import read_bytes
from bayesrsd.io.tables import read_table
from bayesrsd.sky.coordinates import lon_lat, rotation
from bayesrsd.survey.region import Region

KEY = "bayesrsd_mock"
"""Under this, a mock's ``meta`` says how to read it."""


class Observer:
    """Where real galaxies have the mean weight w, a mock has 1/w as many, each of that weight."""

    def __init__(self, region: Region) -> None:
        self.region, self._expected, mask = region, region.expected, region.expected.mask
        self._weight, (seen, centres) = region.expected.noise.galaxies, region.expected.open_sky()
        self._top = max(float((mask.values[seen] / self._weight.at(centres)).max()), 1)
        axis = centres.mean(axis=0) + 1e-9
        axis /= np.linalg.norm(axis)
        angle = np.arccos((centres @ axis).min().clip(-1, 1)) + 2 * hp.max_pixrad(mask.nside)
        self.cone = axis, float(angle if angle < np.pi / 2 else np.pi)
        """An axis, and an angle about it that holds the footprint."""

    def density(self, r: Array) -> Array:
        """The density of galaxies to draw, before the sky thins them."""
        return self._top * self._expected.selection(r) / self._weight.along(r)

    def observe(
        self,
        positions: Array,
        displacements: Array,
        scatter: float,
        flux_limit: float | None,
        rng: np.random.Generator,
    ) -> Table:
        """Apply the mask, and move the galaxies to redshift space in the catalogue's frame."""
        expected, g, real = self._expected, self._expected.cone, self.region.survey.catalogue
        r = np.linalg.norm(positions, axis=1)
        directions = positions / r[:, None]
        chance = expected.mask.at(directions) / self._weight.at(directions)
        seen = self._top * rng.random(len(r)) < chance
        r, directions = r[seen], directions[seen]
        s = r + (displacements[seen] * directions).sum(axis=1)
        s += scatter * expected.evolution.stretch(r) * rng.standard_normal(len(r))
        cz = g.seen_from(to_cz(s, g.distance, g.omega_m), directions, "cmb", real.frame)

        lon, lat = lon_lat(directions @ rotation("galactic", real.coordinates).T)
        table = Table({"lon": lon.round(6), "lat": lat.round(6)}, units=["deg", "deg"])
        table["cz"], given = cz.round(3), vars(real.options)
        values = {"lon": table["lon"], "lat": table["lat"]}
        values |= {"z": (cz / SPEED_OF_LIGHT).round(9)} if given["z"] else {"cz": table["cz"]}
        names = {role: given[role] if isinstance(given[role], str) else role for role in values}
        for role, name in names.items():
            table[name] = values[role]

        if weights := [name for factor in factors(real.options.weight) for name in factor]:
            for name in weights:
                table[name] = np.ones(len(table))
            table[weights[0]] = (self._weight.at(directions) * self._weight.along(r)).round(6)
            names["weight"] = weights[0]
        if real.magnitude or real.flux or flux_limit is not None:
            excess = _flux_over_limit(expected.selection, r, rng)
            if real.magnitude:
                names["magnitude"] = real.magnitude
                limit = np.nanmax(real.column(real.magnitude)) if flux_limit is None else flux_limit
                table[real.magnitude] = limit - 2.5 * np.log10(excess)
            else:
                names["flux"] = real.flux or "flux"
                limit = np.nanmin(real.column(names["flux"])) if flux_limit is None else flux_limit
                table[names["flux"]] = limit * excess
        # So that the config can read its mocks, each column that it cuts on is there, and passes.
        present = {name.casefold() for name in table.colnames}
        for name, ends in real.cuts.items():
            if name.casefold() not in present:
                passing = ends.get("keep") or [ends.get("min", ends.get("max", np.nan))]
                table[name] = np.full(len(table), passing[0])
        frame = real.frame if isinstance(real.frame, str) else list(real.frame)
        table.meta[KEY] = names | {"coordinates": real.coordinates, "frame": frame}
        return table


def _flux_over_limit(density: Profile, r: Array, rng: np.random.Generator) -> Array:
    """Of the galaxies seen at r, a share n̄(d)/n̄(r) would still be seen at d; flux goes as 1/r²."""
    grid = np.geomspace(r.min() / 2, 30 * r.max(), 2000)
    rarity = -np.log(np.maximum.accumulate(density(grid)[::-1])[::-1] + 1e-300)
    # Beyond the mock n̄ must fall, or every galaxy of a volume-limited survey has one luminosity.
    beyond = grid > r.max()
    rarity[beyond] = np.maximum(rarity, rarity[~beyond][-1] + 3 * np.log(grid / r.max()))[beyond]
    furthest = np.interp(np.interp(r, grid, rarity) + rng.exponential(size=len(r)), rarity, grid)
    return np.maximum(furthest / r, 1) ** 2


def as_catalogue(source: Any, real: Catalogue) -> Catalogue:
    """One of our mocks, by its own account, or another file, by the columns of the real one."""
    if isinstance(source, Catalogue):
        return source
    ours = isinstance(source, str | os.PathLike) and b"%ECSV" in read_bytes(source)[:100]
    table = read_table(source) if ours else source
    if isinstance(table, Table) and KEY in table.meta:
        catalogue = Catalogue(table, cuts=real.cuts, **table.meta[KEY])
        catalogue.name = table.meta["name"]
        catalogue.warnings += table.meta["warnings"]
        return catalogue
    if real.source is None:
        raise InputError("Give each catalogue as a br.Catalogue, so that its columns are known.")
    return Catalogue(source, **vars(real.given) | {"sha256": None})
