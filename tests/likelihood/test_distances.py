"""The covariance of measured distances, against plane waves, integrals and the flip package."""

import pickle

import healpy as hp
import numpy as np
import pytest
from astropy.table import vstack
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, null_space

import bayesrsd as br
from bayesrsd.core.parameters import columns, complete
from bayesrsd.cosmology.background import growth
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.sky.coordinates import unit_vectors
from tests import deep
from tests.box import radial_velocities, slowing, waves_of
from tests.flows import MODULI, PLACE, TRUTH, VELOCITIES, joint, moving, objects
from tests.helpers import POINT, small_likelihood, whiten
from tests.likelihood.dense import cdm, gauss, sigma_8_by_quad


def matrix_of(like, **values):
    model = analysis_of(like).model
    point = complete(model.parameters, values)
    lower = (
        model.covariance_near(point).at(columns(point)).colour(np.eye(len(analysis_of(like).data)))
    )
    return lower.T @ lower


def projected(like, matrix):
    data = analysis_of(like).model.velocities.data
    return data(data(matrix).T)


def two_tables():
    """One has a full covariance, and two supernovae in a host that the other has too."""
    first, second = objects(25, 1, (2000, 12_500)), objects(15, 2)
    for name in ("l", "b", "cz"):
        first[name][1] = second[name][0] = first[name][0]
    root = np.random.default_rng(0).normal(0, 40, (25, 2))
    errors = block_diag(root @ root.T + np.diag(first["e_v"] ** 2), np.diag(second["e_v"] ** 2))
    second["e_mu"] = second["e_v"] / second["cz"] * 5 / np.log(10)
    tables = [
        br.Distances(first, velocity="v", covariance=errors[:25, :25], **PLACE),
        br.Distances(moving(second, second["v"]), **MODULI),
    ]
    return tables, vstack([first, second]), errors


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["sphere", "survey"])
def test_the_covariance_ln_l_and_the_fields_match_a_sum_over_plane_waves(modes):
    alone, signal, *_ = waves = waves_of(modes)
    (tables, rows, errors), n = two_tables(), len(signal)
    like = pickle.loads(pickle.dumps(alone))
    like.distances = tables
    point = {"beta": 0.7, "sigma_u": 9, "sigma_star_1": 60, "sigma_star_2": 90, "error_scale": 0.2}

    own = np.arange(40) < 25
    scatter, cz = np.where(own, 60, 90), np.array(rows["cz"])
    noise = 0.04 * errors + np.outer(scatter, scatter) * (cz == cz[:, None])
    flows = radial_velocities(waves, unit_vectors(rows["l"], rows["b"]), cz / 100) * slowing(
        waves, 9
    )
    white = whiten(analysis_of(like).modes[0], np.eye(n))
    found = matrix_of(like, **point)
    cross = analysis_of(like).model.velocities.data((signal @ flows.conj().T).real).T
    own_part = projected(like, (flows @ flows.conj().T).real)
    assert abs(found[n:, :n] @ white - cross).max() < 5e-3 * abs(cross).max()
    assert abs(found[n:, n:] - projected(like, noise) - own_part).max() < 2e-3 * own_part.max()

    blind = null_space([own, ~own, own * cz, ~own * cz]).T
    responses = np.vstack([signal, blind @ flows])
    noise = block_diag(np.eye(n), blind @ noise @ blind.T)
    data = np.append(analysis_of(alone).data @ white, blind @ rows["v"])
    dense = [noise + (x**2 * responses @ responses.conj().T).real for x in (1, 1.2)]
    before, after = (stats.multivariate_normal.logpdf(data, cov=x) for x in dense)
    change = like(**point, local_amplitude=1.2) - like(**point)
    assert change == pytest.approx(after - before, rel=5e-3)

    fields, places = br.reconstruct(like, point), np.array([[30, 200], [10, -50], [40, 95.0]])
    outward, (_, _, wave, size, _) = unit_vectors(*places[:2]), waves
    smoothed = size * np.exp(-1j * places[2, :, None] * outward @ wave - 32 * (wave**2).sum(0))
    axes = radial_velocities(waves, np.eye(3), np.zeros(3))
    for field, response, share in [
        (fields.density(*places, smoothing=8), smoothed, 1),
        (fields.velocity(*places), radial_velocities(waves, outward, places[2]), slowing(waves)),
        (fields.velocity_vector(0, 0, 0), axes, slowing(waves)),
    ]:
        cross = (share * response @ responses.conj().T).real
        gain = np.linalg.solve(dense[0], cross.T).T
        variance = (abs(response) ** 2).sum(axis=1) - (gain * cross).sum(axis=1)
        assert field.sd == pytest.approx(variance**0.5, rel=0.01)
        assert field.mean == pytest.approx(gain @ data, abs=0.01 * abs(gain @ data).max())


