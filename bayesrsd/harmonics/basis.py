"""What every basis is: angular functions times radial functions, paired by their degree ℓ."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayesrsd._types import Array

if TYPE_CHECKING:
    from bayesrsd.harmonics.radial import RadialModes


@dataclass(frozen=True, eq=False)
class Volume:
    """A shell seen through a mask, a RING-ordered HEALPix map, and the finest scale wanted."""

    mask: Array
    r_min: float
    r_max: float
    k_max: float

    ell_margin = 55

    @property
    def k_limit(self) -> float:
        """Where the integral over k ends.

        Edges mix in waves beyond the basis, with tails that fall as a power of the excess in
        k r_max, and likewise in L. So both margins are mostly additive.
        """
        return 1.5 * self.k_max + 130 / self.r_max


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

    @abstractmethod
    def radial(self, s: Array) -> Array:
        """The radial functions at these distances: shape (s, a)."""

    @abstractmethod
    def window(self, big_l: int) -> Array:
        """Eq. (9): W[α, LM] = ∫ dΩ A_α M Y_LM, up to this L."""

    @abstractmethod
    def transform(self, radial: "RadialModes", directions: Array, distances: Array) -> Array:
        """The sum in Eq. (6), Σ g_a(s) A_α, over points at unit vectors (n, 3) and distances."""
