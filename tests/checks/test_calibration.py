import json
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.checks import calibration
from bayesrsd.mocks.tables import as_catalogue
from tests.helpers import CDM_PRIORS, QUIET, mpiexec, small_likelihood, write_config
from tests.references import GAUSSIAN

TRUTH = {"beta": 0.6, "delta_01": 0.42}
COMMAND = [sys.executable, "-m", "bayesrsd", "calibrate"]


@pytest.fixture(scope="module")
def mocks(likelihood):
    return br.mock(likelihood, TRUTH | {"gamma": 0.2}, count=3, seed=2)


def means(summary):
    return np.array([p["mocks"]["mean"] for p in summary["parameters"].values()])


def saved(folder):
    return json.loads((folder / "calibration.json").read_text())


@pytest.mark.slow
def test_draws_from_the_model_are_covered_as_claimed(likelihood, tmp_path):
    br.calibrate(likelihood, CDM_PRIORS, draws=120, out=tmp_path / "out", **QUIET)
    summary = saved(tmp_path / "out")
    assert summary["n_mocks"] == 120
    for p in summary["parameters"].values():
        for level in (68, 95):
            error = p[f"coverage_{level}_error"]
            assert error == pytest.approx((level * (100 - level) / 120) ** 0.5 / 100)
            assert p[f"coverage_{level}"] == pytest.approx(level / 100, abs=3 * error)
        assert p["uniformity_p"] > 0.001
        assert p["stacked"] is None
    delta = summary["parameters"]["delta_01"]
    assert delta["conditional_coverage_68"] < 0.68 - 3 * delta["conditional_coverage_68_error"]
    assert {"ranks.png", "estimates.png", "report.html"} <= {f.name for f in tmp_path.glob("out/*")}


@pytest.mark.slow
def test_a_wrong_likelihood_fails_the_calibration(likelihood, monkeypatch):
    fit = calibration._fit

    def louder(evaluator, *rest):
        evaluator.data = 1.3 * evaluator.data
        return fit(evaluator, *rest)

    monkeypatch.setattr(calibration, "_fit", louder)
    summary = br.calibrate(likelihood, CDM_PRIORS, draws=24, **QUIET).summary
    assert any("delta_01 are not uniform" in warning for warning in summary["warnings"])


@pytest.mark.parametrize("selection", [None, "fit"])
def test_the_stack_is_the_product_of_the_exact_likelihoods(likelihood, mocks, selection):
    survey = likelihood.survey
    selection = selection or survey.selection
    like = small_likelihood(survey=br.Survey(survey.catalogue, survey.mask, selection))
    summary = br.calibrate(like, CDM_PRIORS | GAUSSIAN, mocks, **QUIET).summary

    beta, delta = np.meshgrid(np.arange(0.05, 2, 0.1), np.arange(0.11, 0.9, 0.02))
    points = np.column_stack([beta.ravel(), delta.ravel()])
    surveys = [
        br.Survey(as_catalogue(mock, survey.catalogue), survey.mask, selection) for mock in mocks
    ]
    targets = [br.Target(small_likelihood(survey=one), CDM_PRIORS) for one in surveys]
    log_l = np.array([target.log_likelihood(points) for target in targets])
    log_l = np.vstack([log_l, log_l.sum(axis=0)])
    weights = np.exp(log_l - log_l.max(axis=1, keepdims=True))
    expected = weights @ points / weights.sum(axis=1, keepdims=True)
    for (name, p), column in zip(summary["parameters"].items(), expected.T, strict=True):
        assert p["truth"] == TRUTH[name]  # as the mocks recorded it
        assert p["mocks"]["mean"] == pytest.approx(column[:-1], abs=0.05 * p["mean_sd"])
        assert p["stacked"] == pytest.approx(column[-1], abs=0.05 * p["stacked_sd"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "or else a number of draws"),
        ({"draws": 4, "truth": {"betta": 1}}, "Did you mean 'beta'"),
        ({"draws": 4, "truth": {"beta": 3}}, "outside its prior"),
    ],
)
def test_mistakes_are_named(likelihood, options, message):
    with pytest.raises(br.InputError, match=message):
        br.calibrate(likelihood, CDM_PRIORS, **options)


@pytest.mark.slow
def test_worker_processes_give_the_same_result(likelihood):
    local = br.calibrate(likelihood, CDM_PRIORS, draws=8, **QUIET)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
        remote = br.calibrate(likelihood, CDM_PRIORS, draws=8, executor=executor, **QUIET)
    assert means(remote.summary) == pytest.approx(means(local.summary), rel=1e-9)


