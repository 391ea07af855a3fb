"""Objects that reach each worker process once, however often a pool pickles them."""

import pickle
import uuid
import weakref
from collections import deque
from typing import Any, Self

_alive: "weakref.WeakValueDictionary[str, SentOnce]" = weakref.WeakValueDictionary()
_received: "deque[SentOnce]" = deque(maxlen=2)  # A worker keeps these between tasks.


class SentOnce:
    """Pickles as its inputs and a token, without the attributes named in ``_rebuilt``.

    A process that already holds the object with that token reuses it, matrices and all. That
    includes a worker forked after they were built.
    """

    _rebuilt: tuple[str, ...] = ()

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__.update((k, v) for k, v in self.__dict__.items() if k != "_token")
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        token = self.__dict__.setdefault("_token", uuid.uuid4().hex)
        _alive[token] = self
        state = {k: v for k, v in dict(self.__dict__).items() if k not in self._rebuilt}
        return _receive, (type(self), token, pickle.dumps(state))


def _receive(cls: type[SentOnce], token: str, state: bytes) -> SentOnce:
    known = _alive.get(token)
    if known is None:
        known = _alive[token] = object.__new__(cls)
        known.__dict__.update(pickle.loads(state))
        _received.append(known)
    return known
