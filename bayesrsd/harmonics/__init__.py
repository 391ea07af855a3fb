"""Bases, the angular window and the radial transfer. Knows no parameters."""

import importlib
from typing import Any

BASES = {"sphere": "sphere.Sphere", "survey": "footprint.Footprint"}
"""The module and class of each basis. They are slow to import, so they wait until needed."""


def basis_class(name: str) -> Any:
    module, _, attribute = BASES[name].partition(".")
    return getattr(importlib.import_module(f"{__name__}.{module}"), attribute)