@pytest.mark.slow
def test_the_velocities_own_part_matches_flip(monkeypatch):
    monkeypatch.setattr("logging.basicConfig", lambda **_: None)  # flip calls it on import.
    monkeypatch.setattr(np, "trapz", np.trapezoid, raising=False)  # NumPy has dropped that name.
    flip = pytest.importorskip("flip.covariance.analytical.carreres23.generator")
    table, k = objects(30), np.geomspace(1e-5, 3, 6000)
    like = br.Likelihood(br.Distances(table, **VELOCITIES), br.CDM(), distance="hubble")
    point = {"gamma": 0.2, "sigma_u": 4}
    ours = matrix_of(like, f_sigma_8=0.45, **point) - matrix_of(like, f_sigma_8=1e-6, **point)

    power = cdm(k, 0.45 / sigma_8_by_quad(lambda k: cdm(k, 1))) * np.exp(-1.9 * k - (4 * k) ** 2)
    i, j = np.triu_indices(30, 1)
    ra, dec, r = np.radians(table["l"].data), np.radians(table["b"].data), table["cz"].data / 100
    theirs = np.eye(30) * np.trapezoid(power, k) / 3
    pairs = flip.compute_coef(k, power, [ra[i], ra[j], dec[i], dec[j], r[i], r[j]])
    theirs[i, j] = theirs[j, i] = pairs
    theirs = projected(like, theirs * 100**2 / (2 * np.pi**2))
    assert ours == pytest.approx(theirs, abs=1e-4 * theirs.max())


@pytest.mark.slow
def test_far_objects_evolve_and_each_region_correlates_as_it_would_alone():
    table = objects(12, cz=(65_000, 85_000))
    table["b"], table["l"] = 27 * np.sign(table["b"]), np.where(table["b"] > 0, 123, 303)
    table["e_v"], table["v"] = 300, table["v"] / 6
    table = br.Distances(table, **VELOCITIES)
    surveys, how = (
        [deep.survey(), deep.survey(1, dec=(-90, -60))],
        {"k_max": 0.025, "z_pivot": 0.25},
    )
    both = deep.likelihood(surveys, distances=table, **how)
    found, start = matrix_of(both, **deep.POINT), 0
    for survey in surveys:
        one = matrix_of(deep.likelihood(survey, distances=table, **how), **deep.POINT)[-10:]
        assert abs(one[:, :-10]).max() > 1e-3
        assert found[-10:, start : start + one.shape[1] - 10] == pytest.approx(one[:, :-10])
        start += one.shape[1] - 10

    # So far apart, the objects have only their own variance: that of a H f D at their redshift.
    table = objects(12, cz=(200_000, 300_000))
    table["l"], table["b"] = hp.pix2ang(1, np.arange(12), lonlat=True)
    like = br.Likelihood(br.Distances(table, **VELOCITIES), br.CDM(), z_max=1, z_pivot=0.2)
    z, (k, dk) = table["cz"].data / 299_792.458, gauss(np.geomspace(1e-5, 10, 40), 8)
    (growths, rates), today = growth(np.append(z, [0.2, np.median(z)]), 0.3), growth(0, 0.3)[0]
    speed = 100 * np.sqrt(0.3 * (1 + z) ** 3 + 0.7) / (1 + z) * (growths * rates)[:-2]
    power = cdm(k, 1 / sigma_8_by_quad(lambda k: cdm(k, 1))) * np.exp(
        -1.9 * growths[-1] / today * k
    )
    expected = np.diag((speed / (growths * rates)[-2]) ** 2 * (dk @ power) / (6 * np.pi**2))
    ours = [matrix_of(like, f_sigma_8=x, gamma=0.2, sigma_u=0) for x in (1, 1e-6)]
    expected = projected(like, expected)
    assert ours[0] - ours[1] == pytest.approx(expected, abs=3e-3 * expected.max())


