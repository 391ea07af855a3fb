"""The options of sky maps, apart from the libraries that act on them, which are slow to import."""

from dataclasses import dataclass

from bayesrsd.core.errors import InputError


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
    nside: int | None = None
    veto: bool = False


@dataclass(frozen=True, kw_only=True)
class TemplateOptions:
    """How to read and use a template: see `Template`."""

    coordinates: str | None = None
    column: int | str | None = None
    nested: bool | None = None
    sha256: str | None = None
    hdu: int | str | None = None
    degree: int = 3
    nside: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or self.degree not in range(21):
            raise InputError(f"degree must be a whole number from 0 to 20; got {self.degree!r}.")
        object.__setattr__(self, "degree", int(self.degree))
