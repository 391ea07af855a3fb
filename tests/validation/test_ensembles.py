"""The ensembles behind docs/validation.md. Run with ``-s`` to see the figures."""

import json

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.checks import calibration
from bayesrsd.io.files import read_toml
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import DEMO, write_config
from tests.references import GAUSSIAN

pytestmark = pytest.mark.validation

# Stacked β and Δ_0.1, and β with the discrete covariance, from an independent dense code.
DENSE = {
    "pscz": (0.570, 0.420, 0.497),
    "lcdm": (0.389, 0.620, 0.329),
    "scdm": (0.928, 0.510, 0.746),
    "mdm": (0.996, 0.489, 0.827),
}


def stacked(external, folder, suite, default=False, **changes):
    mocks = external / "data" / "mocks"
    truth = json.loads((mocks / "truth.json").read_text())[suite]
    files = sorted((mocks / suite).glob("*.csv.gz"))
    tables = {
        "catalogue": {"path": str(files[0])},
        "mask": {"path": str(mocks / "mask_pscz_ab075.fits")},
        "analysis": {"sigma_v": truth["sigma_v"]} | changes.pop("analysis", {}),
        "priors": {"file": "default"} | GAUSSIAN | ({"gamma": 0.5} if suite == "scdm" else {}),
    }
    tables["analysis"] = read_toml(DEMO / "mock.toml")["analysis"] | tables["analysis"]
    if suite != "pscz":
        tables["analysis"] |= {"r_max": 240, "k_max": 0.1}
        tables["selection"] = {"kind": "pscz"}
    if suite == "mdm":
        tables["spectrum"] = {
            "kind": "table",
            "path": str(mocks / "mdm_power.txt"),
            "units": "h/Mpc",
        }
    setup = br.load_config(write_config(folder / "a.toml", **tables | changes))
    known = {"beta": truth["beta"], "delta_01": truth["linear_delta_01"]}
    likelihood = setup.likelihood_with(sigma_v=None) if default else setup.likelihood
    result = br.calibrate(likelihood, setup.priors, files, truth=known, seed=1, progress=False)
    print(f"\n{suite} {tables['analysis']} {changes} {default=}\n{result}")
    return [result.summary["parameters"][name]["stacked"] for name in known]


@pytest.mark.parametrize("suite", DENSE)
def test_the_n_body_suites(external, tmp_path, suite):
    beta, delta = stacked(external, tmp_path, suite)
    assert beta == pytest.approx(DENSE[suite][0], abs=0.02)
    assert delta == pytest.approx(DENSE[suite][1], abs=0.005)


@pytest.mark.parametrize("suite", DENSE)
def test_the_n_body_suites_with_the_discrete_covariance(external, tmp_path, suite):
    beta, _ = stacked(external, tmp_path, suite, analysis={"covariance": "discrete"})
    assert beta == pytest.approx(DENSE[suite][2], abs=0.02)


@pytest.mark.parametrize("suite", DENSE)
def test_the_default_sigma_v_moves_their_beta_and_not_their_amplitude(external, tmp_path, suite):
    beta, delta = stacked(external, tmp_path, suite, default=True)
    assert beta == pytest.approx(DENSE[suite][0], rel=0.25)
    assert delta == pytest.approx(DENSE[suite][1], abs=0.01)


def test_a_fitted_selection_hardly_moves_the_stack(external, tmp_path):
    beta, delta = stacked(external, tmp_path, "pscz", selection={"kind": "fit"})
    assert beta == pytest.approx(DENSE["pscz"][0], abs=0.03)
    assert delta == pytest.approx(DENSE["pscz"][1], abs=0.01)


def test_lognormal_mocks_return_their_input():
    likelihood, truth = (
        br.load_config(DEMO / "mock.toml").likelihood,
        {"beta": 0.6, "delta_01": 0.42},
    )
    mocks = br.mock(likelihood, truth | {"gamma": 0.2}, count=100, seed=1)
    result = br.calibrate(
        likelihood, br.Priors.default("cdm") | GAUSSIAN, mocks, seed=1, progress=False
    )
    print(f"\n{result}")
    for name, p in result.summary["parameters"].items():
        assert p["stacked"] == pytest.approx(truth[name], abs=3 * p["scatter"] / 10)


def assert_covered(result):
    print(f"\n{result}")
    for level in (68, 95) if "delta_01" in result.summary["parameters"] else ():
        error = result.summary["parameters"]["beta"][f"coverage_{level}_error"]
        assert result.summary[f"contour_coverage_{level}"] == pytest.approx(
            level / 100, abs=3 * error
        )
    for p in result.summary["parameters"].values():
        for level in (68, 95):
            error = p[f"coverage_{level}_error"]
            assert p[f"coverage_{level}"] == pytest.approx(level / 100, abs=3 * error)


def test_500_draws_of_two_parameters():
    likelihood = br.load_config(DEMO / "mock.toml").likelihood_with(sigma_v=None)
    assert_covered(br.calibrate(likelihood, draws=500, seed=1, progress=False))


def test_100_draws_of_band_powers(monkeypatch):
    setup = br.load_config(DEMO / "mock.toml")
    likelihood = setup.likelihood_with(sigma_v=None).with_spectrum(br.Bands())
    fit, seen = calibration._fit, []

    def watched(evaluator, *rest):
        seen.append((evaluator.data[0], fit(evaluator, *rest)))
        return seen[-1][1]

    monkeypatch.setattr(calibration, "_fit", watched)
    priors = br.Priors.default("bands")
    assert_covered(br.calibrate(likelihood, priors, draws=100, seed=1, progress=False))

    for data, outcome in seen[:3]:
        analysis_of(likelihood).data = data
        full = br.sample(likelihood, priors, seed=1, progress=False).summary["parameters"].values()
        mean, sd = (np.array([p[key] for p in full]) for key in ("mean", "sd"))
        shift, ratio = np.abs(outcome["mean"][0] - mean) / sd, outcome["sd"][0] / sd
        print(f"against a full run: means within {shift.max():.2f} sd; sd ratios {ratio.round(2)}")
        # Four errors of the difference between 500 effective samples and 2,000.
        assert shift.max() < 4 * (1 / 500 + 1 / 2000) ** 0.5
        assert ratio == pytest.approx(1, abs=4 * (1 / 500 + 1 / 2000) ** 0.5)
