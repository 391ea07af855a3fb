"""What every basis is: angular functions times radial functions, paired by their degree ℓ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayesrsd.core.types import Array, Points, Profile
from bayesrsd.sky.pixels import resample

EIGENVALUE_FLOOR = 1e-3
"""Directions in which the noise, scaled to a unit diagonal, is weaker than this are dropped."""


@dataclass(frozen=True, eq=False)
class Volume:
    """A shell seen through a mask, a RING-ordered HEALPix map, and the modes wanted of it.

    Edges mix in waves beyond the modes, with tails that fall as a power of the excess in k times
    the size of the volume, and likewise in L. So the margins on both are mostly additive.
    """

    mask: Array
    r_min: float
    r_max: float
    k_max: float
    modes: str = "sphere"

    @property
    def depth(self) -> float:
        return self.r_max - self.r_min

    @cached_property
    def fill(self) -> float:
        """The open share of the 4° patches that the mask touches: small if it is narrow."""
        if self.modes == "sphere":
            return 1.0
        seen = resample(np.sign(self.mask), 16)[1]
        return max(float(seen.mean()), 0.04)

    @cached_property
    def open_share(self) -> float:
        """The share of the sky that is not wholly masked."""
        return np.count_nonzero(self.mask) / len(self.mask)

    def at(self, k_max: float) -> "Volume":
        other = replace(self, k_max=k_max)
        vars(other).update(fill=self.fill, open_share=self.open_share)
        return other

    @property
    def ell_margin(self) -> int:
        return round(55 / self.fill)

    @property
    def k_limit(self) -> float:
        """Where the integral over k ends."""
        size = self.r_max if self.modes == "sphere" else min(self.depth, 2 * self.fill * self.r_max)
        return 1.5 * self.k_max + 130 / size


@dataclass(frozen=True)
class Degree:
    """The angular functions and the radial functions of one ℓ, and the modes that they make."""

    ell: int
    angular: slice
    radial: slice
    modes: slice


class Basis(ABC):
    """Modes ordered by ℓ, then by radial function a, then by angular function α.

    ``ell`` and ``k`` have an entry for each radial function, and ``angular_ell`` for each angular
    one. The density field is summed over waves up to the degree ``big_l``.
    """

    def __init__(self, volume: Volume, angular_ell: Array, ell: Array, k: Array) -> None:
        self.volume, self.ell, self.k, self.ell_max = volume, ell, k, int(ell[-1])
        self.radial_index, self.angular_index = np.nonzero(ell[:, None] == angular_ell)
        self.multiplicity = np.bincount(self.radial_index)
        """The number of modes that share each radial function."""
        self.size = len(self.radial_index)
        self.big_l = self.ell_max + self.ell_max // 2 + volume.ell_margin
        lists = (angular_ell, ell, ell[self.radial_index])
        self.degrees = [
            Degree(int(each), *(slice(*x.searchsorted([each, each + 1]).tolist()) for x in lists))
            for each in np.unique(ell)
        ]

    @staticmethod
    @abstractmethod
    def count(volume: Volume) -> int:
        """About how many modes there would be."""

    def usable(self) -> int:
        """About how many of the modes the mask leaves independent."""
        return self.size

    @abstractmethod
    def radial(self, s: Array) -> Array:
        """The radial functions at these distances: shape (s, a)."""

    def multipoles(self, big_l: int) -> Array:
        """The L, up to this one, at which the radial integrals are done."""
        return np.arange(big_l + 1)

    @abstractmethod
    def window(self, big_l: int, whole: bool = False) -> list[Array]:
        """Eq. (9) for each of the `multipoles`: W[α, μ] = ∫ dΩ A_α M Y_Lμ.

        Above L = 1, any matrix with the same W Wᵀ will do, unless every L is wanted ``whole``.
        """

    @abstractmethod
    def overlap(self, sky: Array, rows: Self | None = None) -> Array:
        """∫ dΩ A_α A_α′ times a RING map, which is zero outside the mask.

        The A_α may be those of a smaller basis, the ``rows``.
        """

    @abstractmethod
    def moments(self, sky: Array) -> Array:
        """∫ dΩ A_α times such a map."""

    @abstractmethod
    def transform(self, components: Profile, coefficients: Array, points: Points) -> Array:
        """The sum in Eq. (6), Σ w g_a(s) A_α, where g is ``components(s) @ coefficients.T``."""
