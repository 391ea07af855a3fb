"""Band powers on top of a fixed spectrum."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayesrsd.core.errors import InputError
from bayesrsd.core.parameters import Parameter, Values, complete
from bayesrsd.core.types import Array
from bayesrsd.cosmology.custom import as_spectrum
from bayesrsd.cosmology.spectra import CDM, FIDUCIAL, Spectrum


class Bands(Spectrum):
    """P = 10^f P₀ in each band, with parameters ``f_1``, ``f_2``, …

    Parameters
    ----------
    edges
        The inner edges in h/Mpc. n of them make n + 1 bands, the first from 0 and the last to
        infinity. By default they run from 4/r_max to k_max, in steps of about 1.6 in k.
    base
        The model for P₀, or a function; CDM by default.
    **values
        The parameters of ``base``. Unless it has defaults of its own, Δ²_0.1 = 0.18, and CDM's
        Γ = 0.2.
    """

    kind = "bands"

    def __init__(
        self,
        edges: Sequence[float] | None = None,
        base: Spectrum | Callable[..., Any] | None = None,
        **values: float,
    ) -> None:
        self.base = base = as_spectrum(CDM() if base is None else base)
        # Another model's `gamma` need not be Γ.
        shared = FIDUCIAL if isinstance(base, CDM) else ("delta_01",)
        needed = [name for name, p in self.base.parameters.items() if p.default is None]
        usual = {name: FIDUCIAL[name] for name in needed if name in shared}
        self.values = complete(self.base.parameters, usual | values)
        self.edges = () if edges is None else _checked(edges)
        self.k_min = self.base.k_min
        if self.edges and self.edges[0] <= self.k_min:
            raise InputError(f"The first band ends below k_min = {self.k_min}; raise its edge.")
        self.parameters = {
            f"f_{i}": Parameter(f"f_{{{i}}}", high=10, amplitude=True, group="f")
            for i in range(1, len(self.edges) + 2)
        }
        self._latest: tuple[object, Array, Array] | None = None

    @property
    def breaks(self) -> tuple[float, ...]:  # type: ignore[override]
        return (*self.edges, *self.base.breaks)

    def for_survey(self, r_max: float, k_max: float) -> "Bands":
        if self.edges:
            return self
        first = min(4 / r_max, k_max / 1.6)
        steps = round(np.log(k_max / first) / np.log(1.6))
        edges = [float(f"{k:.2g}") for k in np.geomspace(first, k_max, steps + 1)[:-1]]
        return Bands([*edges, k_max], self.base, **self.values)

    def power(self, k: Array, values: Values) -> Array:
        # A sampler asks for the same few k at every step.
        latest = self._latest
        key = k.tobytes(), self.edges, self.base, *self.values.items()
        if latest is None or latest[0] != key:
            band = np.searchsorted(self.edges, k, side="right")
            latest = self._latest = (key, band, self.base(k, **self.values))
        f = np.concatenate([values[name] for name in self.parameters], axis=1)
        return (10.0**f)[:, latest[1]] * latest[2]

    def describe(self) -> dict[str, Any]:
        base = self.base.describe() | {"values": self.values}
        return {"kind": self.kind, "edges": list(self.edges), "base": base}


def _checked(edges: Sequence[float]) -> tuple[float, ...]:
    try:
        k = np.asarray(edges, dtype=float)
    except (TypeError, ValueError):
        k = np.empty(0)
    if k.ndim != 1 or not k.size or not np.isfinite(k).all() or (np.diff(k, prepend=0) <= 0).any():
        raise InputError(
            f"Band edges must be positive, finite and increasing; got {edges}. Give the inner "
            "edges only: the first band starts at 0 and the last has no end."
        )
    return tuple(k.tolist())
