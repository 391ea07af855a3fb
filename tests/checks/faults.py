"""Mock surveys with fluxes: clean, or with a fault planted in them."""

from dataclasses import replace

import healpy as hp
import numpy as np

import bayesrsd as br
from bayesrsd.sky.coordinates import unit_vectors
from tests.helpers import POINT, demo_survey, small_likelihood

LIMIT = 1.0


def deep_mock(seed, **settings):
    """A mock to half the flux limit, so that errors can scatter galaxies across it."""
    real = demo_survey()
    # Halving the limit takes every galaxy √2 times as far.
    deeper = replace(real.selection, r0=real.selection.r0 * 2**0.5)
    survey = br.Survey(real.catalogue, real.mask, deeper)
    likelihood = small_likelihood(survey=survey, strict=False, **settings)
    (table,) = br.mock(likelihood, POINT, flux_limit=LIMIT / 2, seed=seed)
    noise = np.random.default_rng(seed).standard_normal(len(table))
    table["other"] = table["flux"] * np.exp(0.15 * noise)
    return table


def likelihood_of(table, mask=None, selection=None, **settings):
    real = demo_survey()
    columns = {"lon": "lon", "lat": "lat", "cz": "cz", "flux": "flux"}
    cuts = {"flux": {"min": LIMIT}}
    catalogue = br.Catalogue(table, **columns, coordinates="galactic", frame="cmb", cuts=cuts)
    survey = br.Survey(catalogue, mask or real.mask, selection or real.selection)
    return small_likelihood(survey=survey, strict=False, **settings)


def with_flux_errors(table, scatter=0.3):
    """The zero point varies from one 30° patch of sky to the next."""
    patch = hp.vec2pix(2, *unit_vectors(table["lon"], table["lat"]).T)
    table = table.copy()
    table["flux"] *= np.exp(scatter * np.random.default_rng(0).standard_normal(48))[patch]
    return table


def with_faint_variance(table):
    """Faint galaxies are lost from a random half of the 30 Mpc/h cubes."""
    positions = unit_vectors(table["lon"], table["lat"]) * np.array(table["cz"])[:, None] / 100
    cube = np.unique(positions // 30, axis=0, return_inverse=True)[1]
    lost = np.random.default_rng(0).random(cube.max() + 1) < 0.5
    return table[~(lost[cube] & (table["flux"] < 1.8 * LIMIT))]


def rotated_mask():
    return br.Mask(demo_survey().mask.values, coordinates="ecliptic")


def wrong_selection():
    return replace(demo_survey().selection, r0=110)
