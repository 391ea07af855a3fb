"""The flow at the rows of a user's table."""

from collections.abc import Callable
from typing import Any

import numpy as np
from astropy.table import MaskedColumn, Table

from bayesrsd.catalogue.options import Columns
from bayesrsd.catalogue.rows import Rows, reader_options
from bayesrsd.core.errors import logger
from bayesrsd.cosmology.background import doppler_shifted
from bayesrsd.io.tables import read_table
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.sky.coordinates import lon_lat


def with_velocities(
    velocity: Callable[..., Any], analysis: Analysis, source: Any, own: dict[str, Any]
) -> Table:
    """Every row of a table, with the survey's columns unless it has its ``own`` or a preset."""
    surveys = [region.survey.catalogue.options for region in analysis.regions]
    theirs = surveys[0] if surveys else analysis.distances[0].given.places()
    alone = own.get("preset") not in (None, theirs.preset)
    options = Columns(**Columns(**own if alone else theirs.lent(own)).completed())
    table = read_table(source, **reader_options(options) | {"keep": None})
    rows = Rows(table, options, () if alone else theirs.inherited(own))
    notes = table.meta.pop("reader_warnings", []) + rows.mistakes(every=True)
    notes += rows.cut.absent.values()
    cz = doppler_shifted(rows.cz, rows.directions, rows.frame, "cmb")
    flow = velocity(*lon_lat(rows.directions), cz=cz)
    added = {
        "cz_cmb": (cz, "km/s", "observed, in the frame of the CMB"),
        "v_pec": (flow.mean, "km/s", "radial, against the CMB; positive recedes"),
        "v_pec_sd": (flow.sd, "km/s", "without small-scale motions"),
        "cz_corrected": (analysis.settings.without_flow(cz, flow.mean)[0], "km/s", "cosmological"),
        "distance": (flow.r, "Mpc", "comoving, for H0 = 100 km/s/Mpc"),
        "in_survey": (flow.inside, None, "if not, v_pec tends to the prior's 0"),
    }
    renamed = []
    for name, (values, unit, meaning) in added.items():
        if name in table.colnames:
            free = f"{name}_input"
            while free in table.colnames:
                free += "_input"
            table.rename_column(name, free)
            renamed.append(f"{name} is now {free}")
        table[name] = MaskedColumn(np.ma.masked_all(len(table), values.dtype), unit=unit)
        table[name][rows.index], table[name].description = values, meaning
    if renamed:
        notes.append(f"Its own columns clash with those of the results: {', '.join(renamed)}.")
    if blank := len(table) - len(rows.index):
        notes.append(f"{blank:,} of its rows are cut or unusable, and have no velocity.")
    for note in (notes := rows.warnings + notes):
        logger.warning(note if note.startswith(rows.name) else f"{rows.name}: {note}")
    if outside := int((~flow.inside).sum()):  # The field has said so itself.
        notes.append(f"{outside:,} of its {len(table):,} rows lie outside the survey.")
    table.meta = {"warnings": notes}
    return table
