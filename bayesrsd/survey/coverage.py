"""Whether a mask fits the galaxies, in its whole area and at its edges; and if not, why."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, lru_cache
from itertools import pairwise

import healpy as hp
import numpy as np

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.core.errors import Finding
from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import in_words, lon_lat, rotation, unit_vectors
from bayesrsd.sky.mask import Mask
from bayesrsd.sky.pixels import busiest, depths, edge_points, pixels_at

PER_CELL = 12
"""Cells are sized for at least this many galaxies, so that chance leaves hardly any empty."""

SUSPICIOUS = 0.02
"""The share of the open sky that may be empty without comment."""

_PROBE_NSIDE = 128
_MAX_GALAXIES = 100_000

WIDTHS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
"""Of the bands, in degrees. Each is compared with the band behind it, of twice the width."""

ALARM = 4.0
"""The standard deviations by which a band must fall short to draw a warning."""

CALM = 3.0
"""The standard deviations by which a band may still fall short after the trim that is advised."""

TRIMS = (0.25, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 8.0)
"""The trims that may be advised, in degrees."""

_LIMIT = TRIMS[-1] + 3 * WIDTHS[-1]
_CELLS = 100_000


@dataclass(frozen=True)
class _Coverage:
    """How well galaxies fill a mask."""

    inside: int
    empty: float
    """The share of the open sky that is in cells with no galaxy."""
    empty_cells: int
    leak: float
    """The density of galaxies under the mask, over that in the open."""
    gaps: Array = field(default_factory=lambda: np.zeros(0, int))
    """The open probes in the empty cells."""
    lacking: float = 0.0
    """The galaxies that those cells should hold."""


def of_coverage(catalogue: Catalogue, mask: Mask) -> list[Finding]:
    """What is amiss between the galaxies' positions and the mask; empty if they agree.

    Galaxies under the mask are normal. The sign of trouble is open sky with no galaxies in it.
    Voids can look like that too, so a finding is certain only if most of the open sky is empty, or
    if a common mistake, once undone, both fills the gaps and lines the mask up with the galaxies.
    """
    directions = catalogue.directions
    if len(directions) > _MAX_GALAXIES:
        # A fixed seed, so that the verdict is the same on every run.
        directions = np.random.default_rng(0).choice(directions, _MAX_GALAXIES, replace=False)
    own = directions @ rotation("galactic", mask.coordinates).T
    found = _coverage(own, mask.values)
    if found.inside and (found.empty < SUSPICIOUS or found.empty_cells < 5):
        return []

    cures, scale = [], len(catalogue) / len(directions)
    # A few galaxies can miss a small mask by chance, and then no alternative is better founded.
    if found.inside or len(own) * mask.values[_probes(mask.nside)].mean() > PER_CELL:
        for mend, turned, values in _alternatives(catalogue, mask, own):
            if _cures(trial := _coverage(turned, values), found):
                cures.append((trial, mend))
    problem = f"No galaxies of {catalogue.name} are left: the mask ({mask.name}) hides them all."
    if found.inside:
        gaps = rotation(mask.coordinates, "galactic") @ hp.pix2vec(
            _PROBE_NSIDE, found.gaps, nest=True
        )
        problem = (
            f"The mask ({mask.name}) does not fit the galaxies of {catalogue.name}: "
            f"{found.empty:.0%} of the sky that it leaves open is empty, for instance near "
            f"{in_words(busiest(gaps.T), catalogue.coordinates)}. It should hold about "
            f"{scale * found.lacking:,.0f} galaxies."
        )
    if cures:
        # A wrong frame for the mask and one for the catalogue can be the very same rotation.
        least = min(trial.leak for trial, _ in cures)
        mends = [mend for trial, mend in cures if trial.leak <= least + 0.02][:3]
        certain = not found.inside or found.empty_cells >= 10 or least < 0.05
        return [Finding(f"{problem} It fits if {'; or if '.join(mends)}.", certain)]
    advice = (
        "The mask has to hide all the sky that was not surveyed. Check it, `galactic_cut`, any "
        "cuts on position, and the `coordinates` of both."
    )
    certain = not found.inside or (found.empty > 0.7 and found.empty_cells >= 30)
    doubt = "" if certain else " In a very shallow sample, voids can do the same."
    return [Finding(f"{problem} {advice}{doubt}", certain)]


def _cures(trial: _Coverage, found: _Coverage) -> bool:
    """Whether a trial fills the gaps, and does so because the mask now follows the galaxies."""
    filled = trial.empty < max(0.25 * found.empty, 0.005) and trial.inside >= 10 * PER_CELL
    return filled and trial.leak < min(0.7, 0.7 * found.leak + 1e-9)


def _coverage(directions: Array, values: Array) -> _Coverage:
    """Compare unit vectors with a RING map in their frame."""
    seen = values[hp.vec2pix(hp.get_nside(values), *directions.T)] > 0
    probed = values[_probes(hp.get_nside(values))]
    inside, area, open_share = int(seen.sum()), probed.sum(dtype=float), (probed > 0).mean()
    if not inside or not area:
        return _Coverage(inside, float(not inside), 0, np.inf)
    leak = (len(seen) / inside - 1) * open_share / (1 - open_share) if open_share < 1 else 0.0

    # Going by the whole sky's density too shows up a mask that misses nearly every galaxy.
    expected = probed * max(inside / area, len(seen) / len(probed))
    # Neighbours in NESTED order merge in pairs. Over a wide survey, cells stay above 3 deg², so
    # that the small holes of a dense catalogue do not count.
    merges, fewest = 0, 4 if open_share > 0.1 else 0
    while len(expected) > 12:
        typical = (expected**2).sum() / expected.sum()  # The count in a typical galaxy's cell.
        if merges >= fewest and typical >= PER_CELL:
            break
        expected, merges = expected[::2] + expected[1::2], merges + 1
    cells = hp.vec2pix(_PROBE_NSIDE, *directions.T, nest=True) >> merges
    counts = np.bincount(cells, minlength=len(expected))
    empty = (counts == 0) & (expected > 0.7 * PER_CELL)
    gaps, lacking = np.flatnonzero(empty.repeat(2**merges) & (probed > 0)), expected[empty].sum()
    return _Coverage(inside, lacking / expected.sum(), int(empty.sum()), leak, gaps, lacking)


@cache
def _probes(nside: int) -> Array:
    """The RING pixels of a map under the centres of coarse NESTED pixels."""
    return hp.vec2pix(nside, *hp.pix2vec(_PROBE_NSIDE, np.arange(12 * _PROBE_NSIDE**2), nest=True))


def _alternatives(
    catalogue: Catalogue, mask: Mask, own: Array
) -> Iterator[tuple[str, Array, Array]]:
    """Each common mistake undone: what to tell the user, and the arguments of `_coverage`."""
    yield "the mask is inverted: it should be 1 where the sky was surveyed", own, 1 - mask.values

    stated = mask.stated
    to_mask = rotation(catalogue.coordinates, mask.coordinates)
    given = own @ to_mask
    # Each pair of equinoxes differs by under a degree, which this test cannot tell apart.
    for system in ("galactic", "icrs", "ecliptic", "supergalactic"):
        if system != stated:
            turn = rotation(stated, mask.coordinates) @ rotation(mask.coordinates, system)
            mend = f"the mask's `coordinates` are {system}, not {stated}"
            yield mend, own @ turn.T, mask.values
        if system != catalogue.coordinates:
            mend = f"the catalogue's `coordinates` are {system}, not {catalogue.coordinates}"
            yield mend, given @ rotation(system, mask.coordinates).T, mask.values

    # The other readings that the ranges of the catalogue's angles allow.
    lon, lat = lon_lat(given)
    signed = (lon + 180) % 360 - 180
    if np.abs(signed).max() <= 90:
        mend = "longitude and latitude are swapped: exchange `lon` and `lat`"
        yield mend, unit_vectors(lat, signed) @ to_mask.T, mask.values
    if lon.max() <= 24:
        mend = 'the longitudes are in hours: set angle_unit = "hour"'
        yield mend, unit_vectors(15 * lon, lat) @ to_mask.T, mask.values
    if np.abs(signed).max() <= 6.284 and np.abs(lat).max() <= 1.571:
        mend = 'the angles are in radians: set angle_unit = "rad"'
        yield mend, unit_vectors(*np.degrees([signed, lat])) @ to_mask.T, mask.values

    for mend, signs in (
        ("the mask is rotated by 180° in longitude", (-1, -1, 1)),
        ("the mask is mirrored in longitude", (1, -1, 1)),
        ("the mask is mirrored in latitude", (1, 1, -1)),
    ):
        yield mend, own * signs, mask.values
    if mask.nside <= 256 and hp.isnsideok(mask.nside, nest=True):
        yield "the mask's ordering is NESTED, not RING", own, hp.reorder(mask.values, n2r=True)
        yield "the mask's ordering is RING, not NESTED", own, hp.reorder(mask.values, r2n=True)


@dataclass(frozen=True)
class _Cells:
    """The open sky in RING pixels, in order of their distance from the edges."""

    nside: int
    pixels: Array
    areas: Array
    """In deg², times the completeness."""
    depths: Array
    """In degrees."""
    stretches: dict[float, Array]
    """For each width of band that the pixels resolve, the stretch of edge nearest to each."""


@dataclass(frozen=True)
class _Map:
    """A mask's values, known to a cache by their checksum."""

    checksum: int
    values: Array = field(compare=False)


