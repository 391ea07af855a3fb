import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayesrsd as br
from bayesrsd.checks import residuals, split, subsamples
from bayesrsd.checks.baseline import Baseline, against_chance, quiet_prior, verdict
from bayesrsd.inference.planning import joint_prior
from bayesrsd.inference.surrogate.evaluator import Evaluator
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.mocks.tables import as_catalogue
from tests import deep
from tests.checks import faults
from tests.helpers import CDM_PRIORS, POINT, QUIET, demo_survey, evaluator_of, small_likelihood
from tests.references import GAUSSIAN

SIZE = {"r_max": 160, "k_max": 0.09}


@pytest.fixture(scope="module")
def mock():
    return faults.deep_mock(1, **SIZE)


@pytest.mark.slow
def test_a_clean_mock_passes_every_test(mock, tmp_path):
    result = br.check(faults.likelihood_of(mock, **SIZE), other_flux="other", out=tmp_path, **QUIET)
    tests = json.loads((tmp_path / "check.json").read_text())["tests"]
    assert len(tests) == 14
    assert tests["mask_coverage"]["status"] == "passed"
    assert min(t["p_value"] for name, t in tests.items() if name != "mask_coverage") > 0.01 / 13
    assert {f"{name}.png" for name in tests} < {file.name for file in tmp_path.iterdir()}
    assert "bright_faint" in str(result)


@pytest.mark.slow
def test_without_fluxes_four_tests_are_not_run_and_bands_are_reduced_to_two_parameters():
    summary = br.check(small_likelihood(br.Bands()), **QUIET).summary
    skipped = {name: t["text"] for name, t in summary["tests"].items() if t["status"] == "not run"}
    assert set(skipped) == {"flux_limit", "other_flux", "bright_faint", "counts_in_cells"}
    assert all("`flux` or `magnitude`" in reason for reason in skipped.values())
    assert list(summary["fit"]) == ["beta", "delta_01"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("damage", "options", "expected"),
    [
        (faults.with_flux_errors, {}, {"angular_variance"}),
        (faults.with_faint_variance, {}, {"counts_in_cells"}),
        (lambda table: table, {"selection": faults.wrong_selection()}, {"selection"}),
        (lambda table: table, {"mask": faults.rotated_mask()}, {"mask_coverage"}),
    ],
    ids=["flux errors", "faint variance", "selection", "mask"],
)
def test_a_planted_fault_is_flagged(mock, damage, options, expected):
    result = br.check(faults.likelihood_of(damage(mock), **options, **SIZE), **QUIET)
    assert expected <= set(result.flagged)


def test_the_linear_estimates_scatter_as_the_fisher_matrix_says():
    likelihood, rng = small_likelihood(), np.random.default_rng(0)
    prior = joint_prior(analysis_of(likelihood), CDM_PRIORS)
    base = Baseline(analysis_of(likelihood), prior, np.array([0.6, 0.42]))
    evaluator = evaluator_of(likelihood)
    # Each survey has a local amplitude of its own.
    amplitudes = prior.nuisance["local_amplitude"].ppf((np.arange(100) + 0.5) / 100)
    points = (prior.values(np.array([[0.6, 0.42, x]])) for x in amplitudes)
    factors = map(evaluator.covariance.at, points)
    evaluator.data = np.array([factor.draw(rng) for factor in factors for _ in range(40)])
    outcome = base.estimate(evaluator, rng)
    pulls = (outcome["linear"] - base.centre) / np.sqrt(outcome["variance"])
    assert pulls.mean(axis=0) == pytest.approx(0, abs=4 / 4000**0.5)
    assert pulls.std(axis=0) == pytest.approx(1, abs=4 / 8000**0.5)


def test_they_do_so_with_a_marginalised_sigma_v():
    analysis = analysis_of(small_likelihood(k_max=0.15, sigma_v=None))
    rng = np.random.default_rng(0)
    prior = joint_prior(analysis, CDM_PRIORS | {"local_amplitude": 1})
    # The centre is off the prior's, as a posterior's would be.
    base = Baseline(analysis, prior, np.array([0.6, 0.42]), {"sigma_v": 750})
    evaluator = Evaluator(analysis.model, prior, analysis.data)
    points = (prior.values(np.array([[0.6, 0.42, x]])) for x in prior.free["sigma_v"].quantiles(50))
    factors = (evaluator.covariance.at(point, "interpolated") for point in points)
    evaluator.data = np.array([factor.draw(rng) for factor in factors for _ in range(40)])
    outcome = base.estimate(evaluator, rng)
    pulls = (outcome["linear"] - base.centre) / np.sqrt(outcome["variance"])
    assert pulls.mean(axis=0) == pytest.approx(0, abs=4 / 2000**0.5)
    assert pulls.std(axis=0) == pytest.approx(1, abs=4 / 4000**0.5)


def test_the_groups_of_modes_share_out_the_whole_of_chi_squared():
    analysis = analysis_of(likelihood := small_likelihood())
    base = Baseline(analysis, joint_prior(analysis, CDM_PRIORS), np.array([0.6, 0.42]))
    outcome = residuals.measure(base, (0,))
    for groups in ("by_ell", "by_k"):
        total, expected, _, *simulated = outcome[groups].sum(axis=0)
        assert [total, *simulated] == pytest.approx(outcome["chi_squared"])
        assert expected == pytest.approx(likelihood.n_modes)


