"""How to sample."""

from dataclasses import dataclass

from bayesrsd.core.errors import choose
from bayesrsd.core.options import Count, Positive, validate
from bayesrsd.inference.samplers import SAMPLERS


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `sample` for their meanings."""

    sampler: str = "emcee"
    exact: bool = False
    effective_samples: Count = 2000
    evidence_error: Positive = 0.1
    max_calls: Count = 3_000_000

    def __post_init__(self) -> None:
        choose("sampler", self.sampler, SAMPLERS)
        validate(self)