def of_edges(
    mask: Mask, directions: Array, weights: Array, coordinates: str = "galactic"
) -> list[Finding]:
    """A warning if the density near the mask's edges is below that further in.

    A band along the edges is compared with the sky just inside it, stretch by stretch. Clustering
    makes the differences scatter about zero, while a fault of the mask gives them one sign. Their
    sum is judged against their own scatter, so no model of the clustering is needed.

    ``directions`` are the Galactic unit vectors of the galaxies in use, of shape (n, 3), and
    ``weights`` their completeness weights, of shape (n,). A place is given in ``coordinates``.
    """
    cells = _cells(_Map(zlib.crc32(np.ascontiguousarray(mask.values).data), mask.values))
    if cells is None:
        return []
    pixels = pixels_at(directions, cells.nside, mask.coordinates)
    counts, squares = (
        np.bincount(pixels, w, 12 * cells.nside**2)[cells.pixels] for w in (weights, weights**2)
    )
    score, width = _worst(cells, counts, squares, 0)
    if score < ALARM:
        return []

    rings = np.digitize(cells.depths, width * np.arange(1, 4))
    densities = np.bincount(rings, counts) / np.bincount(rings, cells.areas)
    *outer, last = (f"{density:.3g}" for density in densities)
    band, stretches = cells.depths < width, cells.stretches[width]
    short = np.bincount(stretches[band], (densities[-1] * cells.areas - counts)[band])
    worst = hp.pix2vec(cells.nside, cells.pixels[band & (stretches == short.argmax())])
    place = in_words(rotation(mask.coordinates, "galactic") @ np.mean(worst, axis=1), coordinates)
    problem = (
        f"There are too few galaxies near the edges of the mask "
        f"({mask.name}), by {score:.1f} standard deviations: going inwards in steps of "
        f"{width:g}°, a square degree holds {', '.join(outer)} and then {last}. "
        f"The most are missing near {place}. That adds false power, and biases β and the amplitude."
    )
    # A shortfall fades inwards, so the advice is one step beyond where it can last be seen.
    half_cell = np.degrees(hp.nside2resol(cells.nside)) / 2
    calm = {trim: _worst(cells, counts, squares, trim + half_cell)[0] < CALM for trim in TRIMS}
    for less, trim in pairwise(TRIMS):
        left = cells.areas[cells.depths > trim].sum() / cells.areas.sum()
        if calm[less] and calm[trim] and left > 0.25:
            return [Finding(f"{problem} {_mend(mask, trim)}, which keeps {left:.0%} of its sky.")]
    return [
        Finding(f"{problem} No `trim` mends it: check the mask's completeness and the weights.")
    ]


