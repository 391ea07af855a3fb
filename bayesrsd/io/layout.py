"""Where the header and the rows of a text table are, and what separates its cells."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from bayesrsd.io.columns import BLANKS, name_key, to_number

SAMPLE_LINES = 300
"""The layout is judged from this many lines, counted from the first that looks like a row."""

MAX_PREAMBLE = 5000
"""The most lines, comments aside, that may come before the rows."""

COMMENTS = ("#", "%", "!", "//")
WHITESPACE = " "

_DELIMITERS = ("\t", "|", ";", ",", WHITESPACE)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_SEXAGESIMAL = re.compile(r"[-+−]?\d+(?:[:hd°] ?\d[\d:.,ms'\"′″ ]*| \d\d? \d\d?(?:[.,]\d*)?)")
_JOINED = re.compile(r"[-+\d.eE]*[\s,;|][-+\d.eE\s,;|]*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|DIV/0!|[A-Z]+[!?])(?![\w])")
_RULE = re.compile(r"[-=_~+|:,;*─━═┼\s]*")
_UNIT_WORD = re.compile(
    r"deg(ree)?s?|rad(ian)?s?|h(ou)?rs?|(arc)?(min|sec)|[hd]ms|[hdms]|ds|kms?|m?mag|mas|yr|"
    r"m?jy|[km]?pc|msun|hourangle",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    """One way to read a text table. ``start`` indexes the first line that may hold a row."""

    delimiter: str
    width: int
    start: int
    even: float
    """The share of the sampled rows that have ``width`` cells."""
    clean: bool
    """Whether no cell is just numbers and another delimiter, as in ``5;20``."""
    names: list[str] | None = None
    units: list[str] | None = None
    header: str = ""


def find_layouts(
    lines: Sequence[str], expect: Sequence[str], delimiter: str | None
) -> list[Layout]:
    """The layouts that the file allows, the most even first."""
    sample, wanted = _sample(lines), set(map(name_key, expect))
    tried = (_try(x, lines, sample, wanted) for x in ([delimiter] if delimiter else _DELIMITERS))
    layouts = sorted(filter(None, tried), key=lambda x: -x.even)
    found = [len(wanted & set(map(name_key, x.names or ()))) for x in layouts]
    layouts = [x for x, count in zip(layouts, found, strict=True) if count == max(found)]
    # Spaces occur within cells, but another delimiter does not split every line evenly by chance.
    if starts := [x.start for x in layouts if x.even == 1 and x.clean and not x.names]:
        layouts = [x for x in layouts if x.start <= min(starts) and (x.even == 1 or x.names)]
    headed = [x for x in layouts if x.names and x.even == 1 and x.delimiter != WHITESPACE]
    return headed or [x for x in layouts if x.clean] or layouts


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, unquoted but perhaps padded."""
    if '"' not in line:
        return line.split() if delimiter == WHITESPACE else line.split(delimiter)
    if delimiter == WHITESPACE:
        return [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return line.split(delimiter)


def is_comment(line: str) -> bool:
    """Whether a line is a comment, and not a row that starts with a spreadsheet's error code."""
    return line.lstrip().startswith(COMMENTS) and not _SPREADSHEET_ERROR.match(line)


def is_filler(line: str) -> bool:
    """Whether a line is a comment, an empty row, a ruled line or a Markdown code fence."""
    if line.startswith("```") or is_comment(line):
        return True
    if not line.replace('""', "").strip(" \t,;|\xa0"):
        return True
    return _RULE.fullmatch(line) is not None and re.search(r"[-=_~*─━═]{4}", line) is not None


def is_value(cell: str) -> bool:
    """Whether a stripped cell is a number, with either decimal mark, or a sexagesimal angle."""
    if cell.casefold() in BLANKS:
        return False
    return to_number(cell.replace(",", ".", 1)) is not None or bool(_SEXAGESIMAL.fullmatch(cell))


def _sample(lines: Sequence[str]) -> list[int]:
    """The indices of the opening lines, far enough to be well into the rows."""
    sample, numeric = [], 0
    for index, line in enumerate(lines):
        if not is_filler(line):
            sample.append(index)
            numeric += len(re.findall(r"\d", line[:1000])) > min(len(line.strip()), 1000) / 8
            if numeric == SAMPLE_LINES or len(sample) == MAX_PREAMBLE + SAMPLE_LINES:
                break
    return sample


def cells_of(line: str, delimiter: str) -> list[str]:
    """The cells of a line, stripped."""
    return [cell.strip() for cell in split(line, delimiter)]


def _try(
    delimiter: str, lines: Sequence[str], sample: list[int], wanted: set[str]
) -> Layout | None:
    """The layout that one delimiter gives, or None if it shows no rows."""
    rows = {
        index: cells_of(lines[index], delimiter)
        for index in sample
        if delimiter == WHITESPACE or delimiter in lines[index]
    }
    values = {index: [is_value(cell) for cell in cells] for index, cells in rows.items()}
    votes: Counter[int] = Counter()
    for flags in values.values():
        # By the share of numbers, so that long prose does not outvote a short table.
        votes[len(flags)] += sum(flags) / max(len(flags), 1)  # type: ignore[assignment]
    if not any(votes.values()):
        return None
    width = max(votes, key=lambda n: (votes[n], n))
    body = [index for index, flags in values.items() if len(flags) == width and any(flags)]
    numeric = [j for j in range(width) if 2 * sum(values[i][j] for i in body) > len(body)]
    first = next(
        (i for i in body if all(values[i][j] or rows[i][j].casefold() in BLANKS for j in numeric)),
        body[0],
    )
    used = 1 + max(j for i in body for j, cell in enumerate(rows[i]) if cell)
    clean = not any(_JOINED.fullmatch(x) and not is_value(x) for i in body for x in rows[i])

    def even(start: int, width: int) -> float:
        counts = [len(rows.get(i, ())) for i in sample if i >= start]
        return counts.count(width) / max(len(counts), 1)

    header = _find_header(lines[:first], delimiter, range(used, width + 1), wanted)
    if header is None:
        # Damaged rows at the top must not pass for a title.
        start = first
        for index in reversed([i for i in sample if i < first]):
            cells = rows.get(index, [])
            if len(cells) > width:  # A row may end in a note.
                cells = cells_of(lines[index].partition(" #")[0], delimiter)
            numbers = sum(is_value(cell) or cell.casefold() in BLANKS for cell in cells)
            similar = len(cells) == width or numbers >= max(len(numeric), 3)
            row_like = similar and 2 * numbers >= len(cells)
            if not (row_like or _mostly_digits(lines[index])):
                break
            start = index
        return Layout(delimiter, width, start, even(start, width), clean)

    names = _labels(lines[header], delimiter)
    start, units = header + 1, None
    for index in range(header + 1, first):
        if _is_units(cells := _labels(lines[index], delimiter, merge=False)) and units is None:
            aligned = delimiter != WHITESPACE or len(cells) == len(names)
            units = cells if aligned else _align(lines[index], lines[header])
        elif not (is_filler(lines[index]) or _RULE.fullmatch(lines[index])):
            break
        start = index + 1
    if len(names) == used - 1 and all(lines[i].startswith('"') for i in (header, *body)):
        names.insert(0, "")  # R quotes the names of its rows, and gives them no heading.
    # Rows wider than their header must not slide under the wrong names.
    unnamed = delimiter != WHITESPACE and len(split(lines[header], delimiter)) == width
    if not (used <= len(names) <= width or unnamed):
        width = len(names)
    return Layout(delimiter, width, start, even(start, width), clean, names, units, lines[header])


def _mostly_digits(line: str) -> bool:
    return re.fullmatch(r"[-+\d.,;|eE\s]*", line) is not None and len(re.findall(r"\d", line)) > 4


def _find_header(
    above: Sequence[str], delimiter: str, widths: range, wanted: set[str]
) -> int | None:
    """The line with the most wanted names; with none, the line that stands over the rows."""
    best, most, adjacent = None, 0, True
    for index in range(len(above) - 1, max(len(above) - MAX_PREAMBLE, 0) - 1, -1):
        line = above[index]
        if _RULE.fullmatch(line.lstrip("#%!/ ")):
            continue
        labels = _labels(line, delimiter)
        found = len(wanted & set(map(name_key, labels)))
        if not found and _is_units(_labels(line, delimiter, merge=False)):
            continue
        named = any(label.casefold() not in BLANKS for label in labels)
        fits = len(labels) in widths and named and not any(map(is_value, labels))
        # A header of the wrong width is still the header, and the rows are then in error.
        plain = not is_comment(line) and found == len(wanted) > 1 and adjacent
        if (fits or plain) and (found > most or (adjacent and best is None)):
            best, most = index, found
        if adjacent and is_comment(line):
            # Comments may lie between the rows and an uncommented header.
            adjacent = not fits and not all(map(is_filler, above[:index][-20:]))
        elif not any(map(is_value, labels)):
            adjacent = False
    return best


def _labels(line: str, delimiter: str, *, merge: bool = True) -> list[str]:
    """The cells of a header line. With ``merge``, a unit in brackets joins the name before it."""
    line = re.sub(r"^ *(#+|%+|!+|//)", "", line)
    labels: list[str] = []
    for cell in cells_of(line, delimiter):
        if merge and delimiter == WHITESPACE and labels and cell.startswith(("[", "(")):
            labels[-1] += " " + cell
        else:
            labels.append(cell)
    while labels and not labels[-1]:
        labels.pop()
    return labels


def _is_units(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell.casefold() not in BLANKS]
    words = [re.findall(r"[^\W\d]+", cell) for cell in filled]
    known = sum(
        cell[0] in "[(°" or (bool(parts) and all(map(_UNIT_WORD.fullmatch, parts)))
        for cell, parts in zip(filled, words, strict=True)
    )
    return 2 * known > len(filled) and not any(map(is_value, filled))


def _align(line: str, header: str) -> list[str]:
    """The units of a whitespace table that has blanks among them, each under the nearest name."""
    centres = [sum(word.span()) for word in re.finditer(r"[^\s#%!]+", header)]
    units = [""] * len(centres)
    for word in re.finditer(r"[^\s#%!]+", line):
        distances = [abs(centre - sum(word.span())) for centre in centres]
        if distances:
            units[distances.index(min(distances))] += word[0]
    return units
