"""Results from an independent dense code, which are kept outside the repository."""

import json
import re

import pytest

import bayesrsd as br
from tests.helpers import ROOT

GAUSSIAN = {"local_amplitude": 1}
"""The errors that the dense code gives."""


def expected(external, name):
    return json.loads((external / "reference" / "expected.json").read_text())[name]


def assert_matches(summary, reference):
    assert summary["converged"]
    assert summary["effective_samples"] >= 2000
    for count in ("n_galaxies", "n_modes"):
        assert summary[count] == pytest.approx(reference[count], rel=0.002)
    assert set(summary["parameters"]) == set(reference["parameters"])
    for name, want in reference["parameters"].items():
        got = summary["parameters"][name]
        assert got["mean"] == pytest.approx(want["mean"], abs=0.15 * want["sd"]), name
        assert got["sd"] == pytest.approx(want["sd"], rel=0.1), name
    if evidence := summary["log_evidence"]:
        # Half of the 0.4 that a difference between two models is allowed.
        assert evidence["value"] == pytest.approx(reference["log_evidence"], abs=0.2)


def ready(config, folder, *files):
    """A ready config with its URLs replaced by local copies, which must match their sha256."""
    text = (ROOT / "docs" / "configs" / config).read_text(encoding="utf-8")
    for file in files:
        text = re.sub(r'"https://.*?"', f"'{file}'", text, count=1)
    (folder / config).write_text(text, encoding="utf-8")
    return br.load_config(folder / config)
