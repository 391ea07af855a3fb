"""Linear spectra from the Boltzmann code CAMB, an optional extra."""

import importlib.util
import itertools
import threading
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from bayesrsd._types import Array
from bayesrsd.errors import InputError
from bayesrsd.loglog import LogLog
from bayesrsd.quadrature import chebyshev_nodes, lagrange_weights
from bayesrsd.spectra.base import DELTA_01, PIVOT, Parameter, Spectrum, normalise

_COSMOLOGY = ("omega_m", "omega_b", "omega_nu", "h")
_K = np.geomspace(1e-4, 10, 600)
_NODES = {1: 9, 2: 6, 3: 4, 4: 3}  # along each axis, by the number of free axes
_LOCK = threading.Lock()  # CAMB keeps global state.


class CAMB(Spectrum):
    """The linear spectrum of cold matter and baryons at z = 0, in a flat universe.

    The parameters are ``delta_01``, ``n_s``, ``h``, and the densities ``omega_m`` (all matter),
    ``omega_b`` and ``omega_nu`` (one massive species). Those omitted take Planck 2018 values.
    """

    kind = "camb"
    parameters: Mapping[str, Parameter] = {
        "delta_01": DELTA_01,
        "n_s": Parameter("n_s", -0.5, 3, default=0.9649),
        "omega_m": Parameter(r"\Omega_m", 0.05, 1, default=0.3153),
        "omega_b": Parameter(r"\Omega_b", 0.005, 0.3, default=0.0493),
        "omega_nu": Parameter(r"\Omega_\nu", 0, 0.5, default=0.0014),
        "h": Parameter("h", 0.3, 1.2, default=0.6736),
    }

    def __init__(self) -> None:
        if importlib.util.find_spec("camb") is None:
            raise InputError("This spectrum needs CAMB, which is not installed: pip install camb")

    def power(self, k: Array, values: Mapping[str, Array]) -> Array:
        k = np.append(k, PIVOT)
        shape = np.exp(self._log_transfer(k, values)) * k ** values["n_s"]
        return normalise(shape[:, :-1], shape[:, -1:], values["delta_01"])

    def for_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> Spectrum:
        _check_cold_matter(ranges["omega_m"][0], ranges["omega_b"][1], ranges["omega_nu"][1])
        return _Interpolated(ranges)

    def _log_transfer(self, k: Array, values: Mapping[str, Array]) -> Array:
        cosmologies = np.hstack([values[name] for name in _COSMOLOGY]).tolist()
        return np.log([_transfer_squared(*cosmology)(k) for cosmology in cosmologies])


class _Interpolated(CAMB):
    """A polynomial through CAMB's ln T² on a grid over the free cosmological parameters."""

    def __init__(self, ranges: Mapping[str, tuple[float, float]]) -> None:
        free = [name for name in _COSMOLOGY if ranges[name][0] < ranges[name][1]]
        self._axes = {
            name: chebyshev_nodes(*ranges[name], _NODES[len(free)] if name in free else 1)
            for name in _COSMOLOGY
        }
        self._tables = [_transfer_squared(*c) for c in itertools.product(*self._axes.values())]
        self._latest = (b"", np.empty(0))

    def _log_transfer(self, k: Array, values: Mapping[str, Array]) -> Array:
        latest = self._latest
        if latest[0] != k.tobytes():
            latest = self._latest = (k.tobytes(), np.log([table(k) for table in self._tables]))
        weights = np.ones((len(values["h"]), 1))
        for name, nodes in self._axes.items():
            along = lagrange_weights(nodes, values[name][:, 0])
            weights = (weights[:, :, None] * along[:, None, :]).reshape(len(along), -1)
        return weights @ latest[1]


def _check_cold_matter(omega_m: float, omega_b: float, omega_nu: float) -> None:
    if omega_m <= omega_b + omega_nu:
        raise InputError(
            f"omega_m = {omega_m:g} leaves no cold matter beside omega_b = {omega_b:g} and "
            f"omega_nu = {omega_nu:g}. Raise omega_m, or lower the other two."
        )


@lru_cache(maxsize=512)
def _transfer_squared(omega_m: float, omega_b: float, omega_nu: float, h: float) -> LogLog:
    import camb

    _check_cold_matter(omega_m, omega_b, omega_nu)
    with _LOCK:
        try:
            settings = camb.CAMBparams(WantCls=False)
            settings.set_cosmology(
                H0=100 * h,
                ombh2=omega_b * h**2,
                omch2=(omega_m - omega_b - omega_nu) * h**2,
                mnu=93.14 * omega_nu * h**2,
                YHe=0.245,
            )
            settings.InitPower.set_params(ns=1)
            settings.set_matter_power(redshifts=[0], kmax=1.1 * _K[-1] * h, silent=True)
            k, _, power = camb.get_results(settings).get_matter_power_spectrum(
                _K[0], _K[-1], len(_K), var1="delta_nonu", var2="delta_nonu"
            )
        except (camb.CAMBError, ValueError) as error:
            raise InputError(
                f"CAMB failed at omega_m = {omega_m:g}, omega_b = {omega_b:g}, omega_nu = "
                f"{omega_nu:g}, h = {h:g}: {error}. Narrow the priors."
            ) from error
    return LogLog(k, power[0] / k)
