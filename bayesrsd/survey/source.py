"""What a mask or a template is read from: a file, a URL or an array."""

import os
from typing import Any

from bayesrsd.errors import InputError
from bayesrsd.readers.decoding import read_bytes
from bayesrsd.readers.download import absolute, file_name, locate
from bayesrsd.readers.tables import FITS_MAGIC
from bayesrsd.survey import healpix, sky
from bayesrsd.survey.options import MaskOptions, TemplateOptions


class Source:
    """The contents of a file, or an array. ``role`` is what messages call it.

    Attributes
    ----------
    path
        The absolute path or the URL, and None for an array.
    contents
        The bytes of the file, or the array.
    """

    def __init__(self, source: Any, options: MaskOptions | TemplateOptions, role: str) -> None:
        self._options, self._role = options, role
        self.path, self.name, self.contents = None, "array", source
        if isinstance(source, str | os.PathLike):
            self.path, self.name = absolute(source), file_name(source)
            self.contents = read_bytes(locate(source, options.sha256))

    @property
    def is_healpix(self) -> bool:
        """Whether it is an array or a FITS file."""
        return self.path is None or self.contents.startswith(FITS_MAGIC)

    def sky_map(self) -> healpix.SkyMap:
        """The HEALPix map that it holds."""
        o = self._options
        if self.path is None:
            refuse("an array", o, "column sha256 hdu")
            name = f"The {self._role}"
            return healpix.from_array(self.contents, nested=bool(o.nested), name=name)
        return healpix.from_fits(
            self.contents, self.name, column=o.column, nested=o.nested, hdu=o.hdu
        )

    def coordinates(self, card: str | None) -> str:
        """The coordinates, from the user's word and the file's COORDSYS card."""
        given = self._options.coordinates
        stated = None if given is None else sky.canonical(given)
        # The card has no way to give an equinox, so B1950 refines it and does not contradict it.
        family = {"b1950": "icrs", "ecliptic_b1950": "ecliptic"}
        if stated and card and card not in (stated, family.get(stated)):
            raise InputError(
                f"{self.name} says that it is in {card} coordinates (its COORDSYS card), but "
                f"`coordinates` is {stated!r}. Remove `coordinates`, or correct the card."
            )
        if system := stated or card:
            return system
        raise InputError(
            f"The {self._role} {self.name} does not say what coordinates it is in. Set "
            f"`coordinates` to one of: {', '.join(sky.SYSTEMS)}."
        )


def refuse(what: str, options: MaskOptions | TemplateOptions, keys: str) -> None:
    """Refuse options that would otherwise be ignored."""
    for key in keys.split():
        if getattr(options, key) != getattr(type(options), key):
            raise InputError(f"`{key}` does not apply to {what}. Remove it.")
