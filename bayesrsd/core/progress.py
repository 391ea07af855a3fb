"""Progress bars, on stderr."""

import sys
from typing import Any

from tqdm import tqdm


def bar(label: str, total: int | None, show: bool, unit: str) -> Any:
    """A bar that redraws seldom when it is going to a log file."""
    live = sys.stderr.isatty() or "ipykernel" in sys.modules
    count = "{percentage:3.0f}%|{bar:24}| {n:,}/{total:,}" if total else "{n:,}"
    return tqdm(
        desc=label,
        total=total,
        disable=not show,
        mininterval=0.2 if live else 10,
        bar_format="{desc}: " + count + f" {unit} " + "[{elapsed}]{postfix}",
    )
