"""The surrogate against the exact likelihood, and what happens when it is wrong."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.core import lapack
from bayesrsd.harmonics.sphere import Sphere
from bayesrsd.inference.quick import quick_fits
from bayesrsd.inference.samplers.explore import explore
from bayesrsd.inference.surrogate.fast_likelihood import Surrogate, Trainer
from tests import helpers
from tests.helpers import BRIEF, QUIET, evaluator_of, small_likelihood
from tests.references import GAUSSIAN

CDM_PRIORS = helpers.CDM_PRIORS | GAUSSIAN  # A local amplitude takes five times the exact calls.

NUISANCES = {"sigma_v": br.Uniform(100, 900), "shot_noise": br.Uniform(0.5, 2)}


@pytest.fixture(scope="module")
def exact(likelihood):
    return br.sample(
        likelihood, CDM_PRIORS, sampler="grid", exact=True, effective_samples=1000, **QUIET
    )


def assert_same_posterior(result, expected):
    for name, want in expected.summary["parameters"].items():
        got = result.summary["parameters"][name]
        error = np.sqrt(1 / got["effective_samples"] + 1 / want["effective_samples"])
        assert got["mean"] == pytest.approx(want["mean"], abs=4 * error * want["sd"])
        assert got["sd"] == pytest.approx(want["sd"], rel=4 * error)
    if evidence := result.summary["log_evidence"]:
        want = expected.summary["log_evidence"]
        error = np.hypot(evidence["error"], want["error"])
        assert evidence["value"] == pytest.approx(want["value"], abs=4 * error + 0.002)


@pytest.mark.parametrize(
    ("spectrum", "priors"),
    [
        (br.CDM(), helpers.CDM_PRIORS),
        (br.CDM(), CDM_PRIORS | {"gamma": br.Uniform(0.05, 0.8), "n_s": br.Uniform(0.5, 1.5)}),
        (br.CDM(), CDM_PRIORS | NUISANCES),
        (br.CDM(), CDM_PRIORS | {"delta_01": br.LogUniform(0.01, 100)}),  # far from its centre
        (br.CDM(), CDM_PRIORS | {"delta_01": br.Uniform(1, 3)}),  # against its edge
        (br.Bands(), None),
        (br.PowerLaw(), None),
        (br.BrokenPowerLaw(), None),
    ],
)
def test_the_surrogate_follows_the_exact_likelihood(likelihood, spectrum, priors):
    like, rng = likelihood.with_spectrum(spectrum), np.random.default_rng(2)
    evaluator = evaluator_of(like, priors)
    prior = evaluator.prior
    trainer = Trainer(evaluator, rng)
    assert trainer.train()
    (surrogate,) = trainer.surrogates
    points = explore(surrogate, prior, 12, rng)
    assert np.sqrt(np.mean((surrogate(points) - evaluator(points)) ** 2)) < 0.05
    named = dict(zip(prior.names, points[0], strict=True))
    assert evaluator(points[:1])[0] == pytest.approx(like(**prior.fixed, **named), abs=1e-6)


@pytest.mark.parametrize(
    "sampler", ["emcee", pytest.param("dynesty", marks=pytest.mark.slow), "grid"]
)
def test_each_sampler_gives_the_exact_posterior(likelihood, exact, sampler):
    result = br.sample(likelihood, CDM_PRIORS, sampler=sampler, **QUIET)
    assert result.converged
    assert result.summary["effective_samples"] >= 2000
    assert result.summary["fast_path"]["action"] == "accepted"
    assert exact.summary["fast_path"] == {"action": "unused"}
    assert_same_posterior(result, exact)


@pytest.mark.parametrize(
    ("slope", "action"), [(0.6, "reweighted"), pytest.param(12, "replaced", marks=pytest.mark.slow)]
)
def test_a_wrong_surrogate_is_caught_and_corrected(likelihood, exact, monkeypatch, slope, action):
    parts = Surrogate.parts

    def tilted(self, theta):
        chi_squared, log_det = parts(self, theta)
        return chi_squared + 2 * slope * theta[:, 0] * (1 + 8 * (slope > 1) * theta[:, 1]), log_det

    monkeypatch.setattr(Surrogate, "parts", tilted)
    monkeypatch.setattr("bayesrsd.inference.surrogate.fast_likelihood.MOST_ROUNDS", 1)
    result = br.sample(likelihood, CDM_PRIORS, sampler="grid", effective_samples=600, **QUIET)
    assert result.summary["fast_path"]["action"] == action
    assert result.summary["fast_path"]["scatter"] > 0.1
    assert any("failed its check" in w for w in result.warnings) == (action == "replaced")
    assert_same_posterior(result, exact)


def plant_false_peak(monkeypatch, low, high, rise):
    """The first trained surrogate is too high within this range of β."""
    train = Trainer.train

    def misleading(self, *rows):
        monkeypatch.undo()
        passed, surrogate = train(self, *rows), self.surrogates[0]
        parts, fall = surrogate.parts, [[2 * rise], [0]]  # in χ² and ln det C
        surrogate.parts = lambda x: np.array(parts(x)) - fall * ((low < x[:, 0]) & (x[:, 0] < high))
        return passed

    monkeypatch.setattr(Trainer, "train", misleading)


def test_a_false_peak_that_holds_few_draws_is_caught(likelihood, exact, monkeypatch):
    plant_false_peak(monkeypatch, *np.quantile(exact.draws["beta"], [0.5, 0.501]), rise=1.5)
    result = br.sample(likelihood, CDM_PRIORS, **QUIET)
    assert result.summary["fast_path"]["attempts"] == 2


def test_a_quick_fit_that_falls_into_a_false_peak_is_redone(likelihood, exact, monkeypatch):
    plant_false_peak(monkeypatch, 1.8, 2, rise=50)
    (chain,), _ = quick_fits(evaluator_of(likelihood, CDM_PRIORS), np.random.default_rng(0))
    beta = exact.draws["beta"]
    assert chain.draws[:, 0].mean() == pytest.approx(beta.mean(), abs=0.1 * beta.std())


def test_one_spectrum_given_three_ways_has_one_posterior(likelihood, exact):
    k = np.geomspace(1e-5, 30, 500)
    table = br.Tabulated((k, br.CDM()(k, delta_01=1, gamma=0.2)), units="h/Mpc")

    def function(k, delta_01):
        return br.CDM()(k, delta_01=delta_01, gamma=0.2)

    priors = {name: CDM_PRIORS[name] for name in ("beta", "delta_01")} | GAUSSIAN
    for spectrum in (table, function):
        result = br.sample(likelihood.with_spectrum(spectrum), priors, sampler="grid", **QUIET)
        assert_same_posterior(result, exact)
        sigma_8 = result.derived["sigma_8"] / result.draws["delta_01"]
        assert sigma_8 == pytest.approx(1 / 0.641, rel=2e-3)


def test_the_seed_fixes_the_result_whatever_the_cores(monkeypatch):
    def draws(seed, cores):
        monkeypatch.setenv("BAYESRSD_CORES", str(cores))
        like = small_likelihood(br.Bands([0.06]))
        return br.sample(like, seed=seed, effective_samples=100, progress=False).draws["beta"]

    first = draws(5, cores=2)
    assert np.array_equal(first, draws(5, cores=1))
    assert first[0] != draws(6, cores=2)[0]


def test_an_unconverged_run_says_so(likelihood):
    result = br.sample(likelihood, CDM_PRIORS, max_calls=1000, **QUIET)
    assert not result.converged
    assert "NOT CONVERGED" in str(result)


@pytest.mark.validation
def test_a_free_camb_cosmology_runs_on_the_fast_path(likelihood):
    pytest.importorskip("camb")
    priors = br.Priors.default("camb") | {"beta": 0.6, "omega_m": br.Uniform(0.2, 0.6)}
    result = br.sample(likelihood.with_spectrum(br.CAMB()), priors, sampler="grid", **QUIET)
    assert result.summary["fast_path"]["action"] == "accepted"
    assert 0.25 < result.summary["parameters"]["omega_m"]["mean"] < 0.5


@pytest.mark.parametrize(("factor", "word"), [(np.nan, "NaN"), (-1e-3, "a neg"), (np.inf, "inf")])
def test_a_spectrum_that_fails_in_places_is_named_as_the_cause(likelihood, factor, word, caplog):
    def patchy(k, a):
        return br.CDM()(k, delta_01=a, gamma=0.2) * (factor if 0.44 < a < 0.4415 else 1)

    like, priors = likelihood.with_spectrum(patchy), {"beta": 0.5, "a": br.Uniform(0.1, 1.2)}
    (warning,) = br.sample(like, priors, effective_samples=300, **QUIET).warnings
    assert f"The spectrum returned {word}" in warning and "a = 0.44" in warning
    caplog.clear()
    assert br.Target(like, priors).log_likelihood([0.441]) == -np.inf
    assert f"The spectrum returned {word}" in caplog.text


class Imitated(br.CDM):
    """Its stand-in has a fifth too much power beyond the reach of the data."""

    def for_ranges(self, ranges):
        def rough(k, delta_01, gamma, n_s):
            return br.CDM()(k, delta_01=delta_01, gamma=gamma) * (1 + 0.2 * (k > 0.2))

        return br.Function(rough, breaks=[0.2])


def test_sigma_8_is_the_spectrums_own_and_not_its_stand_ins(likelihood, caplog):
    with caplog.at_level("INFO", "bayesrsd"):
        result = br.sample(likelihood.with_spectrum(Imitated()), CDM_PRIORS, **BRIEF)
    assert result.derived["sigma_8"] / result.draws["delta_01"] == pytest.approx(
        1 / 0.641, rel=2e-3
    )
    assert "beside a run of Imitated() for each of" in caplog.text


def test_single_precision_trains_only_where_it_has_been_found_good(likelihood, monkeypatch):
    def trainer():
        return Trainer(evaluator_of(likelihood), np.random.default_rng(0))

    assert trainer().quality == "single"
    cholesky = lapack.cholesky
    monkeypatch.setattr(lapack, "cholesky", lambda x: cholesky(x * 1.001 if x.itemsize == 4 else x))
    assert (coarse := trainer()).quality == "double" and coarse.train()


@pytest.mark.slow
def test_workers_give_the_seeded_result_of_local_threads():
    like, options = small_likelihood(br.Bands([0.06])), QUIET | {"effective_samples": 200}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        submit = executor.submit = Mock(wraps=executor.submit)
        far = br.sample(like, executor=executor, **options)
    assert submit.call_count > 10 and far.summary == br.sample(like, **options).summary


def test_a_worker_whose_modes_differ_is_refused(likelihood, monkeypatch):
    sent = pickle.dumps(br.Target(likelihood, CDM_PRIORS))
    assert np.isfinite(pickle.loads(sent).log_likelihood([0.6, 0.42]))
    radial = Sphere.radial  # Another library might give one function the other sign.
    monkeypatch.setattr(Sphere, "radial", lambda self, s: radial(self, s) * np.sign(self.k - 0.02))
    with pytest.raises(br.RunError, match="built other modes"):
        pickle.loads(sent).log_likelihood([0.6, 0.42])
