"""Linear spectra from the Boltzmann code CAMB, an optional extra."""

import importlib.util
import itertools
import threading
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from bayesrsd.core.errors import InputError, logger
from bayesrsd.core.parameters import Parameter
from bayesrsd.core.types import Array
from bayesrsd.cosmology.spectra import DELTA_01, PIVOT, Spectrum, normalise
from bayesrsd.io.curves import LogLog

_COSMOLOGY = ("omega_m", "omega_b", "omega_nu", "h")
_K = np.geomspace(1e-4, 10, 600)
_LOCK = threading.RLock()  # CAMB keeps global state.

# The stand-in's error in P. CAMB's own sampling in k is no better than the aim once baryons are
# half of the matter, so a near miss earns only a warning.
_AIM, _TOLERANCE = 0.003, 0.01
_MOST_CALLS = 300
_LOG_KS = np.arange(-10, 6, 0.02)  # ln of k times the `_horizon`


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
        cosmologies = np.hstack([values[name] for name in _COSMOLOGY])
        shape = np.exp(self._log_transfer(k, cosmologies)) * k ** values["n_s"]
        return normalise(shape[:, :-1], shape[:, -1:], values["delta_01"])

    def for_ranges(self, ranges: Mapping[str, tuple[float, float]]) -> Spectrum:
        _check_cold_matter(ranges["omega_m"][0], ranges["omega_b"][1], ranges["omega_nu"][1])
        box = tuple((float(ranges[name][0]), float(ranges[name][1])) for name in _COSMOLOGY)
        with _LOCK:  # A second thread waits for the first one's stand-in.
            return _stand_in(box) if any(low < high for low, high in box) else self

    def _log_transfer(self, k: Array, cosmologies: Array) -> Array:
        if (cosmologies == cosmologies[0]).all():
            cosmologies = cosmologies[:1]
        return np.log([_transfer_squared(*cosmology)(k) for cosmology in cosmologies.tolist()])


class _Interpolated(CAMB):
    """A Gaussian process through CAMB's ln T² at the cosmologies in ``nodes``.

    It works at fixed k times the sound horizon, where the baryon wiggles stand still.
    """

    def __init__(self, nodes: Array) -> None:
        from bayesrsd.core.parallel import serial_blas

        tables = np.log([_transfer_squared(*c)(np.exp(_LOG_KS) / _horizon(c)) for c in nodes])
        tables -= tables[:, :1]
        self._nodes, self._mean = nodes, tables.mean(axis=0)
        with serial_blas():
            kernel = _kernel(nodes, nodes) + 1e-10 * np.eye(len(nodes))  # for CAMB's own noise
            self._weights = np.linalg.solve(kernel, tables - self._mean)

    def _log_transfer(self, k: Array, cosmologies: Array) -> Array:
        if len(cosmologies) > 256:  # to bound the memory
            return np.vstack([self._log_transfer(k, c) for c in np.array_split(cosmologies, 2)])
        tables = self._mean + _kernel(cosmologies, self._nodes) @ self._weights
        x = np.log(np.maximum(k, 1e-30) * _horizon(cosmologies.T)[:, None])
        x = (x - _LOG_KS[0]) / (_LOG_KS[1] - _LOG_KS[0])
        # A cubic through the four nearest entries, and a power law beyond the table's ends.
        inside = x.clip(1, len(_LOG_KS) - 3)
        t, i = np.modf(inside)
        i = i.astype(int) + len(_LOG_KS) * np.arange(len(x))[:, None]
        a, b, c, d = (tables.take(i + j) for j in (-1, 0, 1, 2))
        bend = (2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)
        return b + (t + x - inside) * (c - b) - t * (1 - t) * bend / 6

    def error(self, cosmologies: Array) -> float:
        """The largest error in ln P. Beyond 0.5 h/Mpc, which only σ₈ feels, a fifth counts."""
        k = np.append(_K, PIVOT)
        miss = self._log_transfer(k, cosmologies) - super()._log_transfer(k, cosmologies)
        return float(np.max(abs(miss - miss[:, -1:]) * np.where(k > 0.5, 0.2, 1)))


