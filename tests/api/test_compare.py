import copy
import json
import math

import pytest

import bayesrsd as br
from tests.helpers import CDM_PRIORS, ROOT, STORED, demo_with, small_likelihood

ONE_FREE = CDM_PRIORS | {"beta": 0.5, "local_amplitude": 1}


def fit(likelihood, priors=None):
    return br.sample(likelihood, priors, sampler="grid", seed=1, effective_samples=100)


@pytest.fixture(scope="module")
def cdm():
    return fit(small_likelihood(), CDM_PRIORS)


def with_evidence(post, value, error=0.1):
    other = copy.deepcopy(post)
    other.summary["log_evidence"] = None if value is None else {"value": value, "error": error}
    return other


def test_models_are_ranked_with_factors_and_probabilities(cdm):
    runs = {"b": with_evidence(cdm, -103, 0.4), "a": with_evidence(cdm, -100, 0.3)}
    comparison = br.compare(runs)
    best, other = comparison.rows
    assert (best["name"], best["log_bayes_factor"], other["log_bayes_factor"]) == ("a", 0, -3)
    assert (other["error"], other["log_bayes_factor_error"]) == pytest.approx((0.4, 0.5))
    assert other["probability"] == pytest.approx(1 / (1 + math.exp(3)))
    lines = [" ".join(line.split()) for line in str(comparison).splitlines()]
    assert lines[0] == "model ln Z ln B probability best ln L information"
    assert lines[3].startswith("b -103.00 ± 0.40 -3.00 ± 0.50 0.047 ")
    assert r"b & $-103.00 \pm 0.40$ & $-3.00 \pm 0.50$ & $0.047$" in comparison.to_latex()


@pytest.mark.parametrize(
    ("gap", "error", "verdict"),
    [
        (0.9, 0.1, "do not choose between 1 and 2."),
        (1.5, 1.0, "do not choose between 1 and 2."),
        (1.5, 0.1, "weakly prefer 1 to 2, by 4.5 to 1."),
        (4.3, 0.1, "moderately prefer 1 to 2, by 74 to 1."),
        (12, 0.1, "strongly prefer 1 to 2, by 160,000 to 1."),
        (2000, 0.1, "strongly prefer 1 to 2, by 10^869 to 1."),
    ],
)
def test_the_verdict(cdm, gap, error, verdict):
    comparison = br.compare({1: with_evidence(cdm, 0), 2: with_evidence(cdm, -gap, error)})
    assert comparison.verdict == f"The data {verdict}"


def test_another_spectrum_prior_or_bias_is_the_same_data(cdm):
    runs = {
        "cdm": cdm,
        "stored": STORED,
        "wide": fit(small_likelihood(), CDM_PRIORS | {"delta_01": br.Uniform(0.1, 2.3)}),
        "bands": fit(small_likelihood(br.Bands([0.05])), {"beta": 0.5, "f": br.Uniform(-1, 1)}),
        "bias": fit(small_likelihood(bias=br.Bias([0, 120], [0.8, 1.4])), CDM_PRIORS),
    }
    evidence = {row["name"]: row["log_evidence"] for row in br.compare(runs).rows}
    assert evidence["stored"] == pytest.approx(evidence["cdm"], abs=0.01)
    # A prior twice as wide, over a region of no likelihood, halves the evidence.
    assert evidence["cdm"] - evidence["wide"] == pytest.approx(math.log(2), abs=0.02)
    assert len(evidence) == 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"k_max": 0.09}, "k_max is 0.1 against 0.09"),
        ({"r_min": 10}, r"compare: r_min is 0.0 against 10.0\. "),
        ({"frame": "local_group"}, "frame is cmb against local_group"),
    ],
)
def test_unlike_data_are_refused_with_the_setting(cdm, change, message):
    other = fit(small_likelihood(**change), ONE_FREE)
    with pytest.raises(br.InputError, match=message):
        br.compare({"a": cdm, "b": other})


def test_another_mask_is_refused(cdm):
    survey = demo_with(mask=br.Mask(galactic_cut=20))
    other = fit(small_likelihood(survey=survey), ONE_FREE)
    with pytest.raises(br.InputError, match="compare: mask is "):
        br.compare({"a": cdm, "b": other})


def test_a_run_without_evidence_is_refused_with_the_command(cdm):
    with pytest.raises(br.InputError, match=r"b has no evidence.*--sampler dynesty"):
        br.compare({"a": cdm, "b": with_evidence(cdm, None)})


def test_runs_given_wrongly(cdm):
    for runs, message in [
        ({"a": cdm}, "two or more"),
        ([cdm, cdm], "by name"),
        (STORED, "by name"),
        ([STORED, STORED / ".." / STORED.name], "twice"),
        ([STORED, ROOT / "tests"], "not a finished run"),
    ]:
        with pytest.raises(br.InputError, match=message):
            br.compare(runs)


def test_a_comparison_is_saved_with_the_runs_warnings(cdm, tmp_path):
    doubtful = with_evidence(cdm, -320)
    doubtful.summary["warnings"] = ["NOT CONVERGED."]
    comparison = br.compare({"a": cdm, "b": doubtful})
    comparison.save(tmp_path / "out")
    content = json.loads((tmp_path / "out" / "comparison.json").read_text())
    assert (content["models"], content["warnings"]) == (comparison.rows, ["b: NOT CONVERGED."])
    assert str(comparison).endswith("Warning: b: NOT CONVERGED.")