@settings(max_examples=6)
@given(st.floats(-20, 20), st.floats(-500, 500), st.randoms(use_true_random=False))
def test_ln_l_ignores_the_zero_point_a_constant_and_the_order(magnitudes, constant, random):
    def log_l(table):
        like = br.Likelihood(br.Distances(table, **MODULI), br.CDM(), distance="hubble")
        return like(f_sigma_8=0.4, gamma=0.2)

    table = objects(20)
    other = moving(table, table["v"] + constant)[random.sample(range(20), 20)]
    other["mu"] += magnitudes
    assert log_l(other) == pytest.approx(log_l(table), abs=1e-7)


def test_without_any_correlation_the_two_likelihoods_add():
    table = objects(cz=(56_000, 59_000))  # Beyond the reach of the galaxies' waves
    alone = br.Likelihood(br.Distances(table, **MODULI), br.CDM(), distance="hubble")
    f_sigma_8 = 0.6 * sigma_8_by_quad(lambda k: cdm(k, 0.42))
    expected = small_likelihood()(**POINT) + alone(f_sigma_8=f_sigma_8, gamma=0.2)
    assert joint(table)(**POINT) == pytest.approx(expected, abs=1e-4)


def test_sums_of_matrices_building_anew_projecting_and_scoring_agree():
    like = small_likelihood(
        br.Bands([0.05]), distances=two_tables()[0], bias=br.Bias([0, 99], [1, 2])
    )
    model, data = analysis_of(like).model, analysis_of(like).data
    point = complete(model.parameters, {"beta": 0.6, "f_1": 0.1, "f_2": -0.2, "bias_trend": 0.5})
    covariance, matrix = model.covariance_near(point), matrix_of(like, **point)
    rows, weights = (
        np.random.default_rng(1).random((5, len(data))),
        covariance.weights(columns(point)),
    )
    assert np.tensordot(weights[0], covariance.project([rows])[0], 1) == pytest.approx(
        rows @ matrix @ rows.T
    )

    ahead, behind = (point | {"sigma_star_2": 300 + step} for step in (0.01, -0.01))
    slopes = (covariance.weights(columns(ahead)) - covariance.weights(columns(behind))) / 0.02
    gradient = covariance.score(columns(point), slopes, data[None]).gradient.item()
    assert gradient == pytest.approx((like(**ahead) - like(**behind)) / 0.02, rel=1e-4)

    elsewhere = point | {"sigma_u": 3.0, "sigma_v": 700, "local_amplitude": 1.1}
    assert not covariance.covers(columns(elsewhere)).any()
    anew = covariance.solve(columns(elsewhere), data[None]).vectors[0, 0]
    assert anew == pytest.approx(np.linalg.solve(matrix_of(like, **elsewhere), data))


def test_what_cannot_be_fitted_is_refused(monkeypatch):
    table = br.Distances(objects(), **MODULI)
    with pytest.raises(br.InputError, match="discrete"):
        small_likelihood(distances=table, covariance="discrete")
    with pytest.raises(br.InputError, match="are the same"):
        small_likelihood(distances=[table, table])
    with pytest.raises(br.InputError, match=r"br\.Distances"):
        small_likelihood(distances="cf3.dat")
    with pytest.raises(br.InputError, match="Distances alone have no beta or delta_01"):
        br.sample(br.Likelihood(table, br.CDM()), TRUTH)
    monkeypatch.setattr("bayesrsd.core.resources.memory", lambda: 0.6e9)
    with pytest.raises(br.InputError, match=r"3,000 distances.* would fit"):
        br.Likelihood(br.Distances(objects(3000), **MODULI), br.CDM())
