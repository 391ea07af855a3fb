"""A fair part of the randoms with all its columns, small enough to set beside the galaxies."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import RestFrame
from bayesrsd.io.columns import exact_column

_MOST = 200_000

NSIDE = 2**15
"""Points in one such pixel, of 6″, are at one place."""

BLOCK = 16
"""So many neighbouring pixels are chosen together, so that chance coincidences can be counted."""


def pixels_of(directions: Array) -> Array:
    return hp.vec2pix(NSIDE, *directions.T, nest=True)


def lots(pixels: Array) -> Array:
    """A number from 0 to 1 for each place, which is as good as random but always the same."""
    mixed = (pixels // BLOCK).astype(np.uint64)
    for _ in range(2):
        mixed = (mixed ^ mixed >> np.uint64(29)) * np.uint64(0x9E3779B97F4A7C15)
    return mixed / 2.0**64


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The rows whose `lots` are below ``share``. Points at one place are so kept together.

    ``labels`` come from the columns ``shuffled_within``, and ``files`` index ``file_names``.
    """

    share: float
    directions: Array
    cz: Array
    weights: Array
    labels: Array
    files: Array
    columns: dict[str, Any]
    frame: RestFrame
    shuffled_within: Sequence[str]
    file_names: Sequence[str]

    def __getitem__(self, rows: Array) -> Self:
        arrays: Any = {k: x[rows] for k, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays, columns={k: x[rows] for k, x in self.columns.items()})

    def __len__(self) -> int:
        return len(self.cz)


def extended(old: Excerpt | None, new: Excerpt, table: Table, index: Array) -> Excerpt:
    """With some of a ``new`` chunk, the rows ``index`` of a table, and fewer of the old."""
    old = new[index[:0]] if (first := old is None) else old
    assert old is not None
    drawn, share = [lots(pixels_of(each.directions)) for each in (old, new)], old.share
    while sum((x < share).sum() for x in drawn) > _MOST:
        share /= 2
    old, new, rows = old[drawn[0] < share], new[drawn[1] < share], table[index[drawn[1] < share]]
    columns = {}
    for label in rows.colnames if first else old.columns:
        with suppress(InputError):  # It is a vector, or this file lacks it.
            cells = exact_column(rows, label)
            columns[label] = cells if first else np.ma.concatenate([old.columns[label], cells])
    names = ("directions", "cz", "weights", "labels", "files")
    arrays: Any = {x: np.concatenate([getattr(old, x), getattr(new, x)]) for x in names}
    return replace(new, share=share, columns=columns, **arrays)
