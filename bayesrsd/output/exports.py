"""Chains in the text formats of GetDist and, through PolyChord's, of anesthetic."""

from pathlib import Path

import numpy as np

from bayesrsd.inference.record import Record
from bayesrsd.output.tables import tex_label

_LOG_ZERO = -1e30  # PolyChord's stand-in for −inf


def write_getdist(record: Record, folder: Path) -> None:
    """The root ``chain``: weight, −ln posterior, the parameters, then the derived ones."""
    arrays, summary = record._arrays, record.summary
    # GetDist refuses to analyse a column that does not vary.
    derived = {name: x for name, x in record.derived.items() if np.ptp(x) > 0}
    minus_log_p = -(arrays["log_likelihood"] + arrays["log_prior"])
    columns = [np.ones_like(minus_log_p), minus_log_p, *record.draws.values(), *derived.values()]
    np.savetxt(folder / "chain.txt", np.column_stack(columns), fmt="%.9g")
    labels = [f"{name}*\t{tex_label(name, summary['derived'][name])}" for name in derived]
    _write_lines(folder / "chain.paramnames", _labels(record) + labels)
    ranges = [
        "\t".join([name, *("N" if end is None else repr(end) for end in entry["prior_range"])])
        for name, entry in summary["parameters"].items()
    ]
    _write_lines(folder / "chain.ranges", ranges)


def write_nested(record: Record, folder: Path) -> None:
    """The root ``nested``, if the run has one: each dead point with ln L at death and at birth."""
    arrays = record._arrays
    if "nested_points" in arrays:
        contours = np.maximum([arrays["nested_log_likelihood"], arrays["nested_birth"]], _LOG_ZERO)
        table = np.column_stack([arrays["nested_points"], *contours])
        np.savetxt(folder / "nested_dead-birth.txt", table, fmt="%.17g")
        _write_lines(folder / "nested.paramnames", _labels(record))


def _labels(record: Record) -> list[str]:
    return [f"{n}\t{tex_label(n, entry)}" for n, entry in record.summary["parameters"].items()]


def _write_lines(path: Path, lines: list[str]) -> None:
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
