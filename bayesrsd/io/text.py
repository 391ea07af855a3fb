"""Delimited text tables, as people and spreadsheets write them.

The csv module unquotes the cells and NumPy converts them to floats, in which a declination
of -00 keeps its sign. astropy.io.ascii loses that sign and pads a short row with blanks; held to
floats, it takes 1.6 to 1.8 times the memory on a million rows.
"""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise, zip_longest

import numpy as np
from astropy.table import MaskedColumn, Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.io.columns import WHOLE, name_key, parse_unit, to_number
from bayesrsd.io.layout import (
    WHITESPACE,
    Layout,
    cells_of,
    find_layouts,
    is_comment,
    is_filler,
    is_value,
    split,
)

MAX_LINE = 100_000
"""The longest line, in characters."""

_CHUNK_CELLS = 500_000
_GAPS = r'[\s,;|"]+'
_FOOTER = re.compile(
    r"(?i)\n *(?:(?:batch|<)?end>?|(?:\(|search .* )?(\d+) (?:rows?|records?)\b[\w .()]*)\s*\Z"
)
# A comment, which is passed over; or else a quoted cell, with the separators beside it.
_QUOTED = re.compile(
    r'^ *[#%!].*|(?<![^\n,;|\t ])"(?![\n,;|\t])(?P<cell>(?:[^"]|""){1,5000})"(?![^\n,;|\t ])', re.M
)


def parse_table(
    text: str,
    name: str,
    *,
    expect: Sequence[str] = (),
    names: Sequence[str] | None = None,
    delimiter: str | None = None,
    exact: Callable[[str], bool] = lambda label: False,
) -> Table:
    """The table in ``text``, with float64 columns wherever every cell is a number or blank.

    A column whose label is ``exact`` may hold identifiers, and loses no digit: see `_identifiers`.

    Without a ``delimiter``, every reading that the file allows has to agree on the ``expect``-ed
    columns, or on all the numeric ones if none is expected. (Reading only the likeliest layout
    refused 5 of 3,600 sound tables, and let 35 of 3,900 faulty or doubtful ones through.)
    """
    delimiter = {"tab": "\t", "space": WHITESPACE}.get(delimiter or "", delimiter)
    if delimiter is not None and len(delimiter) != 1:
        raise InputError(f'`delimiter` is one character, "tab" or "space"; got {delimiter!r}.')
    promised = None
    while footer := _FOOTER.search(text, max(len(text) - 300, 0)):
        text, promised = text[: footer.start() + 1], footer[1] or promised
    lines = _lines(text)
    if max(map(len, lines)) > MAX_LINE:
        raise InputError(f"{name} has a line of over {MAX_LINE:,} characters. Is it a table?")
    readings, failures = {}, {}
    layouts = {x.delimiter: x for x in find_layouts(lines, () if names else expect, delimiter)}
    for key, layout in layouts.items():
        try:
            readings[key] = _read(lines, layout, name, names, exact)
        except InputError as error:
            failures[key] = error
    for key, failure in failures.items():
        # A bad row must not hand the file to spaces, under another header.
        rival = layouts[key].names and layouts[key].even >= 0.5 and list(readings) == [WHITESPACE]
        if not readings or (rival and layouts[key].names != layouts[WHITESPACE].names):
            raise failure
    if not readings:
        header = next((x.lstrip("#") for x in reversed(lines) if x.strip()), "")
        if expect and set(map(name_key, expect)) <= set(map(name_key, re.split(_GAPS, header))):
            return Table()
        raise InputError(f"{name} has no rows of numbers. Check the file, or set `delimiter`.")
    table = _agreed(readings, expect, name)
    if promised and int(promised) != len(table):
        raise InputError(f"{name} has {len(table)} rows, but its footer says {promised}. Mend it.")
    return table


def _lines(text: str) -> list[str]:
    """A line for each row, under its own number, without any count of the rows above them."""

    def joined(match: re.Match[str]) -> str:
        if "\n" not in (cell := match["cell"] or ""):
            return match[0]
        # Two stray quotes must not swallow the rows between them.
        beside = set(text[max(match.start() - 1, 0)] + text[match.end() : match.end() + 1]) - {'"'}
        pieces = re.split(f"[\n{''.join(beside)}]", cell)
        rows = sum(is_value(piece.strip()) for piece in pieces) >= 3
        return match[0] if rows else match[0].replace("\n", "\0")

    lines = text.split("\n")
    if '"' in text and any(line.count('"') % 2 for line in lines):
        whole = _QUOTED.sub(joined, text).split("\n")
        lines = [x for y in whole for x in (y.replace("\0", " "), *[""] * y.count("\0"))]
    filled = (i for i, line in enumerate(lines) if not is_filler(line))
    first, second = next(filled, 0), next(filled, 0)
    lone = lines[first].strip().isdecimal() and re.search(_GAPS, lines[second].strip())
    if lone and int(lines[first]) == 1 + sum(1 for _ in filled):
        lines[first] = ""
    return lines


