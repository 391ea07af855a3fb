"""What a run records of its regions, in numbers and for its plots."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter

from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import lon_lat, unit_vectors
from bayesrsd.survey.region import Region

CELL = 0.5
"""The side of a cell of ``sky_mask``, in degrees of Galactic longitude and latitude."""

_DEEP = 0.1  # Beyond this redshift, the counts are shown against it too.
_DETAIL = 300_000  # The most points in the finer picture of a small footprint.


def describe(regions: Sequence[Region]) -> dict[str, Any]:
    """The rows, mask, selection and bias; of several regions, the totals and then each one's."""
    if not (each := list(map(_region, regions))):
        return {}
    whole = {key: value for key, value in each[0].items() if key != "name"}
    whole["coordinates"] = coordinates_of(regions)
    if len(regions) == 1:
        return whole
    mask = {
        "name": " + ".join(region.expected.mask.name for region in regions),
        "f_sky": sum(region.expected.mask.f_sky for region in regions),
    }
    rows = {key: sum(region.found.rows[key] for region in regions) for key in regions[0].found.rows}
    return whole | {"rows": rows, "mask": mask, "selection": {"kind": "regions"}, "regions": each}


def coordinates_of(regions: Sequence[Region]) -> str:
    """Those that the sky is drawn in: the first catalogue's own."""
    return regions[0].survey.catalogue.coordinates if regions else "galactic"


def plot_arrays(regions: Sequence[Region]) -> dict[str, Array]:
    """N(r), and in Galactic coordinates the masks on a grid and some of the galaxies."""
    if not regions:
        return {}
    edges, seen, expected = zip(*(region.histogram() for region in regions), strict=True)
    mask = _shades(regions, np.arange(360 / CELL) + 0.5, np.arange(180 / CELL)[:, None] + 0.5)
    shown = np.vstack([region.found.points.directions for region in regions])
    shown = shown[:: 1 + len(shown) // 50_000]
    cone = regions[0].expected.cone
    redshifts = cone.redshift(edges[0])
    deep = {"counts_redshifts": redshifts} if cone.evolves or redshifts[-1] > _DEEP else {}
    return (
        deep
        | {
            "counts_edges": edges[0],
            "counts_seen": np.sum(seen, axis=0),
            "counts_expected": np.sum(expected, axis=0),
            "sky_mask": mask,
            "sky_galaxies": np.array(lon_lat(shown), dtype=np.float32),
        }
        | _detail(regions, mask, shown)
    )


def mask_at(arrays: Mapping[str, Array], directions: Array) -> Array:
    """The mask in `plot_arrays`, from 0 to 255, as finely as it was recorded."""
    cells, down, across = _cells(directions)
    shades = arrays["sky_mask"].ravel()[cells]
    if "sky_detail" in arrays:
        detail, index = arrays["sky_detail"], np.full(arrays["sky_mask"].size, -1)
        index[arrays["sky_cells"]] = np.arange(len(detail))
        found, side = index[cells], detail.shape[1]
        fine = detail[found, (side * down).astype(int), (side * across).astype(int)]
        shades = np.where(found < 0, shades, fine)
    return shades


def _cells(directions: Array) -> tuple[Array, Array, Array]:
    """Flat indices into ``sky_mask``, and how far through its row and column each one lies."""
    lon, lat = lon_lat(directions)
    y, x = np.minimum(lat + 90, 180 - 1e-9) / CELL, lon % 360 / CELL
    row, column = y.astype(int), x.astype(int)
    return row * round(360 / CELL) + column, y - row, x - column


def _shades(regions: Sequence[Region], column: Array, row: Array) -> Array:
    grid = unit_vectors(column * CELL, row * CELL - 90)
    mask = np.max([region.expected.mask.at(grid.reshape(-1, 3)) for region in regions], axis=0)
    return np.ceil(255 * mask.clip(max=1)).astype(np.uint8).reshape(grid.shape[:-1])


def _detail(regions: Sequence[Region], mask: Array, galaxies: Array) -> dict[str, Array]:
    """For a small footprint, the cells in and beside it, and a finer grid within each."""
    used = mask > 0
    used.flat[_cells(galaxies)[0]] = True
    cells = np.flatnonzero(maximum_filter(used, 3, mode=("nearest", "wrap")))
    side = min(32, int(np.sqrt(_DETAIL / len(cells))))
    if side < 2:
        return {}
    row, column = np.divmod(cells[:, None, None], mask.shape[1])
    steps = (np.arange(side) + 0.5) / side
    detail = _shades(regions, column + steps, row + steps[:, None])
    return {"sky_cells": cells.astype(np.int32), "sky_detail": detail}


def _region(region: Region) -> dict[str, Any]:
    expected = region.expected
    selection, bias = expected.selection.describe(), expected.bias
    if region.randoms:
        selection |= {"kind": "randoms", "rows": dict(region.randoms.rows)}
    mask: dict[str, Any] = {"name": expected.mask.name, "f_sky": expected.mask.f_sky}
    if templates := expected.templates:
        mask["templates"] = [template.name for template in templates]
    return {
        "name": region.name,
        "rows": region.found.rows,
        "mask": mask,
        "selection": selection,
        "bias": ({"z": list(bias.z)} if bias.z else {"r": list(bias.r)}) | {"b": list(bias.b)},
    }
