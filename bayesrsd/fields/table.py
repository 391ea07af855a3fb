"""Peculiar velocities for the rows of a user's table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from bayesrsd.catalogue import mistakes as diagnosis
from bayesrsd.catalogue.options import Columns
from bayesrsd.catalogue.rows import Rows, reader_options
from bayesrsd.io.tables import read_table
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.sky.coordinates import lon_lat

_PLACE = ("lon", "lat", "cz", "z", "coordinates", "frame", "angle_unit", "redshift_unit", "missing")


def with_velocities(
    velocity: Callable[..., Any], analysis: Analysis, source: Any, own: dict[str, Any]
) -> Table:
    """Every row of a table, read with the survey's columns unless it has its ``own``."""
    given = {key: getattr(analysis.regions[0].survey.catalogue.options, key) for key in _PLACE}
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
    cz = analysis.settings.seen_from(rows.cz, rows.directions, options.frame or "cmb", "cmb")
    flow = velocity(*lon_lat(rows.directions), cz=cz)
    added = {
        "cz_cmb": (cz, "km/s", "observed, in the frame of the CMB"),
        "v_pec": (flow.mean, "km/s", "radial, against the CMB; positive recedes"),
        "v_pec_sd": (flow.sd, "km/s", "without small-scale motions"),
        "cz_corrected": (analysis.settings.without_flow(cz, flow.mean)[0], "km/s", "cosmological"),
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
