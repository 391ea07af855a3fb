"""Both samplers against the dense code, and the error of ln Z. Run with ``-s`` for the figures."""

import numpy as np
import pytest
from scipy import stats

import bayesrsd as br
from tests.helpers import DEMO
from tests.references import GAUSSIAN, assert_matches, expected
from tests.test_reference import SAMPLERS

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("name", SAMPLERS)
def test_either_sampler_matches_the_dense_code(external, name):
    setup, want = br.load_config(external / "reference" / f"{name}.toml"), expected(external, name)
    for sampler in ("emcee", "dynesty"):
        got = br.sample(
            setup.likelihood, setup.priors | GAUSSIAN, sampler=sampler, seed=1, progress=False
        ).summary
        pairs = [(got["parameters"][n], p) for n, p in want["parameters"].items()]
        shift = max(abs(ours["mean"] - p["mean"]) / p["sd"] for ours, p in pairs)
        width = max(abs(ours["sd"] / p["sd"] - 1) for ours, p in pairs)
        offset = (
            got["log_evidence"]["value"] - want["log_evidence"] if got["log_evidence"] else np.nan
        )
        print(
            f"\n{name} {sampler}: mean {shift:.3f} sd, sd {width:.1%}, ln Z {offset:+.2f}", end=""
        )
        assert_matches(got, want)


def test_ln_z_scatters_as_quoted_about_the_quadrature():
    likelihood = br.load_config(DEMO / "mock.toml").likelihood
    grid, *runs = (
        br.sample(
            likelihood,
            br.Priors.default("cdm") | GAUSSIAN,
            sampler=sampler,
            seed=seed,
            progress=False,
        ).summary["log_evidence"]
        for seed, sampler in enumerate(["grid"] + ["dynesty"] * 20)
    )
    offsets = np.array([run["value"] - grid["value"] for run in runs])
    quoted, scatter = np.mean([run["error"] for run in runs]), offsets.std(ddof=1)
    print(f"\nscatter {scatter:.3f}, quoted {quoted:.3f}, mean offset {offsets.mean():+.3f}")
    assert 0.001 < stats.chi2.cdf(19 * (scatter / quoted) ** 2, 19) < 0.999
    assert abs(offsets.mean()) < 3 * quoted / 20**0.5
