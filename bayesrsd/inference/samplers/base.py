"""What every sampler is given, and what it returns."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from bayesrsd.core.types import Array
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.results import Evidence
from bayesrsd.inference.samplers import Options, sampler_module
from bayesrsd.inference.samplers.explore import LogLikelihood


@dataclass(frozen=True)
class Job:
    """A posterior to sample, until the goals are met or ``max_calls`` of ln L are spent."""

    log_likelihood: LogLikelihood
    prior: JointPrior
    rng: np.random.Generator
    options: Options
    progress: bool = False

    def run(self) -> "Chain":
        return sampler_module(self.options.sampler).run(self)


@dataclass(frozen=True, eq=False)
class Chain:
    """Equal-weight draws of shape (draws, free), with ln L at each."""

    draws: Array
    log_likelihood: Array
    effective: Array
    """The effective number of samples of each parameter."""
    calls: int
    problem: str | None = None
    """Why the sampler has not converged, if it has not."""
    evidence: Evidence | None = None
    arrays: dict[str, Array] = field(default_factory=dict)
    """The sampler's own record, for traces and exports."""

    def first(self, count: int) -> "Chain":
        """Without the later parameters, which are thereby marginalised."""
        cut = {k: x[..., :count] for k, x in self.arrays.items() if k in ("trace", "nested_points")}
        return replace(
            self,
            draws=self.draws[:, :count],
            effective=self.effective[:count],
            arrays=self.arrays | cut,
        )


def reweighted(z: Evidence | None, log_weights: Array, error: float = 0) -> Evidence | None:
    """Z times the mean importance weight. Its error takes on that mean's, and any other."""
    if z is None:
        return None
    shift = logsumexp(log_weights) - np.log(len(log_weights))
    scatter = np.exp(log_weights - shift).std(ddof=1) / np.sqrt(len(log_weights))
    return Evidence(z.value + float(shift), math.hypot(z.error, scatter, error))
