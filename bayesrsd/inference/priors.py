"""Priors: as the user gives them, and as matched to the parameters of a model."""

import inspect
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.parameters import Parameter, Values, check_names, columns, complete, ungroup
from bayesrsd.core.types import Array, PathArg
from bayesrsd.cosmology import amplitudes
from bayesrsd.cosmology.amplitudes import SUBSTITUTES, both_forms, substituted
from bayesrsd.cosmology.spectra import Spectrum
from bayesrsd.inference.distributions import BY_KEY, Distribution, Frozen, Truncated
from bayesrsd.io.files import read_toml
from bayesrsd.likelihood.settings import LOCAL, distance_parameters

_NEGLIGIBLE = 1e-3  # An endless tail with less mass than this is cut where the model ends.


class Priors(Mapping[str, Distribution | float | str]):
    """A prior for each parameter; a number fixes it.

    A prior is a `Uniform`, `LogUniform`, `Normal`, `LogNormal` or `TruncatedNormal`, a frozen
    ``scipy.stats`` distribution, or a dict as in a file. ``sigma_v``, ``bias_trend``,
    ``local_amplitude`` and the distances' parameters can also be ``"default"``. ``f`` stands for
    every band without its own. ``priors | {"gamma": 0.5}`` replaces some of them.
    ``f_sigma_8`` can take the place of ``beta``, and ``b_sigma_8`` that of ``delta_01``.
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
        package = Path(__file__).parents[1]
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
        return Priors(**amplitudes.overridden(self, other))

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
        for stem, usual in Priors.default("distances").items():
            if name.startswith(stem):
                return usual
    if _is_number(prior):
        return float(prior)
    if isinstance(prior, Distribution):
        return prior
    try:
        if hasattr(prior, "ppf") and hasattr(getattr(prior, "dist", None), "pdf"):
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


def defaults_for(kind: str, parameters: Mapping[str, Parameter]) -> Priors:
    """Those of a kind of spectrum. Distances alone have neither β nor Δ_0.1."""
    absent = () if "beta" in parameters else SUBSTITUTES
    return Priors(**{n: p for n, p in Priors.default(kind).items() if n not in absent})


def with_distances(priors: Priors, parameters: Mapping[str, Parameter], tables: int) -> Priors:
    """With the defaults for whichever parameters of so many tables the ``priors`` leave out."""
    names = [*distance_parameters(tables)]
    if tables and "beta" not in parameters:
        if stray := [name for name in SUBSTITUTES if name in priors]:
            raise InputError(
                f"Distances alone have no {' or '.join(stray)}: they see only the product. Give "
                "f_sigma_8 a prior instead, or add the galaxies."
            )
        names += parameters.keys() & {"f_sigma_8"}
    given, usual = ungroup(parameters, priors), Priors.default("distances") if tables else {}
    return priors | {n: usual[parameters[n].group or n] for n in names if n not in given}


class JointPrior:
    """Priors matched to a model: the free parameters in order, and the values of the rest.

    Points θ are arrays whose last axis follows ``names``. The ``nuisance`` parameters come
    last, σ_v and then the local amplitudes: they are free because the priors say nothing of them,
    and are marginalised without being reported. The ``spectrum`` is needed only to find
    β and Δ_0.1 from their `SUBSTITUTES`.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        priors: Mapping[str, Any],
        nuisance: Mapping[str, Distribution] | None = None,
        spectrum: Spectrum | None = None,
    ) -> None:
        self.given = given = ungroup(parameters, Priors(**priors))
        self._own, self._spectrum, parameters = parameters, spectrum, substituted(parameters, given)
        try:
            check_names(parameters, given)
        except InputError as error:
            raise InputError(f"Priors: {error} Each parameter takes a prior or a number.") from None
        self.parameters = parameters
        self.headline = tuple(old if old in given else new for old, new in SUBSTITUTES.items())
        """The names that β and Δ_0.1 go by: the pair that contours show and checks compare."""
        self.free = {
            name: _within(name, prior, parameter)
            for name, parameter in parameters.items()
            if isinstance(prior := given.get(name), Distribution)
        }
        if not self.free:
            raise InputError("Every parameter is fixed. Give at least one of them a prior.")
        self.nuisance = dict(nuisance or {})
        self.reported = self.changed(given, {}) if nuisance else self
        """The same with the nuisance parameters at their defaults."""
        self.free |= self.nuisance
        self.names = tuple(self.free)
        self.fixed = complete(
            {name: p for name, p in parameters.items() if name not in self.free},
            {name: value for name, value in given.items() if name not in self.free},
        )
        self.bounds = np.array([prior.support() for prior in self.free.values()], dtype=float)
        self._fixed_row = np.array([list(self.fixed.values())])
        self._convert: Callable[[Values], dict[str, Array]] = dict
        if spectrum and parameters.keys() != self._own.keys():
            self._convert = self.reported._convert if nuisance else self._converter(spectrum)

    def __len__(self) -> int:
        return len(self.names)

    def changed(
        self,
        priors: Mapping[str, Any],
        nuisance: Mapping[str, Distribution] | None = None,
        without: Collection[str] = (),
    ) -> "JointPrior":
        """Other priors on the same model, or on one ``without`` some of its parameters."""
        parameters, kept = ({n: x[n] for n in x if n not in without} for x in (self._own, priors))
        nuisance = self.nuisance if nuisance is None else nuisance
        return JointPrior(parameters, kept, nuisance, self._spectrum)

    def from_unit(self, u: Array) -> Array:
        """The points at these quantiles of the priors."""
        return self._each("ppf", u)

    def to_unit(self, theta: Array) -> Array:
        """The inverse of `from_unit`."""
        return self._each("cdf", theta)

    def log_prior(self, theta: Array) -> Array:
        """The normalised log density."""
        return self._each("logpdf", theta).sum(axis=-1)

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
        named = zip((*self.names, *self.fixed), table.T[:, :, None], strict=True)
        return self._convert(dict(named))

    def widths(self) -> Array:
        """About the sd of each prior."""
        return np.array([each.quantiles(100).std() for each in self.free.values()])

    def beside(self, centre: Array) -> Array:
        """A small step ahead of a point in each parameter, and one behind: (2, free, free)."""
        widths, own = self.widths(), [self.parameters[name] for name in self.names]
        steps = np.diag(0.05 * np.clip(abs(centre), 0.01 * widths, widths))
        return np.clip(
            [centre + steps, centre - steps], [p.low for p in own], [p.high for p in own]
        )

    def slopes(self, function: Callable[[Values], Array], centre: Array) -> Array:
        """The derivatives at a point, of a function with a row for each draw: (free, columns)."""
        ahead, behind = self.beside(centre)
        rise = function(self.values(ahead)) - function(self.values(behind))
        return rise / (ahead - behind).diagonal()[:, None]

    def translated(self, point: Mapping[str, float]) -> dict[str, float]:
        """Values such as a truth, with the amplitudes in these priors' terms if they imply them."""
        pairs = [set(pair) for pair in SUBSTITUTES.items() if pair[0] in self._own]
        foreign = point.keys() & set().union(*pairs) - self.parameters.keys()
        replaced = set().union(*(pair - foreign for pair in pairs if pair & foreign))
        known = {n: x for n, x in self.fixed.items() if n not in replaced} | dict(point)
        shape = self._spectrum.parameters.keys() - {"delta_01"} if self._spectrum else set()
        enough = shape <= known.keys() and all(pair & known.keys() for pair in pairs)
        if not (self._spectrum and foreign and enough):
            return dict(point)
        both = both_forms(self._spectrum, columns(known))
        own = {name: x for name, x in point.items() if name not in foreign}
        return {name: both[name].item() for name in replaced} | own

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

    def _each(self, method: str, points: Array) -> Array:
        """One call serves a run of parameters that share a prior, as bands do."""
        found, start = np.empty(points.shape), 0
        for _, (prior, *others) in itertools.groupby(self.free.values(), id):
            own = (..., slice(start, start + 1 + len(others)) if others else start)
            found[own], start = getattr(prior, method)(points[own]), start + 1 + len(others)
        return found

    def _converter(self, spectrum: Spectrum) -> Callable[[Values], dict[str, Array]]:
        """For speed, a slow spectrum gives way to its stand-in, and a fixed shape's σ₈ is kept."""
        values = self.spanning()
        spectrum = spectrum.for_ranges({n: (v.min(), v.max()) for n, v in values.items()})
        amplitudes.require_scaling(spectrum, values)
        fixed = not (spectrum.parameters.keys() - {"delta_01"}) & self.free.keys()
        known = fixed and amplitudes.scales_with_delta_01(spectrum, values)
        unit = amplitudes.unit_sigma_8(spectrum, values)[0, 0] if known else None
        return partial(both_forms, spectrum, unit=unit)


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
