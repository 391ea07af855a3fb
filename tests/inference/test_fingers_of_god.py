"""σ_v: marginalised by default, held where it cannot matter, and questioned where it is fixed."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp

import bayesrsd as br
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.samplers.grid import Marginalised
from bayesrsd.inference.surrogate.evaluator import that_matter
from bayesrsd.io.files import read_toml
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.likelihood import analysis_of
from tests import helpers
from tests.flows import joint
from tests.helpers import BRIEF, QUIET, evaluator_of, small_likelihood, write_config

CDM_PRIORS = helpers.CDM_PRIORS | {"beta": br.Uniform(0, 4)}  # It never meets the edge.
GRID = QUIET | {"sampler": "grid", "effective_samples": 1000}
FELT = {"r_max": 70, "k_max": 0.2, "sigma_v": None}
FIXED = [0, 700, 1100, 1500]
PRIOR = stats.truncnorm(-850 / 250, 750 / 250, 850, 250)
AMPLITUDE = {"delta_01": 0.42, "gamma": 0.2, "local_amplitude": 1}
BETA_ALONE = {"beta": br.Uniform(0, 2)} | AMPLITUDE


@pytest.fixture(scope="module")
def likelihood():
    return small_likelihood(**FELT)


@pytest.fixture(scope="module")
def default(likelihood):
    return br.sample(likelihood, CDM_PRIORS, **GRID)


@pytest.fixture(scope="module")
def plain(likelihood):
    """ln Z, and the mean and sd of β and σ_v, by quadrature of the likelihood built at each σ_v."""
    (x, dx), (y, dy) = (np.polynomial.legendre.leggauss(n) for n in (16, 12))
    beta, sigma_v = np.meshgrid(1 + x, 800 * (1 + y))
    log_l = np.vectorize(lambda b, s: likelihood(beta=b, sigma_v=s, **AMPLITUDE))(beta, sigma_v)
    log_p = log_l + PRIOR.logpdf(sigma_v) + np.log(np.outer(800 * dy, dx / 2))
    weights = np.exp(log_p - (log_z := logsumexp(log_p)))
    means = [np.sum(weights * each) for each in (beta, sigma_v)]
    sds = [
        np.sum(weights * (a - m) ** 2) ** 0.5 for a, m in zip((beta, sigma_v), means, strict=True)
    ]
    return log_z, means, sds


@pytest.mark.parametrize(
    "how",
    [
        {"sampler": "grid"},
        {"sampler": "emcee"},
        pytest.param({"sampler": "dynesty"}, marks=pytest.mark.slow),
        pytest.param({"exact": True, "effective_samples": 1000}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_default_is_the_plain_integral_over_its_prior(likelihood, plain, how):
    post, (log_z, means, sds) = br.sample(likelihood, BETA_ALONE, **how, **QUIET), plain
    beta, sigma_v = post.result.parameters["beta"], post.result.sigma_v
    error = 4 / post.result.effective_samples**0.5
    assert list(post.draws) == ["beta"] and sigma_v.treatment == "marginalised"
    assert (abs(np.subtract([beta.mean, sigma_v.value], means)) < error * np.array(sds)).all()
    assert [beta.sd, sigma_v.sd] == pytest.approx(sds, rel=error)
    if z := post.result.log_evidence:
        # The interpolation's error, which is within 0.02 here, is itself only estimated.
        assert z.value == pytest.approx(log_z, abs=4 * z.error + 0.02)
    assert not post.warnings and "sigma_v is marginalised" in str(post)


@pytest.mark.slow
def test_the_quick_integral_over_it_and_the_local_amplitude_is_a_plain_one(likelihood):
    evaluator = evaluator_of(likelihood)
    evaluator.prepare_for_many()
    z = np.linspace(-4, 4, 29)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    u = stats.norm.cdf(np.stack(np.meshgrid([-1.0], [-0.5], z, z), axis=-1).reshape(-1, 4))
    points = evaluator.prior.from_unit(u)
    plain = logsumexp(evaluator(points), b=np.outer(weights, weights).ravel())
    # The grid asks no more of itself. In so small a volume the local amplitude is a hard case.
    quick = Marginalised(evaluator, evaluator.prior)(points[:1, :2])
    assert quick == pytest.approx(plain, abs=0.02)
    assert abs(plain - evaluator(evaluator.prior.padded(points[:1, :2]))) > 0.2


def test_naming_it_reports_the_same_posterior(likelihood, default):
    named = br.sample(likelihood, CDM_PRIORS | {"sigma_v": "default"}, **QUIET)
    assert list(named.draws) == ["beta", "delta_01", "sigma_v"] and named.result.sigma_v is None
    error, own = 4 * (1 / 2000 + 1 / 3000) ** 0.5, default.result.sigma_v
    assert named.draws["sigma_v"].mean() == pytest.approx(own.value, abs=error * own.sd)
    for name, p in default.result.parameters.items():
        assert named.draws[name].mean() == pytest.approx(p.mean, abs=error * p.sd)


def test_released_programs_keep_their_dimensions_and_their_data(likelihood, default):
    old = small_likelihood(**FELT | {"sigma_v": 420})
    target = br.Target(likelihood, CDM_PRIORS)
    assert target.names == ["beta", "delta_01"]
    assert target.log_likelihood([0.5, 0.42]) == pytest.approx(old(beta=0.5, **AMPLITUDE), abs=1e-8)
    assert likelihood(beta=0.5, **AMPLITUDE) == pytest.approx(old(beta=0.5, **AMPLITUDE), abs=1e-8)
    assert len(br.compare({"old": br.sample(old, BETA_ALONE, **BRIEF), "new": default}).rows) == 2
    asked = br.Target(likelihood, CDM_PRIORS | {"sigma_v": "default"}, fast=True, seed=1)
    assert asked.prior_transform([0.5, 0.5, 0.3])[2] == pytest.approx(PRIOR.ppf(0.3))
    assert asked.scatter < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2, 6))
def test_the_grid_follows_it_whatever_the_seed(likelihood, seed):
    """The grid extrapolates in the nuisances, so a kink in the surrogate makes a false peak."""
    assert br.sample(likelihood, CDM_PRIORS, **GRID | {"seed": seed}).converged


@pytest.mark.slow
def test_the_grid_still_takes_three_parameters(likelihood):
    assert br.sample(likelihood, CDM_PRIORS | {"gamma": br.Uniform(0.1, 0.5)}, **GRID).converged


@pytest.mark.slow
def test_a_job_that_just_fitted_is_not_refused_and_holds_no_more(monkeypatch):
    settings = FELT | {"r_max": 45, "k_max": 0.3}
    fixed, free = (small_likelihood(**settings | {"sigma_v": x}) for x in (420, None))
    assert evaluator_of(free).covariance.nodes["sigma_v"] > 2
    monkeypatch.setattr(
        cost.resources,
        "memory",
        lambda: cost.SPARE + cost.memory(analysis_of(fixed).model.volumes, 3),
    )
    free = small_likelihood(**settings)
    held = [evaluator_of(x).covariance._expansions[0, 0].matrices.nbytes for x in (fixed, free)]
    assert held[0] == held[1]
    result = br.calibrate(free, BETA_ALONE, draws=2, **QUIET)
    assert any("no room" in warning for warning in result.warnings)


@pytest.mark.slow
def test_too_few_nodes_are_caught_and_more_are_added(likelihood, monkeypatch):
    priors = BETA_ALONE | {"sigma_v": br.Uniform(0, 6000)}
    good = br.sample(likelihood, priors, **GRID)
    monkeypatch.setattr("bayesrsd.likelihood.covariance.covariance.TOLERANCE", np.inf)
    mended = br.sample(small_likelihood(**FELT), priors, **GRID)
    assert good.result.fast_path.attempts == 1 < mended.result.fast_path.attempts
    for name, p in good.result.parameters.items():  # 0.1 sd is what the check lets through.
        error = (4 * (2 / 4000) ** 0.5 + 0.1) * p.sd
        assert mended.result.parameters[name].mean == pytest.approx(p.mean, abs=error)


def test_the_last_hundredth_of_the_distances_damping_is_treated_alike():
    prior = joint_prior(analysis_of(joint()), helpers.CDM_PRIORS)
    own = np.array(prior.names) == "sigma_u"
    near, far = prior.from_unit(np.array([np.where(own, u, 0.5) for u in (0.98, 0.995)]))
    assert np.array_equal(that_matter(prior, [near, far]), [near])


def test_only_failures_in_the_last_hundredth_of_its_prior_go_without_a_warning(likelihood):
    prior = joint_prior(analysis_of(likelihood), helpers.CDM_PRIORS)
    near, far = prior.from_unit(np.array([[0.5, 0.5, u, 0.5] for u in (0.98, 0.995)]))
    assert np.array_equal(that_matter(prior, [near, far]), [near])


@pytest.mark.slow
def test_exact_sampling_interpolates_to_a_hundredth(likelihood):
    evaluator = evaluator_of(likelihood)
    theta = evaluator.prior.draw(6, np.random.default_rng(0))
    theta[:, :2] = 0.6, 0.42
    built_anew = evaluator(theta)
    evaluator.prepare_for_many()
    found = evaluator.solve(theta, "interpolated").log_likelihood(evaluator.data)[:, 0]
    assert 0 < np.sqrt(np.mean((found - built_anew) ** 2)) < 0.01


@given(st.floats(0, 3000), st.floats(50, 3000))
def test_nodes_lie_among_the_draws_and_each_one_helps(likelihood, low, width):
    (galaxies,) = (analysis := analysis_of(likelihood)).model.galaxies
    signal = galaxies.clustering(br.CDM(), joint_prior(analysis, helpers.CDM_PRIORS).spanning())
    draws = np.linspace(low, low + width, 50)
    offered = galaxies.interpolations([signal], draws)
    for between in offered:
        assert low <= between.nodes.min() and between.nodes.max() <= low + width
        assert between.weights(draws).sum(axis=1) == pytest.approx(1)
        assert abs(between.remainder(draws).mean()) < 1e-3 * between.remainder(draws).std()
    assert offered[0].error > offered[1].error


def test_where_it_cannot_matter_it_costs_nothing_and_changes_nothing():
    like = small_likelihood(r_max=200, k_max=0.06, sigma_v=None)
    assert "sigma_v" not in evaluator_of(like).prior.names
    held = br.sample(like, CDM_PRIORS, **GRID)
    free = br.sample(like, CDM_PRIORS | {"sigma_v": "default"}, **GRID)
    assert held.result.sigma_v.value == pytest.approx(PRIOR.moment(2) ** 0.5, abs=5)
    assert "hardly feel" in str(held) and "sigma_v" not in held.config["priors"]
    assert held.result.log_evidence.value == pytest.approx(free.result.log_evidence.value, abs=0.02)
    for name, p in held.result.parameters.items():
        assert free.draws[name].mean() == pytest.approx(p.mean, abs=4 * p.sd * (2 / 4000) ** 0.5)


@pytest.fixture(scope="module")
def fixed(likelihood):
    return {x: br.sample(likelihood, CDM_PRIORS | {"sigma_v": x}, **GRID) for x in FIXED}


@pytest.mark.parametrize("value", FIXED)
def test_a_number_stays_fixed_and_the_run_says_what_that_does(fixed, value):
    post = fixed[value]
    found, beta = post.result.sigma_v, post.result.parameters["beta"]
    assert (found.treatment, found.value, post.result.priors["sigma_v"]) == ("fixed", value, value)
    assert f"would move beta by about {found.beta_shift:+z.2f}" in " ".join(str(post).split())
    assert bool(post.warnings) == (abs(found.beta_shift) > beta.sd / 2) == (value != 700)


def overshoots(value):
    reason = "The estimate is linear, and overshoots a large fall in β."
    return pytest.param(value, marks=pytest.mark.xfail(strict=True, reason=reason))


@pytest.mark.parametrize(("value", "factor", "scatter"), [(1100, 1.6, 0.09), (1500, 2.1, 0.04)])
def test_a_large_fall_is_overstated_as_the_manual_says(fixed, default, value, factor, scatter):
    """The ``scatter`` is that between seeds, and the manual rounds its figures."""
    found, beta = fixed[value].result.sigma_v, fixed[value].result.parameters["beta"]
    shift = default.draws["beta"].mean() - beta.mean
    assert found.beta_shift / shift == pytest.approx(factor, abs=4 * scatter + 0.05)


@pytest.mark.parametrize("value", [0, 700, overshoots(1500)])
def test_the_estimated_shift_is_within_half_of_the_true_one(fixed, default, value):
    found, beta = fixed[value].result.sigma_v, fixed[value].result.parameters["beta"]
    shift = default.draws["beta"].mean() - beta.mean
    # It is a rough estimate, and each mean has the error of 4,000 draws.
    assert found.beta_shift == pytest.approx(shift, abs=abs(shift) / 2 + 0.09 * beta.sd)


def test_a_shift_that_overshoots_is_within_a_factor_of_two(fixed, default):
    found, beta = fixed[1100].result.sigma_v, fixed[1100].result.parameters["beta"]
    shift = default.draws["beta"].mean() - beta.mean
    low, high = sorted([shift / 2, 2 * shift])
    assert low - 0.09 * beta.sd < found.beta_shift < high + 0.09 * beta.sd


@pytest.mark.usefixtures("no_plots")
@pytest.mark.slow
def test_the_warning_says_how_to_accept_a_value_and_a_saved_config_keeps_each_choice(tmp_path):
    def run(name, **analysis):
        setup = br.load_config(write_config(tmp_path / "a.toml", analysis=FELT | analysis))
        post = br.sample(setup.likelihood, setup.priors, out=tmp_path / name, **BRIEF)
        saved = read_toml(tmp_path / name / "config.toml")
        assert saved["analysis"].get("sigma_v") == analysis.get("sigma_v")
        assert "sigma_v" not in saved["priors"]
        assert br.load(tmp_path / name).result.sigma_v == post.result.sigma_v
        return post

    (warning,) = run("fixed", sigma_v=1500).warnings
    assert "accept_sigma_v = true" in warning and "remove sigma_v" in warning
    accepted = run("accepted", sigma_v=1500, accept_sigma_v=True)
    assert not accepted.warnings and accepted.result.sigma_v.beta_shift < 0
    assert run("default").result.sigma_v.treatment == "marginalised"


def test_the_fields_take_its_posterior_mean(likelihood, default):
    found = br.reconstruct(likelihood, default).parameters["sigma_v"]
    assert found == pytest.approx(default.result.sigma_v.value)


def test_mocks_have_the_fingers_that_a_fit_expects():
    truth = {"beta": 0.5, "delta_01": 0.3, "gamma": 0.2}
    like = small_likelihood(r_max=60, k_max=0.06, sigma_v=None)
    (plain,), (told,) = (br.mock(like, truth | x, seed=1) for x in ({}, {"sigma_v": 885}))
    assert plain.meta["truth"]["sigma_v"] == 885 and np.array_equal(plain["cz"], told["cz"])


@pytest.mark.slow
def test_draws_from_the_default_prior_are_covered(likelihood):
    result = br.calibrate(likelihood, CDM_PRIORS, draws=100, **QUIET).result
    assert list(result.parameters) == ["beta", "delta_01"] and not result.warnings
    for p in result.parameters.values():
        assert p.coverage_68 == pytest.approx(0.68, abs=3 * p.coverage_68_error)
