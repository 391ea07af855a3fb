"""Normalised prior distributions of one parameter.

They follow the interface of a frozen ``scipy.stats`` distribution, which can stand in for them.
SciPy's own take a second to import and some 100 µs a call, more than the fast likelihood.
"""

from abc import ABC, abstractmethod
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy  # Its submodules load on first use, which keeps a config's errors quick.

from bayesrsd.core.errors import InputError
from bayesrsd.core.types import Array


class Distribution(ABC):
    """A prior on one parameter."""

    low: float
    high: float

    @abstractmethod
    def logpdf(self, x: Array) -> Array:
        """The log of the density."""

    @abstractmethod
    def cdf(self, x: Array) -> Array:
        """The probability below x."""

    @abstractmethod
    def ppf(self, u: Array) -> Array:
        """The inverse of `cdf`."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The distribution as a config would give it."""

    def support(self) -> tuple[float, float]:
        """The least and greatest value."""
        return self.low, self.high

    def quantiles(self, count: int) -> Array:
        """So many values that stand for equal shares of the probability."""
        return self.ppf((np.arange(count) + 0.5) / count)


@dataclass(frozen=True)
class _BuiltIn(Distribution):
    key: ClassVar[str]

    def describe(self) -> dict[str, Any]:
        return {self.key: [float(value) for value in astuple(self)]}

    def _require(self, condition: Any, need: str) -> None:
        if not condition:
            raise InputError(f"{self.key} = {list(astuple(self))} is not a prior: it needs {need}.")


@dataclass(frozen=True)
class Uniform(_BuiltIn):
    """Flat between ``low`` and ``high``."""

    low: float
    high: float
    key = "uniform"

    def __post_init__(self) -> None:
        self._require(-np.inf < self.low < self.high < np.inf, "finite ends, the lower one first")

    def logpdf(self, x: Array) -> Array:
        return np.where((x >= self.low) & (x <= self.high), -np.log(self.high - self.low), -np.inf)

    def cdf(self, x: Array) -> Array:
        return np.clip((x - self.low) / (self.high - self.low), 0, 1)

    def ppf(self, u: Array) -> Array:
        return self.low + u * (self.high - self.low)


@dataclass(frozen=True)
class LogUniform(_BuiltIn):
    """Flat in the logarithm, between ``low`` and ``high``."""

    low: float
    high: float
    key = "log_uniform"

    def __post_init__(self) -> None:
        self._require(0 < self.low < self.high < np.inf, "positive ends, the lower one first")

    def logpdf(self, x: Array) -> Array:
        inside = np.clip(x, self.low, self.high)
        return np.where(x == inside, -np.log(inside * np.log(self.high / self.low)), -np.inf)

    def cdf(self, x: Array) -> Array:
        return np.log(np.clip(x, self.low, self.high) / self.low) / np.log(self.high / self.low)

    def ppf(self, u: Array) -> Array:
        return self.low * (self.high / self.low) ** u


@dataclass(frozen=True)
class Normal(_BuiltIn):
    """A Gaussian of this ``mean`` and standard deviation ``sd``."""

    mean: float
    sd: float
    key = "normal"
    low, high = -np.inf, np.inf

    def __post_init__(self) -> None:
        self._require(np.isfinite(self.mean + self.sd) and self.sd > 0, "a mean and a positive sd")

    def logpdf(self, x: Array) -> Array:
        return -0.5 * ((x - self.mean) / self.sd) ** 2 - np.log(self.sd * np.sqrt(2 * np.pi))

    def cdf(self, x: Array) -> Array:
        return scipy.special.ndtr((x - self.mean) / self.sd)

    def ppf(self, u: Array) -> Array:
        return self.mean + self.sd * scipy.special.ndtri(u)


@dataclass(frozen=True)
class LogNormal(_BuiltIn):
    """A Gaussian in the natural logarithm, about ``median`` and with the sd ``width``."""

    median: float
    width: float
    key = "log_normal"
    low, high = 0.0, np.inf

    def __post_init__(self) -> None:
        self._require(0 < self.median < np.inf and 0 < self.width < np.inf, "positive numbers")

    def logpdf(self, x: Array) -> Array:
        log = np.log(np.maximum(x, 1e-300))
        return np.where(x > 0, self._of_log.logpdf(log) - log, -np.inf)

    def cdf(self, x: Array) -> Array:
        return self._of_log.cdf(np.log(np.maximum(x, 1e-300)))

    def ppf(self, u: Array) -> Array:
        return np.exp(self._of_log.ppf(u))

    @cached_property
    def _of_log(self) -> Normal:
        return Normal(np.log(self.median), self.width)


class Truncated(Distribution):
    """Another distribution, cut to a range and normalised again."""

    def __init__(self, base: Distribution, low: float, high: float) -> None:
        self.base, self.low, self.high = base, low, high
        self._below, above = base.cdf(np.array([low, high], dtype=float))
        self.mass = above - self._below

    def logpdf(self, x: Array) -> Array:
        inside = (x >= self.low) & (x <= self.high)
        return np.where(inside, self.base.logpdf(x) - np.log(self.mass), -np.inf)

    def cdf(self, x: Array) -> Array:
        return np.clip((self.base.cdf(x) - self._below) / self.mass, 0, 1)

    def ppf(self, u: Array) -> Array:
        return np.clip(self.base.ppf(self._below + u * self.mass), self.low, self.high)

    def describe(self) -> dict[str, Any]:
        return self.base.describe()


class TruncatedNormal(Truncated):
    """A Gaussian of this ``mean`` and ``sd``, cut to lie between ``low`` and ``high``."""

    key = "truncated_normal"

    def __init__(self, mean: float, sd: float, low: float, high: float) -> None:
        super().__init__(Normal(mean, sd), low, high)
        self._arguments = [float(value) for value in (mean, sd, low, high)]
        if not self.mass > 1e-9:
            raise InputError(
                f"{self.key} = {self._arguments} is not a prior: it needs [mean, sd, low, high], "
                "with low below high and the range within 6 sd of the mean."
            )

    def describe(self) -> dict[str, Any]:
        return {self.key: self._arguments}

    def __repr__(self) -> str:
        return "TruncatedNormal(mean={:g}, sd={:g}, low={:g}, high={:g})".format(*self._arguments)


class Frozen(Distribution):
    """A frozen continuous distribution from ``scipy.stats``."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        if not np.isfinite(frozen.ppf(0.5)):
            raise InputError(f"{self!r} is not a prior: its shape parameters are out of range.")
        self.low, self.high = map(float, frozen.support())

    def logpdf(self, x: Array) -> Array:
        return self.frozen.logpdf(x)

    def cdf(self, x: Array) -> Array:
        return self.frozen.cdf(x)

    def ppf(self, u: Array) -> Array:
        return self.frozen.ppf(u)

    def describe(self) -> dict[str, Any]:
        return {"scipy": repr(self)}

    def __repr__(self) -> str:
        given = [*map(str, self.frozen.args), *(f"{k}={v}" for k, v in self.frozen.kwds.items())]
        return f"{self.frozen.dist.name}({', '.join(given)})"


BY_KEY: dict[str, Any] = {
    d.key: d for d in (Uniform, LogUniform, LogNormal, Normal, TruncatedNormal)
}
"""The distributions that a file can name."""
