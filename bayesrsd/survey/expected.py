"""What a survey expects, which is all that its covariance needs: no galaxy appears here."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import healpy as hp
import numpy as np

from bayesrsd.core.quadrature import gauss_legendre
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import RestFrame
from bayesrsd.sky.coordinates import rotation
from bayesrsd.sky.mask import Mask
from bayesrsd.sky.template import Template
from bayesrsd.survey.light_cone import Bias, Evolution, LightCone
from bayesrsd.survey.selection import Selection


@dataclass(frozen=True, eq=False)
class MeanWeight:
    """Σw² / Σw, as a RING map times a function of distance. It scales the shot noise."""

    sky: Array
    r: Array
    profile: Array

    @property
    def is_one(self) -> bool:
        return bool((self.sky == 1).all() and (self.profile == 1).all())

    def at(self, directions: Array) -> Array:
        return self.sky[hp.vec2pix(hp.get_nside(self.sky), *directions.T)]

    def along(self, r: Array) -> Array:
        return np.interp(r, self.r, self.profile)


UNWEIGHTED = MeanWeight(np.ones(12), np.zeros(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class ShotNoise:
    """Eq. (22)'s ingredients. By default, the galaxies have no weights and there are no randoms."""

    unit: float = 1.0
    """Σw² / Σw: what one galaxy counts for."""
    galaxies: MeanWeight = UNWEIGHTED
    randoms: MeanWeight = UNWEIGHTED
    alpha: float = 0.0
    """The galaxies' total weight over the randoms'."""
    share: float = 0.0
    """The randoms' shot noise over the galaxies'."""

    def halved(self) -> "ShotNoise":
        """That of half the galaxies, each with twice the weight."""
        return replace(self, unit=2 * self.unit, alpha=self.alpha / 2, share=self.share / 2)


@dataclass(frozen=True, eq=False)
class Expected:
    """The window, the mean density, the bias and the noise of one region.

    ``power`` is the P in (Mpc/h)³ by which counts are weighted.
    """

    cone: LightCone
    frame: RestFrame
    mask: Mask
    selection: Selection
    power: float
    bias: Bias = field(default_factory=Bias)
    noise: ShotNoise = ShotNoise()
    templates: Sequence[Template] = ()
    shuffled: Sequence[Array] = ()
    """With randoms, the mask's part in each area within which they take the galaxies' redshifts."""

    @property
    def evolution(self) -> Evolution:
        return Evolution(self.cone, self.bias)

    def counts(self, edges: Array) -> Array:
        """The total weight of the galaxies between each pair of these distances."""
        r, volumes = shell_volumes(self.mask, edges)
        return (volumes * self.selection(r)).reshape(len(edges) - 1, -1).sum(axis=1)

    def effective_volume(self) -> tuple[Array, Array]:
        """Nodes in distance, and the volume of each times (n̄ / (1 + n̄P))²."""
        r, volumes = shell_volumes(self.mask, np.linspace(self.cone.r_min, self.cone.r_max, 41))
        density = self.selection(r)
        return r, volumes * (density / (1 + density * self.power)) ** 2

    def open_sky(self) -> tuple[Array, Array]:
        """The pixels that the mask leaves open, and their centres as Galactic unit vectors."""
        seen, turn = np.flatnonzero(self.mask.values), rotation(self.mask.coordinates, "galactic")
        return seen, (turn @ hp.pix2vec(self.mask.nside, seen)).T

    def shot_noise(self, r: Array, counts: Array) -> tuple[Array, Array]:
        """Eq. (22): the noise as a map that stands for M, and a factor on the ``counts`` at ``r``.

        Their product is scaled to the sums that were actually found.
        """
        mask, noise = self.mask.values, self.noise
        if noise.galaxies.is_one and not noise.share:
            return mask, np.full(len(r), noise.unit)
        seen, centres = self.open_sky()
        across = noise.galaxies.at(centres) + noise.alpha * noise.randoms.at(centres)
        along = noise.galaxies.along(r) + noise.share * noise.randoms.along(r)
        sky = np.zeros(len(mask))
        sky[seen] = mask[seen] * across / np.average(across, weights=mask[seen])
        return sky, along * (1 + noise.share) * noise.unit / np.average(along, weights=counts)


def shell_volumes(mask: Mask, edges: Array) -> tuple[Array, Array]:
    """Nodes in distance between these edges, and the observed volume that each stands for."""
    r, weights = gauss_legendre(edges, 6)
    return r, 4 * np.pi * mask.f_sky * r**2 * weights
