"""Where galaxies are placed, and how bias, growth and the expansion change with distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.options import NotNegative, Positive, validate
from bayesrsd.core.types import Array
from bayesrsd.cosmology import background
from bayesrsd.cosmology.background import MAX_REDSHIFT, SPEED_OF_LIGHT, RestFrame

_SLOWING = 0.95  # Mpc/h today, in the form that Bel et al. (2019) fitted to simulations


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


@dataclass(frozen=True, kw_only=True)
class LightCone:
    """The shell that is analysed, with limits in redshift as distances too: see `Likelihood`."""

    r_max: Positive = None  # type: ignore[assignment]
    r_min: NotNegative = 0.0
    z_max: Positive | None = None
    z_min: NotNegative | None = None
    z_pivot: NotNegative | None = None
    frame: RestFrame | None = None
    distance: Literal["comoving", "hubble"] = "comoving"
    omega_m: Positive = 0.3
    bias: Bias | LuminosityBias | None = None
    f_nl_p: float = 1.0
    f_nl_gamma: Positive = 0.2

    def __post_init__(self) -> None:
        validate(self)
        if self.frame is not None:
            object.__setattr__(self, "frame", background.as_frame(self.frame))
        if self.omega_m > 1:
            raise InputError(f"omega_m must lie in (0, 1]; got {self.omega_m:g}.")
        if not isinstance(self.bias, Bias | LuminosityBias | None):
            raise InputError(f"bias is a br.Bias(r, b) or a br.LuminosityBias; got {self.bias!r}.")
        if self.evolves:
            self._from_redshifts()
        elif (self.z_min, self.z_pivot, getattr(self.bias, "z", None)) != (None, None, None):
            raise InputError("z_min, z_pivot and bias.z need z_max. Give it in place of r_max.")
        elif self.r_max is None:
            raise InputError("r_max: missing, and it has no default. Add it, or z_max.")
        if self.r_min >= self.r_max:
            raise InputError(f"r_min = {self.r_min:g} must be below r_max = {self.r_max:g}.")

    @property
    def evolves(self) -> bool:
        return self.z_max is not None

    def slowing(self, z: float | None) -> float:
        """Eq. (31)'s length, over which flows lag behind linear theory, at a redshift."""
        then, today = background.growth(np.array([z if self.evolves else 0, 0]), self.omega_m)[0]
        return _SLOWING * then / today

    def hubble(self, z: Any) -> Any:
        """H(z), in km/s per Mpc/h."""
        return 100 * np.sqrt(self.omega_m * (1 + z) ** 3 + 1 - self.omega_m)

    def redshift(self, r: Array) -> Array:
        return background.to_cz(r, self.distance, self.omega_m) / SPEED_OF_LIGHT

    def distance_at(self, z: Array) -> Array:
        return background.to_distance(SPEED_OF_LIGHT * np.asarray(z), self.distance, self.omega_m)

    def seen_from(self, cz: Array, directions: Array, old: RestFrame, new: RestFrame) -> Array:
        """cz in another rest frame. The factor 1 + z is kept only where there is evolution."""
        shifted = background.change_frame(cz, directions, old, new)
        return shifted + (shifted - cz) * cz / SPEED_OF_LIGHT if self.evolves else shifted

    def place(self, cz: Array, directions: Array, old: RestFrame, new: RestFrame) -> Array:
        """The distances that redshifts in one rest frame imply in another."""
        return background.to_distance(
            self.seen_from(cz, directions, old, new), self.distance, self.omega_m
        )

    def holds(self, r: Array) -> Array:
        return (r > self.r_min) & (r < self.r_max)

    def without_flow(self, cz: Array, velocity: Array) -> tuple[Array, Array]:
        """cz without a peculiar velocity, and the factor 1 + z by which that enters it."""
        if self.distance == "hubble":
            return cz - velocity, np.ones_like(velocity)
        corrected = (cz - velocity) / (1 + velocity / SPEED_OF_LIGHT)
        return corrected, 1 + corrected / SPEED_OF_LIGHT

    def _from_redshifts(self) -> None:
        if self.distance != "comoving":
            raise InputError('z_max needs comoving distances. Remove distance = "hubble".')
        limits = [z for z in (self.z_min, self.z_max) if z is not None]
        if len(limits) == 2 and limits[0] >= limits[1]:
            raise InputError(f"z_min = {limits[0]:g} must be below z_max = {limits[1]:g}.")
        if max(*limits, self.z_pivot or 0) > MAX_REDSHIFT / 2:
            raise InputError(f"z_max and z_pivot are redshifts, at most {MAX_REDSHIFT / 2:g}.")
        for end in ("min", "max"):
            if (z := getattr(self, f"z_{end}")) is not None:
                r = float(self.distance_at(z))
                if getattr(self, f"r_{end}") not in (None, 0, r):
                    raise InputError(f"Give r_{end} or z_{end}, not both.")
                object.__setattr__(self, f"r_{end}", r)


@dataclass(frozen=True)
class Evolution:
    """The profiles of Eq. (23), as functions of distance. Without z_max, nothing evolves."""

    cone: LightCone
    relation: Bias

    def bias(self, r: Array) -> Array:
        """As it was given: relative, or absolute if by redshift."""
        return self.relation(r if self.relation.z is None else self.cone.redshift(r))

    def relative_bias(self, r: Array) -> Array:
        """Against that of the galaxies which β and P describe."""
        return self.bias(r) / (self.bias(self._pivot) if self.cone.evolves else 1)

    def density(self, r: Array) -> Array:
        """bD over its value at the pivot."""
        if not self.cone.evolves or self.cone.bias is None:
            return self.bias(r)
        return self.bias(r) * self._growth(r)[0] / self.at_pivot

    def velocity(self, r: Array) -> Array:
        """fD over its value at the pivot."""
        if not self.cone.evolves:
            return np.ones_like(r)
        return np.prod(self._growth(r), axis=0) / np.prod(self._growth(self._pivot))

    def stretch(self, r: Array) -> Array:
        """(1 + z) H₀/H: how far a velocity displaces a galaxy, against how far it would today."""
        if not self.cone.evolves:
            return np.ones_like(r)
        z = self.cone.redshift(r)
        return (1 + z) * 100 / self.cone.hubble(z)

    def flow(self, r: Array) -> Array:
        """A peculiar velocity, over what it was at the pivot."""
        return self.velocity(r) / self.stretch(r)

    @property
    def at_pivot(self) -> float:
        """bD there."""
        return float(self.bias(self._pivot) * self._growth(self._pivot)[0])

    @property
    def _pivot(self) -> Array:
        return self.cone.distance_at(np.array(self.cone.z_pivot))

    def _growth(self, r: Array) -> tuple[Array, Array]:
        return background.growth(self.cone.redshift(r), self.cone.omega_m)
