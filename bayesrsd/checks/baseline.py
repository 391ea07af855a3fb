"""The fit that the consistency tests vary: β and Δ_0.1, with the spectrum's shape held fixed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from bayesrsd._types import Array
from bayesrsd.checks.tasks import Outcome, as_array, quick_posterior, trained
from bayesrsd.inference.distributions import Uniform
from bayesrsd.inference.evaluator import Evaluator, quick_spectrum
from bayesrsd.inference.priors import ParameterSpace
from bayesrsd.inference.training import Trainer
from bayesrsd.likelihood import exact
from bayesrsd.likelihood.core import Likelihood
from bayesrsd.runtime import lapack
from bayesrsd.spectra.base import DELTA_01, PIVOT, Spectrum, normalise


class FixedShape(Spectrum):
    """Another spectrum at fixed parameters, with only its amplitude free."""

    kind = "fixed_shape"

    def __init__(self, base: Spectrum, values: Mapping[str, float]) -> None:
        self.base, self.values = base, {name: values[name] for name in base.parameters}
        self.parameters, self.breaks, self.k_min = {"delta_01": DELTA_01}, base.breaks, base.k_min

    def power(self, k: Array, values: Mapping[str, Array]) -> Array:
        shape = self.base(np.append(k, PIVOT), **self.values)
        return normalise(shape[:-1], shape[-1], values["delta_01"])


@dataclass(frozen=True, eq=False)
class Baseline:
    """The whole survey's likelihood, its one or two parameters, and their posterior mean."""

    likelihood: Likelihood
    space: ParameterSpace
    centre: Array

    @classmethod
    def fit(
        cls, likelihood: Likelihood, space: ParameterSpace, rng: np.random.Generator
    ) -> "Baseline":
        """Any other free parameter is fitted first, and then held at its median."""
        if not set(space.names) <= {"beta", "delta_01"}:
            medians = np.median(_draws(Evaluator(likelihood, space), rng)[0][0], axis=0)
            values = space.fixed | dict(zip(space.names, medians.tolist(), strict=True))
            shape = FixedShape(quick_spectrum(likelihood, space), values)
            delta = np.sqrt(shape.base(PIVOT, **shape.values) * PIVOT**3 / (2 * np.pi**2))
            priors: dict[str, Any] = {
                name: values[name] for name in ("beta", "sigma_v", "shot_noise")
            }
            priors |= {"delta_01": Uniform(float(delta) / 5, float(delta) * 3)}
            priors |= {
                name: space.free[name] for name in ("beta", "delta_01") if name in space.free
            }
            likelihood = likelihood.with_spectrum(shape)
            space = ParameterSpace(likelihood._parameters, priors)
        return cls(likelihood, space, _draws(Evaluator(likelihood, space), rng)[0][0].mean(axis=0))

    def estimate(self, evaluator: Evaluator, rng: np.random.Generator, fitted: int = 1) -> Outcome:
        """Estimates from each data vector, and the posteriors of the first ``fitted`` of them.

        ``linear`` is one step of Fisher scoring from ``centre``, with the covariance ``variance``.
        Unlike a posterior mean it feels no prior, and its variance does not depend on the data,
        so the difference between two samples has a known scatter.
        """
        factor = self.factor(evaluator)
        whitened = scipy.linalg.solve_triangular(factor, evaluator.data.T, lower=True).T
        slopes, scores = [], []
        expansion, step = evaluator.expansion, 1e-4 * np.eye(len(self.space))
        ahead, behind = (
            expansion.coefficients(self.space.values(self.centre + s)) for s in (step, -step)
        )
        for packed in lapack.combine((ahead - behind) / 2e-4, expansion.terms):
            slope = lapack.unpack(packed)
            lapack.whiten(slope, factor)
            scores.append(
                ((whitened * lapack.multiply(slope, whitened)).sum(1) - slope.trace()) / 2
            )
            slopes.append(slope)
        # Only lower triangles are held, in which the diagonal counts half.
        fisher = [
            [np.einsum("ij,ij", a, b) - a.diagonal() @ b.diagonal() / 2 for b in slopes]
            for a in slopes
        ]
        variance, traces = np.linalg.inv(fisher), np.array([slope.trace() for slope in slopes])
        evaluator.data = evaluator.data[:fitted]
        draws, warnings = _draws(evaluator, rng)
        return {
            "linear": self.centre + (variance @ scores).T,
            "variance": variance.diagonal(),
            "absorbed": traces @ variance @ traces,
            "mean": np.array([sample.mean(axis=0) for sample in draws]),
            "sd": np.array([sample.std(axis=0) for sample in draws]),
            "warnings": as_array(warnings),
        }

    def factor(self, evaluator: Evaluator) -> Array:
        """The lower Cholesky factor of C at the centre."""
        return exact.factor(evaluator.expansion, self.space.values(self.centre[None]))


def _draws(evaluator: Evaluator, rng: np.random.Generator) -> tuple[list[Array], list[str]]:
    surrogates = trained(Trainer(evaluator, rng)).surrogates
    fits = [quick_posterior(surrogate, evaluator.space, rng) for surrogate in surrogates]
    return [fit.draws for fit in fits], [fit.problem for fit in fits if fit.problem]
