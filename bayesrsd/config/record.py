"""From an analysis back to the config that would make it again."""

import inspect
import os
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from typing import Any

import numpy as np

from bayesrsd.catalogue.distances import Distances
from bayesrsd.core.errors import logger
from bayesrsd.cosmology import SPECTRA
from bayesrsd.cosmology.amplitudes import as_given
from bayesrsd.cosmology.bands import Bands
from bayesrsd.inference.priors import JointPrior
from bayesrsd.io.files import absolute
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.survey.selection import SELECTIONS
from bayesrsd.survey.survey import Survey


def config_of(analysis: Analysis, prior: JointPrior) -> dict[str, Any]:
    """The tables of the analysis. What only Python can express is listed under ``omitted``."""
    regions, priors = [_region(each.survey) for each in analysis.regions], prior.describe()
    if "sigma_v" not in prior.given or priors["sigma_v"] == analysis.settings.sigma_v:
        priors.pop("sigma_v", None)  # One value stands once.
    settings = dict(vars(analysis.settings))
    settings |= {f"r_{end}": None for end in ("min", "max") if settings[f"z_{end}"] is not None}
    alone = len(regions) == 1 and not regions[0]["name"]
    tables = {
        **(regions[0] if alone else {"regions": regions or None}),
        "distances": list(map(_distances, analysis.distances)) or None,
        "analysis": settings,
        "spectrum": _with_kind(as_given(analysis.model.spectrum), SPECTRA),
        "priors": priors | {n: p for n, p in prior.reported.free.items() if "scipy" in priors[n]},
    }
    omitted: dict[str, str] = {}
    tables = _plain(tables, "", omitted)
    if omitted:
        logger.info("A config cannot hold %s; it will say so", ", ".join(omitted))
    return tables | ({"omitted": omitted} if omitted else {})


def _region(survey: Survey) -> dict[str, Any]:
    def table(part: Any, options: Any) -> dict[str, Any]:
        return {"path": part.source or ..., **_given(options)}

    masks = [{"path": path, **_given(options)} for path, options in survey.mask.factors]
    return {
        "name": survey.name,
        "catalogue": survey.catalogue and table(survey.catalogue, survey.catalogue.given),
        "randoms": survey.randoms and table(survey.randoms, survey.randoms.given),
        "mask": masks if len(masks) > 1 else masks[0],
        "selection": _with_kind(survey.selection, SELECTIONS),
        "templates": [table(template, template.options) for template in survey.templates] or None,
    }


def _distances(table: Distances) -> dict[str, Any]:
    given = {"path": table.source or ..., **_given(table.given)}
    return given if table.given.error else {"covariance": ...} | given


def _given(options: Any) -> dict[str, Any]:
    """The fields of a dataclass that are not at their defaults."""
    return {k: v for k, v in vars(options).items() if v is not getattr(type(options), k, ...)}


def _with_kind(thing: Any, kinds: Mapping[str, Callable[..., Any]]) -> Any:
    """The table of a built-in object, which keeps its arguments as attributes."""
    kind = next((name for name, target in kinds.items() if target is type(thing)), None)
    if kind is None:
        return thing
    names = inspect.signature(type(thing)).parameters
    table = {"kind": kind} | {name: getattr(thing, name) for name in names}
    if isinstance(thing, Bands):
        base, values = _with_kind(thing.base, kinds), table.pop("values")
        table["base"] = base | {"values": values} if isinstance(base, dict) else base
    if source := table.pop("source", None):
        table |= {"rows": np.transpose(source)} if isinstance(source, tuple) else {"path": source}
    return table


def _plain(value: Any, key: str, omitted: dict[str, str]) -> Any:
    """A value as TOML can hold it; or None, with a note in ``omitted``."""
    if key == "analysis.bias" and is_dataclass(value):
        value = vars(value) | ({"r": None} if getattr(value, "z", None) else {})
    if isinstance(value, Mapping):
        pairs = ((k, _plain(v, f"{key}.{k}".lstrip("."), omitted)) for k, v in value.items())
        return {k: v for k, v in pairs if v is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item, key, omitted) for item in value]
    if isinstance(value, os.PathLike) or (key.endswith(".readme") and value):
        return absolute(value)
    if value is None or isinstance(value, str | int | float):
        return value
    omitted[key] = "data in memory" if value is ... else getattr(value, "__name__", repr(value))
    return None
