"""Coordinate systems on the sky, as rotations of unit vectors."""

import re
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from bayesrsd.core.errors import InputError, suggest
from bayesrsd.core.types import Array

SYSTEMS = ("galactic", "icrs", "b1950", "ecliptic", "ecliptic_b1950", "supergalactic")

NAMES = {
    "galactic": ("Galactic", "l", "b"),
    "icrs": ("Equatorial", r"\alpha", r"\delta"),
    "b1950": ("Equatorial (B1950)", r"\alpha", r"\delta"),
    "ecliptic": ("Ecliptic", r"\lambda", r"\beta"),
    "ecliptic_b1950": ("Ecliptic (B1950)", r"\lambda", r"\beta"),
    "supergalactic": ("Supergalactic", "L", "B"),
}
"""For plots: each system in words, and the symbols of its longitude and latitude in TeX."""

# FK5 at J2000 is within 0.1 arcsec of ICRS, far below anything that a survey's harmonics see.
_ALIASES = {
    **{name: name for name in SYSTEMS},
    **dict.fromkeys(("g", "gal"), "galactic"),
    **dict.fromkeys(("c", "cel", "celestial", "j2000", "fk5", "radec"), "icrs"),
    **dict.fromkeys(("q", "eq", "equ", "equat", "equatorial"), "icrs"),
    **dict.fromkeys(("fk4", "equatorial_b1950"), "b1950"),
    **dict.fromkeys(("e", "ecl", "ecliptic_j2000"), "ecliptic"),
    "equatorial_j2000": "icrs",
    "super_galactic": "supergalactic",
}


def canonical(name: str) -> str:
    """The entry of `SYSTEMS` that ``name`` stands for, in any letter case.

    >>> canonical("J2000")
    'icrs'
    """
    key = re.sub(r"[\s-]+", "_", str(name).strip().casefold())
    if key not in _ALIASES:
        raise InputError(f"Unknown coordinates {name!r}. {suggest(key, SYSTEMS)}")
    return _ALIASES[key]


def unit_vectors(lon: ArrayLike, lat: ArrayLike) -> Array:
    """Unit vectors of shape (n, 3), from longitudes and latitudes in degrees."""
    phi, b = np.broadcast_arrays(np.radians(lon, dtype=float), np.radians(lat, dtype=float))
    return np.stack([np.cos(b) * np.cos(phi), np.cos(b) * np.sin(phi), np.sin(b)], axis=-1)


def lon_lat(vectors: ArrayLike) -> tuple[Array, Array]:
    """Longitudes from 0 to 360 and latitudes, in degrees, of vectors of shape (n, 3)."""
    x, y, z = np.moveaxis(np.asarray(vectors, dtype=float), -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def in_words(direction: Array, system: str) -> str:
    """Where a Galactic vector points, in the coordinates that the user works in.

    >>> in_words(np.array([0, 1, 1]), "galactic")
    '(l, b) = (90.0°, +45.0°)'
    """
    lon, lat = lon_lat(rotation("galactic", system) @ direction)
    names = {"galactic": "l, b", "icrs": "RA, Dec", "b1950": "RA, Dec"}.get(system, "lon, lat")
    return f"({names}) = ({lon:.1f}°, {lat:+.1f}°)"


def rotation(source: str, target: str) -> Array:
    """The orthogonal matrix R, of shape (3, 3), with ``v_target = R @ v_source``."""
    source, target = canonical(source), canonical(target)
    if source == target:
        return np.eye(3)
    return _to_galactic(target).T @ _to_galactic(source)


@cache
def _to_galactic(system: str) -> Array:
    if system == "galactic":
        return np.eye(3)
    from astropy import coordinates as ac

    frame = {
        "icrs": ac.ICRS(),
        # The E-terms of FK4, 0.3 arcsec at most, are not a rotation.
        "b1950": ac.FK4NoETerms(equinox="B1950"),
        "ecliptic": ac.BarycentricMeanEcliptic(equinox="J2000"),
        "ecliptic_b1950": ac.BarycentricMeanEcliptic(equinox="B1950"),
        "supergalactic": ac.Supergalactic(),
    }[system]
    axes = frame.realize_frame(ac.CartesianRepresentation(np.eye(3)))
    left, _, right = np.linalg.svd(axes.transform_to(ac.Galactic()).cartesian.xyz.value)
    return left @ right
