"""The options of sky maps, apart from the libraries that act on them, which are slow to import."""

from dataclasses import dataclass

from bayesrsd.core.errors import InputError


@dataclass(frozen=True, kw_only=True)
class MapOptions:
    """How to read the file or the array of a mask or a template."""

    coordinates: str | None = None
    column: int | str | None = None
    nested: bool | None = None
    sha256: str | None = None
    hdu: int | str | None = None
    nside: int | None = None

    def refuse(self, what: str, keys: str) -> None:
        """Refuse options that would otherwise be ignored."""
        for key in keys.split():
            if getattr(self, key) != getattr(type(self), key):
                raise InputError(f"`{key}` does not apply to {what}. Remove it.")


@dataclass(frozen=True, kw_only=True)
class MaskOptions(MapOptions):
    """What to make of a mask's map: see `Mask`."""

    galactic_cut: float | None = None
    min: float | None = None
    max: float | None = None
    scale: float = 1.0
    trim: float | None = None
    veto: bool = False


@dataclass(frozen=True, kw_only=True)
class TemplateOptions(MapOptions):
    """How to use a template: see `Template`."""

    degree: int = 3

    def __post_init__(self) -> None:
        if isinstance(self.degree, bool) or self.degree not in range(21):
            raise InputError(f"degree must be a whole number from 0 to 20; got {self.degree!r}.")
        object.__setattr__(self, "degree", int(self.degree))