def _mend(mask: Mask, trim: float) -> str:
    """How to trim this much more."""
    present = {options.trim or 0 for _, options in mask.factors}
    where = "[mask]" if len(mask.factors) == 1 else "each [[mask]] that has edges"
    if len(present) > 1:
        return f"Add {trim:g} to `trim` in {where}"
    return f"Set `trim = {present.pop() + trim:g}` in {where}"


def _worst(cells: _Cells, counts: Array, squares: Array, trim: float) -> tuple[float, float]:
    """The shortfall, in standard deviations, and the width of the worst band after a trim.

    ``counts`` and ``squares`` are each cell's sums of the weights and of their squares.
    """
    scores = [(0.0, 0.0)]
    for width, stretches in cells.stretches.items():
        start, middle, stop = np.searchsorted(cells.depths, trim + width * np.array([0, 1, 3]))
        size, band, wide = stretches.max() + 1, slice(start, middle), slice(start, stop)
        near, near_area = (
            np.bincount(stretches[band], x[band], size) for x in (counts, cells.areas)
        )
        both, both_area, noise = (
            np.bincount(stretches[wide], x[wide], size) for x in (counts, cells.areas, squares)
        )
        share = near_area / np.where(both_area > 0, both_area, 1)
        short = share * both - near
        # Shot noise is a floor, for when the stretches happen to agree.
        variance = max(short @ short, noise @ (share * (1 - share)))
        if variance > 1e-9 * noise.sum():
            scores.append((short.sum() / np.sqrt(variance), width))
    return max(scores)


