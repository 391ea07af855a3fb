"""The exact likelihood against a dense implementation, and its symmetries."""

from functools import cache, partial

import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from scipy.spatial.transform import Rotation

import bayesrsd as br
from bayesrsd.harmonics.basis import Volume
from tests.helpers import POINT, demo_survey, small_likelihood
from tests.likelihood.dense import Dense, catalogue_of, cdm, mask_of, poisson_points

POWER = partial(cdm, delta_01=0.42)
VELOCITY = np.array([70.0, -530.0, 310.0])

NEGLIGIBLE = 0.01
"""In ln L, where one σ in a parameter is 0.5."""


@cache
def dense():
    return Dense(demo_survey())


def unclustered(mask):
    selection = demo_survey().selection
    directions, r = poisson_points(np.random.default_rng(1), selection, mask, 150)
    return br.Survey(catalogue_of(directions, 100 * r), mask, selection)


@pytest.mark.parametrize(
    ("beta", "delta_01", "gamma"), [(0.6, 0.42, 0.2), (0, 0.2, 0.2), (1.8, 1.1, 0.5)]
)
def test_cdm_matches_the_dense_code(likelihood, beta, delta_01, gamma):
    expected = dense()(partial(cdm, delta_01=delta_01, gamma=gamma), beta)
    assert likelihood.n_modes == len(dense().data)
    assert likelihood(beta=beta, delta_01=delta_01, gamma=gamma) == pytest.approx(
        expected, abs=NEGLIGIBLE
    )


def test_bands_match_the_dense_code(likelihood):
    f = np.array([0.8, -1.0, 0.3, -0.4])

    def power(k):
        return 10 ** f[np.digitize(k, [0.02, 0.05, 0.1])] * cdm(k, 0.18**0.5)

    bands = likelihood.with_spectrum(br.Bands([0.02, 0.05, 0.1]))
    found = bands(beta=0.5, **{f"f_{i}": value for i, value in enumerate(f, 1)})
    assert found == pytest.approx(dense()(power, 0.5), abs=NEGLIGIBLE)


@pytest.mark.parametrize("nuisance", [{"sigma_v": 800}, {"shot_noise": 1.7}])
def test_a_nuisance_changes_only_the_covariance(likelihood, nuisance):
    found = likelihood(**POINT, **nuisance)
    assert found == pytest.approx(dense()(POWER, 0.6, **nuisance), abs=NEGLIGIBLE)
    assert abs(found - likelihood(**POINT)) > 10 * NEGLIGIBLE


def test_every_setting_at_once_matches_the_dense_code():
    demo = demo_survey()
    catalogue = catalogue_of(demo.catalogue.directions, demo.catalogue.cz, frame=VELOCITY)
    survey = br.Survey(catalogue, demo.mask, demo.selection)
    settings = {"r_min": 25, "sigma_v": 300, "sigma_cz": 150}
    found = small_likelihood(
        survey=survey, frame=VELOCITY, bias=br.Bias([0, 200], [0.8, 1.8]), **settings
    )
    expected = Dense(survey, velocity=VELOCITY, bias=lambda r: 0.8 + r / 200, **settings)
    assert found(**POINT) == pytest.approx(expected(POWER, 0.6), abs=NEGLIGIBLE)


def test_the_whole_sky_keeps_every_mode():
    survey = unclustered(br.Mask())
    found, expected = small_likelihood(survey=survey), Dense(survey)
    assert found.n_modes == len(expected.modes)
    assert found(**POINT) == pytest.approx(expected(POWER, 0.6), abs=NEGLIGIBLE)


def test_a_small_mask_drops_the_same_modes_as_the_dense_code():
    survey = unclustered(mask_of(lambda x, y, z: (0.6 * x + 0.8 * z > 0.5) * (0.8 + 0.2 * y)))
    found, expected = (
        small_likelihood(survey=survey, k_max=0.07, modes="sphere"),
        Dense(survey, k_max=0.07),
    )
    assert found.n_modes == len(expected.data) < len(expected.modes) - 10
    assert found(**POINT) == pytest.approx(expected(POWER, 0.6), abs=NEGLIGIBLE)


def test_the_discrete_covariance_matches_the_dense_code(likelihood):
    found = small_likelihood(covariance="discrete")(**POINT)
    expected = Dense(demo_survey(), discrete=True)(POWER, 0.6)
    assert found == pytest.approx(expected, abs=NEGLIGIBLE)
    assert abs(found - likelihood(**POINT)) > 10 * NEGLIGIBLE


@pytest.mark.slow
def test_the_sums_over_l_and_k_have_converged(likelihood, monkeypatch):
    """What is left out tilts ln L by under a fiftieth of a σ in β."""
    betas = np.array([0.2, 0.6, 1.0])
    usual = np.array([likelihood(**POINT | {"beta": beta}) for beta in betas])
    # Otherwise it would share the usual window, which ends at the usual L.
    monkeypatch.setattr("bayesrsd.harmonics.window._in_use", {})
    monkeypatch.setattr(Volume, "k_limit", 2.2)
    monkeypatch.setattr(Volume, "ell_margin", 105)
    further = small_likelihood()
    longer = np.array([further(**POINT | {"beta": beta}) for beta in betas])
    assert 0 < np.ptp(longer - usual) < 0.02


def test_no_fingers_of_god_is_the_limit_of_small_ones():
    none, small = (small_likelihood(sigma_v=v, k_max=0.06)(**POINT) for v in (0, 5))
    assert none == pytest.approx(small, abs=NEGLIGIBLE)


