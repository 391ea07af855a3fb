"""The mistakes that a catalogue shows by itself, without its mask.

Each function raises `InputError` for what is certainly wrong, and returns warnings for the rest.
"""

import numpy as np
from astropy.table import Table
from scipy.linalg.lapack import dpotrf

from bayesrsd.catalogue.claims import is_fkp, is_weight
from bayesrsd.catalogue.options import Weight, factors
from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import MAX_REDSHIFT, SPEED_OF_LIGHT
from bayesrsd.io.columns import numeric_column

MIN_ROWS = 20
"""With fewer rows, the range of a column says nothing about its unit."""

# No galaxy approaches faster than about 1,100 km/s in any of the usual rest frames.
_BLUEST = -2000.0
_UNPLACED = "If that marks a row with no position, list it in `missing`."
_SHARED = 0.75  # Rows whose mean weight is below this are taken as shares of one galaxy.


def of_angles(lon: Array, lat: Array, rows: Array, *, assumed: bool, name: str) -> list[str]:
    """Check positions in degrees; ``assumed`` if no unit was stated, ``rows`` counting from 0."""
    if (bad := np.abs(lat) > 90 + 1e-5).any():
        if np.abs(lon).max() <= 90:
            mend = "Longitude and latitude look swapped: exchange `lon` and `lat`."
        elif lat.min() >= 0 and lat.max() <= 180 and bad.mean() > 0.1:
            mend = "If it is a colatitude, give 90° less that angle."
        else:
            mend = f"Check `lat` and angle_unit. {_UNPLACED}"
        raise InputError(
            f"{name}, data row {rows[bad][0] + 1}: the latitude {lat[bad][0]:g}° is beyond ±90° "
            f"({bad.sum():,} of {len(lat):,} rows are). {mend}"
        )
    # A field that straddles zero may run on past 360°, but no survey goes round more than once.
    if (bad := np.abs(lon) > 360 + 1e-4).any() and (np.ptp(lon) > 360 or np.abs(lon).max() > 720):
        bad &= np.abs(lon) > 720 if np.abs(lon).max() > 720 else True
        raise InputError(
            f"{name}, data row {rows[bad][0] + 1}: the longitude {lon[bad][0]:g}° is beyond "
            "±360°, and not because the field runs on past zero. Check `lon` and angle_unit. "
            f"{_UNPLACED}"
        )
    if len(lon) < MIN_ROWS:
        return []
    if np.abs(lon).min() <= 6.284 and np.abs(lon).max() <= 9.5 and np.abs(lat).max() <= 1.571:
        doubt, unit = "the angles look like radians: all lie within about 2π and ±π/2", "rad"
        strong = bool(np.abs(lon).max() <= 6.284)
    elif lon.min() >= 0 and lon.max() <= 24:
        doubt, unit = "the longitudes look like hours: all lie between 0 and 24", "hour"
        strong = bool(np.ptp(lon) > 20 and np.ptp(lat) > 60)
    else:
        return []
    if assumed:
        message = f'{name}: {doubt}. Set angle_unit = "{unit}", or "deg" if they are degrees.'
        if strong:
            raise InputError(message)
        return [message]
    if strong and np.ptp(lon) > 6:
        return [f"{name}: {doubt}, though their unit is stated. Check that unit."]
    return []


def of_redshifts(cz: Array, rows: Array, every: bool, *, key: str, name: str) -> list[str]:
    """Check cz in km/s, from the argument ``key``. If ``every`` row needs a distance, insist."""
    typical = float(np.quantile(np.abs(cz), 0.75, method="lower"))
    if key == "cz" and 0 < typical < MAX_REDSHIFT:
        raise InputError(
            f"{name}: most values of `cz` are under {MAX_REDSHIFT:g}, so they look like "
            "redshifts z and not km/s. Give the column as `z`."
        )
    if key == "z" and np.median(cz) > MAX_REDSHIFT * SPEED_OF_LIGHT:
        raise InputError(
            f"{name}: most values of `z` are over {MAX_REDSHIFT:g}, so they look like cz in km/s. "
            "Give the column as `cz`; if they mark rows with no redshift, list them in `missing`."
        )
    scale = SPEED_OF_LIGHT if key == "z" else 1.0
    warnings = []
    values, counts = np.unique(cz, return_counts=True)
    below = (values < _BLUEST) | (np.trunc(values) == -999)
    absurd = below | (values > MAX_REDSHIFT * SPEED_OF_LIGHT)
    if absurd.any():
        value = values[absurd][counts[absurd].argmax()]
        warnings.append(
            f"{name}: {counts[absurd].sum():,} rows have an impossible redshift, such as {key} = "
            f"{value / scale:g} in data row {rows[cz == value][0] + 1}. If that marks a row with "
            "no redshift, list it in `missing`."
        )
        if every and below.any():
            raise InputError(warnings[0])
    top = int(counts.argmax())
    runner_up = np.delete(counts, top).max(initial=0)
    if not absurd[top] and counts[top] >= max(10, 5 * runner_up):
        warnings.append(
            f"{name}: {counts[top]:,} rows have exactly {key} = {values[top] / scale:g}. If that "
            "marks a row with no redshift, list it in `missing`."
        )
    return warnings


def of_weights(table: Table, weight: Weight | None, *, name: str) -> list[str]:
    """Look for completeness weights that go unused, and for FKP weights that are used."""
    if weight is not None:
        mend = "The modes carry their own, so leave it out of `weight`."
        fkp = [column for factor in factors(weight) for column in factor if is_fkp(column)]
        return [f"{name}: {column!r} looks like an FKP weight. {mend}" for column in fkp]
    plain = [label for label, x in table.columns.items() if x.dtype.kind in "biuf" and x.ndim == 1]
    unused = [x for x in filter(is_weight, plain) if (numeric_column(table, x) != 1).any()]
    message = (
        f"{name} has weights that are not being used: {', '.join(unused)}. Name them in `weight`, "
        "or give a `preset`. If they are not completeness weights, set weight = []."
    )
    return [message] if unused else []