@given(st.integers(0, 1000), st.integers(1, 300))
def test_a_split_halves_every_shell_by_flux(seed, count):
    rng = np.random.default_rng(seed)
    distances, flux = rng.uniform(0, 20, count), rng.integers(0, 9, count)
    upper = split._upper_half(distances, flux, rng)
    for shell in np.unique(distances // 1):
        bright, faint = (flux[(distances // 1 == shell) & half] for half in (upper, ~upper))
        assert abs(len(bright) - len(faint)) <= 1
        assert bright.min(initial=9) >= faint.max(initial=0)


def test_a_verdict_allows_for_the_number_of_comparisons():
    p = np.random.default_rng(0).random((20_000, 6))
    rate = np.mean([verdict(row, "", "", []).status == "flagged" for row in p])
    assert rate == pytest.approx(0.01, abs=4 * (0.01 / 20_000) ** 0.5)


@pytest.mark.parametrize("sides", [1, 2])
def test_p_is_uniform_for_skewed_and_correlated_comparisons(sides):
    rng = np.random.default_rng(0)
    surveys = rng.chisquare(3, (2000, 101, 3)).cumsum(axis=2)
    assert stats.kstest([against_chance(x, sides)[2] for x in surveys], "uniform").pvalue > 0.001


def baseline(likelihood, priors=CDM_PRIORS):
    return Baseline.of(analysis := analysis_of(likelihood), joint_prior(analysis, priors), 1)


def subsample(base, test, share):
    return subsamples._fit(subsamples.measure(base, [(test, share)], None, 0), test, share)


def scatter(base, test, share):
    """Of the difference from the whole sample's linear estimates."""
    whole = residuals.measure(base, (0,))["linear"]
    return (subsample(base, test, share)["linear"] - whole)[1:].std(axis=0)


def test_where_the_modes_nest_the_variances_subtract():
    base = baseline(small_likelihood(), CDM_PRIORS | GAUSSIAN)
    small, large = subsample(base, "k_max", 0.7), residuals.measure(base, (0,))
    expected = np.sqrt(small["variance"] - large["variance"])
    assert scatter(base, "k_max", 0.7) == pytest.approx(expected, rel=4 / 2000**0.5)


def test_each_subsample_has_its_own_local_amplitude_however_that_is_asked_for():
    like, named = small_likelihood(r_max=70, k_max=0.13), {"local_amplitude": "default"}
    implied, asked = (baseline(like, CDM_PRIORS | extra) for extra in ({}, named))
    assert scatter(asked, "r_max", 0.6) == pytest.approx(scatter(implied, "r_max", 0.6), rel=1e-6)
    small = subsamples._varied(asked, "r_max", 0.6, None)
    width = quiet_prior(small, asked.priors).nuisance["local_amplitude"].width
    assert width == small.local[0].width > 1.5 * analysis_of(like).local[0].width


@pytest.mark.slow
def test_the_halves_have_each_regions_own_noise_in_any_order():
    rng, surveys = np.random.default_rng(0), []
    for dec, times in (((60, 90), 30), ((-90, -60), 1)):
        table = deep.galaxies(rng, 3000, dec=dec)
        table["flux"] = rng.random(len(table))
        surveys.append(
            deep.survey(0, table, deep.shuffled(rng, table, times, dec=dec), flux="flux")
        )
    found = []
    for order in (surveys, surveys[::-1]):
        analysis = analysis_of(deep.likelihood(order, k_max=0.03, sigma_v=400))
        prior = joint_prior(analysis, deep.POINT | {"delta_01": br.Uniform(0, 3)} | GAUSSIAN)
        linear = split.measure(Baseline(analysis, prior, np.array([1.0])), (0,))["linear"]
        found.append(linear.reshape(-1, 2).mean(axis=1))
    assert stats.ttest_ind(*found).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["fit", "normalised"])
def test_the_selection_test_has_a_uniform_p_after_a_fit(kind):
    real = demo_survey()
    selection = "fit" if kind == "fit" else replace(real.selection, phi_star=None)

    def chance(table):
        survey = br.Survey(as_catalogue(table, real.catalogue), real.mask, selection)
        analysis = analysis_of(small_likelihood(survey=survey, k_max=0.05))
        prior = joint_prior(analysis, CDM_PRIORS | GAUSSIAN)
        return residuals._selection(Baseline(analysis, prior, np.array([0.6, 0.42]))).p_value

    mocks = br.mock(small_likelihood(), POINT, count=60, seed=1)
    assert stats.kstest(list(map(chance, mocks)), "uniform").pvalue > 0.001


def test_with_randoms_the_selection_test_says_that_it_cannot_be_made():
    prior = joint_prior(analysis := analysis_of(deep.likelihood()), CDM_PRIORS | GAUSSIAN)
    assert residuals._selection(Baseline(analysis, prior, np.array([0.4, 0.7]))).status == "not run"
