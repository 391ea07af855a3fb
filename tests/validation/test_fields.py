"""The fields against N-body velocities and measured distances. ``-s`` shows the figures."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.table import Table

import bayesrsd as br
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, frame_velocity
from bayesrsd.sky.coordinates import lon_lat, unit_vectors
from tests.likelihood.dense import mask_of
from tests.validation import ensembles
from tests.validation.ensembles import COLUMNS, SETTINGS, TRUTH

POINT = {"beta": 0.328, "delta_01": 0.624, "gamma": 0.2}
# l, b and r; then δ and the radial velocity, each with its sd, from an independent dense code.
PLACES = [
    [308, 18, 42, 0.57, 0.25, -7, 162],
    [140, -22, 52, 1.15, 0.20, 199, 157],
    [58, 88, 72, 0.94, 0.18, 53, 143],
    [312, 31, 143, 3.08, 0.19, -10, 148],
    [45, 5, 25, -0.57, 0.33, -166, 169],
    [100, 60, 260, 0.00, 0.43, 8, 210],
]


@pytest.fixture(scope="module")
def likelihood(external):
    return br.load_config(external / "reference" / "2mrs_bias.toml").likelihood


@pytest.fixture(scope="module")
def two_mass(likelihood):
    return br.reconstruct(likelihood, POINT)


@pytest.mark.slow
def test_2mrs_matches_the_dense_code(likelihood, two_mass, monkeypatch):
    table = np.transpose(PLACES)
    density = two_mass.density(*table[:3])
    assert np.array([density.mean, density.sd]) == pytest.approx(table[3:5], abs=0.01)
    # The dense code's flows have no slowing.
    monkeypatch.setattr("bayesrsd.survey.light_cone._SLOWING", 0)
    velocity = br.reconstruct(likelihood, POINT).velocity(*table[:3])
    assert np.array([velocity.mean, velocity.sd]) == pytest.approx(table[5:], abs=2)


@pytest.mark.slow
def test_2mrs_predicts_the_velocities_of_cosmicflows_3(external, two_mass):
    lat, lon, cz, mu, error = np.loadtxt(external / "data/flows/CF3_group_catalog.dat").T[2:]
    directions = unit_vectors(lon, lat)
    cz = cz + directions @ frame_velocity("heliocentric")
    sd = np.hypot(0.46 * error * cz, 250)
    usable = np.flatnonzero((cz > 1500) & (cz < 12_000) & (error < 0.42))
    best = usable[np.argsort(sd[usable], kind="stable")[:2500]]
    lat, lon, cz, mu, sd, directions = (x[best] for x in (lat, lon, cz, mu, sd, directions))
    z = cz / SPEED_OF_LIGHT
    expected = FlatLambdaCDM(H0=75, Om0=0.3).luminosity_distance(z).value
    measured = cz / (1 + z) * np.log(expected / 10 ** (mu / 5 - 5))
    design = np.column_stack([two_mass.velocity(lon, lat, cz=cz).mean, cz, directions])
    covariance = np.linalg.inv(design.T / sd**2 @ design)
    multiple, _, *bulk = covariance @ design.T @ (measured / sd**2)
    print(f"\nmultiple {multiple:.2f} ± {covariance[0, 0] ** 0.5:.2f}")
    print(f"bulk flow {np.linalg.norm(bulk):.0f} towards {np.round(lon_lat(bulk))}")
    print(f"its sds {np.sqrt(covariance.diagonal()[2:]).round()}")
    assert multiple == pytest.approx(0.89 / 0.93, abs=0.09)  # The dense code has no slowing.
    assert (abs(bulk - 240 * unit_vectors(302, 9)) < np.sqrt(covariance.diagonal()[2:])).all()


@pytest.mark.validation
@pytest.mark.parametrize("footprint", ["wide", "cap"])
def test_n_body_velocities_follow_the_field_within_its_errors(footprint):
    wide = footprint == "wide"
    files, selection = ensembles.n_body("dense", 128)
    mask = br.Mask(galactic_cut=10) if wide else mask_of(lambda x, y, z: z > 0.68, 128)
    selection = selection if wide else replace(selection, phi_star=None)

    def make(file):
        survey = br.Survey(file, mask, selection, **COLUMNS)
        return file, br.Likelihood(survey, br.CDM(), r_min=0 if wide else 15, **SETTINGS)

    def velocities(made):
        table, rng = Table.read(made[0]), np.random.default_rng(files.index(made[0]))
        seen = mask.at(unit_vectors(table["l"], table["b"])) > 0
        table = table[rng.choice(np.flatnonzero(seen & (abs(table["r"] - 82) < 67)), 300)]
        fields = br.reconstruct(made[1], TRUTH["dense"])
        found = fields.velocity(table["l"], table["b"], table["r"])
        return [table["cz"] - 100 * table["r"], found.mean, found.sd]

    true, mean, sd = np.stack(ensembles.over_ensemble(velocities, files, make), axis=1)
    slope = (true * mean).sum() / (mean**2).sum()
    by_box = ((true - slope * mean) * mean).reshape(len(files) // 8, -1).sum(axis=1)
    error = by_box.std(ddof=1) * len(by_box) ** 0.5 / (mean**2).sum()
    correlation = np.corrcoef(true.ravel(), mean.ravel())[0, 1]
    residual, predicted = np.std(true - mean), np.mean(sd**2) ** 0.5
    print(f"\n{footprint}: slope {slope:.2f} ± {error:.2f}, correlation {correlation:.2f}")
    print(f"residual {residual:.0f} km/s, where {predicted:.0f} is predicted")
    assert slope == pytest.approx(1, abs=0.04) and residual == pytest.approx(predicted, rel=0.15)
