"""Selection functions: the mean density of galaxies n̄(r), in (h/Mpc)³."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import scipy

from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.inputs import Editable
from bayesrsd.core.types import Array, PathArg, Profile
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.io.curves import Quantity, read_curve

_MIDDLE = r"(mid|c|cen|cent(er|re)|mean|avg|eff|bin)?"
_DISTANCE = rf"(r|d|s|chi|(comoving)?dist(ance)?){_MIDDLE}(com.*|h?mpch?)?"
_WRONG_UNIT = r"(?i)[kg]pc|\A(?!.*(?<![a-gi-z])(little)?h).*mpc[^h]*\Z"
_R = Quantity("r", rf"{_DISTANCE}|(c?z|redshift){_MIDDLE}", _DISTANCE, {})
_DENSITY = Quantity(
    "n̄",
    r"n(z|r|ofz)?|nbar.*|.*density|phi|selection.*",
    r"n(z|bar)|.*density",
    {r"n(bin|gals?|obj)|counts?|dn.*|N\(.\)": "a count of galaxies", r"c?z|redshift": "a redshift"},
)


@dataclass(frozen=True, eq=False)
class Counts:
    """What a selection function is fitted to.

    The ``weights`` of the galaxies at ``distances`` are expected to sum to Σ ``volumes`` n̄(``r``).
    Fits weight them further by 1 / (1 + n̄ ``power``), as the test functions do: plain counts
    follow the nearest clusters. ``distance_at`` is the analysis's own r(z).
    """

    distances: Array
    r: Array
    volumes: Array
    power: float
    weights: Array | float = 1.0
    distance_at: Profile = lambda z: z * SPEED_OF_LIGHT / 100

    def normalisation(self, shape: Profile) -> float:
        """The factor on an n̄ of this shape that gives the weighted count."""
        at_galaxies, at_nodes, scale = shape(self.distances), shape(self.r), 0.0
        for _ in range(12):  # The weights depend, weakly, on the answer.
            seen = (self.weights / (1 + scale * self.power * at_galaxies)).sum()
            scale = seen / (self.volumes @ (at_nodes / (1 + scale * self.power * at_nodes)))
        return float(scale)


class Selection(Editable, ABC):
    """A selection function n̄(r). A subclass defines `__call__` and `describe`."""

    @abstractmethod
    def __call__(self, r: Array) -> Array:
        """n̄(r) in (h/Mpc)³, where the sky is fully observed."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Its kind and settings, as plain values."""

    @property
    def adapts(self) -> bool:
        """Whether it takes anything from the catalogue."""
        return False

    def fitted(self, counts: Counts) -> "Selection":
        """This selection, with whatever was left free fitted to the counts."""
        return self

    def freedom(self, r: Array) -> Array:
        """The changes in ln n̄ that the data must be blind to: shape (len(r), changes)."""
        return np.ones((len(r), 1))


@dataclass(frozen=True, kw_only=True)
class DoublePowerLaw(Selection):
    """n̄ = φ* x^(1−α) / (1 + x^γ)^(η/γ), with x = r/r₀.

    Without ``phi_star`` it is normalised to the catalogue.
    """

    r0: float
    alpha: float
    eta: float
    gamma: float
    phi_star: float | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            positive = name in ("r0", "gamma", "phi_star")
            if value is not None and not (np.isfinite(value) and (value > 0 or not positive)):
                need = "positive" if positive else "finite"
                raise InputError(f"The selection's {name} must be {need}; got {value}.")
        if self.alpha >= 4:
            raise InputError(
                f"alpha = {self.alpha} gives infinitely many galaxies; keep it below 4."
            )

    def __call__(self, r: Array) -> Array:
        if self.phi_star is None:
            raise InputError("This selection has no phi_star until it meets a catalogue.")
        x = np.log(np.maximum(r, 1e-30) / self.r0)
        bend = self.eta / self.gamma * np.logaddexp(0, self.gamma * x)
        return self.phi_star * np.exp((1 - self.alpha) * x - bend)

    @property
    def adapts(self) -> bool:
        return self.phi_star is None

    def fitted(self, counts: Counts) -> "DoublePowerLaw":
        if not self.adapts:
            return self
        return replace(self, phi_star=counts.normalisation(replace(self, phi_star=1.0)))

    def describe(self) -> dict[str, Any]:
        given = {name: float(value) for name, value in asdict(self).items() if value is not None}
        return {"kind": "double_power_law"} | given


