"""Distances and growth in flat ΛCDM."""

from functools import lru_cache

import numpy as np
import scipy  # Its submodules load on first use, which keeps a config's errors quick.

from bayesrsd.core.errors import choose
from bayesrsd.core.types import Array, Profile

SPEED_OF_LIGHT = 299_792.458
"""In km/s."""


MAX_REDSHIFT = 20.0


def to_distance(cz: Array, distance: str, omega_m: float) -> Array:
    """Distance in Mpc/h: cz/100 for ``hubble``, flat ΛCDM's for ``comoving``.

    A blueshift gives a negative distance.
    """
    linear = np.asarray(cz, dtype=float) / 100
    if choose("distance", distance, ("comoving", "hubble")) == "hubble":
        return linear
    z = np.clip(linear * 100 / SPEED_OF_LIGHT, 0, MAX_REDSHIFT)
    return np.where(linear > 0, _comoving(omega_m)[0](z), linear)


def to_cz(r: Array, distance: str, omega_m: float) -> Array:
    """The inverse of `to_distance`, in km/s."""
    r = np.asarray(r, dtype=float)
    if choose("distance", distance, ("comoving", "hubble")) == "hubble":
        return 100 * r
    return np.where(r > 0, SPEED_OF_LIGHT * _comoving(omega_m)[1](r), 100 * r)


def growth(z: Array, omega_m: float) -> tuple[Array, Array]:
    """D and f = d ln D / d ln a in flat ΛCDM, with D → a at early times."""
    a = 1 / (1 + np.asarray(z))
    x = a**3 * (1 - 1 / omega_m)
    suppression = scipy.special.hyp2f1(1 / 3, 1, 11 / 6, x)
    return a * suppression, 1 + 6 / 11 * x * scipy.special.hyp2f1(4 / 3, 2, 17 / 6, x) / suppression


@lru_cache
def _comoving(omega_m: float) -> tuple[Profile, Profile]:
    """r(z) and z(r). Importing astropy.cosmology for this one integral would cost a second."""
    z = np.expm1(np.linspace(0, np.log1p(MAX_REDSHIFT), 2000))
    hubble = 100 * np.sqrt(omega_m * (1 + z) ** 3 + 1 - omega_m)
    distance = scipy.interpolate.CubicSpline(z, SPEED_OF_LIGHT / hubble).antiderivative()
    return distance, scipy.interpolate.CubicSpline(distance(z), z)
