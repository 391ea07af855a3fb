"""Forecasts, against dense algebra, closed forms and real runs."""

import json
import pickle
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesrsd as br
from bayesrsd.inference.fisher import with_priors
from bayesrsd.inference.priors import JointPrior
from tests import deep, flows
from tests.helpers import (
    CDM_PRIORS,
    POINT,
    QUIET,
    demo_survey,
    demo_with,
    dense_covariance,
    small_likelihood,
)
from tests.likelihood.dense import cdm, sigma_8_by_quad

ALONE = {"k_max": [], "progress": False}


def planned(**settings):
    return small_likelihood(survey=demo_with(catalogue=None), **settings)


@pytest.fixture(scope="module")
def found():
    return br.forecast(planned(k_max=0.12), POINT, progress=False)


def test_the_fisher_matrix_is_that_of_the_dense_covariance():
    table, point = flows.objects(30), flows.TRUTH | {"sigma_v": 600, "local_amplitude": 1}
    distances = br.Distances(table, **flows.PLACE, planned="modulus", error="e_mu")
    priors = CDM_PRIORS | {"gamma": br.Uniform(0.05, 0.8), "sigma_v": "default"}
    found = br.forecast(planned(distances=distances, k_max=0.06), point, priors, **ALONE)
    assert set(found.names) == set(point)

    like = flows.joint(table, k_max=0.06)
    inverse, slopes = np.linalg.inv(dense_covariance(like, **point)), []
    for name in found.names:
        ends = [dense_covariance(like, **point | {name: point[name] * x}) for x in (1.01, 0.99)]
        slopes.append(inverse @ np.subtract(*ends) / (0.02 * point[name]))
    fisher = np.einsum("iab,jba->ij", slopes, slopes) / 2
    scale = np.sqrt(np.outer(fisher.diagonal(), fisher.diagonal()))
    np.testing.assert_allclose(found.fisher / scale, fisher / scale, atol=0.005)


def prior_of(**priors):
    return JointPrior(dict.fromkeys(priors, br.Parameter("")), priors)


@given(st.floats(-0.95, 0.95), st.floats(0.01, 100), st.floats(-2, 2))
def test_a_gaussian_prior_adds_its_precision_and_a_wide_flat_one_nothing(rho, sd, offset):
    fisher = np.linalg.inv([[1, rho], [rho, 1]])
    prior = prior_of(a=br.Normal(offset * sd, sd), b=br.Uniform(-50, 80))
    expected = np.linalg.inv(fisher + np.diag([sd**-2, 0]))
    assert with_priors(fisher, prior, np.zeros(2)) == pytest.approx(expected, rel=1e-3, abs=1e-6)


def test_a_flat_prior_counts_where_it_binds():
    prior = prior_of(cut=br.Uniform(-0.5, 9), unseen=br.Uniform(2, 5))
    variances = with_priors(np.diag([1.0, 0]), prior, np.array([0, 3.0])).diagonal()
    assert variances == pytest.approx([stats.truncnorm(-0.5, 9).var(), 9 / 12], rel=1e-3)


def test_it_gives_the_errors_of_a_run_and_needs_none_of_its_galaxies():
    like = small_likelihood(r_max=160, k_max=0.12)
    run = br.sample(like, **QUIET).result
    fiducial = {name: p.mean for name, p in run.parameters.items()}
    found = br.forecast(planned(r_max=160, k_max=0.12), fiducial, **ALONE)
    assert found.result.n_modes == run.n_modes
    assert found.result.n_galaxies == pytest.approx(run.n_galaxies, rel=0.1)
    for name in "beta", "delta_01", "f_sigma_8", "b_sigma_8":
        assert found.sd[name] == pytest.approx(run.quantities[name].sd, rel=0.15)
    assert br.forecast(like, fiducial, **ALONE).sd == pytest.approx(found.sd)


