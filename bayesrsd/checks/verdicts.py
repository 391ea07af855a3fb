"""The outcome of one consistency test, as plain data."""

from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtr

from bayesrsd.inference.fit import SIGNIFICANCE

Verdict: TypeAlias = dict[str, Any]


def verdict(p_values: Any, text: str, advice: str, panels: list[dict[str, Any]]) -> Verdict:
    """A test of several comparisons; its p is the least of theirs, allowing for their number."""
    p = np.ravel(p_values)
    combined = float(-np.expm1(len(p) * np.log1p(-min(p.min(), 1 - 1e-16))))
    flagged = combined < SIGNIFICANCE
    return {
        "status": "flagged" if flagged else "passed",
        "p_value": combined,
        "text": f"{text} {advice}" if flagged else text,
        "panels": panels,
    }


def not_run(reason: str) -> Verdict:
    return {"status": "not run", "p_value": None, "text": reason, "panels": []}


def two_sided(z: Any) -> Any:
    return 2 * ndtr(-np.abs(z))


def panel(
    x: Any, y: Any, error: Any, expected: Any, xlabel: str, ylabel: str, reference: str = "expected"
) -> dict[str, Any]:
    """Points with error bars and a line, for a test's plot."""
    series = {"x": x, "y": y, "error": error, "expected": expected}
    plain = {key: np.asarray(values).tolist() for key, values in series.items()}
    return plain | {"xlabel": xlabel, "ylabel": ylabel, "reference": reference}
