"""Multi-order coverage maps (MOC), held as ranges so that their depth costs nothing."""

from dataclasses import dataclass

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.sky.completeness import SAMPLING_NSIDE, Completeness, pixels_at
from bayesrsd.sky.healpix import card

_DEPTH = 29


@dataclass(frozen=True)
class Moc:
    """The NESTED pixels of order 29 from each even one of the ``edges`` up to the next."""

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
        return Completeness(means, self.coordinates, inside % size > 0, (self,))


def from_table(table: Table, name: str, coordinates: str) -> Moc:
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