def test_randoms_serve_with_a_density_or_a_selection():
    rng = np.random.default_rng(0)
    table = deep.points(rng, 12_000)
    randoms, keys = deep.shuffled(rng, table), {"preset": "desi", "frame": "cmb"}
    real = br.forecast(deep.likelihood(deep.survey(0, table, randoms)), deep.POINT, **ALONE)
    volume = 2 * np.pi * (1 - np.sin(np.pi / 3)) * (835.9**3 - 570.9**3) / 3
    plan = br.Survey(None, randoms=randoms, density=12_000 / volume, **keys)
    found = br.forecast(deep.likelihood(plan), deep.POINT, **ALONE)
    assert found.result.n_galaxies == pytest.approx(12_000, rel=0.05)
    assert found.sd == pytest.approx(real.sd, rel=0.03)

    plan = br.Survey(None, None, ([1, 2000], [12_000 / volume] * 2), randoms=randoms, **keys)
    assert br.forecast(deep.likelihood(plan), deep.POINT, **ALONE).sd == pytest.approx(
        real.sd, rel=0.06
    )


def test_sparse_randoms_draw_a_warning():
    (warning,) = deep.likelihood(br.Survey(None, density=1e-4, **RANDOMS)).warnings
    (share,) = re.findall(r"so few that they add (\d+)% to the shot noise", warning)
    assert int(share) == pytest.approx(223, rel=3 / 5000**0.5)  # The volume holds 11,150 galaxies.


def test_either_form_of_the_amplitudes_gives_the_same_errors():
    b = sigma_8_by_quad(lambda k: cdm(k, 0.42))
    wide = {"gamma": 0.2, "local_amplitude": 1}
    old = br.Priors(beta=br.Uniform(-9, 9), delta_01=br.Uniform(0, 9), **wide)
    new = old | {"f_sigma_8": br.Uniform(-9, 9), "b_sigma_8": br.Uniform(0, 9)}
    first = br.forecast(planned(), {"f_sigma_8": 0.6 * b, "b_sigma_8": b}, old, **ALONE)
    assert first.result.parameters["beta"].fiducial == pytest.approx(0.6, rel=1e-3)
    assert br.forecast(planned(), POINT, new, **ALONE).sd == pytest.approx(first.sd, rel=0.005)


def test_each_k_max_is_a_forecast_of_its_own(found):
    reaches = found.result.by_k_max
    assert [x.k_max for x in reaches] == [0.066, 0.084, 0.1, 0.12]
    assert (np.diff([x.sd["beta"] for x in reaches]) < 0).all()
    assert reaches[2].sd.items() <= br.forecast(planned(), POINT, **ALONE).sd.items()


def test_fiducial_values_replace_fixed_ones_and_sigma_v_is_at_its_priors_middle():
    result = br.forecast(planned(sigma_v=None, k_max=0.14), POINT | {"gamma": 0.3}, **ALONE).result
    assert result.fixed["gamma"] == 0.3
    assert result.nuisance["sigma_v"].fiducial == pytest.approx(850, abs=1)


def test_distances_alone_and_bands():
    table = br.Distances(flows.objects(300), **flows.PLACE, planned="velocity", error="e_v")
    alone = br.forecast(br.Likelihood(table, br.CDM()), {"f_sigma_8": 0.43}, progress=False)
    assert 0.03 < alone.sd["f_sigma_8"] < 0.3 and len(alone.result.by_k_max) == 1
    bands = planned().with_spectrum(br.Bands([0.05, 0.1, 5]))
    sd = br.forecast(bands, {"beta": 0.5, "f": 0}, **ALONE).sd
    assert sd["f_2"] < 0.3 and sd["f_4"] == pytest.approx(3.5 / 12**0.5, rel=0.01)


