"""The angular completeness of a survey."""

import copy
import math
from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.inputs import Editable
from bayesrsd.core.options import takes
from bayesrsd.core.types import Array
from bayesrsd.sky import mangle
from bayesrsd.sky.completeness import SAMPLING_NSIDE, Completeness, beyond_latitude, trimmed
from bayesrsd.sky.coordinates import canonical, rotation
from bayesrsd.sky.files import MapFile
from bayesrsd.sky.healpix import Moc, SkyMap
from bayesrsd.sky.options import MaskOptions
from bayesrsd.sky.pixels import SMALLEST_GAP


class Mask(Editable):
    """The completeness on the sky, from 0 to 1. ``a * b`` is the product of two masks.

    Parameters
    ----------
    source
        The path or URL of a HEALPix or HealSparse map, a list of pixels, a MOC or mangle
        polygons; or a HEALPix array. Without one, the mask is the whole sky or the Galactic cut.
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
    trim
        Remove the sky within this angle of the edges, in degrees. Holes of under 3 deg² keep
        their size. In a product, each factor trims its own edges.
    nside
        The resolution of a list of pixels that does not state it.
    veto
        Remove the sky that the source would keep, and keep all else. Polygons that all have a
        weight of 0 are removed too.

    Attributes
    ----------
    values
        The mean completeness of each pixel, as a RING map of shape (12 nside²,).
    coordinates
        The system of ``values``: a HEALPix map's own, and otherwise Galactic.
    warnings
        What looks suspicious.
    """

    values: Array

    @takes(MaskOptions)
    def __init__(self, source: Any = None, **options: Any) -> None:
        o = MaskOptions(**options)
        for key, angle in (("galactic_cut", o.galactic_cut), ("trim", o.trim)):
            if angle is not None and not 0 <= angle < 90:
                raise InputError(f"{key} must be from 0 to under 90°; got {angle!r}.")
        if not 0 < o.scale < np.inf:
            raise InputError(f"A mask's scale must be positive; got {o.scale!r}.")
        if o.trim and source is None and not o.galactic_cut:
            raise InputError(
                "The whole sky has no edges to trim. Give `trim` beside the `path` or the "
                "`galactic_cut` whose edges it is to trim."
            )
        self.warnings: list[str] = []
        self.name = "whole sky"
        # The system that the source was said to be in, for naming a better one.
        self.stated = "galactic" if o.coordinates is None else canonical(o.coordinates)
        # How each factor of a product was made. An ellipsis stands for an array.
        self.factors: list[tuple[Any, MaskOptions]] = [(None, o)]

        if source is None:
            o.refuse("a mask with no file", "column nested min max scale sha256 hdu nside veto")
            self.stated = "galactic"
            found = Completeness(np.ones(12 * 64**2, dtype=np.float32), "galactic")
        else:
            read = MapFile(source, o, "mask")
            self.name, self.factors = read.name, [(read.path or ..., o)]
            self.stated, self.warnings = read.coordinates, read.warnings
            found = self._completeness(read.contents, o)
            if o.veto and not found.values.any():
                self.warnings.append(f"The veto {self.name} removes nothing. Check its values.")
            if o.veto:
                found, self.name = found.inverse(), f"all but {self.name}"
        if o.galactic_cut:
            cut = f"|b| > {o.galactic_cut:g}°"
            self.name = cut if source is None else f"{self.name} × {cut}"
            found *= beyond_latitude(o.galactic_cut, max(found.nside, SAMPLING_NSIDE))
        self._adopt(found)
        if o.trim:
            self._trim(o.trim)

    @property
    def nside(self) -> int:
        """The HEALPix resolution of ``values``."""
        return math.isqrt(len(self.values) // 12)

    @property
    def f_sky(self) -> float:
        """The mean completeness over the whole sky."""
        return float(self.values.mean(dtype=float))

    def at(self, directions: Array) -> Array:
        """The completeness, of shape (n,), at Galactic unit vectors of shape (n, 3).

        It is that of the very point, even in a pixel that a hole or an edge partly hides.
        """
        return self._whole().at(np.asarray(directions, dtype=float))

    def __mul__(self, other: "Mask") -> Self:
        if not isinstance(other, Mask):
            return NotImplemented
        product = copy.copy(self)
        product.name = f"{self.name} × {other.name}"
        product.warnings = self.warnings + other.warnings
        product.factors = self.factors + other.factors
        product._adopt(self._whole() * other._whole())
        product.stated = self.stated if self.stated == other.stated else product.coordinates
        return product

    def __repr__(self) -> str:
        return f"<Mask {self.name}: f_sky {self.f_sky:.3f}, NSIDE {self.nside}, {self.coordinates}>"

    def _whole(self) -> Completeness:
        return Completeness(self.values, self.coordinates, *self._detail)

    def _adopt(self, found: Completeness) -> None:
        if not found.values.any():
            raise InputError(
                f"The mask {self.name} leaves no sky. Check its values, its coordinates, and any "
                "`min`, `max`, `galactic_cut` and `trim`. To use it as holes, set `veto` to true."
            )
        self.values, self.coordinates = found.values, found.coordinates
        self._detail = found.mixed, found.factors

    def _completeness(self, read: SkyMap | Moc | mangle.Polygons, o: MaskOptions) -> Completeness:
        if isinstance(read, Moc):
            o.refuse(f"the MOC {self.name}", "min max scale")
            return read.completeness()
        if isinstance(read, mangle.Polygons):
            return self._from_polygons(read, o)
        found = read.completeness(self._scaled(read.values, o), self.stated)
        if read.nside != found.nside:
            self.warnings.append(
                f"{self.name} was averaged down from NSIDE {read.nside} to {found.nside}."
            )
        return found

    def _from_polygons(self, polygons: mangle.Polygons, o: MaskOptions) -> Completeness:
        weights = self._scaled(polygons.weights.astype(np.float32), o)
        if o.veto and o.min is None and o.max is None:
            weights = weights if weights.any() else weights + 1
            if weights.min() < 1:
                self.warnings.append(
                    f"The veto {self.name} removes each polygon only as far as its weight. To "
                    "remove them all wholly, set `min` to 0."
                )
        # Sampling in Galactic coordinates spares most products a second resampling.
        to_galactic = rotation(self.stated, "galactic")
        found, warnings = mangle.rasterise(
            replace(polygons, weights=weights), SAMPLING_NSIDE, to_galactic, self.name
        )
        self.warnings += warnings
        return found

    def _scaled(self, values: Array, o: MaskOptions) -> Array:
        """Scale and threshold a map's values. NaN, for no data, becomes 0."""
        with np.errstate(over="ignore"):
            values = values * float(o.scale)
            if o.min is not None or o.max is not None:
                above = values >= (-np.inf if o.min is None else float(o.min))
                below = values <= (np.inf if o.max is None else float(o.max))
                return (above & below).astype(np.float32)
        values[np.isnan(values)] = 0
        least, most = values.min(initial=0), values.max(initial=0)
        if least < -1e-5 or most > 1 + 1e-5:
            raise InputError(
                f"The mask {self.name} runs from {least:g} to {most:g}, but a completeness is "
                "from 0 to 1. Threshold it with `min` or `max`, or rescale it with `scale`."
            )
        return np.clip(values, 0, 1, out=values)

    def _trim(self, angle: float) -> None:
        name, before = self.name, self.f_sky
        self.name = f"{name}, trimmed by {angle:g}°"
        self._adopt(trimmed(self._whole(), angle))
        if self.f_sky > before * (1 - 1e-9):
            self.warnings.append(
                f"`trim` removes nothing from {name}: it has no gap of {SMALLEST_GAP:g} deg² "
                f"or more, or {angle:g}° is under half a pixel. Remove `trim`, or raise it."
            )