def test_a_redshift_error_adds_in_quadrature(likelihood):
    split = small_likelihood(sigma_v=np.sqrt(420**2 - 3 * 200**2), sigma_cz=200)
    assert split(**POINT) == pytest.approx(likelihood(**POINT), abs=1e-8)


def test_a_constant_bias_rescales_beta_and_the_amplitude(likelihood):
    biased = small_likelihood(bias=br.Bias([0], [2]))
    assert biased(beta=1.2, delta_01=0.21, gamma=0.2) == pytest.approx(likelihood(**POINT))


def turned_likelihood(turn, velocity):
    """The mock under a lopsided mask, all rotated by the matrix ``turn``."""

    def completeness(*turned):
        x, y, z = turn.T @ turned
        return 0.6 + 0.25 * x * y + 0.2 * z + 0.15 * np.sin(4 * x)

    demo = demo_survey()
    catalogue = catalogue_of(demo.catalogue.directions @ turn.T, demo.catalogue.cz)
    survey = br.Survey(catalogue, mask_of(completeness, 256), demo.selection)
    return small_likelihood(survey=survey, frame=velocity, strict=False)(**POINT)


def test_a_joint_rotation_changes_nothing():
    turn = Rotation.from_euler("zyz", [40, 65, -110], degrees=True).as_matrix()
    before = turned_likelihood(np.eye(3), VELOCITY)
    assert turned_likelihood(turn, turn @ VELOCITY) == pytest.approx(before, abs=1e-3)
    assert abs(turned_likelihood(turn, VELOCITY) - before) > 0.1


def test_the_mask_may_be_in_other_coordinates():
    """The same numbers, read as equatorial throughout, describe a rotated copy of the survey."""
    demo = demo_survey()
    catalogue = catalogue_of(demo.catalogue.directions, demo.catalogue.cz, coordinates="icrs")
    survey = br.Survey(catalogue, br.Mask(demo.mask.values, coordinates="icrs"), demo.selection)
    apex = SkyCoord(*hp.vec2ang(VELOCITY, lonlat=True), unit="deg", frame="icrs").galactic
    velocity = np.linalg.norm(VELOCITY) * apex.cartesian.xyz.value[:, 0]
    assert small_likelihood(survey=survey, frame=velocity)(**POINT) == pytest.approx(
        small_likelihood(frame=VELOCITY)(**POINT), abs=1e-6
    )


def test_a_table_and_a_function_give_the_built_in_likelihood(likelihood):
    k, expected = np.geomspace(1e-4, 10, 400), likelihood(**POINT)
    table = likelihood.with_spectrum(br.Tabulated((k, cdm(k, 7.0)), units="h/Mpc"))
    assert table(beta=0.6, delta_01=0.42) == pytest.approx(expected, abs=1e-4)
    assert likelihood.with_spectrum(cdm)(**POINT) == pytest.approx(expected, abs=1e-8)
    fixed = likelihood.with_spectrum(lambda k: cdm(k, 0.42))
    assert fixed(beta=0.6) == pytest.approx(expected, abs=1e-8)
    assert likelihood(**POINT) == expected


def test_no_clustering_leaves_unit_gaussians(likelihood):
    d = dense().data
    expected = -(d @ d + len(d) * np.log(2 * np.pi)) / 2
    assert likelihood(**POINT | {"delta_01": 0}) == pytest.approx(expected, abs=NEGLIGIBLE)


def test_a_negative_spectrum_is_refused_whatever_came_before(likelihood):
    scaled = likelihood.with_spectrum(lambda k, amplitude: amplitude * cdm(k, 0.42))
    scaled(beta=0.6, amplitude=1)
    with pytest.raises(br.InputError, match="not negative"):
        scaled(beta=0.6, amplitude=-0.001)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"r_max": -1}, "r_max must be a finite number"),
        ({"k_max": "0.1"}, "k_max must be a finite number"),
        ({"sigma_v": np.nan}, "sigma_v must be a finite number"),
        ({"r_min": 120}, "must be below r_max"),
        ({"k_max": 0.01}, "no mode below"),
        ({"omega_m": 0}, "omega_m"),
        ({"distance": "comovng"}, "Did you mean 'comoving'"),
        ({"covariance": "discreet"}, "Did you mean 'discrete'"),
        ({"frame": (1, 2)}, "three Galactic velocity"),
        ({"weight_power": -1}, "weight_power"),
        ({"spectrum": br.CDM}, "not a spectrum"),
        ({"spectrum": lambda k, beta: k}, "its own 'beta'"),
        ({"survey": "galaxies.csv"}, r"br\.Survey"),
        ({"bias": 1.2}, "bias"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(br.InputError, match=message):
        small_likelihood(**settings)


@pytest.mark.parametrize(
    ("point", "message"),
    [
        (POINT | {"gama": 0.2}, "Did you mean 'gamma'"),
        ({"beta": 0.6, "gamma": 0.2}, "Nothing is given for delta_01"),
        (POINT | {"beta": np.nan}, "beta = nan"),
        (POINT | {"beta": None}, "beta must be one number"),
        (POINT | {"beta": [0.4, 0.6]}, "beta must be one number"),
        (POINT | {"delta_01": -0.1}, "delta_01 = -0.1"),
        (POINT | {"shot_noise": 0}, "shot_noise = 0"),
    ],
)
def test_bad_parameters_are_refused(likelihood, point, message):
    with pytest.raises(br.InputError, match=message):
        likelihood(**point)
