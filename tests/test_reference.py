"""Whole analyses against an independent dense code."""

import pytest

import bayesrsd as br
from tests.references import GAUSSIAN, assert_matches, expected

pytestmark = pytest.mark.slow

SAMPLERS = {
    "mock_cdm": "emcee",
    "mock_pscz_mask": "emcee",
    "mock_bands": "emcee",
    "mock_cdm_gamma05": "dynesty",
    "mock_cdm_free_gamma": "dynesty",
    "2mrs_cdm": "dynesty",
    "2mrs_bias": "dynesty",
    "2mrs_trend": "dynesty",
    "2mrs_bands": "dynesty",
}


@pytest.mark.parametrize(("name", "sampler"), SAMPLERS.items())
def test_the_posterior_and_evidence_match(external, name, sampler):
    setup = br.load_config(external / "reference" / f"{name}.toml")
    result = br.sample(
        setup.likelihood, setup.priors | GAUSSIAN, **setup.sampling | {"sampler": sampler}
    )
    assert_matches(result.summary, expected(external, name))


def test_2mrs_matches_with_sigma_v_marginalised_and_a_fixed_one_foretells_it(external):
    setup = br.load_config(external / "reference" / "2mrs_bias.toml")
    fixed, free = (
        br.sample(setup.likelihood_with(sigma_v=x), setup.priors | GAUSSIAN, sampler="grid", seed=1)
        for x in (420, None)
    )
    found = {name: (p.mean, p.sd) for name, p in free.result.parameters.items()}
    found["sigma_v"] = free.result.sigma_v.value, free.result.sigma_v.sd
    dense = {"beta": (0.51, 0.17), "delta_01": (0.625, 0.023), "sigma_v": (900, 200)}
    for name, (mean, sd) in dense.items():
        assert found[name] == (pytest.approx(mean, abs=0.15 * sd), pytest.approx(sd, rel=0.1))
    gain = free.result.log_evidence.value - fixed.result.log_evidence.value
    assert gain == pytest.approx(0.9, abs=0.2)
    assert fixed.result.sigma_v.beta_shift == pytest.approx(0.51 - 0.33, rel=0.25)
    assert fixed.warnings and not free.warnings


def test_sdss_matches_and_only_its_published_mask_draws_a_warning(external):
    setup = br.load_config(external / "reference" / "sdss.toml")
    post = br.sample(setup.likelihood, setup.priors | GAUSSIAN, **setup.sampling)
    # The dense code's modes are not quite ours, which moves a mean by a few tenths of its sd.
    for name, (mean, sd) in {"beta": (0.41, 0.13), "delta_01": (0.644, 0.027)}.items():
        assert post.result.parameters[name].mean == pytest.approx(mean, abs=0.75 * sd)
        assert post.result.parameters[name].sd == pytest.approx(sd, rel=0.15)
    assert [warning[:20] for warning in post.warnings] == ["sigma_v is fixed at "]
    published = br.Mask(external / "data/sdss/mask_as_published.fits.gz")
    setup.survey = br.Survey(setup.survey.catalogue, published, setup.survey.selection)
    assert any("trim" in warning for warning in setup.likelihood.warnings)


def test_pscz_gives_the_papers_result(external):
    setup = br.load_config(external / "reference" / "pscz.toml")
    found = br.sample(
        setup.likelihood, setup.priors | GAUSSIAN, sampler="grid", seed=1
    ).result.parameters
    for name, (mean, sd) in {"beta": (0.57, 0.25), "delta_01": (0.48, 0.04)}.items():
        assert found[name].mean == pytest.approx(mean, abs=0.75 * sd)
        assert found[name].sd == pytest.approx(sd, rel=0.15)
