"""Objects that reach each worker process once, however often a pool pickles them."""

import pickle
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")
S = TypeVar("S", bound="SentOnce")

_alive: "weakref.WeakValueDictionary[str, SentOnce]" = weakref.WeakValueDictionary()
_received: "deque[SentOnce]" = deque(maxlen=2)  # A worker keeps these between tasks.


class SentOnce:
    """Pickles as its inputs and a token, without the attributes named in ``_rebuilt``.

    A process that already holds the object with that token reuses it, matrices and all. That
    includes a worker forked after they were built.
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
        return _receive, (type(self), self._token, pickle.dumps(self._state(*self._rebuilt)))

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
                vars(instance)[self._build.__name__] = self._build(instance)
            return vars(instance)[self._build.__name__]


def _create(cls: type[S], token: str) -> S:
    instance = _alive[token] = object.__new__(cls)
    instance._token, instance._lock = token, threading.RLock()
    return instance


def _receive(cls: type[SentOnce], token: str, state: bytes) -> SentOnce:
    known = _alive.get(token)
    if known is None:
        known = _create(cls, token)
        vars(known).update(pickle.loads(state))
        _received.append(known)
    return known
