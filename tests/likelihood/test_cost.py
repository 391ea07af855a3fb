import re

import pytest

import bayesrsd as br
from bayesrsd.inference.planning import joint_prior, plan
from bayesrsd.inference.samplers import Options
from bayesrsd.likelihood import cost
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import small_likelihood, sphere


@pytest.mark.parametrize("k_max", [0.13, 0.2, 0.3])
def test_the_estimate_of_the_number_of_modes(k_max):
    basis = sphere(200, k_max)
    assert cost.count_modes([basis.volume]) == pytest.approx([basis.size], rel=0.02)


@pytest.mark.parametrize("k_max", [0.8, 130])
def test_a_job_too_large_names_nearly_the_highest_k_max_that_fits(monkeypatch, k_max):
    monkeypatch.setenv("BAYESRSD_MEMORY_MB", "1500")
    with pytest.raises(br.InputError, match="GB of memory") as refusal:
        small_likelihood(k_max=k_max)
    advised = float(re.search(r"k_max = ([\d.]+) would fit", str(refusal.value))[1])
    assert small_likelihood(k_max=advised).n_galaxies > 0
    with pytest.raises(br.InputError, match="GB of memory"):
        small_likelihood(k_max=1.02 * advised)


def test_with_too_little_memory_no_k_max_is_offered(monkeypatch):
    monkeypatch.setenv("BAYESRSD_MEMORY_MB", "100")
    with pytest.raises(br.InputError, match="No k_max would fit"):
        small_likelihood()


def test_an_estimate_counts_the_work_that_a_check_or_a_calibration_adds(monkeypatch):
    monkeypatch.setattr(cost, "slowness", lambda: 1)
    monkeypatch.setattr(cost, "in_words", str)
    analysis = analysis_of(small_likelihood(r_max=200, k_max=0.13))

    def estimate(**work):
        said = plan(analysis, joint_prior(analysis, None), Options(), **work)
        return [float(x) for x in re.search(r"([\d.]+) GB and ([\d.]+)", said).groups()]

    (memory, run), (more_memory, check) = estimate(), estimate(variations=5)
    assert memory < more_memory
    assert run < check < estimate(variations=9)[1]
    assert run < estimate(mocks=20)[1] < estimate(mocks=20, rebuilt=True)[1]
