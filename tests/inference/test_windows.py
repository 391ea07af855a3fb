"""The windows of band powers, against dense algebra and against an ensemble."""

import numpy as np
import pytest
from astropy.table import Table

import bayesrsd as br
from bayesrsd.inference.windows import band_windows
from bayesrsd.likelihood.likelihood import analysis_of
from tests import deep, flows
from tests.helpers import QUIET, STORED, evaluator_of, small_likelihood
from tests.helpers import dense_covariance as dense
from tests.likelihood.dense import cdm

EDGES = [0.04, 0.065, 0.1]
PRIORS = {"beta": br.Uniform(0, 2), "f": br.Uniform(-2, 1.5), "local_amplitude": 1}


def base(k):
    return cdm(k, 0.18**0.5)


def ratio(k, period):
    """It varies within each band, and its mean in each is near 1."""
    return 1 + 0.5 * np.sin(2 * np.pi * np.log(k / 0.04) / period) * np.exp(-k / 0.5)


def against_dense(like, edges, period, held=None):
    """The bands that a P(k) gives: by the windows, by one dense step of scoring; and their sds."""
    bands, held = like.with_spectrum(br.Bands(edges)), held or {}
    names, point = list(bands.spectrum.parameters), {"beta": 0.5, "f": 0.0, **held}
    inverse = np.linalg.inv(middle := dense(bands, **point))
    slopes = [inverse @ (dense(bands, **point, **{n: np.log10(2)}) - middle) for n in names]
    ahead, behind = (dense(bands, **point | {"beta": x}) for x in (1, 0))
    slopes.append(inverse @ (ahead - behind))
    other = like.with_spectrum(br.Function(lambda k: base(k) * ratio(k, period)))
    change = inverse @ (dense(other, beta=0.5, **held) - middle)
    fisher = np.einsum("iab,jba->ij", slopes, slopes) / 2
    priors = [*[np.logspace(-2, 1.5, 1000).var()] * len(names), 1 / 3]  # their variances
    variance, each = np.linalg.inv(fisher + np.diag(np.reciprocal(priors))), np.arange(len(names))
    step = variance @ np.einsum("iab,ba->i", slopes, change) / 2
    expected = 1 + step[each] / (variance @ fisher)[each, :-1].sum(axis=1)

    evaluator = evaluator_of(bands, PRIORS | held)
    centre = np.array([0.5, *[0] * len(names)])
    found = band_windows(analysis_of(bands).model, evaluator.covariance, evaluator.prior, centre)
    predicted = found["windows"] @ ratio(found["window_k"], period)
    return predicted, expected, variance[each, each] ** 0.5


HELD = {"sigma_u": 8, "sigma_star": 200, "error_scale": 1}
CASES = {
    "sphere": lambda: (small_likelihood(r_max=150), EDGES, 1.2),
    "discrete": lambda: (small_likelihood(r_max=150, covariance="discrete"), EDGES, 1.2),
    "deep": lambda: (deep.likelihood(sigma_v=400), [0.018, 0.026, 0.035], 0.9),
    "joint": lambda: (flows.joint(flows.objects(200)), EDGES, 1.2, HELD),
}


@pytest.mark.parametrize("case", CASES)
def test_they_give_what_the_whole_covariance_does(case):
    predicted, expected, sd = against_dense(*CASES[case]())
    print(f"\n{case}: off by {(predicted - expected).round(3)}, of {expected.round(2)} ± {sd}")
    assert abs(expected - 1).max() > 0.25
    assert (abs(predicted - expected) < 0.02 * sd).all()


def test_those_of_distances_alone_do_so_too():
    like = br.Likelihood(br.Distances(flows.objects(150), **flows.MODULI), br.Bands([0.03]))
    inverse = np.linalg.inv(middle := dense(like, f=-0.6, **HELD))
    slope = inverse @ (dense(like, f=-0.6, f_2=-0.6 + np.log10(2), **HELD) - middle)
    factor = br.Function(lambda k: 10**-0.6 * base(k) * ratio(k, 3) ** (k >= 0.03), breaks=[0.03])
    change = inverse @ (dense(like.with_spectrum(factor), **HELD) - middle)
    expected = 1 + np.trace(slope @ change) / np.trace(slope @ slope)

    evaluator = evaluator_of(like, HELD | {"f_1": -0.6, "f_2": br.Uniform(-2, 1)})
    parts = analysis_of(like).model, evaluator.covariance, evaluator.prior
    found = band_windows(*parts, np.array([-0.6]))
    assert abs(expected - 1) > 0.1
    assert found["windows"][1] @ ratio(found["window_k"], 3) == pytest.approx(expected, abs=0.003)


@pytest.mark.slow
def test_single_precision_serves_where_the_signal_swamps_the_noise():
    table = flows.objects(150)
    table["e_mu"] = 0.005
    evaluator = evaluator_of(flows.joint(table, spectrum=br.Bands(EDGES)), PRIORS)
    covariance, prior, centre = evaluator.covariance, evaluator.prior, [0.5, *[1.4] * 4, 8, 30, 1]
    one = prior.values(np.array([centre]))
    slopes = prior.slopes(covariance.weights, np.array(centre))
    exact = covariance.score(one, slopes, evaluator.data).fisher
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    found = covariance.by_wavenumber(one, slopes)[0]
    np.testing.assert_allclose(found / scale, exact / scale, atol=0.005)


@pytest.fixture(scope="module")
def post(likelihood):
    bands = likelihood.with_spectrum(br.Bands(EDGES))
    return br.sample(bands, PRIORS | {"f_4": 0}, effective_samples=300, **QUIET)


def test_a_step_in_one_band_leaves_the_others_alone(post):
    k, windows = post.arrays["window_k"], post.arrays["windows"]
    sums = [windows[:, np.searchsorted(EDGES, k) == i].sum(axis=1) for i in range(4)]
    np.testing.assert_allclose(sums, np.eye(4), atol=0.02)
    assert post.through_windows(lambda k: 2 * base(k)) == pytest.approx(
        2 * np.array(post.result.bands.base_delta2)
    )


@pytest.mark.usefixtures("no_plots")
def test_the_file_holds_all_that_a_theorist_needs(post, tmp_path):
    post.save(tmp_path / "run")
    table, loaded = Table.read(tmp_path / "run" / "windows.ecsv"), br.load(tmp_path / "run")
    assert table.colnames == ["k", "band_1", "band_2", "band_3", "band_4"]
    windows, meta = np.array([table[name] for name in table.colnames[1:]]), table.meta
    assert windows.sum(axis=1) == pytest.approx(1) and (np.diff(table["k"]) > 0).all()

    def power(k):
        return cdm(k, 0.5, 0.3)

    found = meta["base_delta2"] * (windows @ (power(table["k"]) / meta["base_power"]))
    assert found == pytest.approx(loaded.through_windows(power))
    draws = [post.derived[f"delta2_{i}"] for i in range(1, 5)]
    assert meta["delta2"] == pytest.approx(np.mean(draws, axis=1))
    np.testing.assert_allclose(meta["covariance"], np.cov(draws), atol=1e-12)
    assert meta["k_effective"] == loaded.summary["bands"]["k_effective"]


def test_the_power_plot_draws_those_of_the_free_bands(post):
    (strip,) = post.plot_power().axes[0].child_axes
    peaks = [line.get_xdata()[line.get_ydata().argmax()] for line in strip.lines[:-1]]
    assert np.searchsorted(EDGES, peaks).tolist() == [0, 1, 2]


def test_a_run_without_them_says_so():
    with pytest.raises(br.InputError, match="no windows"):
        br.load(STORED).through_windows(base)
