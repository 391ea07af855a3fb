"""A survey as a likelihood for Cobaya, which takes P(k) and the growth rate from its theory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from bayesrsd.config.setup import Setup
from bayesrsd.core.errors import InputError
from bayesrsd.cosmology.amplitudes import sigma_8
from bayesrsd.cosmology.custom import Function
from bayesrsd.inference.any_spectrum import AnySpectrum
from bayesrsd.inference.distributions import LogNormal, LogUniform, Normal
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.priors import JointPrior
from bayesrsd.io.curves import LogLog
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.likelihood import analysis_of

try:
    from cobaya.likelihood import Likelihood
except ImportError as error:
    raise ImportError(
        "bayesrsd.cobaya needs Cobaya and a theory: pip install cobaya camb"
    ) from error

_COLD = ("delta_nonu", "delta_nonu")  # Galaxies trace the cold matter and the baryons.
_K_MAX = 2.0  # 1/Mpc. Beyond it, P goes on as a power law.
_handed_on: dict[Path, tuple[Analysis, JointPrior]] = {}


class Survey(Likelihood):
    """The data of a ``config``. Its parameters are the bias ``b_1`` and the nuisance ones.

    A ``prefix`` on their names keeps those of several surveys apart.
    """

    stop_at_error = True  # Cobaya would otherwise take a failure for a likelihood of zero.
    config: str | None = None
    prefix: str = ""

    @classmethod
    def get_modified_defaults(cls, defaults: Any, input_options: Mapping[str, Any] = {}) -> Any:
        """Give Cobaya the parameters that the config leaves free, with their priors."""
        if not (config := input_options.get("config") or defaults.get("config")):
            return defaults
        _handed_on.clear()  # Some priors need the data, so `initialize` takes those over.
        analysis, prior = _handed_on[Path(config).resolve()] = _read(config)
        prefix, params = input_options.get("prefix") or "", {}
        for name in filter(prior.free.get, _nuisance(analysis)):
            label = prior.parameters[name].label
            params[prefix + name] = {"prior": _in_scipy(prior.free[name]), "latex": label}
        return {**defaults, "params": params}

    def initialize(self) -> None:
        if not self.config:
            raise InputError("bayesrsd.cobaya.Survey needs the path of a `config`.")
        found = _handed_on.pop(Path(self.config).resolve(), None) or _read(self.config)
        self._analysis, self._prior = found
        self._z = self._analysis.settings.z_pivot or 0.0

    def get_can_support_params(self) -> list[str]:
        return [self.prefix + name for name in _nuisance(self._analysis)]

    def get_can_provide_params(self) -> list[str]:
        names = ["f_sigma_8", *["beta", "b_sigma_8"] * bool(self._analysis.regions)]
        return [self.prefix + name for name in names]

    def get_requirements(self) -> dict[str, Any]:
        power = {"z": [self._z], "k_max": _K_MAX, "nonlinear": False, "vars_pairs": [_COLD]}
        background = ("fsigma8", "Hubble", "angular_diameter_distance")
        wanted = {name: {"z": sorted({0.0, self._z})} for name in background}
        bias = {f"{self.prefix}b_1": None} if self._analysis.regions else {}
        return wanted | {"Pk_grid": power} | bias

    def initialize_with_provider(self, provider: Any) -> None:
        """Build the matrices, for the priors that Cobaya has settled on."""
        super().initialize_with_provider(provider)
        model, prior = provider.model, self._prior
        surveys = [x for x in model.likelihood.values() if isinstance(x, Survey) and x is not self]
        if shared := {*self.input_params} & {name for x in surveys for name in x.input_params}:
            self.log.warning("It shares %s with another survey. A `prefix` parts them.", shared)
        theirs = dict(zip(model.prior.params, model.prior.pdf, strict=True))
        theirs |= model.parameterization.constant_params()
        ours = prior.fixed | prior.free
        priors = {n: theirs.get(self.prefix + n, ours[n]) for n in _nuisance(self._analysis)}
        self._likelihood = AnySpectrum(self._analysis, priors)

    def logp(self, _derived: dict[str, float] | None = None, **given: float) -> float:
        point = {name.removeprefix(self.prefix): value for name, value in given.items()}
        k, z, power = self.provider.get_Pk_grid(_COLD, nonlinear=False)
        spline = CubicSpline(np.log(k), np.log(power[np.argmin(abs(z - self._z))]))
        k = np.geomspace(k[0], k[-1], 2000)  # The theory's own are few for each wiggle.
        matter = LogLog(k, np.exp(spline(np.log(k))))
        h = self.provider.get_Hubble(0.0).item() / 100
        sigma = sigma_8(_in_units(matter, 1 / h), {})[0].item()
        found = {"f_sigma_8": self.provider.get_fsigma8(self._z).item()}
        factor = found["f_sigma_8"] / sigma  # Distances alone see f²P.
        if self._analysis.regions:
            bias = point.pop("b_1")
            found |= {"beta": factor / bias, "b_sigma_8": bias * sigma}
            point["beta"], factor = found["beta"], bias
        if _derived is not None:
            named = {self.prefix + name: value for name, value in found.items()}
            _derived |= {name: named[name] for name in named.keys() & self.output_params}
        log_l = self._likelihood(_in_units(matter, self._unit(), factor), point)
        if np.isnan(log_l):
            raise InputError(f"The covariance fails at {given}. Check the theory's P(k).")
        return log_l

    def _unit(self) -> float:
        """Eq. (36): the true length in Mpc of what the analysis takes for 1 Mpc/h."""
        z, settings = self._z, self._analysis.settings
        along = settings.hubble(z) / self.provider.get_Hubble(z).item()
        if not z:
            return along
        across = (1 + z) * self.provider.get_angular_diameter_distance(z).item()
        return float(np.cbrt(along * (across / settings.distance_at(np.array(z))) ** 2))


def _read(config: str) -> tuple[Analysis, JointPrior]:
    setup = Setup(config, planned=False)
    analysis = analysis_of(setup.likelihood)
    return analysis, joint_prior(analysis, setup.priors)


def _nuisance(analysis: Analysis) -> list[str]:
    """The parameters that owe nothing to the theory."""
    model = analysis.model
    return [name for name in model.parameters if name not in ("beta", *model.spectrum.parameters)]


def _in_scipy(prior: Any) -> dict[str, Any]:
    """One of a config's priors, as Cobaya names it."""
    base, (low, high) = getattr(prior, "base", prior), map(float, prior.support())
    if isinstance(base, LogNormal):
        return {"dist": "lognorm", "s": base.width, "scale": base.median}
    if isinstance(base, Normal):
        ends = {"a": (low - base.mean) / base.sd, "b": (high - base.mean) / base.sd}
        shape = {"dist": "norm"} if base is prior else {"dist": "truncnorm", **ends}
        return shape | {"loc": base.mean, "scale": base.sd}
    if isinstance(base, LogUniform):
        return {"dist": "loguniform", "a": low, "b": high}
    return {"min": low, "max": high}


def _in_units(power: LogLog, unit: float, factor: float = 1) -> Function:
    """``factor`` squared times a spectrum, from Mpc to a ``unit`` of so many Mpc."""
    return Function(lambda k: factor**2 * power(k / unit) / unit**3)
