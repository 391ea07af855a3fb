"""`mock`: observe a field or a simulation as the survey would."""

import logging
import os
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from bayesrsd._types import Array, PathArg, Profile
from bayesrsd._version import __version__
from bayesrsd.errors import InputError
from bayesrsd.likelihood.core import Likelihood, model_of
from bayesrsd.mocks.lognormal import LognormalField
from bayesrsd.mocks.simulation import Simulation
from bayesrsd.output.folder import claim
from bayesrsd.parameters import columns, complete, ungroup
from bayesrsd.readers.decoding import read_bytes
from bayesrsd.readers.tables import read_table
from bayesrsd.runtime.parallel import thread_map
from bayesrsd.survey.catalogue import Catalogue
from bayesrsd.survey.redshifts import SPEED_OF_LIGHT, change_frame, to_cz
from bayesrsd.survey.sample import Sample
from bayesrsd.survey.sky import lon_lat, rotation

logger = logging.getLogger(__name__)

_MARGIN = 40.0  # Mpc/h beyond what is looked at, from where galaxies can still scatter in
_KEY = "bayesrsd_mock"


def mock(
    likelihood: Likelihood,
    truth: Mapping[str, float] | None = None,
    *,
    count: int = 1,
    simulation: Simulation | None = None,
    flux_limit: float | None = None,
    seed: int | None = None,
    out: PathArg | None = None,
    overwrite: bool = False,
) -> list[Table]:
    """Mock catalogues with the mask, selection, frame and columns of a likelihood's survey.

    Parameters
    ----------
    truth
        A value for each parameter (``f`` stands for every band), from which a lognormal field is
        made. With a ``simulation`` they are optional, and only recorded.
    count
        How many catalogues; each has its own field, or its own observer in the box.
    flux_limit
        Add fluxes down to this limit, consistent with the selection function. If the survey names
        a ``flux`` or ``magnitude`` column, the mocks have it anyway, by default to its own limit.
    seed
        Each table's ``meta`` records it, with the truth.
    out, overwrite
        A folder to write the catalogues to, as ECSV.
    """
    model = model_of(likelihood)
    truth = {name: float(v) for name, v in ungroup(model.parameters, truth or {}).items()}
    (sample,), settings = model.samples, model.settings
    reach, notes = sample.reach + _MARGIN, []
    if flux_limit is not None and flux_limit <= 0 and not sample.survey.catalogue.magnitude:
        raise InputError(f"flux_limit must be positive; got {flux_limit}.")
    if simulation is None:
        try:
            point = complete(model.parameters, truth)
        except InputError as error:
            raise InputError(f"The mock's truth: {error} Give each as NAME=VALUE.") from None
        if point["shot_noise"] != 1:
            raise InputError("A lognormal mock has Poisson noise; leave shot_noise out.")
        model.require_integrable(columns(point))
        power = partial(model.spectrum, **{n: point[n] for n in model.spectrum.parameters})
        field = LognormalField(power, reach, settings.k_max)
        draw = partial(field.galaxies, sample.selection, model.tracer(sample, point))
        scatter = settings.smearing(point["sigma_v"])
    else:
        notes = simulation.shortcomings(sample.selection, settings.r_min, settings.r_max)
        draw, scatter = partial(simulation.galaxies, sample.selection, reach), settings.smearing(0)
    for note in notes:
        logger.warning(note)

    with claim(out, overwrite) as destination:
        seed = destination.begin({}, seed)

        def make(index: int) -> Table:
            rng = np.random.default_rng([seed, index])
            table = _observe(sample, *draw(rng), scatter, flux_limit, rng)
            table.meta |= {
                "name": f"mock_{index:03d}.ecsv",
                "source": "lognormal" if simulation is None else simulation.name,
                "truth": dict(truth),
                "seed": seed,
                "index": index,
                "warnings": list(notes),
                "version": __version__,
            }
            return table

        tables = thread_map(make, range(count), bytes_each=1e9)
        if out is not None:
            with destination.writing() as folder:
                for table in tables:
                    table.write(folder / table.meta["name"], format="ascii.ecsv")
    return tables


def as_catalogue(source: Any, real: Catalogue) -> Catalogue:
    """One of our mocks, by its own account, or another file, by the columns of the real one."""
    if isinstance(source, Catalogue):
        return source
    ours = isinstance(source, str | os.PathLike) and b"%ECSV" in read_bytes(source)[:100]
    table = read_table(source) if ours else source
    if isinstance(table, Table) and _KEY in table.meta:
        catalogue = Catalogue(table, cuts=real.cuts, **table.meta[_KEY])
        catalogue.name = table.meta["name"]
        catalogue.warnings += table.meta["warnings"]
        return catalogue
    if real.source is None:
        raise InputError("Give each catalogue as a br.Catalogue, so that its columns are known.")
    return Catalogue(source, **vars(real.options) | {"sha256": None})


def _observe(
    sample: Sample,
    positions: Array,
    displacements: Array,
    scatter: float,
    flux_limit: float | None,
    rng: np.random.Generator,
) -> Table:
    """Apply the mask, and move the galaxies to redshift space in the catalogue's frame."""
    settings, real = sample.geometry, sample.survey.catalogue
    r = np.linalg.norm(positions, axis=1)
    directions = positions / r[:, None]
    seen = rng.random(len(r)) < sample.survey.mask.at(directions)
    r, directions = r[seen], directions[seen]
    s = r + (displacements[seen] * directions).sum(axis=1) + scatter * rng.standard_normal(len(r))
    cz = change_frame(to_cz(s, settings.distance, settings.omega_m), directions, "cmb", real.frame)

    lon, lat = lon_lat(directions @ rotation("galactic", real.coordinates).T)
    table = Table({"lon": lon.round(6), "lat": lat.round(6)}, units=["deg", "deg"])
    table["cz"], given = cz.round(3), vars(real.options)
    values = {"lon": table["lon"], "lat": table["lat"]}
    values |= {"z": (cz / SPEED_OF_LIGHT).round(9)} if given["z"] else {"cz": table["cz"]}
    names = {role: given[role] if isinstance(given[role], str) else role for role in values}
    for role, name in names.items():
        table[name] = values[role]

    if real.magnitude or real.flux or flux_limit is not None:
        excess = _flux_over_limit(sample.selection, r, rng)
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
            table[name] = np.full(len(table), next(iter(ends.values())))
    frame = real.frame if isinstance(real.frame, str) else list(real.frame)
    table.meta[_KEY] = names | {"coordinates": real.coordinates, "frame": frame}
    return table


def _flux_over_limit(density: Profile, r: Array, rng: np.random.Generator) -> Array:
    """Of the galaxies seen at r, a share n̄(d)/n̄(r) would still be seen at d; flux goes as 1/r²."""
    grid = np.geomspace(r.min() / 2, 30 * r.max(), 2000)
    rarity = -np.log(np.maximum.accumulate(density(grid)[::-1])[::-1] + 1e-300)
    furthest = np.interp(np.interp(r, grid, rarity) + rng.exponential(size=len(r)), rarity, grid)
    return np.maximum(furthest / r, 1) ** 2