@pytest.mark.slow
def test_a_dead_worker_is_an_error(likelihood):
    context = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, initializer=os._exit, initargs=(1,)) as executor,
        pytest.raises(br.RunError, match="worker died"),
    ):
        br.calibrate(likelihood, CDM_PRIORS, draws=4, executor=executor, **QUIET)


@pytest.mark.slow
def test_mpi_gives_the_same_result(tmp_path):
    launcher = mpiexec(3)
    config = write_config(tmp_path / "small.toml")
    command = [*COMMAND, config, "--draws", "8", "--mpi", "--out", tmp_path / "out"]
    alone = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert (alone.returncode, "only one rank" in alone.stderr) == (2, True)

    run = subprocess.run([*launcher, *command], capture_output=True, text=True, timeout=200)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("8 mocks") == 1
    setup = br.load_config(config)
    local = br.calibrate(setup.likelihood, setup.priors, draws=8, **QUIET)
    assert means(saved(tmp_path / "out")) == pytest.approx(means(local.summary), rel=1e-9)


@pytest.mark.slow
def test_a_killed_ensemble_resumes_without_refitting(tmp_path):
    config, out = write_config(tmp_path / "small.toml"), tmp_path / "out"
    command = [*COMMAND, config, "--draws", "100", "--out", out]
    journal = tmp_path / ".out.partial" / "journal"
    with subprocess.Popen(command, env=os.environ | {"BAYESRSD_CORES": "1"}) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size > 5000):
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
    assert not out.exists()

    other = subprocess.run([*command, "--resume", "--seed", "9"], capture_output=True, text=True)
    assert (other.returncode, "seed changed" in other.stderr) == (2, True)
    subprocess.run([*command, "--resume"], check=True)
    assert saved(out)["reused_tasks"] >= 1
    setup = br.load_config(config)
    unbroken = br.calibrate(setup.likelihood, setup.priors, draws=100, **QUIET)
    assert means(saved(out)) == pytest.approx(means(unbroken.summary), rel=1e-9)


def test_a_truth_for_some_parameters_gives_their_coverage_alone(likelihood, mocks):
    unlabelled = [as_catalogue(mock, likelihood.survey.catalogue) for mock in mocks[:2]]
    for catalogue in unlabelled:
        catalogue.meta = {}
    summary = br.calibrate(likelihood, CDM_PRIORS, unlabelled, truth={"beta": 0.6}, **QUIET).summary
    assert [p["coverage_68"] is None for p in summary["parameters"].values()] == [False, True]
    assert summary["warnings"] == []


def test_a_spectrum_that_cannot_reach_the_workers_is_refused(likelihood):
    local = likelihood.with_spectrum(lambda k: br.CDM()(k, delta_01=0.4, gamma=0.2))
    with ProcessPoolExecutor(1) as executor, pytest.raises(br.InputError, match="can import"):
        br.calibrate(local, {"beta": br.Uniform(0, 2)}, draws=2, executor=executor, **QUIET)


def test_catalogues_without_weights_have_their_own_shot_noise(likelihood, mocks):
    real = likelihood.survey
    half = real.catalogue.subset(np.arange(len(real.catalogue)) % 2 == 0)
    half.weights = 2 * half.weights
    weighted = small_likelihood(survey=br.Survey(half, real.mask, real.selection))
    found, expected = (
        means(br.calibrate(like, CDM_PRIORS | GAUSSIAN, mocks[:2], **QUIET).summary)
        for like in (weighted, likelihood)
    )
    assert found == pytest.approx(expected, abs=1e-6)


def test_an_expansion_that_misses_its_tolerance_is_reported(monkeypatch):
    priors = CDM_PRIORS | GAUSSIAN | {"beta": 0.6, "gamma": br.Uniform(0.05, 1)}
    sound = br.calibrate(small_likelihood(k_max=0.07), priors, draws=2, **QUIET)
    assert sound.warnings == []
    monkeypatch.setattr("bayesrsd.likelihood.covariance.expansion._MOST_FUNCTIONS", 2)
    rough = br.calibrate(small_likelihood(k_max=0.07), priors, draws=2, **QUIET)
    assert any("misses the exact ln L" in warning for warning in rough.warnings)
    assert rough.result.fast_path_error > 2 * sound.result.fast_path_error
