"""The fields on a Cartesian grid, as a FITS file."""

from typing import Any

import numpy as np
from astropy.io import fits
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from bayesrsd._version import __version__
from bayesrsd.core.types import Array
from bayesrsd.fields.wiener import Wiener, polar
from bayesrsd.harmonics.flow import Quantity
from bayesrsd.sky.coordinates import rotation

# The spacing of the nodes that the means and the errors are interpolated from, times k_max.
_MEANS, _ERRORS = 0.9, 1.8
_FLAT = 0.015  # Between errors that differ by less than this share, a line is drawn.
_AXES = {"supergalactic": "SG", "galactic": "G"}
_PLANES = {
    "DENSITY": "overdensity of the galaxies in real space",
    "DENSITY_SD": "its standard deviation",
    "VELOCITY": "radial velocity against the CMB; > 0 recedes",
    "VELOCITY_SD": "its sd, without small-scale motions",
    "VX": "velocity along axis 1",
    "VY": "velocity along axis 2",
    "VZ": "velocity along axis 3",
}


def cube(wiener: Wiener, cells: int, density: Quantity, coordinates: str) -> fits.HDUList:
    """The box that holds the galaxies, in cubic cells, with ``cells`` along its longest side."""
    model, turn = wiener.model, rotation("galactic", coordinates)
    directions, distances, _ = wiener.points()
    galaxies = directions * distances[:, None] @ turn.T
    side, centre = np.ptp(galaxies, axis=0), (galaxies.max(axis=0) + galaxies.min(axis=0)) / 2
    cell = float(f"{side.max() / cells * 1.005:.3g}")
    counts = np.minimum(np.ceil(side / cell / 8) * 8, cells).astype(int)
    centre = np.rint(centre / cell) * cell
    axes = [c + cell * (np.arange(n) - (n - 1) / 2) for c, n in zip(centre, counts, strict=True)]

    def nodes(spacing: float) -> tuple[list[Array], tuple[Array, Array]]:
        sizes = np.maximum(counts * cell * model.settings.k_max / spacing, 6).astype(int) + 1 | 1
        coarse = [np.linspace(x[0], x[-1] + 1e-6, n) for x, n in zip(axes, sizes, strict=True)]
        positions = np.stack(np.meshgrid(*coarse, indexing="ij"), axis=-1).reshape(-1, 3)
        return coarse, polar(positions @ turn)

    def refined(values: Array, coarse: list[Array], degree: int, slope: int | None = None) -> Array:
        values = values.reshape([len(x) for x in coarse])
        for i, (old, new) in enumerate(zip(coarse, axes, strict=True)):
            values = make_interp_spline(old, values, degree, axis=i)(new, int(i == slope))
        return values

    radial = Quantity("radial")
    coarse, points = nodes(_ERRORS)
    errors = [refined(sd, coarse, 3) for sd in _errors(wiener, [density, radial], coarse, points)]
    coarse, points = nodes(_MEANS)
    contrast, potential = wiener.means([density, Quantity("potential")], *points)
    potential /= wiener.epoch(radial, points[1])
    x, y, z = np.meshgrid(*axes, indexing="ij", sparse=True)
    r = np.sqrt(x**2 + y**2 + z**2)
    steps = np.linspace(0, r.max(), 500)
    epoch = np.interp(r, steps, wiener.epoch(radial, steps))
    flow = [epoch * refined(potential, coarse, 5, i) for i in range(3)]
    outward = (x * flow[0] + y * flow[1] + z * flow[2]) / np.maximum(r, 1e-9)
    planes = [refined(contrast, coarse, 5), errors[0], outward, errors[1], *flow]

    header = fits.Header()
    for i, (axis, letter) in enumerate(zip(axes, "XYZ", strict=True), 1):
        header[f"CTYPE{i}"] = _AXES.get(coordinates, "") + letter, "comoving, about the observer"
        header[f"CUNIT{i}"] = "Mpc", "for H0 = 100 km/s/Mpc: that is, Mpc/h"
        header.update({f"CRPIX{i}": 1.0, f"CRVAL{i}": float(axis[0]), f"CDELT{i}": cell})
    header["COORDSYS"] = coordinates, "X to longitude 0, Z to the north pole"
    header["SPECSYS"] = "CMBDIPOL", "the rest frame of the velocities"
    header["SMOOTH"] = density.gaussian, "[Mpc/h] Gaussian radius, of the density only"
    header["KMAX"] = model.settings.k_max, "[h/Mpc] the finest scale that was measured"
    header["CREATOR"] = f"bayesrsd {__version__}"
    units = fits.HDUList()
    meanings = _PLANES | ({} if model.galaxies else {"DENSITY": "overdensity of matter, times f"})
    for (name, meaning), values in zip(meanings.items(), planes, strict=True):
        kind = fits.ImageHDU if len(units) else fits.PrimaryHDU
        units.append(kind(np.ascontiguousarray(values.T, dtype=np.float32), header.copy()))
        units[-1].header["EXTNAME"] = name, meaning
        units[-1].header["BUNIT"] = "km/s" if name.startswith("V") else ""
    return units


def _errors(
    wiener: Wiener, quantities: list[Quantity], axes: list[Array], points: tuple[Array, Array]
) -> Array:
    """At every other node, and then between those where they change or the survey ends."""
    shape = [len(x) for x in axes]
    known, found = np.zeros(shape, bool), np.zeros((len(quantities), *shape))
    known[::2, ::2, ::2] = True

    def fill(wanted: Array) -> None:
        found[:, wanted] = wiener.errors(quantities, *(x[wanted.ravel()] for x in points))

    def around(kind: Any, values: Array) -> Array:
        return kind(values, 3, axes=(-3, -2, -1))

    fill(known)
    least = around(ndimage.minimum_filter, np.where(known, found, np.inf))
    changing = (around(ndimage.maximum_filter, found) > (1 + _FLAT) * least).any(axis=0)
    found = around(ndimage.uniform_filter, found) / around(ndimage.uniform_filter, known * 1.0)
    inside = wiener.inside(*points).reshape(shape)
    edge = around(ndimage.maximum_filter, inside) & around(ndimage.maximum_filter, ~inside)
    fill((changing | edge) & ~known)
    return found
