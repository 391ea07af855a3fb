"""`mock`: observe a field or a simulation as the survey would."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from astropy.table import Table

from bayesrsd._types import Array, PathArg
from bayesrsd._version import __version__
from bayesrsd.errors import InputError
from bayesrsd.harmonics.radial import Profile
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.mocks.lognormal import LognormalField
from bayesrsd.mocks.simulation import Simulation
from bayesrsd.output.folder import claim
from bayesrsd.readers.tables import read_table
from bayesrsd.runtime.parallel import thread_map
from bayesrsd.spectra.base import complete
from bayesrsd.survey.catalogue import Catalogue
from bayesrsd.survey.redshifts import SPEED_OF_LIGHT, change_frame, to_cz
from bayesrsd.survey.sky import lon_lat, rotation

logger = logging.getLogger(__name__)

_MARGIN = 40.0  # Mpc/h beyond r_max, from where galaxies can still scatter in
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
        β and the spectrum's parameters, from which a lognormal field is made. With a
        ``simulation`` they are optional, and only recorded.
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
    truth = {name: float(value) for name, value in (truth or {}).items()}
    settings, selection = likelihood._settings, likelihood._sample.selection
    reach, notes = settings.r_max + _MARGIN, []
    if flux_limit is not None and flux_limit <= 0 and not likelihood.survey.catalogue.magnitude:
        raise InputError(f"flux_limit must be positive; got {flux_limit}.")
    if simulation is None:
        try:
            values = complete(likelihood._parameters, truth)
        except InputError as error:
            raise InputError(f"The mock's truth: {error} Give each as NAME=VALUE.") from None
        if values["shot_noise"] != 1:
            raise InputError("A lognormal mock has Poisson noise; leave shot_noise out.")
        likelihood._vet(likelihood.spectrum, likelihood._columns(values))
        power = partial(
            likelihood.spectrum, **{n: values[n] for n in likelihood.spectrum.parameters}
        )
        field = LognormalField(power, values["beta"], reach, settings.k_max)
        draw = partial(field.galaxies, selection, likelihood._bias)
        scatter = settings.smearing(values["sigma_v"])
    else:
        notes = simulation._shortcomings(selection, settings.r_min, settings.r_max)
        draw, scatter = partial(simulation._galaxies, selection, reach), settings.smearing(0)
    for note in notes:
        logger.warning(note)

    with claim(out, overwrite) as destination:
        seed = destination.begin({}, seed)

        def make(index: int) -> Table:
            rng = np.random.default_rng([seed, index])
            table = _observe(likelihood, *draw(rng), scatter, flux_limit, rng)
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


def as_catalogue(source: Any, likelihood: Likelihood) -> Catalogue:
    """One of our mocks, by its own account, or another file, by the columns of the config."""
    if isinstance(source, Catalogue):
        return source
    table = read_table(source) if str(source).endswith(".ecsv") else source
    if isinstance(table, Table) and _KEY in table.meta:
        catalogue = Catalogue(table, cuts=likelihood.survey.catalogue.cuts, **table.meta[_KEY])
        catalogue.name = table.meta["name"]
        catalogue.warnings += table.meta["warnings"]
        return catalogue
    if "catalogue" not in likelihood._source:
        raise InputError("Give each catalogue as a br.Catalogue, so that its columns are known.")
    options = likelihood._source["catalogue"]
    return Catalogue(source, **{k: v for k, v in options.items() if k not in ("path", "sha256")})


def _observe(
    likelihood: Likelihood,
    positions: Array,
    velocities: Array,
    scatter: float,
    flux_limit: float | None,
    rng: np.random.Generator,
) -> Table:
    """Apply the mask, and move the galaxies to redshift space in the catalogue's frame."""
    settings, real = likelihood._settings, likelihood.survey.catalogue
    r = np.linalg.norm(positions, axis=1)
    directions = positions / r[:, None]
    seen = rng.random(len(r)) < likelihood.survey.mask.at(directions)
    r, directions = r[seen], directions[seen]
    s = (
        r
        + (velocities[seen] * directions).sum(axis=1) / 100
        + scatter * rng.standard_normal(len(r))
    )
    cz = change_frame(to_cz(s, settings.distance, settings.omega_m), directions, "cmb", real.frame)

    given = likelihood._source.get("catalogue", {})
    names = {k: given[k] if isinstance(given.get(k), str) else k for k in ("lon", "lat")}
    lon, lat = lon_lat(directions @ rotation("galactic", real.coordinates).T)
    table = Table({names["lon"]: lon.round(6), names["lat"]: lat.round(6)}, units=["deg", "deg"])
    key = "z" if "z" in given else "cz"
    names[key] = given.get(key, key)
    table[names[key]] = (cz / SPEED_OF_LIGHT).round(9) if key == "z" else cz.round(3)

    if real.magnitude or real.flux or flux_limit is not None:
        excess = _flux_over_limit(likelihood._sample.selection, r, rng)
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