def test_its_folder_and_contours(found, tmp_path):
    found.save(tmp_path / "out")
    summary = json.loads(
        (tmp_path / "out" / "forecast.json").read_text(), parse_constant=pytest.fail
    )
    assert summary["parameters"]["beta"]["sd"] == found.sd["beta"]
    assert str(br.Forecast(summary)) == str(found) and summary["n_modes"] > 200
    assert {x.name for x in (tmp_path / "out").glob("*.png")} == {"corner.png", "k_max.png"}
    offsets = found.corner().axes[2].patches[0].get_xy() - [0.6, 0.42]
    squares = (offsets @ np.linalg.inv(found.covariance[:2, :2]) * offsets).sum(axis=1)
    assert stats.chi2.cdf(squares, 2) == pytest.approx(0.68)


def test_its_plots_keep_within_the_priors_and_leave_out_what_is_fixed(found):
    assert 3 * found.sd["beta"] > 0.6 and found.corner().axes[2].get_xlim()[0] == 0
    fixed = br.forecast(
        planned(), POINT, CDM_PRIORS | {"delta_01": 0.42}, k_max=[0.08], progress=False
    )
    labels = [ax.get_ylabel() for ax in fixed.plot_k_max().axes]
    assert labels == [r"error on $\beta$", r"error on $f\sigma_8$"]


@pytest.mark.parametrize(
    "use",
    [
        lambda like: like(**POINT),
        br.sample,
        br.check,
        br.Target,
        lambda like: br.mock(like, POINT),
        lambda like: br.reconstruct(like, POINT),
        lambda like: br.calibrate(like, draws=2),
    ],
)
def test_a_plan_serves_for_nothing_else(use):
    table = br.Distances(flows.objects(), **flows.PLACE, planned="modulus", error="e_mu")
    for like in pickle.loads(pickle.dumps(planned())), small_likelihood(distances=table):
        with pytest.raises(br.InputError, match="serves only for a forecast"):
            use(like)


RANDOMS = {"randoms": deep.points(np.random.default_rng(0), 5000), "preset": "desi"}
RELATION = br.LuminosityBias(m_star=-23, constant=1, slope=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: br.Survey(None, None, "fit"), "no catalogue to take n̄ from"),
        (lambda: br.Survey(None, **RANDOMS), "randoms' `density`"),
        (lambda: br.Survey(None, density=-1, **RANDOMS), "density must be"),
        (lambda: br.Survey(None, None, "pscz", density=1e-3, **RANDOMS), "no other n̄"),
        (lambda: br.Survey(None, None, "pscz", lon="l"), "no catalogue or file of randoms for lon"),
        (lambda: deep.likelihood(br.Survey(None, density=5e4, **RANDOMS)), "Give n̄ in"),
        (lambda: planned(bias=RELATION), "needs galaxies"),
        (lambda: br.forecast(planned(), {"beta": 0.5}), "Nothing is given for delta_01"),
        (lambda: br.forecast(planned(), [0.5, 0.4]), "values by name"),
        (lambda: br.forecast(planned(), POINT | {"beta": 3}), "beta = 3 is outside its prior"),
        (lambda: br.forecast(planned(), POINT | {"bta": 1}), "Did you mean 'beta'"),
        (lambda: br.forecast(planned(), POINT, k_max=[1e-3]), "no mode below k_max"),
        (lambda: br.Distances(flows.objects(), **flows.MODULI, planned="modulus"), "exactly one"),
    ],
)
def test_bad_plans_are_refused(make, message):
    with pytest.raises(br.InputError, match=message):
        make()


def test_a_column_of_zero_velocities_is_no_plan():
    table = flows.objects()
    table["v"] = 0.0
    with pytest.raises(br.InputError, match="cannot be that"):
        br.Distances(table, **flows.VELOCITIES)


def test_a_survey_of_bare_arrays_is_still_no_plan():
    table = flows.objects(100)
    columns = flows.PLACE | {"lon": table["l"], "lat": table["b"], "cz": table["cz"]}
    assert len(br.Survey(None, None, demo_survey().selection, **columns).catalogue) == 100
