"""What a run records of its regions, in numbers and for its plots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bayesrsd._types import Array
from bayesrsd.survey.sample import Sample
from bayesrsd.survey.sky import lon_lat, unit_vectors


def describe(samples: Sequence[Sample]) -> dict[str, Any]:
    """The rows, mask, selection and bias; of several regions, the totals and then each one's."""
    regions = list(map(_region, samples))
    whole = {key: value for key, value in regions[0].items() if key != "name"}
    if len(samples) == 1:
        return whole
    mask = {
        "name": " + ".join(sample.mask.name for sample in samples),
        "f_sky": sum(sample.mask.f_sky for sample in samples),
    }
    rows = {key: sum(sample.rows[key] for sample in samples) for key in samples[0].rows}
    return whole | {
        "rows": rows,
        "mask": mask,
        "selection": {"kind": "regions"},
        "regions": regions,
    }


def pictures(samples: Sequence[Sample]) -> dict[str, Array]:
    """N(r), the masks on a grid, and some of the galaxies."""
    edges, seen, expected = zip(*(sample.histogram() for sample in samples), strict=True)
    lon, lat = np.meshgrid(np.arange(0.25, 360, 0.5), np.arange(-89.75, 90, 0.5))
    grid = unit_vectors(lon.ravel(), lat.ravel())
    mask = np.max([sample.mask.at(grid) for sample in samples], axis=0).reshape(lon.shape)
    shown = np.vstack([sample.directions for sample in samples])
    return {
        "counts_edges": edges[0],
        "counts_seen": np.sum(seen, axis=0),
        "counts_expected": np.sum(expected, axis=0),
        "sky_mask": np.ceil(255 * mask.clip(max=1)).astype(np.uint8),
        "sky_galaxies": np.array(lon_lat(shown[:: 1 + len(shown) // 50_000]), dtype=np.float32),
    }


def _region(sample: Sample) -> dict[str, Any]:
    selection, bias = sample.selection.describe(), sample.bias
    if sample.census:
        selection |= {"kind": "randoms", "rows": dict(sample.random_rows)}
    mask: dict[str, Any] = {"name": sample.mask.name, "f_sky": sample.mask.f_sky}
    if templates := sample.survey.templates:
        mask["templates"] = [template.name for template in templates]
    return {
        "name": sample.name,
        "rows": sample.rows,
        "mask": mask,
        "selection": selection,
        "bias": ({"z": list(bias.z)} if bias.z else {"r": list(bias.r)}) | {"b": list(bias.b)},
    }