def _agreed(readings: dict[str, Table], expect: Sequence[str], name: str) -> Table:
    """The first reading, of those that have numbers for the most columns, if they all agree."""
    wanted, numeric = set(map(name_key, expect)), {}
    for key, table in readings.items():
        used = [x for x in table.colnames if name_key(x) in wanted] or table.colnames
        numeric[key] = {x for x in used if any(is_value(str(v)) for v in table[x][:1000])}
    first, *others = [k for k in readings if not any(numeric[k] < x for x in numeric.values())]
    for other in others:
        for label in sorted(numeric[first] | numeric[other]):
            a, b = (np.asarray(readings[key].columns.get(label, [])) for key in (first, other))
            if not np.array_equal(a, b, equal_nan=a.dtype == b.dtype == float):
                raise InputError(
                    f"{name} can be split at {first!r} or at {other!r}, and the two readings "
                    f"differ in column {label!r}. Set `delimiter` or `format`."
                )
    return readings[first]


def _read(
    lines: list[str],
    layout: Layout,
    name: str,
    names: Sequence[str] | None,
    exact: Callable[[str], bool],
) -> Table:
    if names and len(names) != layout.width:
        raise InputError(
            f"{name} has {layout.width} columns, but `names` lists {len(names)}. Name each once."
        )
    cells = _read_cells(lines, layout, name)
    labels = _unique(list(names or layout.names or []), layout.width)
    columns = zip(_convert(cells), cells, map(exact, labels), strict=True)
    kept = [_identifiers(values, text) if wanted else values for values, text, wanted in columns]
    table = Table(kept, names=labels, copy=False)
    for label, unit in zip(labels, layout.units or [], strict=False):
        table[label].unit = parse_unit(unit)
    if warnings := _doubts(lines, layout, cells[-1], name):
        table.meta["reader_warnings"] = warnings
    return table


def _doubts(lines: list[str], layout: Layout, last_column: str, name: str) -> list[str]:
    """Signs that rows are missing from the table."""
    warnings = []
    ends = [cell.strip() for cell in last_column.rsplit("\n", 1000)[-1000:]]
    if not is_filler(lines[-1]) and len(ends[-1]) < np.quantile(list(map(len, ends)), 0.1):
        warnings.append(
            f"{name} ends in a short cell, {ends[-1]!r}, with no line end. It may be truncated; "
            "compare its number of rows with the source's."
        )
    skipped = []
    for number, line in enumerate(lines, start=1):
        if line[:1].isalnum() or number < layout.start or not is_comment(line):
            continue
        whole, bare = (cells_of(x, layout.delimiter) for x in (line, line.lstrip("#%!/")))
        if layout.names and bare != layout.names and sorted(bare) == sorted(layout.names):
            raise InputError(f"{name}, line {number}: the columns change their order. Split it.")
        many = sum(map(is_value, bare)) > min(layout.width / 2, 2)
        if many and layout.width in (len(whole), len(bare)):
            skipped.append(number)
    if skipped:
        warnings.append(
            f"{name}: {len(skipped):,} rows are commented out and were not read, starting at line "
            f"{skipped[0]}."
        )
    return warnings


def _read_cells(lines: list[str], layout: Layout, name: str) -> list[str]:
    """Each column as one string with a cell a line, which takes little memory."""
    width, delimiter = layout.width, layout.delimiter
    chunks: list[list[str]] = []
    pending: list[str] = []
    heading = set(lines[: layout.start])  # Files that were joined repeat it.
    for index in range(layout.start, len(lines)):
        line = lines[index]
        if line in heading or (not line[:1].isalnum() and is_filler(line)):
            continue
        row = split(line, delimiter)
        if len(row) != width:
            row = split(line.partition(" #")[0], delimiter)
            if len(row) < width or any(cell.strip() for cell in row[width:]):
                if (aligned := _read_aligned(lines, layout)) is not None:
                    return aligned
                raise _ragged(lines, index, len(row), width, name)
            del row[width:]
        if len(pending) > _CHUNK_CELLS:
            chunks.append(["\n".join(pending[j::width]) for j in range(width)])
            pending = []
        pending += row
    chunks.append(["\n".join(pending[j::width]) for j in range(width)])
    return ["\n".join(parts) for parts in zip(*chunks, strict=True)]


