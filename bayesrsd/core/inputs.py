"""Keeping a likelihood's inputs apart from the user's, and telling two sets of them apart."""

import hashlib
import math
import weakref
from collections.abc import Mapping
from typing import Any

_edits: dict[int, list[str]] = {}
_NEWER = {"random_points"}  # Not every stored run has these, so they count only where both do.


class Editable:
    """An input of which a likelihood shows a copy. Assigning to that asks for a new analysis."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            _edits.get(id(self), []).append(name)
        super().__setattr__(name, value)


class EditableList(list[Any]):
    """The same for a list of them."""


def _reported(name: str) -> Any:
    def method(self: list[Any], *arguments: Any, **options: Any) -> Any:
        _edits.get(id(self), []).append(name)
        return getattr(list, name)(self, *arguments, **options)

    return method


for _name in "__setitem__ __delitem__ append extend insert pop remove clear reverse sort".split():  # noqa: SIM905
    setattr(EditableList, _name, _reported(_name))


def report(shown: object, edits: list[str]) -> None:
    """From now on, each change to this very object is added to ``edits``."""
    _edits[id(shown)] = edits
    weakref.finalize(shown, _edits.pop, id(shown), None)


def digest(content: bytes) -> str:
    """A short checksum, as a stored run's fingerprint holds them."""
    return hashlib.sha256(content).hexdigest()[:16]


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
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9)
    return a == b
