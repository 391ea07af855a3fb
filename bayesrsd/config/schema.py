"""The keys of a config file. Importing this loads no numerical library, so errors come quickly."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from bayesrsd.errors import InputError, choose, suggest
from bayesrsd.readers.download import is_url
from bayesrsd.readers.toml import read_toml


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


def _one_of(*options: str) -> Any:
    return BeforeValidator(lambda value: choose("value", value, options))


File = Annotated[str, AfterValidator(_file)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Frame = Annotated[str, _one_of("heliocentric", "cmb", "local_group")]


class Table(BaseModel):
    """A table of the config, whose keys are the arguments of the object that it describes."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown(cls, given: Any) -> Any:
        known = cls.model_fields
        if isinstance(given, Mapping) and (unknown := [key for key in given if key not in known]):
            raise ValueError(" ".join(f"unknown key {k!r}. {suggest(k, known)}" for k in unknown))
        return given

    def arguments(self, *omit: str) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, exclude={"kind", *omit})


def _by_kind(*tables: type[Table]) -> Any:
    """Validate a table as whichever of these its ``kind`` names."""
    kinds = {k: t for t in tables for k in get_args(t.model_fields["kind"].annotation)}

    def validate(given: Any, info: ValidationInfo) -> Table:
        if not isinstance(given, Mapping) or "kind" not in given:
            raise ValueError(f"it needs a `kind`, one of: {', '.join(kinds)}.")
        return kinds[choose("kind", given["kind"], kinds)].model_validate(
            given, context=info.context
        )

    return BeforeValidator(validate)


class Catalogue(Table):
    path: File
    lon: str | list[str]
    lat: str | list[str]
    cz: str | None = None
    z: str | None = None
    coordinates: str
    frame: Frame
    cuts: dict[str, dict[str, float]] | None = None
    missing: float | str | list[float | str] | None = None
    angle_unit: str | None = None
    flux: str | None = None
    magnitude: str | None = None
    sha256: str | None = None
    names: list[str] | None = None
    hdu: int | str | None = None
    readme: File | None = None
    readme_sha256: str | None = None


class Mask(Table):
    path: File | None = None
    coordinates: str | None = None
    galactic_cut: float | None = None
    column: int | str | None = None
    nested: bool | None = None
    min: float | None = None
    max: float | None = None
    scale: float | None = None
    sha256: str | None = None
    hdu: int | str | None = None


class DoublePowerLaw(Table):
    kind: Literal["double_power_law"]
    phi_star: Positive | None = None
    r0: Positive
    alpha: float
    eta: float
    gamma: Positive


class Pscz(Table):
    kind: Literal["pscz"]


class SelectionTable(Table):
    kind: Literal["table"]
    path: File
    sha256: str | None = None


class Fit(Table):
    kind: Literal["fit"]
    degree: int | None = None
    weighted: bool | None = None
    span: list[float] | None = None


class Bias(Table):
    r: list[float]
    b: list[float]


class LuminosityBias(Table):
    m_star: float
    constant: float
    slope: float
    k_correction: float = 0.0
    shell: Positive = 20.0


def _bias(given: Any) -> Table:
    relation = isinstance(given, Mapping) and set(given) & set(LuminosityBias.model_fields)
    return (LuminosityBias if relation else Bias).model_validate(given)


class Weights(Table):
    delta_01: NotNegative
    gamma: Positive


def _weights(given: Any) -> Any:
    if isinstance(given, Mapping):
        return Weights.model_validate(given)
    if isinstance(given, bool) or not isinstance(given, int | float):
        raise ValueError("give a number, or { delta_01 = …, gamma = … } for a CDM spectrum.")
    return given


class Analysis(Table):
    r_max: Positive
    k_max: Positive
    r_min: NotNegative = 0.0
    sigma_v: NotNegative = 420.0
    sigma_cz: NotNegative = 0.0
    frame: Frame = "local_group"
    distance: Annotated[str, _one_of("comoving", "hubble")] = "comoving"
    omega_m: Annotated[float, Field(gt=0, le=1)] = 0.3
    covariance: Annotated[str, _one_of("continuous", "discrete")] = "continuous"
    bias: Annotated[Any, BeforeValidator(_bias)] = None
    weight_power: Annotated[Any, BeforeValidator(_weights)] = None
    strict: bool = True


class Shape(Table):
    """A spectrum. ``values`` holds its fixed parameters when it is the base of bands."""

    kind: Literal["cdm", "broken_power_law", "camb"]
    values: dict[str, float] | None = None


class PowerLaw(Table):
    kind: Literal["power_law"]
    k_min: Positive = 0.001
    values: dict[str, float] | None = None


class SpectrumTable(Table):
    kind: Literal["table"]
    path: File
    units: Annotated[str, _one_of("h/Mpc", "1/Mpc")]
    h: Positive | None = None
    sha256: str | None = None
    values: dict[str, float] | None = None


class Bands(Table):
    kind: Literal["bands"]
    edges: list[float] | None = None
    base: Annotated[Any, _by_kind(Shape, PowerLaw, SpectrumTable)] = None


class Sampler(Table):
    name: Annotated[str, _one_of("emcee", "dynesty", "grid")] = "emcee"
    seed: Annotated[int, Field(ge=0)] | None = None
    exact: bool | None = None
    effective_samples: Annotated[int, Field(gt=0)] | None = None
    evidence_error: Positive | None = None
    max_calls: Annotated[int, Field(gt=0)] | None = None


class Check(Table):
    other_flux: str | None = None


class Config(Table):
    catalogue: Catalogue
    mask: Annotated[list[Mask], BeforeValidator(lambda m: m if isinstance(m, list) else [m])] = []
    selection: Annotated[Any, _by_kind(DoublePowerLaw, Pscz, SelectionTable, Fit)]
    analysis: Analysis
    spectrum: Annotated[Any, _by_kind(Shape, PowerLaw, SpectrumTable, Bands)]
    priors: dict[str, Any] = {}
    sampler: Sampler = Field(default_factory=Sampler)
    check: Check = Field(default_factory=Check)
    versions: dict[str, str] = {}
    """Recorded by a run, so that the config in its folder can be run again."""


def read_config(path: Path) -> Config:
    """Read a config, and report everything that is wrong with its keys."""
    try:
        return Config.model_validate(read_toml(path), context={"folder": path.parent})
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
    if problem["type"] == "model_type":
        return f"should be a table of keys; got {problem['input']!r}."
    return f"{problem['msg'].removeprefix('Input ')}; got {problem['input']!r}."
