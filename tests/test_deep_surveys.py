"""Every command on a survey of two regions with randoms."""

import pickle

import numpy as np
import pytest
import tomli_w

import bayesrsd as br
from tests import deep
from tests.helpers import QUIET

PRIORS = {"beta": {"uniform": [0, 2]}, "delta_01": {"uniform": [0.1, 1.2]}, "gamma": 0.2}


def write(folder, **tables):
    regions = [
        {"name": name, "catalogue": {"path": f"{name}.fits"}, "randoms": {"path": f"{name}_*.fits"}}
        for name in "NS"
    ]
    analysis = deep.DEEP | {"bias": {"z": [0.1, 0.4], "b": [1.5, 2.4]}}
    config = {"catalogue": {"preset": "desi"}, "regions": regions, "analysis": analysis}
    config |= {"spectrum": {"kind": "cdm"}, "priors": PRIORS} | tables
    (folder / "a.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    return folder / "a.toml"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Its galaxies are mocks of unclustered ones."""
    folder, rng = tmp_path_factory.mktemp("deep"), np.random.default_rng(0)
    for name, dec in {"N": (60, 90), "S": (-90, -65)}.items():
        table = deep.galaxies(rng, dec=dec)
        table.write(folder / f"{name}.fits")
        for i in range(2):
            deep.shuffled(rng, table, 4, dec=dec).write(folder / f"{name}_{i}.fits")
    mocks = br.mock(br.load_config(write(folder)).likelihood, deep.POINT, flux_limit=1, seed=1)
    for name, mock in zip("NS", mocks, strict=True):
        mock["RA", "DEC", "Z", "WEIGHT", "flux"].copy().to_pandas().to_csv(folder / f"{name}.fits")
    return folder


@pytest.mark.slow
def test_a_run_says_what_it_did_and_its_config_runs_again(folder, tmp_path):
    setup = br.load_config(write(folder))
    post = br.sample(setup.likelihood, setup.priors, sampler="grid", out=tmp_path / "run", **QUIET)
    result = br.load(tmp_path / "run").result
    assert (result.modes, [x["name"] for x in result.regions]) == ("survey", ["N", "S"])
    assert "modes (the survey's)" in str(post) and f"z = {result.z_pivot}" in str(post)
    assert not post.warnings
    for name, p in result.parameters.items():
        assert p.mean == pytest.approx(deep.POINT[name], abs=3.5 * p.sd)
    again = br.load_config(tmp_path / "run" / "config.toml").likelihood
    assert again(**deep.POINT) == pytest.approx(setup.likelihood(**deep.POINT), abs=1e-8)


@pytest.mark.slow
def test_compare_target_resuming_and_the_size_guard_follow(folder, tmp_path, monkeypatch):
    setup, grid = br.load_config(write(folder)), QUIET | {"sampler": "grid"}
    like, out = setup.likelihood, tmp_path / "run"
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bayesrsd.inference.infer.summarise_power", lambda *_: 1 / 0)
        br.sample(like, PRIORS, out=out, **grid)
    cdm = br.sample(br.load_config(write(folder)).likelihood, PRIORS, out=out, resume=True, **grid)
    assert cdm.result.reused_evaluations == cdm.result.exact_evaluations
    other = br.sample(like, PRIORS | {"gamma": 0.8}, **grid)
    assert br.compare({"other": other, "cdm": cdm}).rows[0]["name"] == "cdm"
    with pytest.raises(br.InputError, match="different data"):
        br.compare(
            {"cdm": cdm, "north": br.sample(deep.likelihood(setup.survey[0]), PRIORS, **grid)}
        )
    target = pickle.loads(pickle.dumps(br.Target(like, PRIORS)))
    assert target.log_likelihood([0.4, 0.7]) == pytest.approx(like(**deep.POINT), abs=1e-8)
    with pytest.raises(br.InputError, match=r"k_max = 0\.\d+ would fit"):
        setup.likelihood_with(k_max=0.8)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"selection": {"kind": "fit"}}, r"region N give either \[selection\] or \[randoms\]"),
        ({"catalogue": {"preset": "dessi"}}, "Did you mean 'desi'"),
        ({"catalogue": {}}, r"region N \[catalogue\] lon: missing"),
        ({"regions": [{"name": "N", "random": {}}]}, "region N: unknown key 'random'"),
        ({"regions": [{"catalogue": {"path": "*.fit"}}]}, "there is no file"),
    ],
)
def test_a_bad_config_is_explained(folder, tables, message):
    with pytest.raises(br.InputError, match=message):
        br.load_config(write(folder, **tables))


@pytest.mark.slow
@pytest.mark.parametrize("spectrum", [br.CDM(), br.Bands([0.02])], ids=["free shape", "bands"])
def test_f_nl_is_on_the_fast_path_with_any_spectrum(folder, spectrum):
    like = br.load_config(write(folder)).likelihood.with_spectrum(spectrum)
    priors = br.Priors.default(spectrum.kind) | {"f_nl": br.Uniform(-1500, 1500)}
    priors |= {"gamma": br.Uniform(0.1, 0.5)} if spectrum.kind == "cdm" else {}
    result = br.sample(like, priors, effective_samples=500, **QUIET).result
    assert result.converged and result.fast_path.action == "accepted"
    assert result.parameters["f_nl"].q025 < 0 < result.parameters["f_nl"].q975


@pytest.mark.slow
def test_mocks_with_evolution_and_f_nl_return_their_input(folder):
    like, truth = br.load_config(write(folder)).likelihood, deep.POINT | {"f_nl": 500}
    mocks = br.mock(like, truth, count=6, seed=2)
    result = br.calibrate(like, PRIORS | {"f_nl": br.Uniform(-500, 2000)}, mocks, **QUIET).result
    assert result.n_mocks == 6
    for name, p in result.parameters.items():
        assert p.stacked == pytest.approx(truth[name], abs=4 * p.stacked_sd)
    with pytest.raises(br.InputError, match="got 2 for N, 1 for S"):
        br.calibrate(like, PRIORS, mocks[:3])


@pytest.mark.slow
def test_a_clean_survey_passes_its_checks(folder, tmp_path):
    setup = br.load_config(write(folder, catalogue={"preset": "desi", "flux": "flux"}))
    outcome = br.check(setup.likelihood, setup.priors, out=tmp_path / "check", **QUIET)
    assert not outcome.flagged
    skipped = [name for name, test in outcome.result.tests.items() if test.status == "not run"]
    assert skipped == ["flux_limit", "other_flux", "selection"]
