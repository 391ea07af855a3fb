"""The options of a survey, apart from the libraries that act on them, which are slow to import."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from bayesrsd._types import PathArg
from bayesrsd.errors import InputError
from bayesrsd.options import NotNegative, Positive, validate
from bayesrsd.survey.bias import Bias, LuminosityBias
from bayesrsd.survey.redshifts import RestFrame, frame_velocity


@dataclass(frozen=True, kw_only=True)
class Columns:
    """How to read a catalogue: see `Catalogue`."""

    lon: str | Sequence[str]
    lat: str | Sequence[str]
    cz: str | None = None
    z: str | None = None
    coordinates: str
    frame: RestFrame
    cuts: Mapping[str, Mapping[str, float | None]] | None = None
    missing: float | str | Sequence[float | str] = ()
    angle_unit: str | None = None
    flux: str | None = None
    magnitude: str | None = None
    sha256: str | None = None
    names: Sequence[str] | None = None
    hdu: int | str | None = None
    readme: PathArg | None = None
    readme_sha256: str | None = None


@dataclass(frozen=True, kw_only=True)
class MaskOptions:
    """How to read a mask: see `Mask`."""

    coordinates: str | None = None
    galactic_cut: float | None = None
    column: int | str | None = None
    nested: bool | None = None
    min: float | None = None
    max: float | None = None
    scale: float = 1.0
    sha256: str | None = None
    hdu: int | str | None = None
    trim: float | None = None


@dataclass(frozen=True, kw_only=True)
class TemplateOptions:
    """How to read and use a template: see `Template`."""

    coordinates: str | None = None
    column: int | str | None = None
    nested: bool | None = None
    sha256: str | None = None
    hdu: int | str | None = None
    degree: int = 3

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or self.degree not in range(21):
            raise InputError(f"degree must be a whole number from 0 to 20; got {self.degree!r}.")
        object.__setattr__(self, "degree", int(self.degree))


@dataclass(frozen=True, kw_only=True)
class Geometry:
    """Where galaxies are placed, which of them are used, and their bias: see `Likelihood`."""

    r_max: Positive
    r_min: NotNegative = 0.0
    frame: RestFrame = "local_group"
    distance: Literal["comoving", "hubble"] = "comoving"
    omega_m: Positive = 0.3
    bias: Bias | LuminosityBias | None = None

    def __post_init__(self) -> None:
        validate(self)
        frame_velocity(self.frame)
        if self.r_min >= self.r_max:
            raise InputError(f"r_min = {self.r_min:g} must be below r_max = {self.r_max:g}.")
        if self.omega_m > 1:
            raise InputError(f"omega_m must lie in (0, 1]; got {self.omega_m:g}.")
