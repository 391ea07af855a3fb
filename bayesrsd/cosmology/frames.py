"""The rest frames of redshifts."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from bayesrsd.core.errors import InputError, choose
from bayesrsd.core.types import Array

RestFrame: TypeAlias = Literal["heliocentric", "cmb", "local_group"] | Sequence[float]
"""A name, or a velocity against the CMB as a Galactic (x, y, z) in km/s."""

# Speed in km/s, and the Galactic longitude and latitude of the apex.
_MOTIONS = {
    "cmb": (0.0, 0.0, 0.0),
    "heliocentric": (369.82, 264.021, 48.253),
    "local_group": (622.0, 277.0, 30.0),
}


def frame_velocity(frame: RestFrame) -> Array:
    """The frame's velocity against the CMB: Galactic (x, y, z) in km/s."""
    if frame is None or isinstance(frame, str):
        speed, *apex = _MOTIONS[choose("redshift frame", frame, _MOTIONS)]
        lon, lat = np.radians(apex)
        return speed * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    try:
        velocity = np.asarray(frame, dtype=float)
    except (TypeError, ValueError):
        velocity = np.empty(0)
    if velocity.shape != (3,) or not np.isfinite(velocity).all():
        raise InputError(
            f"A redshift frame is one of {', '.join(_MOTIONS)}, or three Galactic velocity "
            f"components in km/s; got {frame!r}."
        )
    return velocity


def as_frame(frame: Any) -> Any:
    """A checked name, or a tuple of three components."""
    velocity = frame_velocity(frame)
    return frame if isinstance(frame, str) else tuple(velocity.tolist())


def change_frame(cz: Array, directions: Array, source: RestFrame, target: RestFrame) -> Array:
    """cz as seen from ``target``, for Galactic unit vectors of shape (n, 3)."""
    return cz + directions @ (frame_velocity(source) - frame_velocity(target))
