"""All-sky N-body surveys of galaxies that live in haloes, made with no code of the package.

The mesh cannot resolve clusters, so they are put back: peaks of the initial density, matched to the
abundance of haloes above 2.5e13 Msun/h, collapse to a point and take virial velocities. Each box
gives eight catalogues of each tracer, with the columns of `nbody`'s and cz_group, which has no
virial motion. A box takes about a minute.
"""

import itertools

import healpy as hp
import numba
import numpy as np
from astropy.table import Table
from scipy.ndimage import maximum_filter
from scipy.spatial.transform import Rotation

from tests.validation import nbody
from tests.validation.nbody import BOX, OMEGA, N, initial_density, power, selection
from tests.validation.particle_mesh import _kgrid, fft, simulate

DENSITY = 2.775e11 * OMEGA
MASSES = 10 ** np.arange(15.4, 13.39, -0.2)
# Galaxies per unit mass in a halo of 1e14, its slope with mass, the field's tilt with δ, and n̄.
TRACERS = {
    "spirals": (0.55, -0.2, 0.0, nbody.TRACERS["sparse"][1]),
    "stellar": (1.45, -0.05, 0.15, nbody.TRACERS["dense"][1]),
}


def abundance(mass):
    """Haloes above each mass in the box, by the Sheth-Tormen function."""
    k, m = np.geomspace(1e-4, 50, 3000), np.geomspace(1e13, 1e17, 300)
    x = np.outer((3 * m / 4 / np.pi / DENSITY) ** (1 / 3), k)
    nu = (
        0.707
        * 1.686**2
        / np.trapezoid(
            power(k) * k * k * (3 * (np.sin(x) - x * np.cos(x)) / x**3) ** 2 / 2 / np.pi**2, k
        )
    )
    each = (
        0.3222
        * (1 + nu**-0.3)
        * np.sqrt(nu / 2 / np.pi)
        * np.exp(-nu / 2)
        * np.gradient(np.log(nu))
        * DENSITY
        / m
    )
    return np.interp(np.log(mass), np.log(m), np.cumsum(each[::-1])[::-1]) * BOX**3


@numba.njit
def claim(owner, peaks, offsets, first, wanted):
    """Give each peak whose centre is free the nearest free cells, until there are enough."""
    n, label = len(owner), first
    for i, j, k in peaks:
        if label - first >= wanted:
            break
        if owner[i, j, k] >= 0:
            continue
        need = len(offsets) // 2
        for a, b, c in offsets:
            if need and owner[(i + a) % n, (j + b) % n, (k + c) % n] < 0:
                owner[(i + a) % n, (j + b) % n, (k + c) % n], need = label, need - 1
        label += 1
    return label


def find_haloes(delta):
    """Each particle's halo, or -1."""
    modes, k = fft.rfftn(delta.reshape((N,) * 3).astype("f4")), np.sqrt(_kgrid(N, BOX)[1])
    offsets = np.indices((17,) * 3).reshape(3, -1).T - 8
    offsets = offsets[np.argsort((offsets**2).sum(1), kind="stable")]
    owner, count = np.full((N,) * 3, -1, "i4"), 0
    for mass in MASSES:
        x = k * np.float32((3 * mass / 4 / np.pi / DENSITY) ** (1 / 3))
        smooth = fft.irfftn(modes * 3 * (np.sin(x) - x * np.cos(x)) / x**3)
        peaks = np.argwhere((smooth == maximum_filter(smooth, 3, mode="wrap")) & (smooth > 0.5))
        peaks = peaks[np.argsort(-smooth[tuple(peaks.T)])]
        cells = round(mass / DENSITY / (BOX / N) ** 3)
        count = claim(
            owner, peaks, offsets[: 2 * cells], count, int(abundance(mass / 10**0.1)) - count
        )
    return owner.ravel()


def collapse(x, v, owner):
    """Move each halo's particles to its centre. Returns their halo's mass, 0 in the field."""
    inside = np.flatnonzero(owner >= 0)
    halo, size = owner[inside], np.bincount(owner[inside])
    anchor = np.zeros((len(size), 3), "f4")
    anchor[halo] = x[inside]

    def mean(a):
        return np.stack([np.bincount(halo, c) / size for c in a.T], 1)[halo]

    x[inside] = (anchor[halo] + mean((x[inside] - anchor[halo] + BOX / 2) % BOX - BOX / 2)) % BOX
    v[inside] = mean(v[inside])
    mass = np.zeros(len(x), "f4")
    mass[inside] = size[halo] * DENSITY * (BOX / N) ** 3
    return mass


def occupation(mass, delta, level, slope, tilt):
    """Galaxies per particle, with a mean of 1."""
    inside = mass > 0
    weight = np.exp(tilt * delta)
    weight[inside] = level * (mass[inside] / 1e14) ** slope
    weight[~inside] *= (len(mass) - weight[inside].sum()) / weight[~inside].sum()
    return weight


def observe(x, v, mass, weights, tracers, rng):
    """For each of eight observers and each tracer, its name and catalogue."""
    grid = np.linspace(0.01, 260, 2600)
    for corner in itertools.product((0, BOX / 2), repeat=3):
        d = (x - np.float32(corner)) % BOX - BOX / 2
        r = np.sqrt(np.einsum("ij,ij->i", d, d))
        near, turn = np.flatnonzero(r < 250), Rotation.random(random_state=rng)
        for name, (*_, shape) in tracers.items():
            rate = (
                selection(grid, *shape)[(r[near] * 10).astype(int)]
                * weights[name][near]
                * BOX**3
                / len(x)
            )
            pick = np.repeat(near, rng.poisson(rate))
            size = (mass[pick] / 1e14) ** (1 / 3)
            place = d[pick] + 0.4 * size[:, None] * rng.standard_normal((len(pick), 3))
            distance = np.linalg.norm(place, axis=1)
            unit = place / distance[:, None]
            group = 100 * distance + (v[pick] * unit).sum(1)
            # One field galaxy in seven is a satellite in a halo too small to find.
            virial = np.where(size > 0, 460 * size, 200 * (rng.random(len(pick)) < 1 / 7))
            columns = [
                *hp.vec2ang(turn.apply(unit), lonlat=True),
                group + virial * rng.standard_normal(len(pick)),
                distance,
                group,
            ]
            yield name, Table(list(np.float32(columns)), names=["l", "b", "cz", "r", "cz_group"])


def write(out, boxes, tracers=TRACERS, suite=31):
    out.mkdir(parents=True, exist_ok=True)
    for box in boxes:
        x, v, _ = simulate(power, OMEGA, [suite, box], BOX, N, mesh=256, steps=10)
        x, delta = x.astype("f4"), initial_density([suite, box])
        mass = collapse(x, v, find_haloes(delta))
        weights = {name: occupation(mass, delta, *numbers[:3]) for name, numbers in tracers.items()}
        for i, (name, table) in enumerate(
            observe(x, v, mass, weights, tracers, np.random.default_rng([7, suite, box]))
        ):
            table.write(out / f"{name}-{8 * box + i // len(tracers):03}.fits", overwrite=True)
