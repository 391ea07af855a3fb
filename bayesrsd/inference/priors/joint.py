"""Priors matched to the parameters of a model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, check_names, complete, ungroup
from bayesrsd.core.types import Array
from bayesrsd.inference.priors.distributions import Distribution, Truncated
from bayesrsd.inference.priors.given import Priors
from bayesrsd.likelihood.parameters import LOCAL

_NEGLIGIBLE = 1e-3  # An endless tail with less mass than this is cut where the model ends.


class JointPrior:
    """Priors matched to a model: the free parameters in order, and the values of the rest.

    Points θ are arrays whose last axis follows ``names``. The ``nuisance`` parameters come
    last, σ_v and then the local amplitudes: they are free because the priors say nothing of them,
    and are marginalised without being reported.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        priors: Mapping[str, Any],
        nuisance: Mapping[str, Distribution] | None = None,
    ) -> None:
        self.given = given = ungroup(parameters, Priors(**priors))
        try:
            check_names(parameters, given)
        except InputError as error:
            raise InputError(f"Priors: {error} Each parameter takes a prior or a number.") from None
        self.parameters = parameters
        self.free = {
            name: _within(name, prior, parameter)
            for name, parameter in parameters.items()
            if isinstance(prior := given.get(name), Distribution)
        }
        if not self.free:
            raise InputError("Every parameter is fixed. Give at least one of them a prior.")
        self.nuisance = dict(nuisance or {})
        self.reported = JointPrior(parameters, given) if nuisance else self
        """The same with the nuisance parameters at their defaults."""
        self.free |= self.nuisance
        self.names = tuple(self.free)
        self.fixed = complete(
            {name: p for name, p in parameters.items() if name not in self.free},
            {name: value for name, value in given.items() if name not in self.free},
        )
        self.bounds = np.array([prior.support() for prior in self.free.values()], dtype=float)
        self._fixed_row = np.array([list(self.fixed.values())])

    def __len__(self) -> int:
        return len(self.names)

    def from_unit(self, u: Array) -> Array:
        """The points at these quantiles of the priors."""
        return np.array([prior.ppf(x) for prior, x in zip(self.free.values(), u.T, strict=True)]).T

    def to_unit(self, theta: Array) -> Array:
        """The inverse of `from_unit`."""
        return np.array([p.cdf(x) for p, x in zip(self.free.values(), theta.T, strict=True)]).T

    def log_prior(self, theta: Array) -> Array:
        """The normalised log density."""
        return np.sum([p.logpdf(x) for p, x in zip(self.free.values(), theta.T, strict=True)], 0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """A Latin hypercube of draws from the priors."""
        strata = rng.permuted(np.tile(np.arange(count), (len(self), 1)), axis=1).T
        return self.from_unit((strata + rng.random(strata.shape)) / count)

    def span(self) -> Array:
        """Points that stand for all the priors allow: each end of each range, and fixed draws."""
        ends = 0.5 + (0.5 - 1e-5) * np.vstack([np.eye(len(self)), -np.eye(len(self))])
        return np.vstack([self.from_unit(ends), self.draw(200, np.random.default_rng(0))])

    def spanning(self) -> dict[str, Array]:
        """The values that a covariance is made for. Local amplitudes only scale its matrices."""
        values = self.reported.values(self.reported.span())
        if "sigma_v" in self.free:
            count = len(values["sigma_v"])
            values["sigma_v"] = self.free["sigma_v"].quantiles(count)[:, None]
        return values

    def values(self, theta: Array) -> dict[str, Array]:
        """Every parameter of the model, as columns, for points of shape (draws, free)."""
        table = np.concatenate([theta, self._fixed_row.repeat(len(theta), axis=0)], axis=1)
        return dict(zip((*self.names, *self.fixed), table.T[:, :, None], strict=True))

    def describe(self) -> dict[str, Any]:
        """The priors as a config would give them."""
        fixed = {n: x for n, x in self.fixed.items() if n in self.given or not n.startswith(LOCAL)}
        return {name: prior.describe() for name, prior in self.reported.free.items()} | fixed

    def typical(self, draws: Array) -> dict[str, float]:
        """Where to hold a nuisance σ_v, for a best fit: at the median of these posterior draws."""
        columns = dict(zip(self.names, draws.T, strict=True))
        return {n: float(np.median(columns[n])) for n in self.nuisance if n == "sigma_v"}

    def padded(self, theta: Array, held: Mapping[str, float] | None = None) -> Array:
        """Points of the reported parameters, with the nuisance ones as ``held``, or by default."""
        rest = [{**self.reported.fixed, **(held or {})}[name] for name in self.nuisance]
        return np.hstack([theta, np.tile(rest, (len(theta), 1))])


def _within(name: str, prior: Distribution, parameter: Parameter) -> Distribution:
    low, high = prior.support()
    if parameter.low <= low and high <= parameter.high:
        return prior
    cut = Truncated(prior, max(low, parameter.low), min(high, parameter.high))
    if np.isinf(high - low) and cut.mass > 1 - _NEGLIGIBLE:
        return cut
    raise InputError(
        f"The prior on {name}, {prior!r}, reaches outside [{parameter.low:g}, {parameter.high:g}], "
        "which is all that the model can take. Narrow it, or use a truncated normal."
    )
