"""Tables of measured distances, for the tests."""

from functools import cache

import numpy as np
from astropy.table import Table

import bayesrsd as br
from tests.helpers import POINT, small_likelihood

PLACE = {"lon": "l", "lat": "b", "cz": "cz", "coordinates": "galactic", "frame": "cmb"}
MODULI = PLACE | {"modulus": "mu", "error": "e_mu"}
VELOCITIES = PLACE | {"velocity": "v", "error": "e_v"}
TRUTH = POINT | {"sigma_u": 8.0, "sigma_star": 200.0, "error_scale": 1.0}


def objects(count=60, seed=0, cz=(2000, 9000)):
    """At random, with distances of cz/100 that are known to 3%, as moduli and as velocities."""
    rng = np.random.default_rng(seed)
    table = Table({"l": rng.uniform(0, 360, count), "cz": rng.uniform(*cz, count).round(2)})
    table["b"] = np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    table["e_v"], table["e_mu"] = 0.03 * table["cz"], 0.03 * 5 / np.log(10)
    return moving(table, rng.normal(0, np.hypot(table["e_v"], 300)))


def moving(table, velocity):
    table = table.copy()
    table["v"] = velocity
    table["mu"] = 5 * np.log10(table["cz"] / 100) + 25 - 5 / np.log(10) * velocity / table["cz"]
    return table


def joint(table=None, how=MODULI, **settings):
    distances = br.Distances(objects() if table is None else table, **how)
    return small_likelihood(distances=distances, **settings)


@cache
def mock_pair(count=400):
    """A survey and a table of distances from one lognormal universe."""
    like = joint(objects(count))
    galaxies, distances = br.mock(like, TRUTH, seed=3)
    catalogue = br.Catalogue(galaxies, **PLACE | {"lon": "lon", "lat": "lat"})
    velocity = (
        (5 * np.log10(distances["cz"] / 100) + 25 - distances["mu"]) * distances["cz"] / 2.1715
    )
    return br.Survey(catalogue, like.survey.mask, like.survey.selection), moving(
        distances, velocity
    )
