"""A map of something that may contaminate the counts of galaxies."""

from typing import Any

import healpy as hp
import numpy as np

from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.options import takes
from bayesrsd.core.types import Array
from bayesrsd.sky.files import MapFile
from bayesrsd.sky.healpix import SkyMap
from bayesrsd.sky.options import TemplateOptions
from bayesrsd.sky.pixels import pixels_at


class Template:
    """A HEALPix map of something that may contaminate the counts, such as dust, stars or depth.

    Parameters
    ----------
    source
        The path or URL of a HEALPix map in any format that a `Mask` reads, or an array. Its
        values may have any range. UNSEEN, NaN and unlisted pixels have no data.
    coordinates
        The system of the source, as for a `Catalogue`. It is needed unless the file says.
    column
        Which map of a FITS file that has several: its name, or its number from 0.
    nested
        The ordering of an array (RING by default), or of a file that does not state it.
    sha256
        The checksum of the file. A URL needs one.
    hdu
        Which extension of a FITS file that has several tables.
    degree
        The degree, from 0 to 20, of the polynomial in distance by which the contamination may
        vary.
    nside
        The resolution of a list of pixels that does not state it.

    Attributes
    ----------
    values
        A RING map, of shape (12 nside²,), with NaN where there is no data. A map finer than
        NSIDE 2048 is averaged down to that.
    coordinates
        The system of ``values``.
    name
        The name of the file, or "array".
    source
        The absolute path or the URL, and None for an array.
    options
        The other arguments.
    """

    values: Array

    @takes(TemplateOptions)
    def __init__(self, source: Any, **options: Any) -> None:
        self.options = TemplateOptions(**options)
        read = MapFile(source, self.options, "template")
        self.name, self.source = read.name, read.path
        sky_map, self.coordinates = read.contents, read.coordinates
        if not isinstance(sky_map, SkyMap):
            raise InputError(f"The template {self.name} is only an outline. Give a HEALPix map.")
        for message in read.warnings:
            logger.warning(message)
        known = ~np.isnan(sky_map.values)
        if not known.any():
            raise InputError(f"The template {self.name} has no data. Check the map and `column`.")
        if np.isinf(sky_map.values).any():
            raise InputError(
                f"The template {self.name} has infinite values. Make them finite, or NaN where "
                "there is no data."
            )
        total = sky_map.to_ring(np.where(known, sky_map.values, 0))
        share = sky_map.to_ring(known.astype(np.float32))
        self.values = total / np.where(share > 0, share, np.nan)
        self.values.flags.writeable = False  # Likelihoods share it.

    @property
    def nside(self) -> int:
        """The HEALPix resolution of ``values``."""
        return int(hp.npix2nside(len(self.values)))

    def at(self, directions: Array) -> Array:
        """The values, of shape (n,), at Galactic unit vectors of shape (n, 3); NaN for no data."""
        return self.values[pixels_at(directions, self.nside, self.coordinates)].astype(float)

    def __repr__(self) -> str:
        return f"<Template {self.name}: NSIDE {self.nside}, {self.coordinates}>"
