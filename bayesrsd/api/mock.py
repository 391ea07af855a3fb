"""`mock`: observe a field or a simulation as the survey would."""

import itertools
import re
from collections.abc import Mapping
from functools import partial

import numpy as np
from astropy.table import Table

from bayesrsd._version import __version__
from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.parallel import thread_map
from bayesrsd.core.parameters import columns, ungroup
from bayesrsd.core.types import PathArg
from bayesrsd.inference.planning import default_sigma_v
from bayesrsd.likelihood.likelihood import Likelihood, analysis_of
from bayesrsd.mocks.distances import measured
from bayesrsd.mocks.observer import Observer
from bayesrsd.mocks.universes import LognormalField, Simulation
from bayesrsd.output.folder import claim

_MARGIN = 40.0  # Mpc/h beyond what is looked at, from where galaxies can still scatter in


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
        made. With a ``simulation`` they are optional, and only recorded. If neither they nor
        the likelihood give ``sigma_v``, it is the r.m.s. of its default prior.
    count
        How many catalogues; each has its own field, or its own observer in the box. A survey of
        several regions has a table for each in turn. Randoms are not made: the survey's own serve.
        Then comes one for each table of distances, with its objects and errors, and new values.
    flux_limit
        Add fluxes down to this limit, consistent with the selection function. If the survey names
        a ``flux`` or ``magnitude`` column, the mocks have it anyway, by default to its own limit.
    seed
        Each table's ``meta`` records it, with the truth.
    out, overwrite
        A folder to write the catalogues to, as ECSV.
    """
    analysis = analysis_of(likelihood)
    model, regions, settings = analysis.model, analysis.regions, analysis.settings
    truth = {name: float(v) for name, v in ungroup(model.parameters, truth or {}).items()}
    reach, draws = max((x.reach for x in regions), default=settings.r_max) + _MARGIN, []
    own, point = model.velocities, dict.fromkeys(model.parameters, 1.0) | truth
    fluxes = any(not region.survey.catalogue.magnitude for region in regions)
    if flux_limit is not None and flux_limit <= 0 and fluxes:
        raise InputError(f"flux_limit must be positive; got {flux_limit}.")
    observers = list(map(Observer, regions))
    if simulation is None:
        if regions and settings.sigma_v is None:  # as a fit will expect
            truth.setdefault("sigma_v", default_sigma_v()[1])
        try:
            point = model.point(truth)
        except InputError as error:
            raise InputError(f"The mock's truth: {error} Give each as NAME=VALUE.") from None
        for name in ("shot_noise", *model.local_names):
            if point.get(name, 1) != 1:
                raise InputError(f"A lognormal mock makes its own {name}; leave it out.")
        model.require_integrable(columns(point))
        power = partial(model.spectrum, **{n: point[n] for n in model.spectrum.parameters})
        field = LognormalField(power, reach, settings.k_max)
        notes, scatter = field.shortcomings, settings.smearing(point.get("sigma_v", 0))
        if own:
            truth |= {name: point[name] for name in own.parameters}
            if own.objects.r.max() > reach:
                notes.append(
                    f"Some distances lie beyond {reach:.0f} Mpc/h, where the field repeats."
                )
        for observer in observers:
            tracer = model.tracer(observer.region.expected, point)
            draws.append(partial(field.galaxies, observer.density, tracer, observer.cone))
    else:
        density = observers[0].density if observers else np.zeros_like
        notes = simulation.shortcomings(density, settings.r_min, settings.r_max)
        notes += ["A snapshot does not evolve, as this analysis expects."] * settings.evolves
        draws = [partial(simulation.galaxies, observer.density, reach) for observer in observers]
        scatter = settings.smearing(0)
    for note in notes:
        logger.warning(note)

    with claim(out, overwrite) as destination:
        seed = destination.begin({}, seed)

        def galaxies(index: int, region: int) -> dict[str, Table]:
            # The first random numbers make the universe, which distances tie every region to.
            rng = np.random.default_rng(
                [seed, index] if own or not region else [seed, index, region]
            )
            positions, shifts = draws[region](rng)
            if simulation is not None:  # Its velocities have yet to become displacements.
                r = np.linalg.norm(positions, axis=1)
                shifts *= regions[region].expected.evolution.stretch(r)[:, None]
            label = re.sub(r"\W", "", regions[region].survey.name or str(region + 1))
            table = observers[region].observe(positions, shifts, scatter, flux_limit, rng)
            return {f"_{label}" if regions[1:] else "": table}

        def make(index: int, part: int) -> list[Table]:
            if part < len(regions):
                made = galaxies(index, part)
            else:
                made = measured(analysis, simulation or field, point, [seed, index])
            for suffix, table in made.items():
                table.meta |= {
                    "name": f"mock_{index:03d}{suffix}.ecsv",
                    "source": "lognormal" if simulation is None else simulation.name,
                    "truth": dict(truth),
                    "seed": seed,
                    "index": index,
                    "warnings": list(notes),
                    "version": __version__,
                }
            return list(made.values())

        pairs = itertools.product(range(count), range(len(model.observables)))
        tables = list(itertools.chain(*thread_map(lambda pair: make(*pair), pairs, bytes_each=2e9)))
        if out is not None:
            with destination.writing() as folder:
                for table in tables:
                    table.write(folder / table.meta["name"])
    return tables
