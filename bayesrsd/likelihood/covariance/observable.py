"""What the covariance asks of each kind of data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.polynomial.polynomial import polyfit, polyroots

from bayesrsd.core import lapack
from bayesrsd.core.parameters import Values
from bayesrsd.core.quadrature import lagrange_weights
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import Spectrum

TOLERANCE = 0.07
"""On the r.m.s. error that interpolation brings to ln L, over the prior."""

Amplitudes: TypeAlias = Callable[[Values], Array]
"""The weights of some matrices, of shape (draws, matrices). It must be small, and pickle."""


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Eq. (29): the signal as a polynomial in U(σ), through its values at ``nodes``."""

    nodes: Array
    knee: float = 1.0
    error: float = 0.0
    """An estimate of the r.m.s. error that it brings to ln L."""
    poles: Sequence[float] = ()
    """The polynomial has all its poles at σ² = −knee². These lengths take the knee's place."""

    def variable(self, sigma: Array) -> Array:
        """U, in which the signal is nearly linear."""
        return 1 / (1 + (sigma / self.knee) ** 2)

    def weights(self, sigma: Array) -> Array:
        """Of each node: shape (draws, nodes)."""
        plain = lagrange_weights(self.variable(self.nodes), self.variable(sigma))
        return plain * self._bend(sigma) / self._bend(self.nodes).T if self.poles else plain

    def remainder(self, sigma: Array) -> Array:
        """To leading order, the error is proportional to this."""
        plain = (self.variable(sigma)[:, None] - self.variable(self.nodes)).prod(axis=1)
        return plain * self._bend(sigma)[:, 0]

    def _bend(self, sigma: Array) -> Array:
        x = sigma[:, None] ** 2
        return ((x + self.knee**2) / (x + np.square(self.poles))).prod(axis=1, keepdims=True)


def gauss_nodes(sigma: Array, knee: float, most: int) -> Iterator[Interpolation]:
    """The best interpolations for these draws, with two nodes and then ever more."""
    u = Interpolation(sigma, knee).variable(sigma)
    x = (u - u.mean()) / u.std()
    for count in range(2, min(len(np.unique(x)), most) + 1):
        # The roots of the remainder that is least over the draws.
        roots = u.mean() + u.std() * polyroots([*-polyfit(x, x**count, count - 1), 1]).real
        yield Interpolation(knee * np.sqrt(abs(1 / roots - 1)), knee)


@dataclass(frozen=True, eq=False)
class Noise:
    """The part of an observable's covariance that does not depend on P(k)."""

    matrices: Sequence[Array]
    """Packed triangles."""
    amplitudes: Amplitudes
    uncoupled: Array
    """Each matrix as it appears in `Uncoupled`, where it is diagonal: shape (matrices, rows)."""
    multiplicity: Array
    """How many of the data each of those rows stands for."""
    log_det: float = 0.0
    """What to take from ln det C, so that ln L does not depend on the data's units."""


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Which wavenumbers the data see, which decides how closely each must be followed."""

    windows: Array
    """The signal-to-noise of each group of data, per unit of P at each node: shape (groups, k)."""
    multiplicity: Array

    def strength(self, power: Array) -> Array:
        """Each group's signal-to-noise for these spectra: (draws, k) to (draws, groups)."""
        # Not a matrix product: NumPy's BLAS would wake a second pool of threads beside SciPy's.
        return np.einsum("dk,ak->da", power, self.windows)

    def effect(self, power: Array, imitation: Array) -> Array:
        """The scatter in ln L, if each row of ``imitation`` were used for that of ``power``."""
        relative = self.strength(np.abs(imitation - power)) / (1 + self.strength(power))
        return np.sqrt((relative**2 * self.multiplicity).sum(axis=1) / 2)


class Signal(ABC):
    """The covariance that clustering gives two observables: Σ amplitude × term, linear in P.

    A term is a packed triangle if the two are one, and otherwise a flattened rectangle whose rows
    are the later observable's.
    """

    k: Array
    """Where P is needed."""
    amplitudes: Amplitudes

    @property
    @abstractmethod
    def sensitivity(self) -> Sensitivity: ...

    @abstractmethod
    def fill(self, out: Array, spectra: Array, dampings: Mapping[str, float]) -> list[list[Array]]:
        """Write the terms for each row of ``spectra``, in turn, into the rows of ``out``.

        For an observable with itself, return each term's diagonal blocks in `Uncoupled`.
        """

    @abstractmethod
    def exact(self, power: Array, one: Values) -> Array:
        """The whole sum at one point."""

    @abstractmethod
    def transposed(self, matrix: Array, one: Values) -> Array:
        """Σ ``matrix`` × ∂S/∂P at each k, where S is the whole of `exact`, unpacked."""

    def covers(self, values: Values) -> Array | bool:
        """Whether its terms and amplitudes hold at each of the values."""
        return True


class Observable(ABC):
    """Data that are linear in the density field."""

    damping: str
    """The parameter that its signal depends on in some other way than through amplitudes."""

    usual_nodes = 2
    """How many values of it an estimate of the memory allows for."""

    @property
    @abstractmethod
    def noise(self) -> Noise: ...

    @property
    def size(self) -> int:
        return lapack.order(self.noise.matrices[0])

    @abstractmethod
    def signal(self, other: "Observable", spectrum: Spectrum, draws: Values) -> Signal | None:
        """With itself or an earlier observable, for these draws; None if they are independent."""

    @abstractmethod
    def interpolations(self, signals: Sequence[Signal], draws: Array) -> list[Interpolation]:
        """For these draws of its ``damping``, with ever more nodes: see `gauss_nodes`.

        ``signals`` are the own signals of all the observables that share that parameter.
        """
