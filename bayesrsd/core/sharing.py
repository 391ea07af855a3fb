"""Objects that reach each worker process once, however often a pool pickles them."""

import copy
import os
import pickle
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

from bayesrsd.core.parallel import serial_blas

T = TypeVar("T")
S = TypeVar("S", bound="SentOnce")

_IMPORTED = uuid.uuid4().hex  # It tells apart processes of one number on different machines.
_alive: "weakref.WeakValueDictionary[str, SentOnce]" = weakref.WeakValueDictionary()
_received: "deque[SentOnce]" = deque(maxlen=2)  # A worker keeps these between tasks.


class SentOnce:
    """Pickles as its inputs and a token, without the attributes named in ``_rebuilt``.

    Another process that already holds the object with that token reuses it, matrices and all. That
    includes a worker forked after they were built. In the sender's own process, it is a new object.
    """

    _rebuilt: tuple[str, ...] = ()
    _token: str
    _lock: Any

    def __new__(cls, *_: Any, **__: Any) -> Self:
        return _create(cls, uuid.uuid4().hex)

    def __copy__(self) -> Self:
        other = type(self).__new__(type(self))
        vars(other).update(self._state())
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        state = pickle.dumps(self._state(*self._rebuilt))
        return _receive, (type(self), self._token, state, _process())

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = type(self).__new__(type(self))
        vars(other).update(copy.deepcopy(self._state(*self._rebuilt), memo))
        return other

    def _state(self, *omit: str) -> dict[str, Any]:
        return {k: v for k, v in dict(vars(self)).items() if k not in ("_token", "_lock", *omit)}


class built_once(Generic[T]):
    """A cached property of a `SentOnce`, built by one thread while the others wait.

    Python 3.11's own holds one lock for all instances, and later ones hold none.
    """

    def __init__(self, build: Callable[[Any], T]) -> None:
        self._build = build

    def __get__(self, instance: SentOnce | None, owner: type) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        with instance._lock:
            if self._build.__name__ not in vars(instance):
                with serial_blas():  # so that it does not depend on the number of cores
                    vars(instance)[self._build.__name__] = self._build(instance)
            return vars(instance)[self._build.__name__]


def _create(cls: type[S], token: str) -> S:
    instance = _alive[token] = object.__new__(cls)
    instance._token, instance._lock = token, threading.RLock()
    return instance


def _process() -> tuple[str, int]:
    return _IMPORTED, os.getpid()


def _receive(cls: type[SentOnce], token: str, state: bytes, sender: tuple[str, int]) -> SentOnce:
    foreign = sender != _process()
    if not foreign or (known := _alive.get(token)) is None:
        known = _create(cls, token if foreign else uuid.uuid4().hex)
        earlier = list(_received)  # What it holds must not take their places.
        vars(known).update(pickle.loads(state))
        _received.clear()
        _received.extend(earlier + [known] * foreign)
    return known
