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
    from bayesrsd.survey.indicators import Indicators

_WIDE = 0.6  # the f_sky from which the sphere's modes serve
_FIRST_ROOT = 2.0816  # k r_max of the lowest mode
_PAPERS_SIGMA_V = 420.0

_DEFINE_THE_DATA = "r_max r_min distance omega_m k_max sigma_v sigma_cz covariance"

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

    def settled(self, regions: Sequence["Expected"], objects: "Indicators | None") -> "Settings":
        """With the defaults that depend on the survey filled in."""
        if objects and self.covariance == "discrete":
            raise InputError('Flows need waves beyond the sphere: remove covariance = "discrete".')
        narrow = self.evolves or any(x.shuffled or x.mask.f_sky < _WIDE for x in regions)
        modes = self.modes or ("survey" if narrow and self.covariance == "continuous" else "sphere")
        pivot = self.z_pivot
        if self.evolves and pivot is None:
            seen = [each.effective_volume() for each in regions]
            r, weights = np.hstack(seen) if seen or not objects else (objects.r, objects.errors**-2)
            pivot = float(f"{np.average(self.redshift(r), weights=weights):.3g}")
        shared = regions and not any(x.shuffled for x in regions)
        frame = self.frame or (regions[0].frame if shared else None)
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


def without_galaxies(given: Mapping[str, Any]) -> dict[str, Any]:
    """Distances alone need no limits. These two set only the default bands and the plots' range."""
    return {"k_max": 0.13} | ({} if "z_max" in given else {"r_max": 200}) | dict(given)


def local_amplitudes(taken: Mapping[str, Parameter], regions: int) -> dict[str, Parameter]:
    """Eq. (25)'s factor for each region."""
    stem = LOCAL + "_" * (LOCAL in taken)
    return _numbered(stem, Parameter(r"A_\mathrm{local%s}", 0, default=1.0), regions)


def distance_parameters(tables: int) -> dict[str, Parameter]:
    """Those of Eqs. (31) and (33): one damping, and a scatter and a scale for each table."""
    return (
        ({"sigma_u": Parameter(r"\sigma_u", 0, 100, default=10.0)} if tables else {})
        | _numbered("sigma_star", Parameter(r"\sigma_{*%s}", 0, default=300.0), tables)
        | _numbered("error_scale", Parameter(r"s_\mathrm{err%s}", 0.001, default=1.0), tables)
    )


def _numbered(stem: str, each: Parameter, count: int) -> dict[str, Parameter]:
    """One parameter, or a group of them. Its label has a %s where the number goes."""
    if count == 1:
        return {stem: replace(each, label=each.label % "")}
    numbers = range(1, count + 1)
    return {f"{stem}_{i}": replace(each, label=each.label % f",{i}", group=stem) for i in numbers}


def model_parameters(
    spectrum: Mapping[str, Parameter], sigma_v: float, regions: int = 1, tables: int = 0
) -> dict[str, Parameter]:
    """Every parameter, given the spectrum's, for so many regions and tables of distances."""
    own = {n: p for r in responses_beside(spectrum) for n, p in r.parameters.items()} | {
        "sigma_v": Parameter(r"\sigma_v", 0, 10_000, default=sigma_v),
        "shot_noise": Parameter(r"A_\mathrm{shot}", 0.001, default=1.0),
    }
    own = own | local_amplitudes(spectrum, regions) if regions else {}
    own |= distance_parameters(tables)
    if taken := spectrum.keys() & own:
        raise InputError(f"The likelihood has its own {min(taken)!r}; rename the spectrum's.")
    return {name: p for name, p in own.items() if p.default is None} | dict(spectrum) | own


@dataclass(frozen=True)
class LocalAmplitude:
    """A region's prior: the sd of ln ``local_amplitude``, and the σ_b and b that it came from."""

    width: float
    sigma_b: float
    bias: float
