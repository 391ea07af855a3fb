"""What `bayesrsd fields` writes: the cube, the maps, a report, and velocities for a table."""

import logging
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import MaskedColumn, Table

from bayesrsd.catalogue import mistakes as diagnosis
from bayesrsd.catalogue.options import Columns
from bayesrsd.catalogue.rows import Rows, reader_options
from bayesrsd.core.types import Array
from bayesrsd.fields.quantity import Quantity
from bayesrsd.fields.wiener import Wiener, polar
from bayesrsd.io.tables import read_table
from bayesrsd.likelihood.model import Model
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots import fields as plots
from bayesrsd.output.report import Section, write_report
from bayesrsd.output.tables import Listing, with_error
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors

if TYPE_CHECKING:
    from bayesrsd.api.reconstruct import Fields

logger = logging.getLogger(__name__)

_PLACE = ("lon", "lat", "cz", "z", "coordinates", "frame", "angle_unit", "redshift_unit", "missing")
_MEANS, _ERRORS = 150, 50  # points across a slice


def inside(model: Model, directions: Array, r: Array) -> Array:
    """Which of these points the survey covers."""
    seen = np.any([sample.mask.at(directions) > 0 for sample in model.samples], axis=0)
    return seen & (r >= model.settings.r_min) & (r <= model.settings.r_max)


def with_velocities(fields: "Fields", model: Model, source: Any, own: dict[str, Any]) -> Table:
    """Every row of a table, read with the survey's columns unless it has its ``own``."""
    given = {key: getattr(model.samples[0].survey.catalogue.options, key) for key in _PLACE}
    given |= dict.fromkeys(("cz", "z", "redshift_unit")) if own.keys() & {"cz", "z"} else {}
    options = Columns(**Columns(**given | own).completed())
    table = read_table(source, **reader_options(options) | {"keep": None})
    rows, notes = Rows(table, options), table.meta.pop("reader_warnings", [])
    if len(rows.index):
        name = rows.name
        notes += diagnosis.of_angles(
            rows.lon, rows.lat, rows.index, assumed=rows.assumed, name=name
        )
        notes += diagnosis.of_redshifts(rows.cz, rows.index, key=rows.key, name=name)
    cz = model.settings.seen_from(rows.cz, rows.directions, options.frame or "cmb", "cmb")
    flow = fields.velocity(*lon_lat(rows.directions), cz=cz)
    added = {
        "cz_cmb": (cz, "km/s", "observed, in the frame of the CMB"),
        "v_pec": (flow.mean, "km/s", "radial, against the CMB; positive recedes"),
        "v_pec_sd": (flow.sd, "km/s", "without small-scale motions"),
        "cz_corrected": (model.settings.without_flow(cz, flow.mean)[0], "km/s", "cosmological"),
        "distance": (flow.r, "Mpc", "comoving, for H0 = 100 km/s/Mpc"),
        "in_survey": (flow.inside, None, "if not, v_pec tends to the prior's 0"),
    }
    for name, (values, unit, meaning) in added.items():
        column = MaskedColumn(np.ma.masked_all(len(table), values.dtype), unit=unit)
        column[rows.index], column.description = values, meaning
        table.add_column(column, name=name, rename_duplicate=True)
    if blank := len(table) - len(rows.index):
        notes.append(f"{blank:,} of its rows are cut or unusable, and have no velocity.")
    if outside := int((~flow.inside).sum()):
        notes.append(f"{outside:,} of its {len(table):,} rows lie outside the survey.")
    table.meta = {"warnings": [*rows.warnings, *notes]}
    return table


