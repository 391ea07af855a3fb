"""Whether a mask fits the galaxies, and if not, the likely reason.

Galaxies under the mask are normal. The sign of trouble is open sky with no galaxies in it. Voids
can look like that too, so a finding is certain only if most of the open sky is empty, or if a
common mistake, once undone, both fills the gaps and lines the mask up with the galaxies.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import healpy as hp
import numpy as np

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.core.errors import Finding
from bayesrsd.core.types import Array
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors
from bayesrsd.sky.mask import Mask

PER_CELL = 12
"""Cells are sized for at least this many galaxies, so that chance leaves hardly any empty."""

SUSPICIOUS = 0.02
"""The share of the open sky that may be empty without comment."""

_PROBE_NSIDE = 128
_MAX_GALAXIES = 100_000


@dataclass(frozen=True)
class _Coverage:
    """How well galaxies fill a mask."""

    inside: int
    empty: float
    """The share of the open sky that is in cells with no galaxy."""
    empty_cells: int
    leak: float
    """The density of galaxies under the mask, over that in the open."""


def of_coverage(catalogue: Catalogue, mask: Mask) -> list[Finding]:
    """What is amiss between the galaxies' positions and the mask; empty if they agree."""
    directions = catalogue.directions
    if len(directions) > _MAX_GALAXIES:
        # A fixed seed, so that the verdict is the same on every run.
        directions = np.random.default_rng(0).choice(directions, _MAX_GALAXIES, replace=False)
    own = directions @ rotation("galactic", mask.coordinates).T
    probed = mask.values[_probes(mask.nside)]
    found = _coverage(own, mask.values, probed)
    if found.inside and (found.empty < SUSPICIOUS or found.empty_cells < 5):
        return []

    cures = []
    # A few galaxies can miss a small mask by chance, and then no alternative is better founded.
    if found.inside or len(own) * probed.mean() > PER_CELL:
        for mend, turned, values, sampled in _alternatives(catalogue, mask, own, probed):
            if _cures(trial := _coverage(turned, values, sampled), found):
                cures.append((trial, mend))
    if found.inside:
        problem = (
            f"The mask ({mask.name}) does not fit the galaxies of {catalogue.name}: "
            f"{found.empty:.0%} of the sky that it leaves open is empty."
        )
    else:
        problem = (
            f"No galaxies of {catalogue.name} are left: the mask ({mask.name}) hides them all."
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
    if not found.inside or (found.empty > 0.7 and found.empty_cells >= 30):
        return [Finding(f"{problem} {advice}", certain=True)]
    return [Finding(f"{problem} {advice} In a very shallow sample, voids can do the same.")]


def _cures(trial: _Coverage, found: _Coverage) -> bool:
    """Whether a trial fills the gaps, and does so because the mask now follows the galaxies."""
    filled = trial.empty < max(0.25 * found.empty, 0.005) and trial.inside >= 10 * PER_CELL
    return filled and trial.leak < min(0.7, 0.7 * found.leak + 1e-9)


def _coverage(directions: Array, values: Array, probed: Array) -> _Coverage:
    """Compare unit vectors with a RING map in their frame, and that map at the `_probes`."""
    seen = values[hp.vec2pix(hp.npix2nside(len(values)), *directions.T)] > 0
    inside, area, open_share = int(seen.sum()), probed.sum(dtype=float), (probed > 0).mean()
    if not inside or not area:
        return _Coverage(inside, float(not inside), 0, np.inf)
    leak = (len(seen) / inside - 1) * open_share / (1 - open_share) if open_share < 1 else 0.0

    # Going by the whole sky's density too shows up a mask that misses nearly every galaxy.
    expected = probed * max(inside / area, len(seen) / len(probed))
    # Neighbours in NESTED order merge in pairs. Over a wide survey, cells stay above 3 deg², so
    # that the small holes of a dense catalogue do not count.
    merges, fewest = 0, 4 if open_share > 0.1 else 0
    while len(expected) > 12 and (merges < fewest or _typical(expected) < PER_CELL):
        expected, merges = expected[::2] + expected[1::2], merges + 1
    cells = hp.vec2pix(_PROBE_NSIDE, *directions.T, nest=True) >> merges
    counts = np.bincount(cells, minlength=len(expected))
    empty = (counts == 0) & (expected > 0.7 * PER_CELL)
    return _Coverage(inside, expected[empty].sum() / expected.sum(), int(empty.sum()), leak)


def _typical(expected: Array) -> float:
    """The expected count in the cell of a typical galaxy."""
    return float((expected**2).sum() / expected.sum())


@cache
def _probes(nside: int) -> Array:
    """The RING pixels of a map under the centres of coarse NESTED pixels."""
    return hp.vec2pix(nside, *hp.pix2vec(_PROBE_NSIDE, np.arange(12 * _PROBE_NSIDE**2), nest=True))


def _alternatives(
    catalogue: Catalogue, mask: Mask, own: Array, probed: Array
) -> Iterator[tuple[str, Array, Array, Array]]:
    """Each common mistake undone: what to tell the user, and the arguments of `_coverage`."""
    yield "the mask is inverted: it should be 1 where the sky was surveyed", own, *_inverse(mask)

    stated = mask.stated
    to_mask = rotation(catalogue.coordinates, mask.coordinates)
    given = own @ to_mask
    # Each pair of equinoxes differs by under a degree, which this test cannot tell apart.
    for system in ("galactic", "icrs", "ecliptic", "supergalactic"):
        if system != stated:
            turn = rotation(stated, mask.coordinates) @ rotation(mask.coordinates, system)
            mend = f"the mask's `coordinates` are {system}, not {stated}"
            yield mend, own @ turn.T, mask.values, probed
        if system != catalogue.coordinates:
            mend = f"the catalogue's `coordinates` are {system}, not {catalogue.coordinates}"
            yield mend, given @ rotation(system, mask.coordinates).T, mask.values, probed

    for mend, lon, lat in _misreadings(*lon_lat(given)):
        yield mend, unit_vectors(lon, lat) @ to_mask.T, mask.values, probed
    for mend, signs in (
        ("the mask is rotated by 180° in longitude", (-1, -1, 1)),
        ("the mask is mirrored in longitude", (1, -1, 1)),
        ("the mask is mirrored in latitude", (1, 1, -1)),
    ):
        yield mend, own * signs, mask.values, probed
    if mask.nside <= 256 and hp.isnsideok(mask.nside, nest=True):
        for order, values in (
            ("NESTED, not RING", hp.reorder(mask.values, n2r=True)),
            ("RING, not NESTED", hp.reorder(mask.values, r2n=True)),
        ):
            yield f"the mask's ordering is {order}", own, values, values[_probes(mask.nside)]


def _inverse(mask: Mask) -> tuple[Array, Array]:
    values = 1 - mask.values
    return values, values[_probes(mask.nside)]


def _misreadings(lon: Array, lat: Array) -> Iterator[tuple[str, Array, Array]]:
    """The other readings that the ranges of the catalogue's angles allow."""
    signed = (lon + 180) % 360 - 180
    if np.abs(signed).max() <= 90:
        yield "longitude and latitude are swapped: exchange `lon` and `lat`", lat, signed
    if lon.max() <= 24:
        yield 'the longitudes are in hours: set angle_unit = "hour"', 15 * lon, lat
    if np.abs(signed).max() <= 6.284 and np.abs(lat).max() <= 1.571:
        yield (
            'the angles are in radians: set angle_unit = "rad"',
            np.degrees(signed),
            np.degrees(lat),
        )
