"""A finished fit, as plain data."""

from dataclasses import dataclass
from typing import Any

from bayesrsd._types import Array


@dataclass(eq=False, repr=False)
class Record:
    """All that a run found. It holds no likelihood and no code, so it can always be stored."""

    summary: dict[str, Any]
    """The content of summary.json."""

    draws: dict[str, Array]
    """Equal-weight draws of each free parameter."""

    derived: dict[str, Array]
    """The derived quantities, at the same draws."""

    _arrays: dict[str, Array]
    """What the plots and exports need besides."""

    _config: dict[str, Any]
