"""The keys of a config, which are the arguments of the objects that its tables describe.

Importing this loads no slow library, so errors come quickly.
"""

import contextlib
import glob
import inspect
import os
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any

import pydantic
from pydantic import AfterValidator, BeforeValidator, ValidationError, ValidationInfo

from bayesrsd.catalogue.options import Columns, DistanceColumns, RandomColumns
from bayesrsd.core.errors import InputError, choose, suggest
from bayesrsd.core.options import NotNegative
from bayesrsd.core.types import PathArg
from bayesrsd.cosmology import SPECTRA
from bayesrsd.cosmology.background import RestFrame, as_frame
from bayesrsd.inference.samplers import SAMPLERS, Options
from bayesrsd.io.files import is_url, numbered_parts, read_toml
from bayesrsd.likelihood.settings import Settings, without_galaxies
from bayesrsd.sky.options import MaskOptions, TemplateOptions
from bayesrsd.survey.light_cone import Bias, LuminosityBias
from bayesrsd.survey.selection import SELECTIONS


def locate(name: str, folder: Path) -> Path:
    """The file that a config in this folder names, even if it was written on Windows."""
    for spelling in (name, name.replace("\\", "/")):
        with contextlib.suppress(OSError, RuntimeError):  # a name too long, or an unknown ~user
            if (path := folder / Path(spelling).expanduser()).is_file() or numbered_parts(path):
                return path.resolve()
    if not name.isprintable():
        raise InputError(f"a backslash has garbled the path {name!r}. Use forward slashes.")
    raise InputError(
        f"there is no file {folder / name}. Paths are relative to the config's folder."
    )


def _file(value: str, info: ValidationInfo) -> str:
    assert info.context is not None  # It is the config's folder.
    return value if is_url(value) else str(locate(value, info.context))


def _files(given: str | list[str], info: ValidationInfo) -> str | list[str]:
    """One file, or those of a list or a pattern."""
    assert info.context is not None
    folder, found = info.context, []
    for name in [given] if isinstance(given, str) else given:
        literal = is_url(name) or not re.search(r"[*?[]", name) or (folder / name).exists()
        matches = [] if literal else sorted(glob.glob(os.path.expanduser(name), root_dir=folder))  # noqa: PTH111, PTH207
        found += [_file(each, info) for each in matches or [name]]
    return found[0] if len(found) == 1 else found


File = Annotated[str, AfterValidator(_file)]
Files = Annotated[str | list[str], AfterValidator(_files)]
_FRAME = Annotated[Any, BeforeValidator(as_frame)]


class Section(pydantic.BaseModel):
    """One table of a config."""

    model_config = pydantic.ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: Any) -> Any:
        known = cls.model_fields
        if isinstance(given, Mapping) and (unknown := [key for key in given if key not in known]):
            raise ValueError(" ".join(f"unknown key {k!r}. {suggest(k, known)}" for k in unknown))
        return given


def section(target: Callable[..., Any], **own: Any) -> Any:
    """The table whose keys are the arguments of ``target``, or ``own`` (type, default) pairs.

    It validates to a dict of the keys that were given. An own key of None is left out.
    """
    keys: dict[str, Any] = {}
    for name, p in inspect.signature(target).parameters.items():
        kind = File if p.annotation == PathArg | None else p.annotation
        kind = _FRAME if p.annotation == RestFrame | None else kind
        if name == "source":  # A small table is a file, or is written out in the config.
            keys |= {"path": (File, None), "rows": (list[list[float]], None)}
        elif p.kind is not p.VAR_KEYWORD:
            keys[name] = (kind, ... if p.default is p.empty else p.default)
    keys = {name: key for name, key in (keys | own).items() if key is not None}
    model = pydantic.create_model(target.__name__, __base__=Section, **keys)
    TABLES.append(model)
    return Annotated[
        model, AfterValidator(lambda m: {k: v for k, v in m if k in m.model_fields_set})
    ]


def _chosen(pick: Callable[[Any], Any]) -> Any:
    """Validate a value as whichever type ``pick`` gives for it."""

    def validate(given: Any, info: ValidationInfo) -> Any:
        return pydantic.TypeAdapter(pick(given)).validate_python(given, context=info.context)

    return Annotated[Any, BeforeValidator(validate)]


def _by_kind(kinds: Mapping[str, Callable[..., Any]], **own: Any) -> Any:
    sections = {name: section(kinds[name], kind=(str, ...), **own.get(name, {})) for name in kinds}

    def pick(given: Any) -> Any:
        if not isinstance(given, Mapping) or "kind" not in given:
            raise ValueError(f"it needs a `kind`, one of: {', '.join(kinds)}.")
        return sections[choose("kind", given["kind"], kinds)]

    return _chosen(pick)


def _bias(given: Any) -> Any:
    if isinstance(given, Mapping) and given.keys() == {"b"}:
        raise ValueError("give the distances bias.r, or the redshifts bias.z, of these values.")
    relation = isinstance(given, Mapping) and given.keys() & LuminosityBias.__dataclass_fields__
    return _LUMINOSITY if relation else _BIAS


def _several(table: Any) -> Any:
    """A list of such tables, or a single one."""
    tables: Any = GenericAlias(list, table)
    return Annotated[tables, BeforeValidator(lambda x: x if isinstance(x, list) else [x])]


def _weights(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | float | Mapping):
        raise ValueError("give a number, or { delta_01 = …, gamma = … } for a CDM spectrum.")
    return dict[str, float] if isinstance(given, Mapping) else float


