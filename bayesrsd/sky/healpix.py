"""HEALPix maps and multi-order coverage maps (MOC), from tables and arrays.

The FITS table is read directly: healpy's reader assumes RING where a file does not say, and
expands a partial-sky file to the whole sky however high its NSIDE.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.io.columns import find_column
from bayesrsd.io.files import reading
from bayesrsd.sky.completeness import SAMPLING_NSIDE, Completeness
from bayesrsd.sky.pixels import pixels_at

MAX_NSIDE = 2048
"""Finer maps are averaged down to this."""

_INDEX = re.compile(
    r"((h|hpx?|heal|i)?_?pix(el)?s?|hpx)(_?(id|index|num|nest|nested|ring|\d+))*", re.I
)
_DEPTH = 29


@dataclass(frozen=True)
class SkyMap:
    """A map as it is stored: NaN where UNSEEN, and with ``pixels`` if it lists only some."""

    values: Array
    nside: int
    nested: bool
    pixels: Array | None = None
    spans: Array | None = None
    """In a fine NESTED map, how many pixels each entry stands for, all within one parent."""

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
        mixed = self._average_down(values > 0) < 1
        mixed &= means > 0
        rows = np.concatenate([seen[mixed[up]] for seen, up in self._with_parents(values)])
        rows = rows[np.argsort(self._pixels(rows))]
        spans = None if self.spans is None else self.spans[rows]
        kept = values[rows].astype(np.float32)
        fine = replace(self, values=kept, pixels=self._pixels(rows), spans=spans)
        means[means > 1] = 1
        return Completeness(means, coordinates, mixed, (partial(fine._at, coordinates),))

    def _average_down(self, values: Array) -> Array:
        coarse = np.zeros(12 * MAX_NSIDE**2, dtype=np.float32)
        share = np.float32((MAX_NSIDE / self.nside) ** 2)
        for rows, parents in self._with_parents(values):
            areas = share if self.spans is None else share * self.spans[rows].astype(np.float32)
            np.add.at(coarse, parents, values[rows].astype(np.float32) * areas)
        return coarse

    def _pixels(self, rows: Array) -> Array:
        return rows if self.pixels is None else self.pixels[rows]

    def _with_parents(self, values: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of the entries that are not 0, and their pixels at `MAX_NSIDE`."""
        for start in range(0, max(len(values), 1), 2**22):
            rows = start + np.flatnonzero(values[start : start + 2**22])
            centres = hp.pix2vec(self.nside, self._pixels(rows), nest=self.nested)
            yield rows, hp.vec2pix(MAX_NSIDE, *centres)

    def _at(self, coordinates: str, directions: Array) -> Array:
        """The values of a map that is 0 except in its ``pixels``, which are in order."""
        assert self.pixels is not None
        pixels = pixels_at(directions, self.nside, coordinates, self.nested)
        row = np.maximum(np.searchsorted(self.pixels, pixels, side="right") - 1, 0)
        step, spans = pixels - self.pixels[row], 1 if self.spans is None else self.spans[row]
        return np.where((step >= 0) & (step < spans), self.values[row], 0)