@lru_cache(maxsize=4)
def _cells(mask: _Map) -> _Cells | None:
    """The cells of a mask, or None if it has no edges."""
    values = mask.values
    nside = own = hp.npix2nside(len(values))
    seen = np.flatnonzero(values)
    while len(seen) * (nside / own) ** 2 < _CELLS and nside < 512:
        nside *= 2
    while len(seen) * (nside / own) ** 2 > 4 * _CELLS and nside % 2 == 0:
        nside //= 2
    if nside > own:
        values = values[hp.vec2pix(own, *hp.pix2vec(nside, np.arange(12 * nside**2)))]
    if not len(edge := edge_points(values)):
        return None
    if nside < own:
        values = np.zeros(12 * nside**2)
        for chunk in np.array_split(seen, 1 + len(seen) // 2**20):
            parents = hp.vec2pix(nside, *hp.pix2vec(own, chunk))
            values += np.bincount(parents, mask.values[chunk], len(values)) * (nside / own) ** 2

    pixels = np.flatnonzero(values)
    depth, nearest = depths(edge, np.transpose(hp.pix2vec(nside, pixels)), _LIMIT)
    order = np.argsort(depth, kind="stable")
    pixels, nearest = pixels[order], np.minimum(nearest[order], len(edge) - 1)
    area, stretches = hp.nside2pixarea(nside, degrees=True), {}
    for width in WIDTHS:
        if width**2 >= area:
            # A stretch is the edge within a pixel about five widths across.
            patches = hp.vec2pix(round(12 / width), *edge.T)
            stretches[width] = np.unique(patches, return_inverse=True)[1][nearest]
    return _Cells(nside, pixels, area * values[pixels].astype(float), depth[order], stretches)
