"""From redshifts to distances: rest frames, and the expansion and growth of flat ΛCDM."""

import difflib
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy  # Its submodules load on first use, which keeps a config's errors quick.

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import Array, Profile

RestFrame: TypeAlias = (
    Literal["heliocentric", "cmb", "local_group", "galactocentric"] | Sequence[float]
)
"""A name, or a velocity against the CMB as a Galactic (x, y, z) in km/s."""

# Speed in km/s, and the Galactic longitude and latitude of the apex.
_MOTIONS = {
    "cmb": (0.0, 0.0, 0.0),
    "heliocentric": (369.82, 264.021, 48.253),
    "local_group": (622.0, 277.0, 30.0),
    # The Sun's, less the 232.3 km/s towards (87.8°, 1.7°) that catalogues take from a GSR velocity.
    "galactocentric": (548.7, 265.86, 29.36),
}

SPEED_OF_LIGHT = 299_792.458
"""In km/s."""


MAX_REDSHIFT = 20.0


def frame_velocity(frame: RestFrame) -> Array:
    """The frame's velocity against the CMB: Galactic (x, y, z) in km/s."""
    if isinstance(frame, str) and frame in _MOTIONS:
        speed, *apex = _MOTIONS[frame]
        lon, lat = np.radians(apex)
        return speed * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    try:
        velocity = np.asarray(frame, dtype=float)
    except (TypeError, ValueError):
        velocity = np.empty(0)
    if velocity.shape != (3,) or not np.isfinite(velocity).all():
        typo = difflib.get_close_matches(str(frame).casefold(), _MOTIONS, 1, cutoff=0.9)
        raise InputError(
            f"Unknown redshift frame {frame!r}. {''.join(f'Did you mean {x!r}? ' for x in typo)}"
            f"Choose from: {', '.join(_MOTIONS)}. Any other can be given by its motion against "
            "the CMB, as three Galactic velocity components in km/s."
        )
    return velocity


def as_frame(frame: Any) -> Any:
    """A checked name, or a tuple of three components."""
    velocity = frame_velocity(frame)
    return frame if isinstance(frame, str) else tuple(velocity.tolist())


def change_frame(cz: Array, directions: Array, source: RestFrame, target: RestFrame) -> Array:
    """cz as seen from ``target``, for Galactic unit vectors of shape (n, 3)."""
    return cz + directions @ (frame_velocity(source) - frame_velocity(target))


def doppler_shifted(cz: Array, directions: Array, source: RestFrame, target: RestFrame) -> Array:
    """`change_frame` without its approximation: factors of 1 + z multiply."""
    old, new = (SPEED_OF_LIGHT - directions @ frame_velocity(x) for x in (source, target))
    return (SPEED_OF_LIGHT + cz) * new / old - SPEED_OF_LIGHT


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
