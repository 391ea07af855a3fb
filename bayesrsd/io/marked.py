"""Text formats that describe themselves, and VizieR's, which astropy reads."""

import io
import re
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table

from bayesrsd.core.errors import InputError, suggest
from bayesrsd.io.columns import to_number
from bayesrsd.io.decoding import pick, read_text, reading

MARKS = {
    "ecsv": r"\A# %ECSV",
    "votable": r"\A(?=<)[\s\S]*<(\w+:)?VOTABLE",
    "tdat": r"^<HEADER>\s*$",
    "ipac": r"^\|.*\|\s*\n\|\s*(double|real|float|int|long|char)\s*\|"
    r"|\A(\\.*\n|\n)*(\|.*\| *\n){1,4} +[^|\n(]*\d[^|\n]*$",
    "mrt": r"(?i)^Byte-by-byte Description of file:(.*)$",
    "rdb": r"\A(#.*\n)*[^#\n].*\n\d*[NS](\t\d*[NS])+$",
    "sextractor": r"\A# +1 +\w+.*\n(# +\d+ +\w+.*\n)+ *[-+]?\d",
}
"""How each format shows in the start of a file."""

# A column's line in a ReadMe: a note's star, limits, "?=" with the null, and the order of the rows.
_NULL = re.compile(
    r"^([ \d-]+ [AIFE][\d.]+ +\S+ +(\S+) +)\*? ?(?:[\[\]]\S*?[\[\]])?\*? ?\?\*?=(\S+?)"
    r"(?:[-+]=?)?\*?(?=\s|$)"
)


def read_marked(text: str, name: str, kind: str, hdu: int | str | None) -> Table:
    """A table in one of the formats of `MARKS`."""
    with reading(name, kind.upper()):
        if kind == "votable":
            return _read_votable(text, name, hdu)
        lines = text.strip("\n").split("\n")
        if kind == "tdat" and "<END>" not in text.upper():
            raise InputError(f"{name} is truncated: it has no <END>. Fetch it again.")
        if kind == "mrt":
            return _read_cds(lines)
        return Table.read(lines, format=f"ascii.{kind}", guess=False)


def server_warnings(text: str, name: str) -> list[str]:
    """A warning if the server that wrote this says that it did not send every row."""
    for note in re.findall(r"<INFO\b[^>]*>|^[#\\].*", f"{text[:99_999]}\n{text[-99_999:]}", re.M):
        failed = "QUERY_STATUS" in note and re.search("OVERFLOW|ERROR", note)
        if failed or re.search("truncated result|result truncated", note, re.I):
            said = f"{name}: the server cut the result short ({' '.join(note.split())[:100]})."
            return [f"{said} Rows are missing: repeat the query with a higher limit, or in parts."]
    return []


def _read_votable(text: str, name: str, hdu: int | str | None) -> Table:
    from astropy.io import votable

    if re.search(r"<STREAM[^>]*href", text):
        raise InputError(f"{name} only links to its rows. Save it with the rows inside.")
    # The text is decoded already, so the encoding that it declares no longer holds.
    body = '<?xml version="1.0" encoding="utf-8"?>' + re.sub(r"^\s*<\?xml[^>]*>", "", text)
    file = votable.parse(io.BytesIO(body.encode()), verify="ignore")
    tables = list(file.iter_tables())
    part = tables[pick({i: x.name or "" for i, x in enumerate(tables)}, hdu, name)]
    table = part.to_table(use_names_over_ids=True)
    systems = {x.ID: f"{x.system} {x.equinox or ''}" for x in file.iter_coosys()}
    for field, column in zip(part.fields, table.itercols(), strict=True):
        column.meta["COOSYS"] = systems.get(field.ref, "")
    if len(systems) == 1 and not any(field.ref in systems for field in part.fields if field.ref):
        (table.meta["COOSYS"],) = systems.values()
    return table


def _read_cds(lines: list[str]) -> Table:
    """astropy knows one spelling of a null, and compares it as text: -1. is not -1."""
    nulls = {m[2]: to_number(m[3]) for m in map(_NULL.match, lines[:5000]) if m}
    lines[:5000] = [_NULL.sub(r"\1?=\3", line) for line in lines[:5000]]
    table = Table.read(lines, format="ascii.cds", guess=False)
    for label in nulls.keys() & table.colnames:
        table[label] = MaskedColumn(table[label])
        table[label].mask |= np.asarray(table[label]) == nulls[label]
    return table


def _stem(name: str) -> str:
    return re.sub(r"\.(gz|bz2|xz)$", "", name)


def _section(readme: str, name: str) -> list[str] | None:
    """The lines of a ReadMe's byte-by-byte description of a file, if it has one."""
    for match in re.finditer(MARKS["mrt"], readme, re.M):
        if any(Path(_stem(name)).match(x) for x in re.findall(r"[\w*?][^\s,]*", match[1])):
            lines = readme[match.start() :].split("\n")
            rules = [i for i, line in enumerate(lines) if line.startswith(("-----", "====="))]
            return lines[: rules[2] + 1] if len(rules) > 2 else lines
    return None


def readme_beside(path: Path) -> str | None:
    """The text of a ReadMe in the same folder, if it describes this file."""
    for candidate in ("ReadMe", "ReadMe.txt"):
        readme = path.with_name(candidate)
        text = read_text(readme) if readme.is_file() else ""
        if _section(text, path.name):
            return text
        if _section(text, whole := re.sub(r"\.\d+$", "", _stem(path.name))):
            raise InputError(f"{path.name} is one part of a table. Name {whole}, to read them all.")
    return None


def read_vizier(text: str, name: str, readme: str) -> Table:
    """A fixed-width table, as its ReadMe describes it."""
    section = _section(readme, name)
    if section is None:
        described = [x for files in re.findall(MARKS["mrt"], readme, re.M) for x in files.split()]
        hint = suggest(name, described) if described else "It has no byte-by-byte description."
        raise InputError(f"The ReadMe does not describe {name}; keep VizieR's file name. {hint}")
    rows = [line for line in text.split("\n") if line.strip()]
    with reading(name, "the table that its ReadMe describes"):
        table = _read_cds(section + rows)
    summary = re.search(rf"^ *{re.escape(_stem(name))} +\d+ +(\d+)", readme, re.MULTILINE)
    if summary and len(table) != int(summary[1]):
        message = f"{name} has {len(table):,} rows, but its ReadMe lists {int(summary[1]):,}."
        if len(table) < int(summary[1]):
            raise InputError(
                f"{message} It looks truncated: download it again. If you removed rows, correct "
                "Records in the ReadMe."
            )
        table.meta["reader_warnings"] = [f"{message} Check that the two belong together."]
    return table
