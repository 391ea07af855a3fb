"""The mistakes that a catalogue shows by itself, without its mask.

Each function raises `InputError` for what is certainly wrong, and returns warnings for the rest.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import MAX_REDSHIFT, SPEED_OF_LIGHT
from bayesrsd.io.columns import find_column, origin

MIN_ROWS = 20
"""With fewer rows, the range of a column says nothing about its unit."""

# No galaxy approaches faster than about 1,100 km/s in any of the usual rest frames.
_BLUEST = -2000.0

# How a system shows in a column's name, its UCD or its COOSYS.
_KINDS = {
    "equatorial": r"^_?RA(_?([BJ]?\d{4}|ICRS|deg))?\b|pos\.eq\.|^(eq_)?FK[45]|^ICRS",
    "galactic": r"^_?GL(ON|AT)\b|\bgalactic",
    "supergalactic": r"^SG[LB]\b|supergalactic",
    "ecliptic": r"^EL(ON|AT)\b|ecliptic|^ecl_FK",
}
_YEARS = {"ICRS": "2000", "FK5": "2000", "FK4": "1950"}


def check_system(table: Table, names: Sequence[str], system: str) -> None:
    """Refuse a ``system`` that the file contradicts. The columns' own words come first."""
    columns = [table[find_column(table, name)].info for name in names]
    kind = "equatorial" if system in ("icrs", "b1950") else system.removesuffix("_b1950")
    labels = [x.name for x in columns]
    tags = [str((x.meta or {}).get(key, "")) for x in columns for key in ("COOSYS", "ucd")]
    others = "|".join(mark for other, mark in _KINDS.items() if other != kind)
    wrong = [words for words in labels + tags if re.search(others, words, re.I)]

    ipac = table.meta.get("keywords")
    header = {k.upper(): v for k, v in ipac.items()} if isinstance(ipac, dict) else table.meta
    keys = ("COOSYS", "RADESYS", "RADECSYS", "EQUINOX") if kind == "equatorial" else ()
    cards = ", ".join(f"{key} = {header[key]}" for key in keys if key in header)
    for claims in (labels, tags, [x.description or "" for x in columns], [cards]):
        if "galactic" not in kind and (years := {x: y for x in claims if (y := _equinox(x))}):
            wrong += [x for x in years if years[x] != ("1950" if "1950" in system else "2000")]
            break
    if wrong:
        raise InputError(
            f"{origin(table)}: `coordinates` is {system!r}, but the file says {wrong[0]!r} of its "
            "positions. Correct `coordinates`, choose other columns, or mend the file."
        )


def _equinox(words: str) -> str | None:
    text = re.sub(r"\bEP(OCH)?\W*[BJ]?[\d.]+", "", words.upper())
    mark = re.search(r"ICRS|(?<![\d.])(18[57]5|19[057][05]|2000)(?!\d)", text)
    mark = mark or re.search("FK[45]", text)
    return _YEARS.get(mark[0], mark[0]) if mark else None


def of_angles(lon: Array, lat: Array, rows: Array, *, assumed: bool, name: str) -> list[str]:
    """Check positions in degrees; ``assumed`` if no unit was stated, ``rows`` counting from 0."""
    if (bad := np.abs(lat) > 90 + 1e-5).any():
        if np.abs(lon).max() <= 90:
            mend = "Longitude and latitude look swapped: exchange `lon` and `lat`."
        elif lat.min() >= 0 and lat.max() <= 180 and bad.mean() > 0.1:
            mend = "If it is a colatitude, give 90° less that angle."
        else:
            mend = "Check `lat` and angle_unit, or remove such rows with `cuts`."
        raise InputError(
            f"{name}, data row {rows[bad][0] + 1}: the latitude {lat[bad][0]:g}° is beyond ±90° "
            f"({bad.sum():,} of {len(lat):,} rows are). {mend}"
        )
    if (bad := np.abs(lon) > 360 + 1e-4).any():
        raise InputError(
            f"{name}, data row {rows[bad][0] + 1}: the longitude {lon[bad][0]:g}° is beyond "
            "±360°. Check `lon` and angle_unit, or remove such rows with `cuts`."
        )
    if len(lon) < MIN_ROWS:
        return []
    if np.abs(lon).max() <= 6.284 and np.abs(lat).max() <= 1.571:
        doubt, unit = "the angles look like radians: all lie within 2π and ±π/2", "rad"
        strong = True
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


def of_redshifts(cz: Array, rows: Array, *, key: str, name: str) -> list[str]:
    """Check cz in km/s, which came from the argument ``key``: "cz" or "z"."""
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
    absurd = (values < _BLUEST) | (values > MAX_REDSHIFT * SPEED_OF_LIGHT)
    if absurd.any():
        value = values[absurd][counts[absurd].argmax()]
        warnings.append(
            f"{name}: {counts[absurd].sum():,} rows have an impossible redshift, such as {key} = "
            f"{value / scale:g} in data row {rows[cz == value][0] + 1}. If that marks a row with "
            "no redshift, list it in `missing`."
        )
    top = int(counts.argmax())
    runner_up = np.delete(counts, top).max(initial=0)
    if not absurd[top] and counts[top] >= max(10, 5 * runner_up):
        warnings.append(
            f"{name}: {counts[top]:,} rows have exactly {key} = {values[top] / scale:g}. If that "
            "marks a row with no redshift, list it in `missing`."
        )
    return warnings


def is_weight(label: str) -> bool:
    """Whether a column is named as completeness weights are."""
    pattern = r"(?!.*fkp)(.*weight|w(g?t)?$|w(g?t)?_(sys|cp|noz|comp|tot))"
    return re.match(pattern, label, re.I) is not None


def of_weights(columns: Mapping[str, Array], used: list[str] | None, *, name: str) -> list[str]:
    """Look for completeness weights that go unused, and for FKP weights that are used."""
    if used is not None:
        mend = "The modes carry their own, so leave it out of `weight`."
        fkp = [column for column in used if "fkp" in column.casefold()]
        return [f"{name}: {column!r} looks like an FKP weight. {mend}" for column in fkp]
    unused = [label for label, x in columns.items() if is_weight(label) and (x != 1).any()]
    message = (
        f"{name} has weights that are not being used: {', '.join(unused)}. Name them in `weight`, "
        "or give a `preset`. If they are not completeness weights, set weight = []."
    )
    return [message] if unused else []


def of_duplicates(
    lon: Array, lat: Array, cz: Array, rows: Array, *, name: str, weighted: bool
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
    if len(repeats) >= MIN_ROWS and min(share, far_share) >= 0.25 and not weighted:
        raise InputError(message)
    return [message]
