"""Signs of progress, on stderr."""

import contextlib
import sys
import threading
import time
import weakref
from collections.abc import Iterator
from typing import Any

from tqdm import tqdm

_TICK = 3.0  # seconds
_bars: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()


def bar(label: str, total: int | None, show: bool, unit: str) -> Any:
    """A bar that redraws seldom when it is going to a log file."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    count = "{percentage:3.0f}%|{bar:24}| {n:,}/{total:,}" if total else "{n:,}"
    layout = "{desc}: " + count + f" {unit} " + "[{elapsed}]{postfix}"
    made = tqdm(
        desc=label,
        total=total,
        disable=not show,
        mininterval=0.2 if live else 10,
        bar_format=layout,
    )
    with tqdm.get_lock():
        _bars[id(made)] = made
    return made


@contextlib.contextmanager
def clock() -> Iterator[None]:
    """On a terminal, keep the time running: in any open bar, or on a line that is overwritten."""
    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        while not done.wait(_TICK):
            with tqdm.get_lock():
                if not [x.refresh() for x in _bars.values() if not x.disable]:
                    _transient(f"Working [{tqdm.format_interval(time.monotonic() - start)}]")

    if sys.stderr.isatty():
        threading.Thread(target=tick, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        wipe()


def wipe() -> None:
    """Clear the clock's line, for one that may be shorter."""
    _transient(" " * 20)


def _transient(text: str) -> None:
    if sys.stderr.isatty():
        print(text, end="\r", file=sys.stderr, flush=True)