PSCZ = DoublePowerLaw(phi_star=0.006794, r0=89.357, alpha=1.88654, eta=4.38595, gamma=1.54554)
"""The PSCz survey down to 0.6 Jy (Tadros et al. 1999)."""


class TabulatedSelection(Selection):
    """n̄ in (h/Mpc)³, from a table against r in Mpc/h or against redshift.

    The table must reach r_max. Its rows may be in either order, and zeros at the ends are left
    out. Beyond each end it continues as a power law.

    Parameters
    ----------
    source
        A file, or the pair of arrays ``(r, n̄)``.
    columns
        The names of the columns of r or z, and of n̄. By default they are those that the header
        calls so, or else the first two.
    redshift
        Whether the table is against z, if the column's name does not say. An analysis converts z
        with its own distances; outside one, r is cz/100.
    sha256
        The checksum, if ``source`` is a URL.
    """

    def __init__(
        self,
        source: PathArg | tuple[Any, Any],
        *,
        columns: Sequence[str] | None = None,
        redshift: bool | None = None,
        sha256: str | None = None,
    ) -> None:
        self._curve = curve = read_curve(source, _R, _DENSITY, columns, sha256)
        self.source, self.sha256 = curve.source, sha256
        self.columns, self.redshift, self._table = columns, redshift, curve.function
        named = re.match(rf"(?i)[\W\d]*(c?z|redshift)_?{_MIDDLE}(?![a-z])", curve.labels[0])
        if named and redshift is False:
            raise InputError(
                f"{curve.name} is against {curve.labels[0]!r}, but `redshift` is false. Remove it."
            )
        # The redshift for each unit of the first column, or 0 if that is a distance.
        self._to_z = float(bool(named or redshift))
        if named and named[1].lower() == "cz":
            self._to_z /= SPEED_OF_LIGHT
        for label in curve.labels:
            if re.search(_WRONG_UNIT, label):
                raise InputError(
                    f"{curve.name} has the column {label!r}, but r must be in Mpc/h and n̄ in "
                    "(h/Mpc)³. Convert it, or correct its unit."
                )

    def __call__(self, r: Array) -> Array:
        if not self._to_z:
            return self._table(r)
        logger.warning(f"{self._curve.name} is against redshift. Outside an analysis, r is cz/100.")
        return self._table(np.asarray(r) * 100 / SPEED_OF_LIGHT / self._to_z)

    def fitted(self, counts: Counts) -> "TabulatedSelection":
        r = np.append(self._curve.zero_until, self._table.x)
        r = counts.distance_at(r * self._to_z) if self._to_z else r
        if r[-1] < 0.97 * counts.r.max():
            raise InputError(
                f"The selection table ends at {r[-1]:g} Mpc/h, zeros aside, short of r_max. Extend "
                "it, lower r_max, or check that r is in Mpc/h. If it is z, set `redshift` to true."
            )
        if counts.volumes[counts.r < r[0]].sum() > 1e-3 * counts.volumes.sum():
            raise InputError(
                f"The selection table is zero out to {r[0]:g} Mpc/h. Raise r_min or z_min to that."
            )
        return TabulatedSelection((r[1:], self._table.y)) if self._to_z else self

    def describe(self) -> dict[str, Any]:
        x, against = self._table.x * (self._to_z or 1), "z" if self._to_z else "r"
        return {"kind": "table", against: x.tolist(), "density": self._table.y.tolist()}

    def __repr__(self) -> str:
        return f"<TabulatedSelection of {len(self._table.x)} rows>"


