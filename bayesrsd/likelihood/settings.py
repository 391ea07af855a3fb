"""The choices of an analysis and its parameters, which are known before any file is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.options import NotNegative, Positive
from bayesrsd.core.parameters import Parameter
from bayesrsd.core.types import Array, Profile
from bayesrsd.cosmology.spectra import CDM, FIDUCIAL
from bayesrsd.likelihood.galaxies.responses import responses_beside
from bayesrsd.survey.light_cone import LightCone

if TYPE_CHECKING:
    from bayesrsd.survey.expected import Expected

_WIDE = 0.6  # the f_sky from which the sphere's modes serve
_FIRST_ROOT = 2.0816  # k r_max of the lowest mode
_PAPERS_SIGMA_V = 420.0

_DEFINE_THE_DATA = "r_max r_min distance omega_m k_max sigma_v sigma_cz covariance"

HEADLINE = ("beta", "delta_01")
"""The pair of parameters that contours show and that the consistency tests compare."""

LOCAL = "local_amplitude"


@dataclass(frozen=True, kw_only=True)
class Settings(LightCone):
    """See `Likelihood` for their meanings."""

    k_max: Positive
    sigma_v: NotNegative | None = None
    accept_sigma_v: bool = False
    sigma_cz: NotNegative = 0.0
    modes: Literal["sphere", "survey"] | None = None
    covariance: Literal["continuous", "discrete"] = "continuous"
    weight_power: float | Mapping[str, float] | Profile | None = None
    strict: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.covariance == "discrete" and self.modes == "survey":
            raise InputError('covariance = "discrete" is a sum over the sphere: remove `modes`.')
        if self.k_max * self.r_max < _FIRST_ROOT:
            raise InputError(
                f"There is no mode below k_max = {self.k_max:g} h/Mpc within r_max = "
                f"{self.r_max:g} Mpc/h. Raise either: a product of 15 to 40 is usual."
            )

    def settled(self, regions: Sequence["Expected"]) -> "Settings":
        """With the defaults that depend on the survey filled in."""
        narrow = self.evolves or any(x.shuffled or x.mask.f_sky < _WIDE for x in regions)
        modes = self.modes or ("survey" if narrow and self.covariance == "continuous" else "sphere")
        pivot = self.z_pivot
        if self.evolves and pivot is None:
            r, weights = np.hstack([each.effective_volume() for each in regions])
            pivot = float(f"{np.average(self.redshift(r), weights=weights):.3g}")
        frame = self.frame or (None if any(x.shuffled for x in regions) else regions[0].frame)
        return replace(self, modes=modes, z_pivot=pivot, frame=frame)

    @property
    def data_sigma_v(self) -> float:
        """The σ_v that the data vector is made with, whatever the fit then does with it."""
        return _PAPERS_SIGMA_V if self.sigma_v is None else self.sigma_v

    def smearing(self, sigma_v: float) -> float:
        """Eq. (7): the radial scatter in Mpc/h, from a 3-D dispersion and the redshift error."""
        return float(np.sqrt(sigma_v**2 / 3 + self.sigma_cz**2) / 100)

    def weights(self, k: Array) -> Array:
        """P_w(k), which sets the weights in Eq. (5)."""
        given = FIDUCIAL if self.weight_power is None else self.weight_power
        if isinstance(given, Mapping):
            return CDM()(k, **given)
        power = given(k) if callable(given) else given
        if not (np.isfinite(power) & (np.asarray(power) >= 0)).all():
            raise InputError("weight_power must be finite and not negative at every k.")
        return np.broadcast_to(power, np.shape(k))

    def fingerprint(self) -> dict[str, Any]:
        """Those that define the data vector, with P_w at a few k in place of a function."""
        plain = {name: getattr(self, name) for name in _DEFINE_THE_DATA.split()}
        plain["sigma_v"] = self.data_sigma_v
        at = self.k_max * np.array([0.1, 0.3, 1])
        plain["weight_power"] = [float(f"{power:.8g}") for power in self.weights(at)]
        plain |= {} if self.modes == "sphere" else {"modes": self.modes}
        plain |= {"evolves": True} if self.evolves else {}
        plain |= {end: round(plain[end], 6) for end in ("r_min", "r_max") if self.evolves}
        if self.distance == "hubble":
            del plain["omega_m"]
        return plain


def local_amplitudes(taken: Mapping[str, Parameter], regions: int) -> dict[str, Parameter]:
    """Eq. (25)'s factor for each region."""
    stem, label = LOCAL + "_" * (LOCAL in taken), r"A_\mathrm{local%s}"
    if regions == 1:
        return {stem: Parameter(label % "", 0, default=1.0)}
    numbers = range(1, regions + 1)
    return {f"{stem}_{i}": Parameter(label % f",{i}", 0, default=1.0, group=stem) for i in numbers}


def model_parameters(
    spectrum: Mapping[str, Parameter], sigma_v: float, regions: int = 1, **others: Parameter
) -> dict[str, Parameter]:
    """Every parameter, given those of the spectrum and of any observables beside the galaxies."""
    own = {n: p for r in responses_beside(spectrum) for n, p in r.parameters.items()} | {
        "sigma_v": Parameter(r"\sigma_v", 0, 10_000, default=sigma_v),
        "shot_noise": Parameter(r"A_\mathrm{shot}", 0.001, default=1.0),
    }
    own |= local_amplitudes(spectrum, regions) | others
    if taken := spectrum.keys() & own:
        raise InputError(f"The likelihood has its own {min(taken)!r}; rename the spectrum's.")
    return {name: p for name, p in own.items() if p.default is None} | dict(spectrum) | own


@dataclass(frozen=True)
class LocalAmplitude:
    """A region's prior: the sd of ln ``local_amplitude``, and the σ_b and b that it came from."""

    width: float
    sigma_b: float
    bias: float