def _horizon(cosmology: Array) -> Array:
    """The sound horizon in Mpc/h, up to a constant factor."""
    omega_m, omega_b, omega_nu, h = cosmology
    return h * ((omega_m - omega_nu) * h**2) ** -0.25 * (omega_b * h**2) ** -0.13


def _kernel(first: Array, second: Array) -> Array:
    """How alike two cosmologies' transfer functions are: a Matérn function of order 7/2."""
    m, b, nu, h = np.vstack([first, second]).T
    # What the physics depends on, over lengths fitted by cross-validation. At fixed physical
    # densities h hardly matters, so it costs few calls.
    logs = np.log([m * h**2, nu * h**2 + 6e-4, h]).T / [1.6, 20, 57]
    place = np.column_stack([logs, b / (m - nu) / 0.67, nu / m / 0.35])
    r = np.linalg.norm(place[: len(first), None] - place[len(first) :], axis=2)
    return (1 + r * (1 + r * (0.4 + r / 15))) * np.exp(-r)


def _design(box: tuple[tuple[float, float], ...]) -> tuple[Array, Array]:
    """Cosmologies, each where those before leave the most doubt, and that doubt as a variance."""
    low, high = np.transpose(box)
    unit = np.random.default_rng(0).uniform(-0.2, 1.2, (3000, 4)).clip(0, 1)  # with the faces
    points = np.unique([*itertools.product(*box), *(low + unit * (high - low))], axis=0)
    # A pivoted Cholesky factorisation, which needs no call of CAMB.
    factor, variance = np.zeros((_MOST_CALLS, len(points))), np.ones(len(points))
    order, doubts = [], []
    for n in range(_MOST_CALLS):
        order.append(i := int(variance.argmax()))
        doubts.append(variance[i])
        row = _kernel(points[[i]], points)[0] - np.einsum("n,np->p", factor[:n, i], factor[:n])
        factor[n] = row / np.sqrt(max(variance[i], 0) + 1e-12)
        variance -= factor[n] ** 2
        variance[i] = -1
        if n > 20 and doubts[-1] < 1e-11:  # More calls would only fit CAMB's noise.
            break
    return points[order], np.array(doubts)


@lru_cache(maxsize=8)
def _stand_in(box: tuple[tuple[float, float], ...]) -> _Interpolated:
    """Add calls of CAMB until the next few, where it is least sure, bear the stand-in out."""
    free = {name: ends for name, ends in zip(_COSMOLOGY, box, strict=True) if ends[0] < ends[1]}
    where = ", ".join(f"{name} in [{low:.3g}, {high:.3g}]" for name, (low, high) in free.items())
    mend = (
        "Narrow these priors or fix one. Low omega_m with high omega_b or omega_nu is the hardest."
    )
    points, doubts = _design(box)
    checks = 2 + 2 * len(free)
    n = max(2, int((doubts > 1e-7).sum())) + checks
    if n > len(points):
        raise InputError(f"A stand-in for CAMB over {where} needs over {len(points)} calls. {mend}")
    while True:
        logger.info("Calling CAMB %d times in all, for a stand-in over %s", n, where)
        error = _Interpolated(points[: n - checks]).error(points[n - checks : n])
        if error <= _AIM or n == len(points):
            break
        logger.info("The stand-in is off by %.2f%%; it may take %d calls", 100 * error, len(points))
        n = min(n + max(checks, n // 3), len(points))
    verdict = f"The stand-in for CAMB over {where} is off by {error:.2%} in P after {n} calls."
    if not error <= _TOLERANCE:
        raise InputError(f"{verdict} {mend}")
    if error > _AIM:
        logger.warning("%s %s", verdict, mend)
    return _Interpolated(points[:n])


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
