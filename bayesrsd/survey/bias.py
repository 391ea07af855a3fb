"""b(r): the bias of the galaxies seen at r, relative to those that β and Δ_0.1 describe."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array


@dataclass(frozen=True)
class Bias:
    """Relative bias ``b`` at distances ``r`` in Mpc/h, or absolute bias at redshifts ``z``.

    It is linear between the points, and constant beyond.
    """

    r: Sequence[float] = (0.0,)
    b: Sequence[float] = (1.0,)
    z: Sequence[float] | None = None

    def __post_init__(self) -> None:
        axis = "r" if self.z is None else "z"
        if axis == "z" and not np.array_equal(self.r, Bias.r):
            raise InputError("Give bias.r or bias.z, not both.")
        try:
            r, b = np.asarray(getattr(self, axis), dtype=float), np.asarray(self.b, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"bias.{axis} and bias.b must be lists of numbers.") from None
        if r.ndim != 1 or not r.size or r.shape != b.shape:
            raise InputError(
                f"bias.{axis} has {r.size} values and bias.b {b.size}; give one b for each {axis}."
            )
        if not np.isfinite(r + b).all() or (np.diff(r) <= 0).any() or (b <= 0).any():
            raise InputError(f"bias.{axis} must increase and bias.b be positive; mend the lists.")
        object.__setattr__(self, axis, tuple(r.tolist()))
        object.__setattr__(self, "b", tuple(b.tolist()))

    def __call__(self, r: Array) -> Array:
        """The bias at distances, or at redshifts if that is how it was given."""
        return np.interp(r, self.z or self.r, self.b)


@dataclass(frozen=True, kw_only=True)
class LuminosityBias:
    """b(r) from the relation b/b* = ``constant`` + ``slope`` L/L*, averaged in shells.

    L/L* = 10^(−0.4 (M − ``m_star``)), and M = m − 5 log₁₀(r (1 + z)) − 25 + ``k_correction`` z,
    with m the catalogue's ``magnitude`` column and r in Mpc/h. Shells are ``shell`` Mpc/h thick.
    """

    m_star: float
    constant: float
    slope: float
    k_correction: float = 0.0
    shell: float = 20.0

    def __post_init__(self) -> None:
        if not self.shell > 0:
            raise InputError(f"bias.shell must be positive; got {self.shell}.")

    def average(self, magnitudes: Array, r: Array, z: Array) -> Bias:
        """The mean bias, in each occupied shell, of galaxies at distances r and redshifts z."""
        absolute = magnitudes - 5 * np.log10(r * (1 + z)) - 25 + self.k_correction * z
        if not abs(np.median(absolute) - self.m_star) < 5:
            raise InputError(
                f"The median absolute magnitude is {np.median(absolute):.1f}, far from m_star = "
                f"{self.m_star}. Check that the column holds apparent magnitudes in that band."
            )
        bias = self.constant + self.slope * 10 ** (-0.4 * (absolute - self.m_star))
        shells, index, count = np.unique(r // self.shell, return_inverse=True, return_counts=True)
        return Bias(
            ((shells + 0.5) * self.shell).tolist(), (np.bincount(index, bias) / count).tolist()
        )