def of_duplicates(
    lon: Array, lat: Array, cz: Array, weights: Array, rows: Array, *, name: str
) -> list[str]:
    """Look for rows with the same position and redshift, which pass for clustering."""
    # Only rows that share a cheap hash need the slow exact sort.
    _, group, size = np.unique(
        lon + np.pi * lat + cz / np.e, return_inverse=True, return_counts=True
    )
    shared = size[group] > 1
    points, rows = np.stack([cz[shared], lat[shared], lon[shared]]), rows[shared]
    order = np.lexsort(points)
    repeats = np.flatnonzero((np.diff(points[:, order]) == 0).all(axis=0))
    share = len(repeats) / len(cz)
    far_share = 2 * np.sum(points[0, order[repeats]] >= np.median(cz)) / len(cz)
    # A mock drawn from N-body particles repeats some nearby, where galaxies outnumber particles.
    # Rows that were copied by mistake lie at every distance.
    resampled = share < 0.2 and far_share < min(share / 4, 0.03)
    if share <= 0.001 or resampled:
        return []
    first, second = rows[order[repeats[0] : repeats[0] + 2]] + 1
    message = (
        f"{name}: {len(repeats):,} of {len(cz):,} rows are duplicates, with the position and "
        f"redshift of another (data rows {first} and {second}, for one). They add false power. "
        "Keep each galaxy once; for groups, use the members' own positions."
    )
    whole = weights[shared].mean() >= _SHARED
    if len(repeats) >= MIN_ROWS and min(share, far_share) >= 0.25 and whole:
        raise InputError(message)
    return [message]


def of_distances(
    kind: str, values: Array, errors: Array, cz: Array, rows: Array, *, name: str
) -> list[str]:
    """Check that measurements of this ``kind`` go with redshift as they should."""

    def spread(x: Array) -> float:
        return float(1.48 * np.median(abs(x - np.median(x))))

    # Both in magnitudes: the modulus of each redshift, and the motions that blur it.
    hubble = 5 * np.log10(cz * (1 + 0.7 * np.minimum(cz / SPEED_OF_LIGHT, 1)))
    motions = 2.17 * 400 / cz
    in_magnitudes = {"modulus": 1, "log_distance_ratio": -5, "velocity": -2.17 / cz}[kind]
    residuals = values * in_magnitudes - (hubble if kind == "modulus" else 0)
    scatter = spread((residuals - np.median(residuals)) / np.hypot(errors * in_magnitudes, motions))

    readings = {"moduli": values, "moduli with the wrong sign": -values}
    readings |= {"distances": 5 * np.log10(values)} if (values > 0).all() else {}
    seems = min(readings, key=lambda reading: spread(readings[reading] - hubble))
    follows = spread(readings[seems] - hubble) < 0.7 * spread(hubble)
    if len(values) >= MIN_ROWS and follows and (seems, kind) != ("moduli", "modulus"):
        raise InputError(
            f"{name}: the values given as `{kind}` follow the redshift as {seems} do. Give a "
            "distance modulus as `modulus`. A distance d in Mpc has the modulus 5 log₁₀ d + 25, "
            "with the error 2.17 δd/d."
        )
    if (spread(residuals) > 2 and scatter > 5) or (kind == "velocity" and abs(values).max() < 50):
        raise InputError(
            f"{name}: the values given as `{kind}`, from {values.min():.4g} to {values.max():.4g}, "
            "cannot be that. Check whether they are a distance, a modulus, a log-distance ratio or "
            "a velocity in km/s."
        )
    warnings = []
    if len(values) >= MIN_ROWS and not 0.2 < scatter < 3:
        warnings.append(
            f"{name}: the values scatter by {scatter:.2g} times what their errors and the flows "
            f"allow. Check that both are in the units of a `{kind}`."
        )
    first = np.unique(np.column_stack([cz, values, errors]), axis=0, return_index=True)[1]
    if len(repeats := np.delete(rows, first)) > 0.02 * len(rows):
        warnings.append(
            f"{name}: {len(repeats):,} rows repeat the redshift, value and error of another, "
            f"starting at data row {repeats[0] + 1}. Each counts anew: keep it once."
        )
    return warnings


def of_covariance(matrix: Array, rows: Array, what: str) -> None:
    """Refuse one that is not finite, symmetric and positive. ``rows`` are its own in a table."""
    variance = matrix.diagonal()
    if (bad := ~(np.isfinite(matrix).all(axis=1) & (variance > 0))).any():
        raise InputError(
            f"{what} is not positive, or not finite, in row {rows[bad][0] + 1}, whose variance is "
            f"{variance[bad][0]:g}. Mend it, or leave that row out with a cut."
        )
    scaled = matrix / np.sqrt(np.outer(variance, variance))
    if (gap := abs(scaled - scaled.T)).max() > 1e-3:
        i, j = rows[list(np.unravel_index(gap.argmax(), gap.shape))] + 1
        raise InputError(
            f"{what} is not symmetric, at row {i} and column {j}. Give both triangles."
        )
    if failed := dpotrf(scaled, lower=True, overwrite_a=True)[1]:
        raise InputError(
            f"{what} is not positive definite: row {rows[failed - 1] + 1} is more correlated with "
            "those above than it can be. Give the whole covariance, with the statistical errors on "
            "its diagonal, and with enough digits."
        )
