"""Whether two runs had the same inputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_NEWER = {"random_points"}  # Not every stored run has these, so they count only where both do.


def differences(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """The keys in which two records of inputs differ."""
    keys = [k for k in {**first, **second} if k not in _NEWER or (k in first and k in second)]
    return [key for key in keys if not _alike(first.get(key), second.get(key))]


def _alike(a: Any, b: Any) -> bool:
    """Equal, but for the rounding that another machine may do differently."""
    if isinstance(a, dict) and isinstance(b, dict):
        return not differences(a, b)
    if isinstance(a, list | tuple) and isinstance(b, list | tuple):
        return len(a) == len(b) and all(map(_alike, a, b))
    return bool(
        np.isclose(a, b, 1e-9, 0) if isinstance(a, float) and isinstance(b, float) else a == b
    )
