"""How one region of a survey would see the galaxies of a mock universe."""

import copy

import healpy as hp
import numpy as np
from astropy.table import Table

from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.background import to_cz
from bayesrsd.mocks.tables import as_table
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.region import Region

_PROBES = 4e6
_SLIVER = 0.05


class Observer:
    """Where real galaxies have the mean weight w, a mock has 1/w as many, each of that weight."""

    def __init__(self, region: Region) -> None:
        self.region, self._expected, mask = region, region.expected, region.expected.mask
        self._weight, (seen, centres) = region.expected.noise.galaxies, region.expected.open_sky()
        self._sky, self._veto = mask, None
        if region.randoms and not region.survey.mask.values.all():
            # The randoms' M has lost the veto's area already. What is left has all its galaxies.
            self._sky, self._veto = copy.copy(mask), region.survey.mask
            self._sky.values = mask.values.copy()
            self._sky.values[seen] /= _open_share(self._veto, mask.nside, seen)
        self._top = max(float((self._sky.values[seen] / self._weight.at(centres)).max()), 1)
        axis = centres.mean(axis=0) + 1e-9
        axis /= np.linalg.norm(axis)
        angle = np.arccos((centres @ axis).min().clip(-1, 1)) + 2 * hp.max_pixrad(mask.nside)
        self.cone = axis, float(angle if angle < np.pi / 2 else np.pi)
        """An axis, and an angle about it that holds the footprint."""

    def density(self, r: Array) -> Array:
        """The density of galaxies to draw, before the sky thins them."""
        return self._top * self._expected.selection(r) / self._weight.along(r)

    def observe(
        self,
        positions: Array,
        displacements: Array,
        scatter: float,
        flux_limit: float | None,
        rng: np.random.Generator,
    ) -> Table:
        """Apply the mask, and move the galaxies to redshift space in the catalogue's frame."""
        expected, g, real = self._expected, self._expected.cone, self.region.survey.catalogue
        r = np.linalg.norm(positions, axis=1)
        directions = positions / r[:, None]
        chance = self._sky.at(directions) / self._weight.at(directions)
        chance *= self._veto.at(directions) > 0 if self._veto else 1
        seen = self._top * rng.random(len(r)) < chance
        r, directions = r[seen], directions[seen]
        s = r + (displacements[seen] * directions).sum(axis=1)
        s += scatter * expected.evolution.stretch(r) * rng.standard_normal(len(r))
        cz = g.seen_from(to_cz(s, g.distance, g.omega_m), directions, "cmb", real.frame)
        weights = self._weight.at(directions) * self._weight.along(r)
        wanted = real.magnitude or real.flux or flux_limit is not None
        excess = _flux_over_limit(expected.selection, r, rng) if wanted else None
        return as_table(real, directions, cz, weights, excess, flux_limit)


def _open_share(veto: Mask, nside: int, pixels: Array) -> Array:
    """How much of each Galactic RING pixel a veto leaves, from a point in each of its parts."""
    side = int(np.clip(np.sqrt(_PROBES / len(pixels)), 8, 32))
    rng, shares, fine = np.random.default_rng(0), [], 2**24 // nside
    for some in np.array_split(pixels, 1 + len(pixels) * side**2 // 2**18):
        x, y, face = hp.pix2xyf(nside, some[:, None])
        # A regular grid could fall in step with the veto's own pixels.
        within = np.divmod(np.arange(side**2), side) + rng.random((len(some), 2, side**2))
        across, along = (within * fine / side).astype(int).transpose(1, 0, 2)
        points = hp.xyf2pix(nside * fine, x * fine + across, y * fine + along, face).ravel()
        seen = veto.at(np.transpose(hp.pix2vec(nside * fine, points))) > 0
        shares.append(seen.reshape(len(some), -1).mean(axis=1))
    # A lone random in a sliver of sky must not set the density that the whole mock is drawn at.
    return np.maximum(np.concatenate(shares), _SLIVER)


def _flux_over_limit(density: Profile, r: Array, rng: np.random.Generator) -> Array:
    """Of the galaxies seen at r, a share n̄(d)/n̄(r) would still be seen at d; flux goes as 1/r²."""
    grid = np.geomspace(r.min() / 2, 30 * r.max(), 2000)
    rarity = -np.log(np.maximum.accumulate(density(grid)[::-1])[::-1] + 1e-300)
    # Beyond the mock n̄ must fall, or every galaxy of a volume-limited survey has one luminosity.
    beyond = grid > r.max()
    rarity[beyond] = np.maximum(rarity, rarity[~beyond][-1] + 3 * np.log(grid / r.max()))[beyond]
    furthest = np.interp(np.interp(r, grid, rarity) + rng.exponential(size=len(r)), rarity, grid)
    return np.maximum(furthest / r, 1) ** 2
