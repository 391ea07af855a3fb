"""Priors as the user gives them: in Python, or in a file."""

import inspect
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import PathArg
from bayesrsd.inference.priors.distributions import BY_KEY, Distribution, Frozen
from bayesrsd.io.toml import read_toml
from bayesrsd.likelihood.parameters import LOCAL


class Priors(Mapping[str, Distribution | float | str]):
    """A prior for each parameter; a number fixes it.

    A prior is a `Uniform`, `LogUniform`, `Normal`, `LogNormal` or `TruncatedNormal`, a frozen
    ``scipy.stats`` distribution, or a dict as in a file. ``sigma_v``, ``bias_trend`` and
    ``local_amplitude`` can also be ``"default"``. ``f`` stands for every band without its own.
    ``priors | {"gamma": 0.5}`` replaces some of them.
    """

    def __init__(self, /, **priors: Any) -> None:
        self._priors = {name: _parse(name, prior) for name, prior in priors.items()}

    @classmethod
    def from_file(cls, path: PathArg) -> "Priors":
        """Read a TOML file of ``name = { uniform = [a, b] }`` lines."""
        entries = read_toml(path)
        try:
            return cls(**entries)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @classmethod
    def default(cls, kind: str) -> "Priors":
        """The defaults for a built-in kind of spectrum, such as ``"cdm"`` or ``"bands"``."""
        package = Path(__file__).parents[2]
        # A wheel holds the folder inside the package, and a checkout beside it.
        folder = package / "priors" if (package / "priors").is_dir() else package.parent / "priors"
        if not (path := folder / f"{kind}.toml").is_file():
            raise InputError(
                f"A {kind} spectrum has no default priors. Give one for each parameter."
            )
        return cls.from_file(path)

    def __getitem__(self, name: str) -> Distribution | float | str:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __or__(self, other: Mapping[str, Any]) -> "Priors":
        return Priors(**{**self, **other})

    def __repr__(self) -> str:
        return f"Priors({', '.join(f'{name}={prior!r}' for name, prior in self.items())})"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _parse(name: str, prior: Any) -> Distribution | float | str:
    if isinstance(prior, str) and prior == "default":
        if name.startswith(LOCAL):
            return prior  # It depends on the survey.
        if name in ("bias_trend", "sigma_v"):
            return Priors.default(name)[name]
    if _is_number(prior):
        return float(prior)
    if isinstance(prior, Distribution):
        return prior
    try:
        if all(hasattr(prior, attribute) for attribute in ("dist", "logpdf", "ppf")) and hasattr(
            prior.dist, "pdf"
        ):
            return Frozen(prior)
        if not isinstance(prior, Mapping) or len(prior) != 1:
            raise InputError(
                f"{prior!r} is not a prior. Give a number, a distribution such as "
                "{ uniform = [0, 2] }, or in Python a frozen continuous one from scipy.stats."
            )
        ((key, arguments),) = prior.items()
        kind = BY_KEY[choose("distribution", key, BY_KEY)]
        expected = list(inspect.signature(kind).parameters)
        numbers = isinstance(arguments, list | tuple) and all(map(_is_number, arguments))
        if not numbers or len(arguments) != len(expected):
            raise InputError(f"{key} takes the numbers [{', '.join(expected)}]; got {arguments!r}.")
        return kind(*arguments)
    except InputError as error:
        raise InputError(f"The prior on {name}: {error}") from None
