"""The band estimates behind a smooth spectrum, against mocks of another and against a band fit."""

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.core.parameters import columns
from bayesrsd.inference import band_estimates as module
from bayesrsd.likelihood.likelihood import analysis_of
from tests import deep, flows
from tests.helpers import CDM_PRIORS, POINT, QUIET, dense_covariance, small_likelihood


def estimator(like, point):
    model = analysis_of(like).model
    covariance, one = model.covariance_near(point := model.point(point)), columns(point)
    return lambda data: module.band_estimates(model, covariance, one, data)


def cdm(k, point):
    return k**3 * br.CDM()(k, delta_01=point["delta_01"], gamma=0.2) / (2 * np.pi**2)


@pytest.mark.parametrize(
    ("make", "point", "others"),
    [
        (small_likelihood, POINT, {}),
        (lambda: small_likelihood(covariance="discrete"), POINT, {}),
        (deep.likelihood, deep.POINT, {}),
        (flows.joint, flows.TRUTH, {"sigma_u": 8.0, "sigma_star": 200.0, "error_scale": 1.0}),
    ],
    ids=["whole sky", "discrete", "deep", "with distances"],
)
def test_they_have_the_right_errors_and_follow_a_bump(make, point, others):
    like, count, rng = make(), 1000, np.random.default_rng(1)
    estimate = estimator(like, point)
    found = estimate(analysis_of(like).data)
    model, sd = cdm(found["estimate_k"], point), found["estimate_sd"]
    lower = np.linalg.cholesky(dense_covariance(like, **point))
    mocks = rng.standard_normal((count, len(lower))) @ lower.T
    pulls = (estimate(mocks)["estimate_delta2"] - model) / sd
    # The estimator's own 400 draws are uncertain too, and the estimates are not quite Gaussian.
    chance = 3.5 * (1 / count + 1 / 400) ** 0.5
    assert pulls.mean(axis=0) == pytest.approx(0, abs=chance)
    assert pulls.std(axis=0) == pytest.approx(1, abs=chance)

    # Vectors whose mean square is a band model's covariance give the estimates' exact mean.
    bands = br.Bands(found["estimate_edges"][1, :-1], delta_01=point["delta_01"])
    like, flat = like.with_spectrum(bands), others | {"beta": point["beta"], "f": 0}
    bump = dense_covariance(like, **flat | {f"f_{len(sd) - 1}": np.log10(3)})
    values, vectors = np.linalg.eigh(bump - dense_covariance(like, **flat))
    rises = estimate(vectors.T)["estimate_delta2"] - estimate(0 * values)["estimate_delta2"]
    expected = 2.0 * (np.arange(len(sd)) == len(sd) - 2)
    assert values @ rises / model == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("first", [1, 6])
def test_the_bounds_hold_the_truth_even_in_a_band_far_above_the_model(first):
    like, count = small_likelihood(), 1000
    estimate = estimator(like, POINT)
    edges = estimate(analysis_of(like).data)["estimate_edges"][1, :-1]
    bands = like.with_spectrum(br.Bands(edges, delta_01=POINT["delta_01"]))
    lower = np.linalg.cholesky(dense_covariance(bands, beta=0.6, f=0, f_1=np.log10(first)))
    found = estimate(np.random.default_rng(2).standard_normal((count, len(lower))) @ lower.T)
    truth = cdm(found["estimate_k"], POINT) * [first, *[1] * len(edges)]
    low, high, top = found["estimate_bounds"]
    # They leave out the variance that an excess adds to the next band.
    others = np.arange(len(truth)) != (1 if first > 1 else -1)
    held, under = (
        np.mean(x, axis=0)[others] for x in (truth == truth.clip(low, high), truth < top)
    )
    # Chance, with the estimator's own draws, gives errors of 3% and 1.3%. A weak band's bounds hold
    # more often, since they start from zero where the estimate is negative.
    assert held.min() > 0.68 - 3.5 * 0.03 and np.median(held) < 0.68 + 3.5 * 0.03
    assert under.min() > 0.95 - 3.5 * 0.013


def test_a_run_records_what_a_band_fit_finds():
    like, held = small_likelihood(r_max=150, k_max=0.12), {"beta": 0.6, "local_amplitude": 1}
    found = br.sample(like, CDM_PRIORS | held, sampler="grid", **QUIET).arrays
    bands = like.with_spectrum(br.Bands(found["estimate_edges"][1, :-1]))
    fit = br.sample(bands, held | {"f": br.Uniform(-2, 1.5)}, effective_samples=100, **QUIET)
    assert "estimate_k" not in fit.arrays
    assert found["estimate_k"] == pytest.approx(fit.result.bands.k_effective, rel=0.03)
    best = [10**p.maximum_likelihood for p in fit.result.parameters.values()]
    best *= cdm(found["estimate_k"], {"delta_01": 0.18**0.5})
    # They share their data. The estimator's errors are within 5% of the least possible, and so the
    # two differ by 0.3 of an error; beyond k_max those figures are 35% and 0.7.
    pulls = (found["estimate_delta2"] - best) / found["estimate_sd"]
    assert pulls[:-1] == pytest.approx(0, abs=2.5 * 0.3) and abs(pulls[-1]) < 2.5 * 0.7


def test_distances_alone_have_none():
    like = br.Likelihood(br.Distances(flows.objects(), **flows.MODULI), br.CDM())
    point = {"f_sigma_8": 0.4, "gamma": 0.2, "sigma_u": 8.0, "sigma_star": 200.0}
    assert estimator(like, point)(analysis_of(like).data) == {}
