"""What keeps a likelihood's inputs apart from the user's."""

import copy
import os
import pickle
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from typing import Any, Generic, TypeVar

import numpy as np

from bayesrsd.core.errors import RunError

T = TypeVar("T")

_IN_MEMORY = 4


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


class Spool(Generic[T]):
    """Copies of some large items: the first few in memory, and the rest in a temporary file."""

    def __init__(self, items: Iterable[T]) -> None:
        self._held: list[bytes] = []
        self._places: list[tuple[int, int]] = []
        for content in map(pickle.dumps, items):
            if len(self._held) < _IN_MEMORY:
                self._held.append(content)
            else:
                self._write(content)

    def __iter__(self) -> Iterator[T]:
        yield from map(pickle.loads, self._held)
        for size, start in self._places:  # Threads and forks share the file, so none may seek.
            yield pickle.loads(os.pread(self._file.fileno(), size, start))

    def __reduce__(self) -> tuple[Any, ...]:
        return Spool, (list(self),)

    def _write(self, content: bytes) -> None:
        try:
            if not self._places:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._places.append((len(content), self._file.tell()))
            self._file.write(content)
            self._file.flush()
        except OSError as error:
            raise RunError(
                f"A copy of the input cannot be kept in a temporary file: {error.strerror}. Point "
                "TMPDIR at a folder with more room."
            ) from error
