"""Where galaxies are placed, and which of them are used."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.options import NotNegative, Positive, validate
from bayesrsd.core.types import Array
from bayesrsd.cosmology.background import MAX_REDSHIFT, SPEED_OF_LIGHT, to_cz, to_distance
from bayesrsd.cosmology.frames import RestFrame, as_frame, change_frame
from bayesrsd.survey.bias import Bias, LuminosityBias


@dataclass(frozen=True, kw_only=True)
class LightCone:
    """See `Likelihood` for their meanings. Limits in redshift are turned into distances."""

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
            object.__setattr__(self, "frame", as_frame(self.frame))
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

    def redshift(self, r: Array) -> Array:
        return to_cz(r, self.distance, self.omega_m) / SPEED_OF_LIGHT

    def distance_at(self, z: Array) -> Array:
        return to_distance(SPEED_OF_LIGHT * np.asarray(z), self.distance, self.omega_m)

    def seen_from(self, cz: Array, directions: Array, old: RestFrame, new: RestFrame) -> Array:
        """cz in another rest frame. The factor 1 + z is kept only where there is evolution."""
        shifted = change_frame(cz, directions, old, new)
        return shifted + (shifted - cz) * cz / SPEED_OF_LIGHT if self.evolves else shifted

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
