"""The samplers. Each is a module with a ``run`` from a `Job` to `Chain`."""

import importlib
from typing import Any

SAMPLERS = {"emcee": "ensemble", "dynesty": "nested", "grid": "grid"}
"""The module of each. They are slow to import, so they wait until needed."""


def sampler_module(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{SAMPLERS[name]}")
