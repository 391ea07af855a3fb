"""A clustered survey in a cap of the sky, with randoms, made with no code of the package."""

from functools import lru_cache

import healpy as hp
import numpy as np
from astropy.table import Table
from scipy import fft
from scipy.spatial import KDTree

import bayesrsd as br

SETTINGS = {"z_min": 0.08, "z_max": 0.2, "k_max": 0.06}
BOX, CELLS, CENTRE, RADIUS, BETA = 1280.0, 96, (185, 30), 50, 0.4


def within(table, centre, radius):
    directions = hp.ang2vec(table["RA"], table["DEC"], lonlat=True)
    return directions @ hp.ang2vec(*centre, lonlat=True) > np.cos(np.radians(radius))


def galaxies(seed=7, delta_01=0.8, density=5e-5):
    """About 6,400, with weights of 1, from a lognormal field with linear flows."""
    return _galaxies(seed, delta_01, density).copy()


@lru_cache(maxsize=4)
def _galaxies(seed, delta_01, density):
    rng, cell = np.random.default_rng(seed), BOX / CELLS
    axis = 2 * np.pi * fft.fftfreq(CELLS, cell)
    ks = axis[:, None, None], axis[:, None], np.abs(axis[: CELLS // 2 + 1])
    k = np.sqrt(sum(q * q for q in ks)).clip(1e-9)

    def shape(k):
        return k * (1 + (32 * k + (15 * k) ** 1.5 + (8.5 * k) ** 2) ** 1.13) ** (-2 / 1.13)

    power = delta_01**2 * 2 * np.pi**2 / 0.1**3 * shape(k) / shape(0.1)
    gaussian = fft.rfftn(np.log1p(fft.irfftn(power) / cell**3)).real.clip(0)
    field = np.exp(fft.irfftn(fft.rfftn(rng.normal(size=(CELLS,) * 3)) * gaussian**0.5))
    field /= field.mean()
    modes = fft.rfftn(field - 1) / k**2
    pick = np.repeat(np.arange(CELLS**3), rng.poisson(density * cell**3 * field).ravel())
    corner = np.transpose(np.unravel_index(pick, field.shape))
    x = (corner + rng.random(corner.shape)) * cell - BOX / 2
    r = np.linalg.norm(x, axis=1)
    flow = sum(fft.irfftn(1j * q * modes).flat[pick] * c for q, c in zip(ks, x.T, strict=True))
    z = np.linspace(0, 0.5, 501)
    distance = np.cumsum(2.99792458 / np.sqrt(0.3 * (1 + z - 0.0005) ** 3 + 0.7))
    ra, dec = hp.vec2ang(x, lonlat=True)
    z = np.interp(r + BETA * flow / r, distance - distance[0], z)
    table = Table({"RA": ra, "DEC": dec, "Z": z, "WEIGHT": np.ones(len(z))})
    table = table[within(table, CENTRE, RADIUS) & (z > 0.08) & (z < 0.2)]
    return table[rng.permutation(len(table))]


def randoms(data, seed=0, ratio=10, where=None, parts=None):
    """Points in the cap, and in ``where``, with the columns of galaxies in their ``parts``."""
    rng, count = np.random.default_rng([seed, 1]), int(ratio * len(data))
    x = rng.normal(size=(6 * count * (3 if where else 1), 3))
    cosine = x @ hp.ang2vec(*CENTRE, lonlat=True) / np.einsum("ij,ij->i", x, x) ** 0.5
    sky = Table(
        hp.vec2ang(x[cosine > np.cos(np.radians(RADIUS))], lonlat=True), names=["RA", "DEC"]
    )
    sky = (sky[where(sky)] if where else sky)[:count]
    donors = rng.integers(len(data), size=len(sky))
    for part in np.unique(parts(sky)) if parts else ():
        own = parts(sky) == part
        donors[own] = rng.choice(np.flatnonzero(parts(data) == part), own.sum())
    table = data[donors]
    table["RA"], table["DEC"] = sky["RA"], sky["DEC"]
    return table


def holes(table, seed=0):
    """Which rows lie in any of 250 discs of 1.2°, which cover a seventh of the cap."""
    centres = randoms(Table({"RA": [0.0], "DEC": [0.0]}), seed + 99, ratio=250)
    a, b = (hp.ang2vec(x["RA"], x["DEC"], lonlat=True) for x in (table, centres))
    return np.isfinite(KDTree(b).query(a, distance_upper_bound=2 * np.sin(np.radians(0.6)))[0])


def likelihood(data, points, mask=None, settings=None, **keys):
    survey = br.Survey(data, mask, randoms=points, **{"preset": "desi"} | keys)
    return br.Likelihood(survey, br.CDM(), **SETTINGS | (settings or {}))
