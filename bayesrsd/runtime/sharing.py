"""Objects that reach each worker process once, however often a pool pickles them."""

import pickle
import threading
import uuid
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")

_alive: "weakref.WeakValueDictionary[str, SentOnce]" = weakref.WeakValueDictionary()
_received: "deque[SentOnce]" = deque(maxlen=2)  # A worker keeps these between tasks.
_OWN = ("_token", "_own_lock")


class SentOnce:
    """Pickles as its inputs and a token, without the attributes named in ``_rebuilt``.

    A process that already holds the object with that token reuses it, matrices and all. That
    includes a worker forked after they were built.
    """

    _rebuilt: tuple[str, ...] = ()

    @property
    def _lock(self) -> Any:
        return self.__dict__.setdefault("_own_lock", threading.RLock())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update((k, v) for k, v in self.__dict__.items() if k not in _OWN)
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        token = self.__dict__.setdefault("_token", uuid.uuid4().hex)
        _alive[token] = self
        omitted = (*self._rebuilt, "_own_lock")
        state = {k: v for k, v in dict(self.__dict__).items() if k not in omitted}
        return _receive, (type(self), token, pickle.dumps(state))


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


def _receive(cls: type[SentOnce], token: str, state: bytes) -> SentOnce:
    known = _alive.get(token)
    if known is None:
        known = _alive[token] = object.__new__(cls)
        known.__dict__.update(pickle.loads(state))
        _received.append(known)
    return known
