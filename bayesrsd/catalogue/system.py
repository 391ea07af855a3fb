"""What a catalogue's file says of its own coordinates."""

import re
from collections.abc import Sequence

from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.io.columns import find_column, origin

# In a column's name, its UCD or its COOSYS.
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
