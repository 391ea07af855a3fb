"""The samplers. Each is a module with a ``run`` from a `Job` to `Chain`."""

import importlib
from dataclasses import dataclass
from typing import Any

from bayesrsd.core.errors import choose
from bayesrsd.core.options import Count, Positive, validate

SAMPLERS = {"emcee": "ensemble", "dynesty": "nested", "grid": "grid"}
"""The module of each. They are slow to import, so they wait until needed."""


def sampler_module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{SAMPLERS[name]}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `sample` for their meanings."""

    sampler: str = "emcee"
    exact: bool = False
    effective_samples: Count = 2000
    evidence_error: Positive = 0.1
    max_calls: Count = 3_000_000

    def __post_init__(self) -> None:
        choose("sampler", self.sampler, SAMPLERS)
        validate(self)
