"""Types shared by every layer."""

from collections.abc import Callable
from os import PathLike
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
PathArg: TypeAlias = str | PathLike[str]
Profile: TypeAlias = Callable[[Array], Array]
"""A function of distance, or of wavenumber."""


class Points(NamedTuple):
    """Unit vectors of shape (n, 3), distances in Mpc/h, and weights."""

    directions: Array
    distances: Array
    weights: Array
