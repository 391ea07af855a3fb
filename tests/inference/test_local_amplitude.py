"""The local amplitude, and the strength of the bias relation."""

import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import bayesrsd as br
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.samplers.grid import Marginalised
from bayesrsd.likelihood.likelihood import analysis_of
from tests import deep
from tests.helpers import (
    CDM_PRIORS,
    QUIET,
    demo_survey,
    expected_of,
    small_likelihood,
    write_config,
)

POINT = {"beta": 0.5, "delta_01": 0.4, "gamma": 0.2}


@pytest.fixture(scope="module")
def likelihood():
    return small_likelihood(k_max=0.135)


@pytest.fixture(scope="module")
def regions():
    return deep.small([deep.survey(), deep.survey(1, dec=(-90, -70))], z_pivot=0.25)


def test_it_scales_each_regions_signal(regions):
    north, south = (deep.small(survey, z_pivot=0.25) for survey in regions.survey)
    expected = north(**POINT | {"delta_01": 0.48}) + south(**POINT | {"delta_01": 0.2})
    found = regions(**POINT, local_amplitude_1=1.2, local_amplitude_2=0.5)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "sampler", ["grid", "emcee", pytest.param("dynesty", marks=pytest.mark.slow)]
)
def test_the_posterior_is_the_gaussian_one_convolved_with_its_prior(likelihood, sampler):
    """With a prior flat in ln Δ_0.1, the local amplitude only adds its variance to that."""
    priors = CDM_PRIORS | {"delta_01": br.LogUniform(0.05, 3)}
    gaussian = br.sample(likelihood, priors | {"local_amplitude": 1}, sampler="grid", **QUIET)
    full = br.sample(likelihood, priors, sampler=sampler, **QUIET)
    (local,), p = full.result.local_amplitude, full.result.parameters["delta_01"]
    expected = np.hypot(np.log(gaussian.draws["delta_01"]).std(), local.width)
    assert expected > 1.15 * np.log(gaussian.draws["delta_01"]).std()
    tolerance = 4 * (1 / 4000 + 1 / 16_000) ** 0.5
    assert np.log(full.draws["delta_01"]).std() == pytest.approx(expected, rel=tolerance)
    assert p.gaussian_sd == pytest.approx(gaussian.draws["delta_01"].std(), rel=tolerance)
    assert p.conditional_sd == pytest.approx(
        gaussian.result.parameters["delta_01"].conditional_sd, 0.01
    )
    assert (
        list(full.draws) == ["beta", "delta_01"] and "local_amplitude" not in full.config["priors"]
    )
    assert "Gaussian sd" in str(full) and "Gaussian sd" not in str(gaussian)
    if z := full.result.log_evidence:
        assert z.value == pytest.approx(gaussian.result.log_evidence.value, abs=4 * z.error + 0.01)


def test_the_quick_integral_over_two_regions_is_a_plain_one(regions):
    prior = joint_prior(analysis_of(regions), CDM_PRIORS)
    target = br.Target(regions, CDM_PRIORS | {"local_amplitude": "default"})
    assert target.names == ["beta", "delta_01", "local_amplitude_1", "local_amplitude_2"]
    z, weights = np.polynomial.hermite_e.hermegauss(12)
    u = stats.norm.cdf(np.stack(np.meshgrid([-0.6], [0.5], z, z), axis=-1).reshape(-1, 4))
    points = target.prior_transform(u)
    plain = logsumexp(
        target.log_likelihood(points), b=np.outer(weights, weights).ravel() / (2 * np.pi)
    )
    quick = Marginalised(target.log_likelihood, prior)(points[:1, :2])
    assert quick == pytest.approx(plain, abs=1e-3)
    assert abs(plain - regions(beta=points[0, 0], delta_01=points[0, 1], gamma=0.2)) > 0.01


def test_released_programs_keep_their_dimensions(likelihood):
    assert br.Target(likelihood, CDM_PRIORS).names == ["beta", "delta_01"]
    three = CDM_PRIORS | {"gamma": br.Uniform(0.1, 0.5)}
    assert br.sample(likelihood, three, sampler="grid", effective_samples=500, **QUIET).converged


@pytest.mark.usefixtures("no_plots")
def test_naming_it_reports_it_and_its_config_runs_again(tmp_path):
    setup = br.load_config(
        write_config(tmp_path / "a.toml", priors={"file": "default", "local_amplitude": "default"})
    )
    post = br.sample(setup.likelihood, setup.priors, sampler="grid", out=tmp_path / "run", **QUIET)
    width = post.result.local_amplitude[0].width
    assert np.log(post.draws["local_amplitude"]).std() == pytest.approx(width, rel=0.05)
    again = br.load_config(tmp_path / "run" / "config.toml")
    target = pickle.loads(pickle.dumps(br.Target(again.likelihood, again.priors)))
    assert target.prior_transform([0.5, 0.5, stats.norm.cdf(1)])[2] == pytest.approx(np.exp(width))


def test_its_width_follows_the_rule_and_not_the_spectrum(likelihood):
    real = demo_survey()
    fitted = small_likelihood(br.Bands(), br.Survey(real.catalogue, real.mask, "fit"))
    (given,), (own,) = analysis_of(likelihood).local, analysis_of(fitted).local
    assert given.width == pytest.approx((1 / given.bias + 0.6) * given.sigma_b, rel=0.01)
    assert own.width == pytest.approx(own.sigma_b / own.bias, rel=0.01)
    assert analysis_of(likelihood.with_spectrum(br.PowerLaw())).local == [given]
    fit = br.sample(likelihood, CDM_PRIORS, sampler="grid", **QUIET).result.parameters["delta_01"]
    assert 0.52 * given.bias == pytest.approx(fit.mean, abs=fit.sd)


@pytest.mark.slow
def test_sigma_b_is_the_scatter_of_the_weighted_counts_between_mocks():
    like = small_likelihood(r_max=100, k_max=0.08)
    (local,), expected, counts = analysis_of(like).local, expected_of(like), []
    truth = {"beta": 0.513 / local.bias, "delta_01": 0.52 * local.bias, "gamma": 0.2}
    for mock in br.mock(like, truth, count=150, seed=1):
        s = np.array(mock["cz"][(mock["cz"] > 0) & (mock["cz"] < 10_000)]) / 100
        counts.append((1 / (1 + expected.selection(s) * expected.power)).sum())
    assert np.std(np.log(counts)) == pytest.approx(local.sigma_b, rel=4 / 300**0.5)


@pytest.mark.parametrize("trend", [0, 0.4, 1.7])
def test_bias_trend_is_the_relation_rescaled(trend):
    b = np.array([0.8, 1.1, 2.0])
    like, rescaled = (
        small_likelihood(bias=br.Bias([0, 60, 130], 1 + t * (b - 1))) for t in (1, trend)
    )
    assert like(**POINT, bias_trend=trend) == pytest.approx(rescaled(**POINT), abs=1e-7)


def test_with_evolution_it_pivots_on_the_bias_at_the_pivot():
    flat, like = deep.small(bias=br.Bias(z=[0, 1], b=[2, 2])), deep.small()
    assert like(**POINT, bias_trend=0) == pytest.approx(flat(**POINT), abs=1e-7)


def test_bias_trend_has_a_default_prior_and_needs_a_relation(likelihood):
    assert br.Priors(bias_trend="default")["bias_trend"] == br.Uniform(0, 2)
    with pytest.raises(br.InputError, match="Give `bias`"):
        br.sample(likelihood, CDM_PRIORS | {"bias_trend": "default"})
