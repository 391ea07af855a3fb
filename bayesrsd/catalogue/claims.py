"""What a file says of its own columns: their coordinates, their rest frame, their kind."""

import re
from collections.abc import Sequence
from typing import Any

from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.cosmology.background import RestFrame
from bayesrsd.io.columns import find_column, origin

# How a system shows in a column's name, its UCD or its COOSYS.
_KINDS = {
    "equatorial": r"^_?RA(_?([BJ]?\d{4}|ICRS|deg))?\b|pos\.eq\.|^(eq_)?FK[45]|^ICRS",
    "galactic": r"^_?GL(ON|AT)\b|\bgalactic",
    "supergalactic": r"^SG[LB]\b|supergalactic",
    "ecliptic": r"^EL(ON|AT)\b|ecliptic|^ecl_FK",
}
# Slighter signs, which count only against a system that nobody gave for this table.
_HINTS = {
    "equatorial": r"(?<![a-z])(RA|DEC?L?)(?![a-z])(?!.*\b[lb]\b)|^(ALPHA|DELTA)",
    "galactic": r"^(gal_?)?(l|b|ll|bb|lii|bii)(_?deg)?\b|(?<![a-z])GL(ON|AT)",
}
_YEARS = {"ICRS": "2000", "FK5": "2000", "FK4": "1950"}

# A tag follows the quantity, as in zCMB, V_LG and cz(hel), or is a word of its own.
_TAG = r"(?<![a-z])(c?z|r?v|vel|velocity|redshift)[\W_]*(%s)(?![a-z])"
_FRAMES = {
    "heliocentric": r"helio|bary(c|(?![a-z]))|(?<![a-z])(hel|hrv|hvel)(?![a-z])|"
    + _TAG % "h|hel|sun",
    "cmb": r"cmb|" + _TAG % "3k|hd",
    "local_group": r"local.?(group|grp|sheet)|" + _TAG % "lg|ls",
    "galactocentric": r"galactoc|galactic.standard|gsr",
}
_DOUBT = r"(?<![a-z])(not|no|without|before|pre)(?![a-z])"
# A description counts only if it says no more than what the column is, and in which frame.
_WORDS = (
    "heliocentric|helio|barycentric|cmb|local|group|sheet|galactocentric|galactic|standard|gsr|"
    "observed|measured|mean|spectroscopic|radial|recession|systemic|velocity|redshift|c?z|km|s|"
    "galaxy|host|in|the|of|to|with|respect|relative|rest|reference|frame|corrected(?= to)"
)
_PLAIN = rf"[\W\d]*(({_WORDS})\b[\W\d]*)+"
_FLOW = _TAG % "hd|cos|cosmo|cosmological|tonry|dist|flow|virgo" + "|^cz_corrected$"


def check_system(table: Table, names: Sequence[str], system: str, inherited: bool = False) -> None:
    """Refuse a ``system`` that the file contradicts. The columns' own words come first."""
    columns = [table[find_column(table, name)].info for name in names]
    kind = "equatorial" if system in ("icrs", "b1950") else system.removesuffix("_b1950")
    labels = [x.name for x in columns]
    tags = [str((x.meta or {}).get(key, "")) for x in columns for key in ("COOSYS", "ucd")]
    marks = [*_KINDS.items(), *(_HINTS.items() if inherited else ())]
    others = "|".join(mark for other, mark in marks if other != kind)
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


def frame_of(
    table: Table, label: str, given: RestFrame, inherited: bool = False
) -> tuple[RestFrame, list[str]]:
    """The rest frame of a column of redshifts, by its name, its description or the header.

    That must agree with a frame that was named for this table. It replaces an ``inherited`` one,
    with a warning unless the user chose it by choosing the column. A frame given as a velocity is
    the user's own definition, and stands.
    """
    description, header = table[label].info.description or "", str(table.meta.get("SPECSYS", ""))
    claims = {
        f"the name of column {label!r}": label,
        f"the description of column {label!r}, {description!r},": description,
        f"the header's SPECSYS = {header}": header,
    }
    for source, words in claims.items():
        named: list[Any] = [
            frame for frame, mark in _FRAMES.items() if re.search(mark, words, re.I)
        ]
        if not named:
            continue
        unsure = words is description and not re.fullmatch(_PLAIN, words, re.I)
        if named[1:] or unsure or re.search(_DOUBT, words, re.I) or named == [given]:
            break
        if inherited:
            note = f"{origin(table)}: {source} gives the frame as {named[0]}, in place of {given}."
            return named[0], [] if words is label else [f"{note} Give `frame` to settle it."]
        if isinstance(given, str):
            raise InputError(
                f"{origin(table)}: `frame` is {given!r}, but {source} contradicts it, and says "
                f'that the frame is {named[0]}. Set frame = "{named[0]}", or choose another '
                "column. If the file is wrong, mend it, or give the frame as a velocity."
            )
    return given, []


def of_flows(label: str, name: str) -> list[str]:
    """A warning if a column's name says that peculiar velocities have been taken out of it."""
    message = (
        f"{name}: by its name, {label!r} is already corrected for flows, so they would be taken "
        "out twice. Give the observed redshift, such as zHEL or zCMB."
    )
    return [message] if re.search(_FLOW, label, re.I) else []


def is_fkp(label: str) -> bool:
    """Whether a column is named as FKP weights are, and not as those without them."""
    without = r"(?<![a-z])(no|non|not|wo|without|ex|excl|sans)[\W_]*fkp|no_?fkp|fkp_?(free|less)"
    return "fkp" in label.casefold() and not re.search(without, label, re.I)


def is_weight(label: str) -> bool:
    """Whether a column is named as completeness weights are."""
    pattern = r".*weight|w(g?t)?$|w(g?t)?_(sys|cp|noz|comp|tot|all|no_?fkp)"
    return re.match(pattern, label, re.I) is not None and not is_fkp(label)
