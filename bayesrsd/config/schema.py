"""The keys of a config, which are the arguments of the objects that its tables describe.

Importing this loads no slow library, so errors come quickly.
"""

import contextlib
import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any

import pydantic
from pydantic import AfterValidator, BeforeValidator, ValidationError, ValidationInfo

from bayesrsd._types import PathArg
from bayesrsd.errors import InputError, choose, suggest
from bayesrsd.inference.options import Options
from bayesrsd.inference.samplers import SAMPLERS
from bayesrsd.likelihood.settings import Settings
from bayesrsd.readers.download import is_url
from bayesrsd.readers.toml import read_toml
from bayesrsd.spectra import SPECTRA
from bayesrsd.survey.bias import Bias, LuminosityBias
from bayesrsd.survey.options import Columns, MaskOptions
from bayesrsd.survey.selection import SELECTIONS


def locate(name: str, folder: Path) -> Path:
    """The file that a config in this folder names, even if it was written on Windows."""
    for spelling in (name, name.replace("\\", "/")):
        with contextlib.suppress(OSError, RuntimeError):  # a name too long, or an unknown ~user
            if (path := folder / Path(spelling).expanduser()).is_file():
                return path.resolve()
    if not name.isprintable():
        raise InputError(f"a backslash has garbled the path {name!r}. Use forward slashes.")
    raise InputError(
        f"there is no file {folder / name}. Paths are relative to the config's folder."
    )


def _file(value: str, info: ValidationInfo) -> str:
    assert info.context is not None
    return value if is_url(value) else str(locate(value, info.context["folder"]))


File = Annotated[str, AfterValidator(_file)]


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
    sections = {name: section(target, kind=(str, ...)) for name, target in kinds.items()}
    sections |= {name: section(kinds[name], kind=(str, ...), **keys) for name, keys in own.items()}

    def pick(given: Any) -> Any:
        if not isinstance(given, Mapping) or "kind" not in given:
            raise ValueError(f"it needs a `kind`, one of: {', '.join(kinds)}.")
        return sections[choose("kind", given["kind"], kinds)]

    return _chosen(pick)


def _bias(given: Any) -> Any:
    relation = isinstance(given, Mapping) and given.keys() & LuminosityBias.__dataclass_fields__
    return _LUMINOSITY if relation else _BIAS


def _weights(given: Any) -> Any:
    if isinstance(given, bool) or not isinstance(given, int | float | Mapping):
        raise ValueError("give a number, or { delta_01 = …, gamma = … } for a CDM spectrum.")
    return dict[str, float] if isinstance(given, Mapping) else float


TABLES: list[type[Section]] = []
"""Every kind of table that a config can hold."""

_LUMINOSITY = section(LuminosityBias)
_BIAS = section(Bias, r=(list[float], ...), b=(list[float], ...))
_SHAPES = {kind: spectrum for kind, spectrum in SPECTRA.items() if kind != "bands"}
_BASE = _by_kind(_SHAPES, **{kind: {"values": (dict[str, float], None)} for kind in _SHAPES})
_MASKS: Any = GenericAlias(list, section(MaskOptions, path=(File, None)))
_SAMPLER = Annotated[str, BeforeValidator(lambda name: choose("sampler", name, SAMPLERS))]

_SEED = Annotated[int, pydantic.Field(ge=0)]
_CONFIG = section(
    lambda: None,
    catalogue=(section(Columns, path=(File, ...)), ...),
    mask=(Annotated[_MASKS, BeforeValidator(lambda m: m if isinstance(m, list) else [m])], None),
    selection=(_by_kind(SELECTIONS), ...),
    analysis=(
        section(Settings, bias=(_chosen(_bias), None), weight_power=(_chosen(_weights), None)),
        ...,
    ),
    spectrum=(_by_kind(SPECTRA, bands={"base": (_BASE, None)}), ...),
    priors=(dict[str, Any], None),
    sampler=(section(Options, sampler=None, name=(_SAMPLER, None), seed=(_SEED, None)), None),
    check=(section(lambda: None, other_flux=(str, None)), None),
    versions=(dict[str, str], None),
)


def read_config(path: Path) -> dict[str, Any]:
    """Read a config, and report everything that is wrong with its keys."""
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
    try:
        return pydantic.TypeAdapter(_CONFIG).validate_python(
            tables, context={"folder": path.parent}
        )
    except ValidationError as error:
        problems: dict[str, str] = {}
        for problem in error.errors():
            # Pydantic adds the members of a union to the location; only keys are of use.
            keys = [k for k in problem["loc"] if isinstance(k, str) and k.isidentifier()]
            table, *rest = [k for k in keys if k not in ("str", "int", "float")] or [""]
            where = f"[{table}] {'.'.join(rest)}".strip() if table else "top level"
            problems.setdefault(where, _explain(problem))
        lines = [f"{path}: {where}: {message}" for where, message in problems.items()]
        raise InputError("\n".join(lines)) from None


def _explain(problem: Mapping[str, Any]) -> str:
    if problem["type"] == "missing":
        frames = " (heliocentric, cmb or local_group)" if problem["loc"][-1] == "frame" else ""
        return f"missing, and it has no default. Add it{frames}; `bayesrsd init` shows how."
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    if problem["type"] == "literal_error":
        options = re.findall("'(.*?)'", problem["ctx"]["expected"])
        return f"Unknown value {problem['input']!r}. {suggest(problem['input'], options)}"
    if problem["type"] == "model_type":
        return f"should be a table of keys; got {problem['input']!r}."
    return f"{problem['msg'].removeprefix('Input ')}; got {problem['input']!r}."
