"""The outcome of one consistency test."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bayesrsd.inference.results import SIGNIFICANCE, Panel, Verdict


def verdict(p_values: Any, text: str, advice: str, panels: list[Panel]) -> Verdict:
    """A test of several comparisons; its p is the least of theirs, allowing for their number."""
    p = np.ravel(p_values)
    combined = float(-np.expm1(len(p) * np.log1p(-min(p.min(), 1 - 1e-16))))
    if combined < SIGNIFICANCE:
        return Verdict("flagged", combined, f"{text} {advice}", panels)
    return Verdict("passed", combined, text, panels)


def not_run(reason: str) -> Verdict:
    return Verdict("not run", None, reason, [])


def two_sided(z: Any) -> Any:
    return 2 * ndtr(-np.abs(z))


def panel(
    x: Any, y: Any, error: Any, expected: Any, xlabel: str, ylabel: str, reference: str = "expected"
) -> Panel:
    """Points with error bars and a line, for a test's plot."""
    x, y, error, expected = (np.asarray(each).tolist() for each in (x, y, error, expected))
    return Panel(x, y, error, expected, xlabel, ylabel, reference)
