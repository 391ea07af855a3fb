"""The choices that, with the survey, define the data vector."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError, choose
from bayesrsd.spectra.analytic import CDM, FIDUCIAL
from bayesrsd.survey.redshifts import frame_velocity
from bayesrsd.survey.survey import Geometry

_FIRST_ROOT = 2.0816  # kR of the lowest mode


@dataclass(frozen=True, kw_only=True)
class Settings(Geometry):
    """See `Likelihood` for their meanings."""

    k_max: float
    sigma_v: float = 420.0
    sigma_cz: float = 0.0
    covariance: str = "continuous"
    weight_power: float | Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        for name in ("r_max", "k_max", "r_min", "sigma_v", "sigma_cz", "omega_m"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise InputError(f"{name} must be a finite number, not negative; got {value!r}.")
            object.__setattr__(self, name, float(value))
        if self.r_min >= self.r_max:
            raise InputError(f"r_min = {self.r_min:g} must be below r_max = {self.r_max:g}.")
        if self.k_max * self.r_max < _FIRST_ROOT:
            raise InputError(
                f"There is no mode below k_max = {self.k_max:g} h/Mpc within r_max = "
                f"{self.r_max:g} Mpc/h. Raise either: a product of 15 to 40 is usual."
            )
        if not 0 < self.omega_m <= 1:
            raise InputError(f"omega_m must lie in (0, 1]; got {self.omega_m:g}.")
        choose("distance", self.distance, ("comoving", "hubble"))
        choose("covariance", self.covariance, ("continuous", "discrete"))
        frame_velocity(self.frame)

    def smearing(self, sigma_v: float) -> float:
        """The radial scatter in Mpc/h, from a 3-D dispersion and the redshift error."""
        return float(np.sqrt(sigma_v**2 / 3 + self.sigma_cz**2) / 100)

    def weights(self, k: Array) -> Array:
        """P_w(k), which sets the weights 1 / (1 + n̄ P_w)."""
        given = self.weight_power
        power = CDM()(k, **FIDUCIAL) if given is None else given(k) if callable(given) else given
        if not (np.isfinite(power) & (np.asarray(power) >= 0)).all():
            raise InputError("weight_power must be finite and not negative at every k.")
        return np.broadcast_to(power, np.shape(k))

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, with P_w at a few k in place of a function."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        at = self.k_max * np.array([0.1, 0.3, 1])
        plain["weight_power"] = [float(f"{power:.8g}") for power in self.weights(at)]
        if not isinstance(self.frame, str):
            plain["frame"] = frame_velocity(self.frame).tolist()
        if self.distance == "hubble":
            del plain["omega_m"]
        return plain
