import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesrsd as br
from tests.likelihood.dense import cdm

K = np.array([1e-4, 0.0199, 0.02, 0.0999, 0.1, 5])


def test_each_band_scales_the_base_from_its_lower_edge():
    bands = br.Bands([0.02, 0.1])
    factors = np.array([10, 10, 1, 1, 0.01, 0.01])
    assert bands(K, f_1=1, f_2=0, f_3=-2) == pytest.approx(factors * cdm(K, 0.18**0.5))
    assert bands(K[::-1], f_1=1, f_2=0, f_3=-2)[::-1] == pytest.approx(factors * cdm(K, 0.18**0.5))


@given(r_max=st.floats(30, 3000), product=st.floats(2.1, 80))
def test_default_edges_rise_evenly_to_k_max(r_max, product):
    bands = br.Bands().for_survey(r_max, product / r_max)
    steps = np.exp(np.diff(np.log(bands.edges)))
    assert bands.edges[-1] == product / r_max
    assert 1.25 < steps.min() <= steps.max() < 2.15
    assert len(bands.parameters) == len(bands.edges) + 1


def test_default_edges_of_the_papers_survey():
    assert br.Bands().for_survey(200, 0.13).edges == (0.02, 0.032, 0.051, 0.081, 0.13)
    assert br.Bands([0.05]).for_survey(200, 0.13).edges == (0.05,)


def test_another_base_brings_its_values_and_cut_off():
    bands = br.Bands(base=br.PowerLaw(0.01), slope=-2, delta_01=0.5).for_survey(200, 0.13)
    level = dict.fromkeys(bands.parameters, 0)
    assert bands(K, **level) == pytest.approx((K > 0.01) * 0.25 * 2 * np.pi**2 * 10 / K**2)
    assert bands.k_min == 0.01


@pytest.mark.parametrize("wrap", [br.Function, lambda function: function])
def test_a_function_as_the_base_keeps_its_own_defaults(wrap):
    def correlated(k, delta_01=0.7, gamma=1.8):
        return delta_01**2 * k ** (gamma - 3)

    bands = br.Bands([0.05], wrap(correlated))
    assert bands(K, f_1=0, f_2=0) == pytest.approx(correlated(K))


def test_the_default_gamma_is_for_cdm_alone():
    with pytest.raises(br.InputError, match="Nothing is given for gamma"):
        br.Bands([0.05], br.Function(lambda k, gamma: k ** (gamma - 3)))


@pytest.mark.parametrize("edges", [[], [0, 0.1], [0.1, 0.05], [0.1, np.inf], 0.1, ["low"]])
def test_bad_edges_are_refused(edges):
    with pytest.raises(br.InputError, match="Band edges must be"):
        br.Bands(edges)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"base": br.PowerLaw()}, "Nothing is given for slope"),
        ({"base": br.PowerLaw(0.06), "slope": -1}, "below k_min"),
        ({"base": br.CDM}, "not a spectrum"),
        ({"base": "cdm"}, "not a spectrum"),
        ({"gama": 0.3}, "Did you mean 'gamma'"),
    ],
)
def test_a_bad_base_is_refused(options, message):
    with pytest.raises(br.InputError, match=message):
        br.Bands([0.05], **options)
