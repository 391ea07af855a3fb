"""Posteriors and evidences for redshift-space distortions in galaxy surveys.

The names in ``__all__`` are the public interface. Each is imported on first use, so that the
command line starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bayesrsd._version import __version__

if TYPE_CHECKING:
    from bayesrsd.checks.calibration import Calibration, calibrate
    from bayesrsd.checks.consistency import Consistency, check
    from bayesrsd.comparison import Comparison, compare
    from bayesrsd.config.setup import Setup, load_config
    from bayesrsd.errors import InputError, RunError
    from bayesrsd.inference.distributions import LogUniform, Normal, TruncatedNormal, Uniform
    from bayesrsd.inference.priors import Priors
    from bayesrsd.inference.target import Target
    from bayesrsd.likelihood.core import Likelihood
    from bayesrsd.mocks.observe import mock
    from bayesrsd.mocks.simulation import Simulation
    from bayesrsd.posterior import Posterior, load
    from bayesrsd.sampling import sample
    from bayesrsd.spectra.analytic import CDM, BrokenPowerLaw, PowerLaw
    from bayesrsd.spectra.bands import Bands
    from bayesrsd.spectra.boltzmann import CAMB
    from bayesrsd.spectra.custom import Function, Tabulated
    from bayesrsd.survey.bias import Bias, LuminosityBias
    from bayesrsd.survey.catalogue import Catalogue
    from bayesrsd.survey.mask import Mask
    from bayesrsd.survey.selection import DoublePowerLaw, FittedSelection, TabulatedSelection
    from bayesrsd.survey.survey import Survey

_MODULES = {
    "checks.calibration": ("Calibration", "calibrate"),
    "checks.consistency": ("Consistency", "check"),
    "comparison": ("Comparison", "compare"),
    "config.setup": ("Setup", "load_config"),
    "errors": ("InputError", "RunError"),
    "inference.distributions": ("LogUniform", "Normal", "TruncatedNormal", "Uniform"),
    "inference.priors": ("Priors",),
    "inference.target": ("Target",),
    "likelihood.core": ("Likelihood",),
    "mocks.observe": ("mock",),
    "mocks.simulation": ("Simulation",),
    "posterior": ("Posterior", "load"),
    "sampling": ("sample",),
    "spectra.analytic": ("CDM", "BrokenPowerLaw", "PowerLaw"),
    "spectra.bands": ("Bands",),
    "spectra.boltzmann": ("CAMB",),
    "spectra.custom": ("Function", "Tabulated"),
    "survey.bias": ("Bias", "LuminosityBias"),
    "survey.catalogue": ("Catalogue",),
    "survey.mask": ("Mask",),
    "survey.selection": ("DoublePowerLaw", "FittedSelection", "TabulatedSelection"),
    "survey.survey": ("Survey",),
}

__all__ = [
    "CAMB", "CDM", "Bands", "Bias", "BrokenPowerLaw", "Calibration", "Catalogue", "Comparison",
    "Consistency", "DoublePowerLaw", "FittedSelection", "Function", "InputError", "Likelihood",
    "LogUniform", "LuminosityBias", "Mask", "Normal", "Posterior", "PowerLaw", "Priors", "RunError",
    "Setup", "Simulation", "Survey", "Tabulated", "TabulatedSelection", "Target", "TruncatedNormal",
    "Uniform", "__version__", "calibrate", "check", "compare", "load", "load_config", "mock",
    "sample",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
