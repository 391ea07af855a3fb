"""What every sampler is given, and what it returns."""

from dataclasses import dataclass, field

import numpy as np

from bayesrsd._types import Array
from bayesrsd.inference.explore import LogLikelihood
from bayesrsd.inference.priors import ParameterSpace


@dataclass(frozen=True)
class Job:
    """A posterior to sample, until the goals are met or ``max_calls`` of ln L are spent."""

    log_likelihood: LogLikelihood
    space: ParameterSpace
    rng: np.random.Generator
    effective_samples: float = 2000
    evidence_error: float = 0.1
    max_calls: int = 3_000_000
    progress: bool = False


@dataclass(frozen=True, eq=False)
class Samples:
    """Equal-weight draws of shape (draws, free), with ln L at each."""

    draws: Array
    log_likelihood: Array
    effective: Array
    """The effective number of samples of each parameter."""
    calls: int
    problem: str | None = None
    """Why the sampler has not converged, if it has not."""
    evidence: tuple[float, float] | None = None
    """ln Z and its error."""
    arrays: dict[str, Array] = field(default_factory=dict)
    """The sampler's own record, for traces and exports."""
