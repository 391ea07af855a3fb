"""The maps of `bayesrsd fields`, and its report."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from bayesrsd.core.types import Array
from bayesrsd.fields.quantity import Quantity
from bayesrsd.fields.wiener import Wiener, polar
from bayesrsd.output.plots import canvas
from bayesrsd.output.plots import fields as plots
from bayesrsd.output.report import Section, write_report
from bayesrsd.output.tables import Listing, with_error
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors

_MEANS, _ERRORS = 150, 50  # points across a slice


def write_maps(
    folder: Path, wiener: Wiener, smoothing: float, beta: float, notes: Sequence[str]
) -> None:
    """``beta`` is its mean, and ``notes`` join the analysis's own warnings."""
    analysis, s = wiener.analysis, wiener.analysis.settings
    plane, radius = (
        _slice(wiener, smoothing),
        float(np.median(analysis.regions[0].found.points.distances)),
    )
    radius = float(f"{radius if s.r_min > 0.2 * s.r_max else radius / 2:.2g}")
    canvas.save(folder / "slice.png", partial(plots.flow, plane), whole_figure=True)
    canvas.save(folder / "errors.png", partial(plots.errors, plane), whole_figure=True)
    shell = _shell(wiener, smoothing, radius)
    canvas.save(folder / "shell.png", partial(plots.shell, shell, radius), whole_figure=True)

    flows = []
    for size in (s.r_max * np.array([0.125, 0.25, 0.5, 0.75])).round() if s.r_min < 50 else ():
        sphere = Quantity("potential", sphere=size)
        (mean,), (covariance,) = wiener.vectors(sphere, np.zeros((1, 3)), np.eye(3))
        lon, lat = lon_lat(mean)
        towards = f"{np.linalg.norm(mean):.0f} towards ({lon:.0f}°, {lat:.0f}°)"
        flows.append([f"{size:g}", *map(with_error, mean, covariance.diagonal() ** 0.5), towards])
    reading = [
        f"The density is smoothed by a Gaussian of radius {smoothing:g} Mpc/h. The data resolve "
        f"half-wavelengths down to π/k_max = {np.pi / s.k_max:.0f} Mpc/h. Velocities are against "
        f"the CMB, for β = {beta:.2f} on average.",
        "Away from the survey both fields return to zero, with the errors of the prior. The errors "
        "leave out small-scale motions: add some 250 km/s in quadrature for a single galaxy.",
    ]
    figures = [
        ("slice.png", "The density and the flow. The line bounds the survey."),
        ("shell.png", f"The sky at {radius:g} Mpc/h, in Galactic coordinates."),
        ("errors.png", "The standard deviations, in the same slice."),
    ]
    sections = [Section("Maps", reading, figures=figures)]
    if flows:
        header = ["radius [Mpc/h]", "Galactic x [km/s]", "y", "z", "mean"]
        sections.append(Section("Bulk flow", table=Listing(header, flows)))
    warnings = [*analysis.warnings, *notes]
    write_report(folder, f"Density and velocity from {analysis.name}", warnings, sections)


def _slice(wiener: Wiener, smoothing: float) -> plots.Plane:
    """The supergalactic plane, or on a small footprint the plane nearest to the galaxies."""
    regions, galaxies = wiener.analysis.regions, wiener.galaxies()
    if sum(region.expected.mask.f_sky for region in regions) > 0.4:
        axes, names = rotation("galactic", "supergalactic")[:2], ["SGX", "SGY"]
    else:
        axes = np.linalg.eigh(galaxies.T @ galaxies)[1].T[1:]
        axes *= np.sign(axes @ regions[0].found.points.directions.mean(axis=0) + 1e-9)[:, None]
        names = ["towards (l, b) = ({:.0f}°, {:.0f}°)".format(*lon_lat(axis)) for axis in axes]
    low, high = (galaxies @ axes.T).min(axis=0), (galaxies @ axes.T).max(axis=0)
    low, high = low - 0.04 * (high - low), high + 0.04 * (high - low)

    def grid(count: int) -> tuple[Array, Array]:
        return polar(
            np.stack(np.meshgrid(*np.linspace(low, high, count).T), -1).reshape(-1, 2) @ axes
        )

    density, radial, points = Quantity("density", smoothing), Quantity("radial"), grid(_MEANS)
    contrast, potential = wiener.means([density, Quantity("potential")], *points)
    epoch = wiener.epoch(radial, points[1]).reshape(_MEANS, _MEANS)
    steps = (high - low)[::-1] / (_MEANS - 1)
    flow = epoch * np.array(np.gradient(potential.reshape(epoch.shape) / epoch, *steps))[::-1]
    errors = wiener.moments([density, radial], *grid(_ERRORS))[:, 1].reshape(2, _ERRORS, _ERRORS)
    seen = wiener.inside(*grid(3 * _MEANS)).reshape(3 * _MEANS, -1)
    return plots.Plane(low, high, names, contrast.reshape(epoch.shape), flow, errors, seen)


def _shell(wiener: Wiener, smoothing: float, radius: float) -> Array:
    """The density, the radial velocity, and where the survey is, on a grid in l and b."""
    lon, lat = np.meshgrid(np.linspace(180, -180, 241), np.linspace(-90, 90, 121))
    points = unit_vectors(lon.ravel(), lat.ravel()), np.full(lon.size, radius)
    means = wiener.means([Quantity("density", smoothing), Quantity("radial")], *points)
    return np.vstack([means, wiener.inside(*points)]).reshape(3, *lon.shape)