def write(
    folder: Path,
    fields: "Fields",
    wiener: Wiener,
    table: Table | None,
    cells: int,
    smoothing: float,
) -> None:
    model, s = wiener.model, wiener.model.settings
    logger.info("Filling the cube, which takes a minute or several")
    fields.cube(cells, smoothing=smoothing).writeto(folder / "fields.fits")
    if table is not None:
        table.write(folder / "velocities.ecsv")
    logger.info("Drawing the maps")
    plane, radius = _slice(wiener, smoothing), float(np.median(model.samples[0].distances))
    radius = float(f"{radius if s.r_min > 0.2 * s.r_max else radius / 2:.2g}")
    canvas.save(folder / "slice.png", partial(plots.flow, plane), whole_figure=True)
    canvas.save(folder / "errors.png", partial(plots.errors, plane), whole_figure=True)
    shell = _shell(wiener, smoothing, radius)
    canvas.save(folder / "shell.png", partial(plots.shell, shell, radius), whole_figure=True)

    flows = []
    for size in (s.r_max * np.array([0.125, 0.25, 0.5, 0.75])).round() if s.r_min < 50 else ():
        flow = fields.bulk_flow(size)
        lon, lat = lon_lat(flow.mean)
        towards = f"{np.linalg.norm(flow.mean):.0f} towards ({lon:.0f}°, {lat:.0f}°)"
        flows.append([f"{size:g}", *map(with_error, flow.mean, flow.sd), towards])
    reading = [
        f"The density is smoothed by a Gaussian of radius {smoothing:g} Mpc/h. The data resolve "
        f"half-wavelengths down to π/k_max = {np.pi / s.k_max:.0f} Mpc/h. Velocities are against "
        f"the CMB, for β = {fields.parameters['beta']:.2f} on average.",
        "Away from the survey both fields return to zero, with the errors of the prior. The errors "
        "leave out small-scale motions: add some 250 km/s in quadrature for a single galaxy.",
    ]
    figures = [
        ("slice.png", "The density and the flow. The line bounds the survey."),
        ("shell.png", f"The sky at {radius:g} Mpc/h, in Galactic coordinates."),
        ("errors.png", "The standard deviations, in the same slice."),
    ]
    sections = [Section("Maps", reading, figures=figures)]
    if flows:
        header = ["radius [Mpc/h]", "Galactic x [km/s]", "y", "z", "mean"]
        sections.append(Section("Bulk flow", table=Listing(header, flows)))
    warnings = model.warnings + [
        f"The table: {x}" for x in (table.meta["warnings"] if table else ())
    ]
    write_report(folder, f"Density and velocity from {model.name}", warnings, sections)


def _slice(wiener: Wiener, smoothing: float) -> plots.Plane:
    """The supergalactic plane, or on a small footprint the plane nearest to the galaxies."""
    model = wiener.model
    galaxies = np.vstack([s.directions * s.distances[:, None] for s in model.samples])
    if sum(sample.mask.f_sky for sample in model.samples) > 0.4:
        axes, names = rotation("galactic", "supergalactic")[:2], ["SGX", "SGY"]
    else:
        axes = np.linalg.eigh(galaxies.T @ galaxies)[1].T[1:]
        axes *= np.sign(axes @ model.samples[0].directions.mean(axis=0) + 1e-9)[:, None]
        names = ["towards (l, b) = ({:.0f}°, {:.0f}°)".format(*lon_lat(axis)) for axis in axes]
    low, high = (galaxies @ axes.T).min(axis=0), (galaxies @ axes.T).max(axis=0)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)

    def grid(count: int) -> tuple[Array, Array]:
        return polar(
            np.stack(np.meshgrid(*np.linspace(low, high, count).T), -1).reshape(-1, 2) @ axes
        )

    density, radial, points = Quantity("density", smoothing), Quantity("radial"), grid(_MEANS)
    contrast, potential = wiener.means([density, Quantity("potential")], *points)
    epoch = wiener.epoch(radial, points[1]).reshape(_MEANS, _MEANS)
    steps = (high - low)[::-1] / (_MEANS - 1)
    flow = epoch * np.array(np.gradient(potential.reshape(epoch.shape) / epoch, *steps))[::-1]
    errors = wiener.moments([density, radial], *grid(_ERRORS))[:, 1].reshape(2, _ERRORS, _ERRORS)
    seen = inside(model, *grid(3 * _MEANS)).reshape(3 * _MEANS, -1)
    return plots.Plane(low, high, names, contrast.reshape(epoch.shape), flow, errors, seen)


def _shell(wiener: Wiener, smoothing: float, radius: float) -> Array:
    """The density, the radial velocity, and where the survey is, on a grid in l and b."""
    lon, lat = np.meshgrid(np.linspace(180, -180, 241), np.linspace(-90, 90, 121))
    points = unit_vectors(lon.ravel(), lat.ravel()), np.full(lon.size, radius)
    means = wiener.means([Quantity("density", smoothing), Quantity("radial")], *points)
    return np.vstack([means, inside(wiener.model, *points)]).reshape(3, *lon.shape)
