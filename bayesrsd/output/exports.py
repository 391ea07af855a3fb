"""Chains in the text formats of GetDist and, through PolyChord's, of anesthetic."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bayesrsd.inference.results import Marginal
from bayesrsd.output.result import Record
from bayesrsd.output.storage import identifiers

_LOG_ZERO = -1e30  # PolyChord's stand-in for −inf


def write_getdist(record: Record, folder: Path) -> None:
    """The root ``chain``: weight, −ln posterior, the parameters, then the derived ones."""
    arrays, free = record.arrays, record.result.parameters
    # GetDist refuses to analyse a column that does not vary.
    entries = {n: q for n, q in record.result.quantities.items() if n in free or q.varies}
    minus_log_p = -(arrays["log_likelihood"] + arrays["log_prior"])
    values = [(record.derived | record.draws)[name] for name in entries]
    table = np.column_stack([np.ones_like(minus_log_p), minus_log_p, *values])
    np.savetxt(folder / "chain.txt", table, fmt="%.9g")
    _write_names(folder / "chain.paramnames", entries, len(free))
    ranges = [
        [name, *("N" if end is None else repr(end) for end in entry.prior_range)]
        for name, entry in zip(identifiers(free), free.values(), strict=True)
    ]
    _write_rows(folder / "chain.ranges", ranges)


def write_nested(record: Record, folder: Path) -> None:
    """The root ``nested``, if the run has one: each dead point with ln L at death and at birth."""
    arrays = record.arrays
    if "nested_points" in arrays:
        contours = np.maximum([arrays["nested_log_likelihood"], arrays["nested_birth"]], _LOG_ZERO)
        table = np.column_stack([arrays["nested_points"], *contours])
        np.savetxt(folder / "nested_dead-birth.txt", table, fmt="%.17g")
        free = record.result.parameters
        _write_names(folder / "nested.paramnames", free, len(free))


def _write_names(path: Path, entries: Mapping[str, Marginal], free: int) -> None:
    """Names and labels. A star marks a derived parameter, as all but the first ``free`` are."""
    rows = []
    for i, (name, entry) in enumerate(zip(identifiers(entries), entries.values(), strict=True)):
        label = entry.label or r"\mathrm{" + name.replace("_", r"\_") + "}"
        rows.append([name if i < free else f"{name}*", label])
    _write_rows(path, rows)


def _write_rows(path: Path, rows: list[list[str]]) -> None:
    path.write_text("".join("\t".join(row) + "\n" for row in rows), encoding="utf-8")
