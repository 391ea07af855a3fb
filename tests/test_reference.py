"""Whole analyses against an independent dense code."""

import pytest

import bayesrsd as br
from tests.references import assert_matches, expected

pytestmark = pytest.mark.slow

SAMPLERS = {
    "mock_cdm": "emcee",
    "mock_pscz_mask": "emcee",
    "mock_bands": "emcee",
    "mock_cdm_gamma05": "dynesty",
    "mock_cdm_free_gamma": "dynesty",
    "2mrs_cdm": "dynesty",
    "2mrs_bias": "dynesty",
    "2mrs_bands": "dynesty",
}


@pytest.mark.parametrize(("name", "sampler"), SAMPLERS.items())
def test_the_posterior_and_evidence_match(external, name, sampler):
    setup = br.load_config(external / "reference" / f"{name}.toml")
    result = br.sample(setup.likelihood, setup.priors, **setup.sampling | {"sampler": sampler})
    assert_matches(result.summary, expected(external, name))
