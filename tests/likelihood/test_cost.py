import re

import pytest

import bayesrsd as br
from bayesrsd.likelihood import cost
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