def from_array(array: Any, name: str, *, nested: bool, nside: int | None) -> SkyMap:
    """A whole-sky map from an array of shape (12 NSIDE²,), which may be masked."""
    values = _floats(array, name)
    found = math.isqrt(values.size // 12)
    if not found or values.shape != (12 * (nside or found) ** 2,):
        wanted = f"{12 * nside**2:,} pixels at NSIDE = {nside}" if nside else "12 NSIDE² pixels"
        raise InputError(
            f"{name} has shape {values.shape}, but a HEALPix map has {wanted} in one dimension. "
            "Give one whole map, or a list of pixels, each once, with its `nside`."
        )
    _check_nside(found, nested, name)
    return SkyMap(values, found, nested)


def index_column(table: Table, nside: int | None) -> str | None:
    """The column that numbers the pixels, if the table lists them."""
    labels, first = table.colnames, np.asarray(table.columns[0])
    named = next(filter(_INDEX.fullmatch, labels), None)
    whole = first.size == 12 * (nside or math.isqrt(first.size // 12)) ** 2
    if len(labels) > 1:
        unnamed = nside and labels[0] == "col1" and not whole
        return named or (labels[0] if _explicit(table) or unnamed else None)
    if first.dtype.kind not in "iuf" or not (named or (nside and not whole)):
        return None
    distinct = len(np.unique(np.floor(first))) == first.size
    return labels[0] if distinct or (named and not whole) else None


def from_table(
    table: Table, name: str, *, column: int | str | None, nested: bool, nside: int | None
) -> SkyMap:
    """A whole map, a list of pixels with their values, or a list of the pixels that are 1."""
    index = index_column(table, nside)
    if table.colnames != [index]:
        values = _floats(table[_choose_column(table, index, column, name)], name).ravel()
        with reading(name, "a HEALPix map"):
            bad = float(card(table, "BAD_DATA") or "nan")
        values[np.isclose(values, bad, rtol=1e-7, atol=0)] = np.nan
    elif column is None:
        values = np.ones(table[index].size, dtype=np.float32)
    else:
        raise InputError(f"{name} only lists pixels, so `column` does not apply. Remove it.")
    if index is None:
        return from_array(values, name, nested=nested, nside=nside)
    if not (nside or np.sqrt(len(values) / 12).is_integer()):
        raise InputError(f"{name} lists pixels, but does not state their NSIDE. Set `nside`.")
    nside = nside or math.isqrt(len(values) // 12)
    _check_nside(nside, nested, name)
    with reading(name, "a list of pixels"):
        listed = np.asarray(table[index]).ravel()
        pixels = listed.astype(np.int64)
    inside = ((pixels == listed) & (pixels >= 0) & (pixels < 12 * nside**2)).all()
    if not inside or not len(np.unique(pixels)) == len(pixels) == len(values):
        raise InputError(
            f"{name}: column {index!r} must list pixels of NSIDE = {nside}, each once. Check the "
            "NSIDE and that column."
        )
    return SkyMap(values, nside, nested, pixels)


def card(table: Table, key: str) -> str:
    """A value in the table's header, in capitals; empty if there is none."""
    return next((str(v).strip().upper() for k, v in table.meta.items() if k.upper() == key), "")


def _explicit(table: Table) -> bool:
    """Whether the table opens with a column of pixels, as the HEALPix standard has it."""
    marks = card(table, "INDXSCHM"), card(table, "OBJECT"), table.colnames[0].upper()
    return bool({"EXPLICIT", "PARTIAL", "PIXEL"}.intersection(marks))


def _choose_column(table: Table, index: str | None, column: int | str | None, name: str) -> str:
    if isinstance(column, str):
        return find_column(table, column)
    numbered = [label for label in table.colnames if label != index or not _explicit(table)]
    maps = {i: label for i, label in enumerate(numbered) if label != index}
    first, *others = maps.values()
    if column is None and all(np.array_equal(table[x], table[first]) for x in others):
        return first
    if column not in maps:
        problem = "holds several maps" if column is None else f"has no map {column}"
        listing = ", ".join(f"{i} ({label})" for i, label in maps.items())
        raise InputError(f"{name} {problem}. Set `column` to one of: {listing}.")
    return maps[column]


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


@dataclass(frozen=True)
class Moc:
    """The NESTED pixels of order 29 from each even one of the ``edges`` up to the next.

    Held as ranges, its depth costs nothing.
    """

    edges: Array
    nside: int
    coordinates: str

    def at(self, directions: Array) -> Array:
        """1 inside and 0 outside, at Galactic unit vectors of shape (n, 3)."""
        pixels = pixels_at(directions, 2**_DEPTH, self.coordinates, nested=True)
        return np.searchsorted(self.edges, pixels, side="right") % 2

    def completeness(self) -> Completeness:
        """The exact share of each pixel that is covered."""
        size = (2**_DEPTH // self.nside) ** 2
        bounds, edges = size * np.arange(12 * self.nside**2 + 1), np.append(0, self.edges)
        covered = np.append(0, np.cumsum(np.diff(edges) * (np.arange(len(self.edges)) % 2)))
        last = np.searchsorted(self.edges, bounds, side="right")
        inside = np.diff(covered[last] + (bounds - edges[last]) * (last % 2))
        inside = inside[hp.ring2nest(self.nside, np.arange(len(inside)))]
        means = (inside / size).astype(np.float32)
        return Completeness(means, self.coordinates, inside % size > 0, (self.at,))


def moc_from_table(table: Table, name: str, coordinates: str) -> Moc:
    """The MOC in a FITS table whose ORDERING is NUNIQ or RANGE."""
    if len(table.colnames) > 1 or card(table, "MOCDIM") not in ("", "SPACE"):
        raise InputError(
            f"{name} is a multi-order map with values or times. Flatten it to one NSIDE, or save "
            "its sky alone as a MOC."
        )
    stored = np.asarray(table.columns[0]).ravel()
    cells = stored.astype(np.int64)
    if card(table, "ORDERING") == "RANGE":
        edges = cells << 2 * (_DEPTH - {2: 5, 4: 13}.get(stored.itemsize, _DEPTH))
    else:
        orders = np.searchsorted(4 << 2 * np.arange(_DEPTH + 1), cells, side="right") - 1
        shifts = 2 * (_DEPTH - orders)
        starts = (cells - (4 << 2 * orders)) << shifts
        edges = np.column_stack([starts, starts + (1 << shifts)]).ravel()
    if len(edges) % 2 or (edges < 0).any() or (edges > 12 * 4**_DEPTH).any():
        raise InputError(f"{name} is a MOC with cells that are not on the sky. Write it again.")
    # Cells may overlap or come in any order.
    starts, stops = np.sort(edges[::2]), np.sort(edges[1::2])
    edges = np.column_stack([np.maximum(starts, np.append(0, stops)[:-1]), stops]).ravel()
    order = card(table, "MOCORD_S") or card(table, "MOCORDER")
    nside = min(2 ** int(order), SAMPLING_NSIDE) if order.isdigit() else SAMPLING_NSIDE
    return Moc(edges, nside, coordinates)