@dataclass(frozen=True)
class FittedSelection(Selection):
    """A smooth n̄(r), fitted to the catalogue by maximum likelihood.

    Parameters
    ----------
    degree
        ln n̄ is a multiple of ln r plus a polynomial in r of this degree.
    weighted
        Weight the galaxies as the test functions do. Plain counts follow the nearest structures.
    span
        The least and greatest distance to fit over, if not the analysis's own.
    coefficients, r_max
        The outcome of a fit, which then stays as it is.
    """

    degree: int = 2
    weighted: bool = True
    span: Sequence[float] | None = None
    coefficients: Sequence[float] = ()
    r_max: float = 1.0

    def __post_init__(self) -> None:
        if self.degree not in range(1, 7):
            raise InputError(f"A fitted selection's degree runs from 1 to 6; got {self.degree}.")
        if self.span is not None and not (len(self.span) == 2 and 0 <= self.span[0] < self.span[1]):
            raise InputError(f"A fitted selection's span is [least, greatest]; got {self.span}.")

    def __call__(self, r: Array) -> Array:
        if not self.coefficients:
            raise InputError("A fitted selection has no values until it meets a catalogue.")
        return np.exp(self.freedom(r) @ self.coefficients)

    @property
    def adapts(self) -> bool:
        return not self.coefficients

    def freedom(self, r: Array) -> Array:
        x = np.maximum(r, 1e-30) / self.r_max
        # Beyond the fit, only the power law goes on: a polynomial would run away.
        polynomials = np.polynomial.legendre.legvander(2 * np.minimum(x, 1.1) - 1, self.degree)
        return np.concatenate([polynomials, np.log(x)[..., None]], axis=-1)

    def fitted(self, counts: Counts) -> "FittedSelection":
        if not self.adapts:
            return self
        form = replace(self, r_max=float(counts.r.max()))
        at_galaxies, at_nodes = form.freedom(counts.distances), form.freedom(counts.r)
        power = counts.power if self.weighted else 0.0
        best = np.zeros(self.degree + 2)
        best[0] = np.log(len(at_galaxies) / counts.volumes.sum())
        for _ in range(8):  # The weights depend, weakly, on the answer.
            seen = (counts.weights / (1 + power * np.exp(at_galaxies @ best))) @ at_galaxies
            volumes = counts.volumes / (1 + power * np.exp(at_nodes @ best))
            best = _poisson_fit(at_nodes, volumes / seen[0], seen / seen[0], best)
        return replace(form, coefficients=tuple(best.tolist()))

    def describe(self) -> dict[str, Any]:
        described: dict[str, Any] = {"kind": "fit", "degree": self.degree}
        described |= {} if self.weighted else {"weighted": False}
        described |= {} if self.span is None else {"span": [float(r) for r in self.span]}
        if self.coefficients:
            described |= {"coefficients": list(self.coefficients), "r_max": self.r_max}
        return described


SELECTIONS: dict[str, Callable[..., Selection]] = {
    "double_power_law": DoublePowerLaw,
    "pscz": lambda: PSCZ,
    "table": TabulatedSelection,
    "fit": FittedSelection,
}
"""By the ``kind`` that a config gives."""


def _poisson_fit(design: Array, volumes: Array, seen: Array, start: Array) -> Array:
    """The c that maximises seen·c − Σ volumes exp(design c), a concave function."""

    def expected(c: Array) -> Array:
        return volumes * np.exp(np.minimum(design @ c, 100))

    fit = scipy.optimize.minimize(
        lambda c: expected(c).sum() - seen @ c,
        start,
        jac=lambda c: expected(c) @ design - seen,
        hess=lambda c: (design.T * expected(c)) @ design,
        method="trust-exact",
        options={"gtol": 1e-9},
    )
    if np.abs(fit.jac).max() > 1e-5:
        raise InputError(
            "No smooth selection function fits these distances. Check that the galaxies fill "
            "r_min to r_max, lower the degree, or give a selection function."
        )
    return fit.x
