"""What `check` flags, on clean mocks and on 2MRS. Run with ``-s`` for the figures."""

from collections import Counter

import pytest
from scipy import stats

import bayesrsd as br
from bayesrsd.core.parallel import thread_map
from tests.checks import faults
from tests.references import GAUSSIAN

pytestmark = pytest.mark.validation

SIZE = {"r_max": 200, "k_max": 0.08}  # as in the paper's own tests


def test_false_alarms_come_at_about_the_stated_rate():
    priors = br.Priors.default("cdm") | GAUSSIAN

    def one(seed):
        likelihood = faults.likelihood_of(faults.deep_mock(seed, **SIZE), **SIZE)
        return br.check(likelihood, priors, other_flux="other", seed=seed, progress=False).summary[
            "tests"
        ]

    results = [(name, test) for tests in thread_map(one, range(30)) for name, test in tests.items()]
    flagged = Counter(name for name, test in results if test["status"] == "flagged")
    p_values = [test["p_value"] for _, test in results if test["p_value"] is not None]
    low = Counter(name for name, t in results if t["p_value"] is not None and t["p_value"] < 0.1)
    print(f"\n{flagged.total()} of {len(results)} tests flagged: {dict(flagged)}")
    print(f"{low.total()} of {len(p_values)} have p < 0.1: {dict(low)}")
    assert flagged.total() <= stats.binom.ppf(0.999, len(results), 0.01)
    assert max(flagged.values(), default=0) <= stats.binom.ppf(1 - 0.001 / 14, 30, 0.01)
    assert low.total() >= 0.03 * len(p_values)  # Tests that never come near a flag are no use.


@pytest.mark.parametrize(
    ("name", "amplitudes", "status"),
    [("2mrs_cdm", [0.65, 0.88], "flagged"), ("2mrs_bias", [0.58, 0.62], "passed")],
)
def test_2mrs_needs_a_bias_that_grows_with_distance(external, name, amplitudes, status):
    setup = br.load_config(external / "reference" / f"{name}.toml")
    result = br.check(setup.likelihood, setup.priors | GAUSSIAN, seed=1, progress=False)
    test = result.summary["tests"]["r_max"]
    print(f"\n{result}\n{test['panels'][1]['y']}")
    assert test["panels"][1]["y"][::2] == pytest.approx(amplitudes, abs=0.01)
    assert (test["status"], "b(r)" in test["text"]) == (status, status == "flagged")
