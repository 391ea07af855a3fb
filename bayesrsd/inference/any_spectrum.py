"""The likelihood of whatever P(k) a theory gives, from one set of matrices."""

from collections.abc import Mapping
from typing import Any

from bayesrsd.core.errors import logger
from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.parameters import columns
from bayesrsd.cosmology.plausible import RANGES, Plausible
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.inference.distributions import Uniform
from bayesrsd.inference.planning import joint_prior
from bayesrsd.likelihood.analysis import Analysis
from bayesrsd.likelihood.covariance.covariance import Covariance

# On the r.m.s. error in ln L, as it is estimated. For σ_v, a small estimate can be far too low.
_SPECTRUM, _DAMPINGS = 0.04, {"sigma_v": 0.003, "sigma_u": 0.03}


class AnySpectrum:
    """Eq. (17) for the `Plausible` spectra, and for these ``priors`` on all else but β.

    Each call estimates how well that sum holds, and builds C from scratch where it does not.
    """

    def __init__(self, analysis: Analysis, priors: Mapping[str, Any]) -> None:
        analysis = analysis.with_spectrum(Plausible())
        ranges = RANGES | ({"beta": (0, 2)} if analysis.regions else {})
        prior = joint_prior(analysis, {**priors} | {n: Uniform(*x) for n, x in ranges.items()})
        model, family = analysis.model, analysis.model.spectrum
        with serial_blas():
            covariance = Covariance(
                model.observables, family, family, prior.spanning(), model.volumes, None, _DAMPINGS
            )
        if covariance.error > 0.05:
            logger.warning(
                f"Memory is too short to follow {' and '.join(covariance.nodes)} closely, so "
                f"ln L errs by about {covariance.error:.1g}. Narrow or fix them, or lower k_max."
            )
        self._covariance, self._data, self._fixed = covariance, analysis.data[None], prior.fixed
        self.from_scratch = 0
        """How many calls have been slow."""

    def __call__(self, spectrum: Spectrum, point: Mapping[str, float]) -> float:
        """ln L for the galaxies' spectrum, which has no parameters; without galaxies, for f²P."""
        covariance, values = self._covariance.of(spectrum), columns(self._fixed | {**point})
        close = covariance.misfit(values).item() < _SPECTRUM
        self.from_scratch += not close
        if not close and self.from_scratch in (100, 10_000):
            logger.warning(
                f"{self.from_scratch:,} of the points so far lay beyond the spectra and the priors "
                "that the matrices were made for. Their ln L is exact, but slow."
            )
        solved = covariance.solve(values, self._data, "double" if close else "exact")
        return solved.log_likelihood(self._data).item()
