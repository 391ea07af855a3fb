import numpy as np
import pytest
from scipy import stats

import bayesrsd as br
from bayesrsd.core.parameters import Parameter
from bayesrsd.inference import statistics
from bayesrsd.inference.priors import JointPrior
from tests.helpers import small_likelihood

PRECISION = np.array([[100.0, 80], [80, 100]])


def quadratic(theta):
    return -((theta - 0.5) @ PRECISION * (theta - 0.5)).sum(axis=1) / 2


def best_fit(**priors):
    prior = JointPrior(dict.fromkeys(priors, Parameter("")), priors)
    draws = prior.draw(200, np.random.default_rng(0))
    return prior, statistics.maximise(quadratic, prior, draws, quadratic(draws))


def test_the_conditional_error_of_a_gaussian_is_set_by_its_precision():
    prior, best = best_fit(x=br.Uniform(0, 1), y=br.Normal(0, 1))
    assert best == pytest.approx(0.5, abs=1e-3)
    interval = statistics.conditional_interval(quadratic, prior, best, 1, 0.03)
    assert interval == pytest.approx([0.4, 0.6], abs=1e-3)


def test_the_best_fit_and_its_interval_stop_at_the_priors_edge():
    prior, best = best_fit(x=br.Uniform(0.6, 1), y=br.Uniform(0, 1))
    assert best == pytest.approx([0.6, 0.42], abs=1e-3)
    assert statistics.conditional_interval(quadratic, prior, best, 0, 0.03)[0] is None


def test_a_bound_on_one_side_is_told_from_two_and_from_none():
    rng = np.random.default_rng(0)
    half = np.abs(rng.normal(0, 0.1, 4000))
    assert statistics.limit(half) == "upper"
    assert statistics.limit(1 - half) == "lower"
    assert statistics.limit(rng.random(4000)) == "none"
    assert statistics.limit(rng.normal(0.3, 0.07, 4000)) is None


def test_the_derived_quantities_of_bands():
    bands = br.Bands([0.04, 0.08, 0.11])
    likelihood = small_likelihood(bands)
    result = br.sample(likelihood, seed=1, progress=False)
    draws, derived, summary = result.draws, result.derived, result.summary

    assert derived["delta_01"] == pytest.approx(np.sqrt(0.18 * 10 ** draws["f_3"]))
    assert derived["mass_amplitude"] == pytest.approx(draws["beta"] * derived["delta_01"])
    assert derived["f_sigma_8"] == pytest.approx(draws["beta"] * derived["sigma_8"])
    k = np.array(summary["bands"]["k_effective"])
    assert np.searchsorted(bands.edges, k).tolist() == [0, 1, 2, 3]
    first = bands(k, **{name: draws[name][0] for name in bands.parameters}) * k**3 / (2 * np.pi**2)
    powers = np.array([derived[f"delta2_{i}"] for i in (1, 2, 3, 4)])
    assert powers[:, 0] == pytest.approx(first)
    assert np.array(summary["bands"]["correlation"]) == pytest.approx(np.corrcoef(powers))

    best = {name: p["maximum_likelihood"] for name, p in summary["parameters"].items()}
    assert likelihood(**best) == pytest.approx(summary["max_log_likelihood"], abs=1e-6)
    end = summary["parameters"]["beta"]["conditional_interval"][1]
    assert likelihood(**best) - likelihood(**best | {"beta": end}) == pytest.approx(0.5, abs=0.05)


def test_the_contour_through_a_point_is_that_of_a_known_density():
    """A Gaussian cut in half by a prior's edge: its contours are still circles."""
    draws = np.random.default_rng(0).standard_normal((2000, 2))
    draws[:, 0], bounds = abs(draws[:, 0]), np.array([[0, 9], [-9, 9]])
    for point in ([0.1, 1.5], [1.5, 0.1], [2.4, 0], [0.1, -2.4]):
        expected = stats.chi2.cdf(np.sum(np.square(point)), 2)
        # The density's own error is that of the 150 or so draws under a kernel.
        error = (expected * (1 - expected) / 150) ** 0.5
        found = statistics.enclosing(draws, np.array(point), bounds)
        assert found == pytest.approx(expected, abs=3 * error)
