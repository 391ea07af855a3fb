"""Keeping a likelihood's inputs apart from the user's, and telling two sets of them apart."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np

_NEWER = {"random_points"}  # Not every stored run has these, so they count only where both do.


class Editable:
    """An input of which a likelihood shows a copy. Assigning to that asks for a new analysis."""

    _edits: list[str] | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if self._edits is not None:
            self._edits.append(name)
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_edits"}


def reporting(original: Any, edits: list[str]) -> Any:
    """A copy with read-only arrays, which adds to ``edits`` each name that is assigned to."""
    if isinstance(original, np.ndarray):
        view = original.view()
        view.flags.writeable = False
        return view
    if not isinstance(original, Editable):
        return original
    shown = copy.copy(original)
    vars(shown).update({k: reporting(v, edits) for k, v in vars(shown).items()}, _edits=edits)
    return shown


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
