"""A small deep survey of unclustered, weighted galaxies with randoms, in DESI's layout."""

import healpy as hp
import numpy as np
from astropy.table import Table

import bayesrsd as br

DEEP = {"z_min": 0.2, "z_max": 0.3, "k_max": 0.035, "bias": br.Bias(z=[0.1, 0.4], b=[1.5, 2.4])}
POINT = {"beta": 0.4, "delta_01": 0.7, "gamma": 0.2}


def points(rng, count, dec=(60, 90)):
    sin_dec = rng.uniform(*np.sin(np.radians(dec)), count)
    ra, z = rng.uniform(0, 360, count), rng.uniform(0.2**2, 0.3**2, count) ** 0.5
    return Table(
        {"RA": ra, "DEC": np.degrees(np.arcsin(sin_dec)), "Z": z, "WEIGHT": np.ones(count)}
    )


def galaxies(rng, count=12_000, **keys):
    """Between 30% and all of them are seen, and their weights make up for the rest."""
    table = points(rng, rng.poisson(count), **keys)
    chance = (0.7 + 0.3 * np.cos(np.radians(table["RA"]))) * (1.4 - 2 * table["Z"])
    table["WEIGHT"] = 1 / chance
    return table[rng.random(len(table)) < chance]


def shuffled(rng, table, times=6, **keys):
    randoms = points(rng, times * len(table), **keys)
    randoms["Z"] = rng.choice(table["Z"], len(randoms), p=table["WEIGHT"] / table["WEIGHT"].sum())
    return randoms


def survey(seed=0, table=None, randoms=None, dec=(60, 90), **keys):
    rng = np.random.default_rng(seed)
    table = galaxies(rng, dec=dec) if table is None else table
    randoms = shuffled(rng, table, dec=dec) if randoms is None else randoms
    return br.Survey(table, randoms=randoms, **{"preset": "desi", "frame": "cmb"} | keys)


def likelihood(of=None, spectrum=None, **settings):
    """About 200 modes."""
    return br.Likelihood(of or survey(), spectrum or br.CDM(), **DEEP | settings)


def small(of=None, spectrum=None, **settings):
    """With fewer modes, for identities that hold at any size."""
    return likelihood(of, spectrum, **{"k_max": 0.025} | settings)


def pattern(ra, dec):
    return np.cos(np.radians(3 * ra)) * np.cos(np.radians(dec)) + 0.5 * np.sin(np.radians(9 * dec))


def pattern_map(nside=64):
    values = pattern(*hp.pix2ang(nside, np.arange(12 * nside**2), lonlat=True))
    return br.Template(values, coordinates="icrs")