def _dispersion(given: Any) -> Any:
    if given == "default" or isinstance(given, Mapping):
        raise ValueError("here it is a number. Leave it out, or give it a prior in [priors].")
    return given


TABLES: list[type[Section]] = []
"""Every kind of table that a config can hold."""

_LUMINOSITY = section(LuminosityBias)
_BIAS = section(Bias, r=(list[float], None), z=(list[float], None), b=(list[float], ...))
_SHAPES = {kind: spectrum for kind, spectrum in SPECTRA.items() if kind != "bands"}
_BASE = _by_kind(_SHAPES, **{kind: {"values": (dict[str, float], None)} for kind in _SHAPES})
_SAMPLER = Annotated[str, BeforeValidator(lambda name: choose("sampler", name, SAMPLERS))]

_SEED = Annotated[int, pydantic.Field(ge=0)]
_SURVEY: dict[str, Any] = {
    "catalogue": (section(Columns, path=(Files, ...)), None),
    "randoms": (section(RandomColumns, path=(Files, ...)), None),
    "mask": (_several(section(MaskOptions, path=(File, None))), None),
    "selection": (_by_kind(SELECTIONS), None),
    "templates": (_several(section(TemplateOptions, path=(File, ...))), None),
}
_REGION = section(lambda: None, name=(str, None), **_SURVEY)
_DISTANCES = section(DistanceColumns, path=(Files, ...), covariance=(File, None))
_CONFIG = section(
    lambda: None,
    **dict.fromkeys([*_SURVEY, "regions"], (Any, None)),
    distances=(_several(_DISTANCES), None),
    analysis=(
        section(
            Settings,
            bias=(_chosen(_bias), None),
            weight_power=(_chosen(_weights), None),
            sigma_v=(Annotated[NotNegative, BeforeValidator(_dispersion)], None),
        ),
        ...,
    ),
    spectrum=(_by_kind(SPECTRA, bands={"base": (_BASE, None)}), ...),
    priors=(dict[str, Any], None),
    sampler=(section(Options, sampler=None, name=(_SAMPLER, None), seed=(_SEED, None)), None),
    check=(section(lambda: None, other_flux=(str, None)), None),
    versions=(dict[str, str], None),
)


def read_config(path: Path) -> dict[str, Any]:
    """Read a config, and report everything that is wrong with its keys.

    The tables of the survey come back as ``regions``, each of them whole.
    """
    tables = read_toml(path)
    if omitted := tables.pop("omitted", None):
        raise InputError(
            f"{path} was saved from Python, and lacks what a config cannot hold: {omitted}. Run "
            "the script again, or give keys in place of these and remove the table [omitted]."
        )
    if isinstance(tables.get("spectrum"), dict) and "values" in tables["spectrum"]:
        raise InputError(
            f"{path}: [spectrum] `values` is for the base of bands. Fix a parameter in [priors]."
        )
    problems: dict[str, str] = {}

    def validated(kind: Any, given: Any, region: str = "") -> Any:
        try:
            return pydantic.TypeAdapter(kind).validate_python(given, context=path.parent)
        except ValidationError as error:
            for problem in error.errors():
                # Pydantic adds the members of a union to the location; only keys are of use.
                keys = [k for k in problem["loc"] if isinstance(k, str) and k.isidentifier()]
                table, *rest = [k for k in keys if k not in ("str", "int", "float", "bool")] or [""]
                where = f"[{table}] {'.'.join(rest)}".strip() if table else "top level"
                where = region + where.removeprefix(region and "top level")
                problems.setdefault(where, f"{path}: {where.strip()}: {_explain(problem)}")

    listed, shared = tables.get("regions", [{}]), {k: tables[k] for k in _SURVEY if k in tables}
    if not (listed and isinstance(listed, list) and all(isinstance(x, dict) for x in listed)):
        raise InputError(f"{path}: write each region as a table under its own [[regions]].")
    labelled = {f"region {x.get('name', i)} " if x else "": x for i, x in enumerate(listed, 1)}
    if "distances" in tables and not shared and "regions" not in tables:
        listed, labelled, own = [], {}, tables.get("analysis", {})
        tables["analysis"] = without_galaxies(own) if isinstance(own, dict) else own
    if len(labelled) < len(listed):
        raise InputError(f"{path}: two regions are the same. Give each its own `name` and files.")
    regions = [validated(_REGION, _overridden(shared, x), label) for label, x in labelled.items()]
    config = validated(_CONFIG, tables)
    if problems:
        raise InputError("\n".join(problems.values()))
    return {k: v for k, v in config.items() if k not in _SURVEY} | {"regions": regions}


def _overridden(shared: Mapping[str, Any], own: Mapping[str, Any]) -> dict[str, Any]:
    """A region's keys over the top level's. Another `kind` starts its table afresh."""
    tables = {**shared, **own}
    for name in shared.keys() & own:
        old, new = shared[name], own[name]
        if isinstance(old, dict) and isinstance(new, dict):
            tables[name] = old | new if new.get("kind") in (None, old.get("kind")) else new
    return tables


def _explain(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "missing":
        return "missing, and it has no default. Add it; `bayesrsd init` shows how."
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    if problem["type"] == "literal_error":
        options = re.findall("'(.*?)'", problem["ctx"]["expected"])
        return f"Unknown value {problem['input']!r}. {suggest(problem['input'], options)}"
    if problem["type"] == "model_type":
        return f"should be a table of keys; got {problem['input']!r}."
    return f"{problem['msg'].removeprefix('Input ')}; got {problem['input']!r}."
