"""The one place that imports ArviZ, whose 0.x and 1.x lines differ."""

import importlib
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrsd.core.types import Array


def import_quietly(name: str) -> Any:
    """Import a part of ArviZ without 0.23's notice of its coming rewrite."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")
        return importlib.import_module(name)


def from_groups(groups: Mapping[str, Mapping[str, Array]]) -> Any:
    """An InferenceData (0.x) or a DataTree (1.x) of arrays shaped (chain, draw)."""
    arviz = import_quietly("arviz")
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**{name: arviz.dict_to_dataset(g) for name, g in groups.items()})
    return arviz.from_dict(groups)


def pareto_smooth(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed log importance weights, and the shape k of their tail."""
    arviz = import_quietly("arviz")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # The caller judges k.
        if arviz.__version__.startswith("0."):
            smoothed, k = arviz.psislw(log_weights.copy())
        else:
            # 1.x expects log-likelihoods, whose negatives are the weights in cross-validation.
            smoothed, k = import_quietly("arviz_stats.base").array_stats.psislw(-log_weights)
    return np.asarray(smoothed), float(k)
