"""HEALPix maps, from FITS files and arrays.

The FITS table is read directly: healpy's reader assumes RING where a file does not say, and
expands a partial-sky file to the whole sky however high its NSIDE.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.readers.columns import find_column
from bayesrsd.readers.tables import read_fits, reading
from bayesrsd.survey import sky
from bayesrsd.survey.completeness import Completeness, pixels_at

MAX_NSIDE = 2048
"""Finer maps are averaged down to this."""


@dataclass(frozen=True)
class SkyMap:
    """A map as it is stored: NaN where UNSEEN, and with ``pixels`` if it lists only some."""

    values: Array
    nside: int
    nested: bool
    pixels: Array | None = None
    coordinates: str | None = None

    def to_ring(self, values: Array) -> Array:
        """``values``, one a stored pixel, as a whole RING map at no more than `MAX_NSIDE`."""
        if self.nside > MAX_NSIDE:
            return self._average_down(values)
        if self.pixels is not None:
            whole = np.zeros(12 * self.nside**2, dtype=values.dtype)
            whole[self.pixels] = values
            values = whole
        return hp.reorder(values, n2r=True) if self.nested else values

    def completeness(self, values: Array, coordinates: str) -> Completeness:
        """As `to_ring`, for ``values`` from 0 to 1, but without losing a fine map's holes."""
        means = self.to_ring(values)
        if self.nside <= MAX_NSIDE:
            return Completeness(means, coordinates)
        mixed = (means > 0) & (self._average_down(values > 0) < 1)
        parts = [(p[mixed[up]], v[mixed[up]]) for p, v, up in self._with_parents(values)]
        pixels, kept = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.argsort(pixels)
        fine = _Listed(self.nside, self.nested, coordinates, pixels[order], kept[order])
        return Completeness(np.minimum(means, 1), coordinates, mixed, (fine,))

    def _average_down(self, values: Array) -> Array:
        coarse = np.zeros(12 * MAX_NSIDE**2, dtype=np.float32)
        for _, chunk, parents in self._with_parents(values):
            np.add.at(coarse, parents, chunk)
        return coarse * np.float32((MAX_NSIDE / self.nside) ** 2)

    def _with_parents(self, values: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Batches of the pixels that are not 0, their values, and their pixels at `MAX_NSIDE`."""
        for start in range(0, len(values), 2**22):
            seen = start + np.flatnonzero(values[start : start + 2**22])
            pixels = seen if self.pixels is None else self.pixels[seen]
            parents = hp.vec2pix(MAX_NSIDE, *hp.pix2vec(self.nside, pixels, nest=self.nested))
            yield pixels, values[seen].astype(np.float32), parents


@dataclass(frozen=True)
class _Listed:
    """A map that is 0 except in some ``pixels``, which are in order."""

    nside: int
    nested: bool
    coordinates: str
    pixels: Array
    values: Array

    def at(self, directions: Array) -> Array:
        pixels = pixels_at(directions, self.nside, self.coordinates, self.nested)
        place = np.minimum(np.searchsorted(self.pixels, pixels), len(self.pixels) - 1)
        return np.where(self.pixels[place] == pixels, self.values[place], 0)


def from_array(array: Any, *, nested: bool, name: str) -> SkyMap:
    """A whole-sky map from an array of shape (12 NSIDE²,), which may be masked."""
    values = _floats(array, name)
    nside = math.isqrt(values.size // 12)
    if values.ndim != 1 or not nside or values.size != 12 * nside**2:
        raise InputError(
            f"{name} has shape {values.shape}, but a HEALPix map has 12 NSIDE² pixels in one "
            "dimension. Give one whole map."
        )
    _check_nside(nside, nested, name)
    return SkyMap(values, nside, nested)


def from_fits(
    data: bytes, name: str, *, column: int | str | None, nested: bool | None, hdu: int | str | None
) -> SkyMap:
    """The map in the bytes of a FITS file, whole-sky or partial."""
    table = read_fits(data, name, hdu)
    table.meta["file_name"] = name
    nested = _ordering(table, nested, name)
    labels = table.colnames
    explicit = _card(table, "INDXSCHM") == "EXPLICIT" or _card(table, "OBJECT") == "PARTIAL"
    explicit = len(labels) > 1 and (explicit or labels[0].upper() == "PIXEL")
    label = _choose_column(table, labels[1:] if explicit else labels, column, name)
    values = _floats(table[label], name).ravel()
    with reading(name, "a HEALPix map"):
        nside = int(table.meta.get("NSIDE", 0))
        pixels = np.asarray(table[labels[0]]).ravel().astype(np.int64) if explicit else None

    if pixels is None:
        if nside and values.size != 12 * nside**2:
            raise InputError(
                f"{name} has {values.size:,} pixels, but NSIDE = {nside} needs "
                f"{12 * nside**2:,}. It is truncated or its header is wrong; write it again."
            )
        nside = math.isqrt(values.size // 12)
        if not nside or values.size != 12 * nside**2:
            raise InputError(f"{name} has {values.size:,} pixels, not 12 NSIDE². Is it HEALPix?")
    _check_nside(nside, nested, name)
    if pixels is not None:
        inside = ((pixels >= 0) & (pixels < 12 * nside**2)).all()
        if not inside or not len(np.unique(pixels)) == len(pixels) == len(values):
            raise InputError(
                f"{name}: column {labels[0]!r} must list pixels of NSIDE = {nside}, each once. "
                "Check that card and that column."
            )
    return SkyMap(values, nside, nested, pixels, _coordinates(table))


def _card(table: Table, key: str) -> str:
    return str(table.meta.get(key, "")).strip().upper()


def _coordinates(table: Table) -> str | None:
    try:
        return sky.canonical(_card(table, "COORDSYS"))
    except InputError:
        return None  # The user is then asked for `coordinates`.


def _ordering(table: Table, nested: bool | None, name: str) -> bool:
    card = _card(table, "ORDERING")
    if card == "NUNIQ":
        raise InputError(f"{name} is a multi-order map. Flatten it to one NSIDE first.")
    stated = {"RING": False, "NEST": True, "NESTED": True}.get(card)
    if stated is None and nested is None:
        raise InputError(
            f"{name} does not say whether it is RING or NESTED. If it is a HEALPix map, set "
            "`nested` to true or false."
        )
    if stated is not None and nested is not None and stated != nested:
        raise InputError(f"{name} says ORDERING = {card}, which `nested` contradicts. Remove it.")
    return bool(stated or nested)


def _choose_column(table: Table, labels: list[str], column: int | str | None, name: str) -> str:
    if isinstance(column, str):
        return find_column(table, column)
    listing = ", ".join(f"{i} ({label})" for i, label in enumerate(labels))
    if column is None:
        if labels and all(np.array_equal(table[x], table[labels[0]]) for x in labels[1:]):
            return labels[0]
        raise InputError(f"{name} holds several maps. Set `column` to one of: {listing}.")
    if not 0 <= column < len(labels):
        raise InputError(f"{name} has no map {column}. Set `column` to one of: {listing}.")
    return labels[column]


def _check_nside(nside: int, nested: bool, name: str) -> None:
    if not hp.isnsideok(nside, nest=nested or nside > MAX_NSIDE):
        raise InputError(
            f"{name}: NSIDE = {nside} cannot be used. It must be stated, and be a power of 2 if "
            f"the map is NESTED or finer than {MAX_NSIDE}."
        )


def _floats(array: Any, name: str) -> Array:
    """A float copy, with NaN for masked and UNSEEN pixels."""
    data = np.asarray(array)
    if data.dtype.kind not in "biuf":
        raise InputError(f"{name} does not hold numbers. Give a HEALPix map, or a file's path.")
    with np.errstate(invalid="ignore"):
        values: Array = np.array(data, dtype=np.float64 if data.itemsize > 4 else np.float32)
        # UNSEEN is -1.6375e30, to a precision that depends on the types it has passed through.
        values[(values < -1e30) | np.ma.getmaskarray(array)] = np.nan
    return values