def _read_aligned(lines: list[str], layout: Layout) -> list[str] | None:
    """The cells of a table lined up with spaces, where a cell may be blank or hold a space."""
    if layout.delimiter != WHITESPACE or layout.names is None or not is_filler(lines[-1]):
        return None
    rows = [x for x in lines[layout.start :] if x != layout.header and not is_filler(x)]
    # The header bridges the gap in a cell such as "M 31", but may not be lined up itself.
    for block in (rows, [layout.header, *rows]):
        length = max(map(len, block))
        if length * len(block) > 4 * sum(map(len, block)):
            return None
        grid = np.array(block).view(np.uint32).reshape(len(block), length)
        inked = np.concatenate([[False], (grid > ord(" ")).any(axis=0), [False]])
        spans = np.flatnonzero(np.diff(inked)).reshape(-1, 2).tolist()
        if block is not rows and any(b[0] - a[1] < 2 for a, b in pairwise(spans)):
            return None
        over = [layout.header[a:b].strip(" #%!") for a, b in spans]
        # Each column has to stand under its own name, or the match in number is chance.
        if len(spans) == layout.width == len(layout.names) and all(
            part and part in label for part, label in zip(over, layout.names, strict=True)
        ):
            return ["\n".join(row[a:b] for row in rows) for a, b in spans]
    return None


def _ragged(lines: list[str], index: int, found: int, width: int, name: str) -> InputError:
    if found < width and index == len(lines) - 1:
        mend = "The file looks truncated: fetch it again. If the line is a note, start it with #."
    else:
        mend = (
            "Give each row one cell a column: write nan in an empty cell, put quotes round a "
            "cell that holds the separator, and start a note with #."
        )
    return InputError(
        f"{name}, line {index + 1}: {lines[index].strip()[:60]!r} has {found} cells, but the "
        f"table has {width} columns. {mend}"
    )


def _unique(labels: list[str], width: int) -> list[str]:
    """A name for each column. Repeats are all numbered, so that none is picked by accident."""
    labels = [label or f"col{j + 1}" for j, label in zip_longest(range(width), labels)]
    while repeated := {label for label, count in Counter(labels).items() if count > 1}:
        labels = [f"{x}_{j + 1}" if x in repeated else x for j, x in enumerate(labels)]
    return labels


def _convert(columns: list[str]) -> list[Array]:
    """Each column as numbers if it can be, and otherwise as text."""
    numbers = [_numbers(column) for column in columns]
    # Beside decimal points, the comma of 12,345 may mark thousands, so such a column stays text.
    points = any(x is not None and "." in text for x, text in zip(numbers, columns, strict=True))
    converted = []
    for values, column in zip(numbers, columns, strict=True):
        if values is None and "," in column and not points:
            values = _numbers(column.replace(",", "."))
        converted.append(_words(column) if values is None else values)
    return converted


def _words(column: str) -> Array:
    cells = [cell.strip() for cell in column.split("\n")]
    return np.array(cells, dtype=str if max(map(len, cells)) <= 100 else object)


def _identifiers(values: Array, column: str) -> Array:
    """Whole numbers as integers, and as text what no number would keep, such as 00722 or 12E3."""
    if values.dtype == float and (abs(values) >= WHOLE).any():  # A point may follow all its digits.
        column = re.sub(r"(?<=\d)[.,]0*(?= *$)", "", column, flags=re.M)
    if values.dtype != float or "," in column:
        return values
    padded = re.search(r"\n *[-+]?0\d|\n *-0 *\n", f"\n{column}\n")
    if "." in column and not padded:
        return values
    if not padded:
        cells, blank = _words(column), np.isnan(values)
        with suppress(ValueError, OverflowError):
            whole = np.array(np.where(blank, "0", cells).tolist(), dtype=np.int64)
            return MaskedColumn(whole, mask=blank) if blank.any() else whole
    return _words(column)


def _numbers(column: str) -> Array | None:
    cells = column.split("\n")
    if "_" not in column:  # Python would read 1_2 as 12.
        with suppress(ValueError):
            return np.array(cells, dtype=float)
    values = []
    for cell in cells:
        if (value := to_number(cell.strip())) is None:
            return None
        values.append(value)
    # A column of nothing but "-" and blanks holds the signs of declinations.
    return None if np.isnan(values).all() else np.array(values)
