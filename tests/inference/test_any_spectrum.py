import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesrsd as br
from bayesrsd.core import resources
from bayesrsd.inference.any_spectrum import AnySpectrum
from bayesrsd.likelihood.likelihood import analysis_of
from tests import flows
from tests.likelihood.dense import cdm

PRIORS = {"sigma_v": br.Uniform(200, 1200), "local_amplitude": 1}


@pytest.fixture(scope="module")
def spanned(likelihood):
    return AnySpectrum(analysis_of(likelihood), PRIORS)


@given(gamma=st.floats(0.1, 0.4), sigma_v=st.sampled_from([250, 700, 1100]))
def test_a_smooth_spectrum_is_spanned(likelihood, spanned, gamma, sigma_v):
    spectrum, point = br.Function(lambda k: cdm(k, 0.45, gamma)), {"beta": 0.5, "sigma_v": sigma_v}
    before, exact = spanned.from_scratch, likelihood.with_spectrum(spectrum)(**point)
    assert spanned(spectrum, point) == pytest.approx(exact, abs=0.03)
    assert spanned.from_scratch == before


@pytest.mark.parametrize(("height", "sigma_v"), [(4, 700), (0, 3000)])
def test_anything_else_is_exact_and_says_so(likelihood, caplog, height, sigma_v):
    def power(k):
        return cdm(k, 0.45) * (1 + height * np.exp(-(((k - 0.07) / 0.004) ** 2)))

    spanned, point = AnySpectrum(analysis_of(likelihood), PRIORS), {"beta": 0.5, "sigma_v": sigma_v}
    exact, spanned.from_scratch = likelihood.with_spectrum(power)(**point), 99
    assert spanned(br.Function(power), point) == pytest.approx(exact, abs=1e-6)
    assert "exact, but slow" in caplog.text


@pytest.mark.slow
def test_with_distances_the_nodes_are_as_many_as_the_memory_holds(monkeypatch):
    """Each pair of nodes in σ_v and σ_u has its own cross terms, for each function of k."""
    analysis = analysis_of(flows.joint(flows.objects(40), r_max=50))
    priors = PRIORS | {"sigma_u": br.Uniform(0, 25)}

    def held():
        parts = AnySpectrum(analysis, priors)._covariance._expansions.values()
        return sum(part.matrices.nbytes for part in parts)

    room, share = 0.7 * held(), "bayesrsd.likelihood.covariance.covariance._SHARE"
    monkeypatch.setattr(share, room / resources.memory())
    assert room / 2 < held() <= room
    monkeypatch.setattr(share, 0)
    with pytest.raises(br.InputError, match="Fix sigma_v or sigma_u"):
        held()
