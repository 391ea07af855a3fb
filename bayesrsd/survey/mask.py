"""The angular completeness of a survey."""

import copy
import math
import os
from typing import Any, Self

import healpy as hp
import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.options import takes
from bayesrsd.readers.decoding import decode, read_bytes
from bayesrsd.readers.download import absolute, file_name, locate
from bayesrsd.readers.tables import FITS_MAGIC
from bayesrsd.survey import healpix, mangle, sky
from bayesrsd.survey.options import MaskOptions

SAMPLING_NSIDE = 512
"""Polygons, Galactic cuts and products across frames are sampled at these pixels' centres."""


class Mask:
    """The completeness on the sky, from 0 to 1. ``a * b`` is the product of two masks.

    Parameters
    ----------
    source
        The path or URL of a HEALPix FITS file or of mangle polygons, or a HEALPix array.
        Without one, the mask is the whole sky or the Galactic cut alone.
    coordinates
        The system of the source, as for a `Catalogue`. It is needed unless the file says.
    galactic_cut
        Keep only Galactic latitudes further than this from the plane, in degrees.
    column
        Which map of a FITS file that has several: its name, or its number from 0.
    nested
        The ordering of an array (RING by default), or of a file that does not state it.
    min, max
        Keep the sky where ``scale`` times the map is in this range, ends included.
    scale
        A factor on the map, such as 4.315 from E(B−V) to A_B, or 0.01 for percentages.
    sha256
        The checksum of the file. A URL needs one.
    hdu
        Which extension of a FITS file that has several tables.

    Attributes
    ----------
    values
        The completeness as a RING map, of shape (12 nside²,).
    coordinates
        The system of ``values``: a HEALPix map's own, and otherwise Galactic.
    warnings
        What looks suspicious.
    """

    values: Array

    @takes(MaskOptions)
    def __init__(self, source: Any = None, **options: Any) -> None:
        o = MaskOptions(**options)
        if o.galactic_cut is not None and not 0 <= o.galactic_cut < 90:
            raise InputError(f"galactic_cut must be from 0 to under 90°; got {o.galactic_cut!r}.")
        if not 0 < o.scale < np.inf:
            raise InputError(f"A mask's scale must be positive; got {o.scale!r}.")
        self.warnings: list[str] = []
        self.name, self.coordinates = "whole sky", "galactic"
        # The system that the source was said to be in, for naming a better one.
        self.stated = "galactic" if o.coordinates is None else sky.canonical(o.coordinates)
        # How each factor of a product was made. An ellipsis stands for an array.
        named = absolute(source) if isinstance(source, str | os.PathLike) else None
        self.factors: list[tuple[Any, MaskOptions]] = [
            (source if source is None else named or ..., o)
        ]

        if source is None:
            _refuse("a mask with no file", o, "column nested min max scale sha256 hdu")
            self.values, self.stated = np.ones(12 * 64**2, dtype=np.float32), "galactic"
        else:
            sky_map = self._read(source, o)
            self.values = sky_map.to_ring(self._completeness(sky_map.values, o.min, o.max, o.scale))
            if sky_map.nside != self.nside:
                self.warnings.append(
                    f"{self.name} was averaged down from NSIDE {sky_map.nside} to {self.nside}."
                )
        if o.galactic_cut:
            cut = f"|b| > {o.galactic_cut:g}°"
            self.name = cut if source is None else f"{self.name} × {cut}"
            self._cut(o.galactic_cut)
        self._check_open()

    @property
    def nside(self) -> int:
        """The HEALPix resolution of ``values``."""
        return math.isqrt(len(self.values) // 12)

    @property
    def f_sky(self) -> float:
        """The mean completeness over the whole sky."""
        return float(self.values.mean(dtype=float))

    def at(self, directions: Array) -> Array:
        """The completeness, of shape (n,), at Galactic unit vectors of shape (n, 3)."""
        own = np.asarray(directions, dtype=float) @ sky.rotation("galactic", self.coordinates).T
        return self.values[hp.vec2pix(self.nside, *own.T)].astype(float)

    def __mul__(self, other: "Mask") -> Self:
        if not isinstance(other, Mask):
            return NotImplemented
        product = copy.copy(self)
        coarse, nside = sorted((self.nside, other.nside))
        if self.coordinates != other.coordinates:
            product.coordinates = "galactic"
        # Pixels nest only where the resolutions differ by a power of 2.
        nesting = nside % coarse == 0 and (nside // coarse).bit_count() == 1
        if self.coordinates != other.coordinates or not nesting:
            nside = max(nside, SAMPLING_NSIDE)
        frame = product.coordinates
        product.values = self._sampled(nside, frame) * other._sampled(nside, frame)
        product.name = f"{self.name} × {other.name}"
        product.warnings = self.warnings + other.warnings
        product.factors = self.factors + other.factors
        product.stated = self.stated if self.stated == other.stated else frame
        product._check_open()
        return product

    def __repr__(self) -> str:
        return f"<Mask {self.name}: f_sky {self.f_sky:.3f}, NSIDE {self.nside}, {self.coordinates}>"

    def _read(self, source: Any, o: MaskOptions) -> healpix.SkyMap:
        """The map that the source holds; sets the name and the coordinates."""
        stated = None if o.coordinates is None else self.stated
        if not isinstance(source, str | os.PathLike):
            self.name = "array"
            _refuse("an array", o, "column sha256 hdu")
            sky_map = healpix.from_array(source, nested=bool(o.nested), name="The mask")
            self.coordinates = self.stated = self._settle(stated, None)
            return sky_map
        self.name = file_name(source)
        data = read_bytes(locate(source, o.sha256))
        if data.startswith(FITS_MAGIC):
            sky_map = healpix.from_fits(
                data, self.name, column=o.column, nested=o.nested, hdu=o.hdu
            )
            self.coordinates = self.stated = self._settle(stated, sky_map.coordinates)
            return sky_map
        polygons = mangle.parse_polygons(decode(data, self.name), self.name)
        _refuse(f"the polygons of {self.name}", o, "column nested hdu")
        self.stated = self._settle(stated, None)
        # Sampling in Galactic coordinates spares most products a second resampling.
        to_galactic = sky.rotation(self.stated, "galactic")
        weights, self.warnings = mangle.rasterise(polygons, SAMPLING_NSIDE, to_galactic, self.name)
        return healpix.SkyMap(weights, SAMPLING_NSIDE, nested=False)

    def _settle(self, stated: str | None, card: str | None) -> str:
        """The coordinates, from the user's word and the file's."""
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
            f"The mask {self.name} does not say what coordinates it is in. Set `coordinates` to "
            f"one of: {', '.join(sky.SYSTEMS)}."
        )

    def _completeness(
        self, values: Array, low: float | None, high: float | None, scale: float
    ) -> Array:
        """Scale and threshold a map's values. NaN, for no data, becomes 0."""
        with np.errstate(over="ignore"):
            values = values * float(scale)
            if low is not None or high is not None:
                above = values >= (-np.inf if low is None else float(low))
                below = values <= (np.inf if high is None else float(high))
                return (above & below).astype(np.float32)
        values[np.isnan(values)] = 0
        least, most = values.min(initial=0), values.max(initial=0)
        if least < -1e-5 or most > 1 + 1e-5:
            raise InputError(
                f"The mask {self.name} runs from {least:g} to {most:g}, but a completeness is "
                "from 0 to 1. Threshold it with `min` or `max`, or rescale it with `scale`."
            )
        return np.clip(values, 0, 1, out=values)

    def _cut(self, latitude: float) -> None:
        nside = max(self.nside, SAMPLING_NSIDE)
        self.values, self.coordinates = self._sampled(nside, "galactic"), "galactic"
        starts, lengths, z, *_ = hp.ringinfo(nside, np.arange(1, 4 * nside))
        inside = np.flatnonzero(np.abs(z) <= np.sin(np.radians(latitude)) + 1e-12)
        self.values[starts[inside[0]] : starts[inside[-1]] + lengths[inside[-1]]] = 0

    def _sampled(self, nside: int, coordinates: str) -> Array:
        """A new RING map of the completeness at the centres of other pixels."""
        if (nside, coordinates) == (self.nside, self.coordinates):
            return self.values.copy()
        if (self.values == self.values[0]).all():
            return np.full(12 * nside**2, self.values[0])
        rotation = sky.rotation(coordinates, self.coordinates)
        values = np.empty(12 * nside**2, dtype=self.values.dtype)
        for start in range(0, len(values), 2**20):
            pixels = np.arange(start, min(start + 2**20, len(values)))
            centres = rotation @ hp.pix2vec(nside, pixels)
            values[pixels] = self.values[hp.vec2pix(self.nside, *centres)]
        return values

    def _check_open(self) -> None:
        if not self.values.any():
            raise InputError(
                f"The mask {self.name} leaves no sky. Check its values, its coordinates, and any "
                "`min`, `max` and `galactic_cut`."
            )


def _refuse(what: str, options: MaskOptions, keys: str) -> None:
    """Refuse options that would otherwise be ignored."""
    for key in keys.split():
        if getattr(options, key) != getattr(MaskOptions, key):
            raise InputError(f"`{key}` does not apply to {what}. Remove it.")
