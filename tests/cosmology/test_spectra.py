import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesrsd as br
from bayesrsd.cosmology.amplitudes import sigma_8
from tests.likelihood.dense import cdm, sigma_8_by_quad

K = np.geomspace(1e-4, 10, 50)
SHAPES = [
    (br.CDM(), {"gamma": 0.3, "n_s": 0.9}),
    (br.PowerLaw(), {"slope": -1.3}),
    (br.BrokenPowerLaw(), {"k_turn": 0.02, "slope": -2}),
]


def slope_at(k, spectrum, **values):
    below, above = spectrum([k, 1.01 * k], delta_01=1, **values)
    return np.log(above / below) / np.log(1.01)


@pytest.mark.parametrize(("spectrum", "values"), SHAPES)
@given(delta_01=st.floats(0, 5))
def test_delta_01_is_the_amplitude_at_the_pivot(spectrum, values, delta_01):
    power = spectrum(0.1, delta_01=delta_01, **values)
    assert 0.1**3 * power / (2 * np.pi**2) == pytest.approx(delta_01**2)


def test_cdm_is_the_fitting_function_with_a_tilt():
    assert br.CDM()(K, delta_01=0.5, gamma=0.3) == pytest.approx(cdm(K, 0.5, 0.3))
    tilted = br.CDM()(K, delta_01=0.5, gamma=0.3, n_s=0.8)
    assert tilted == pytest.approx(cdm(K, 0.5, 0.3) * (K / 0.1) ** -0.2)


def test_a_power_law_stops_at_its_cut_off():
    assert slope_at(0.002, br.PowerLaw(), slope=-2.5) == pytest.approx(-2.5)
    assert br.PowerLaw()([0, 0.00099], delta_01=1, slope=-2.5).tolist() == [0, 0]
    assert br.PowerLaw(k_min=0.01)(0.009, delta_01=1, slope=-2.5) == 0
    with pytest.raises(br.InputError, match="k_min"):
        br.PowerLaw(k_min=0)


@pytest.mark.parametrize(("k", "slope"), [(1e-5, 0.9), (0.02, -0.55), (50, -2)])
def test_a_broken_power_law_turns_from_one_slope_to_the_other(k, slope):
    found = slope_at(k, br.BrokenPowerLaw(), k_turn=0.02, slope=-2, n_s=0.9)
    assert found == pytest.approx(slope, abs=0.02)


def package_sigma_8(spectrum, **values):
    columns = {name: np.full((1, 1), value) for name, value in (values | {"beta": 0}).items()}
    return sigma_8(spectrum, columns, k_max=0.13)[0].item()


@pytest.mark.parametrize(
    ("delta_01", "gamma", "expected"), [(0.641, 0.2, 1), (0.542, 0.5, 1), (0.5, 0.5, 0.923)]
)
def test_known_values_of_sigma_8(delta_01, gamma, expected):
    found = package_sigma_8(br.CDM(), delta_01=delta_01, gamma=gamma, n_s=1)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("spectrum", "values"),
    [
        (br.CDM(), {"delta_01": 0.4, "gamma": 0.8, "n_s": 1}),
        (br.PowerLaw(), {"delta_01": 0.4, "slope": -3}),
        (br.BrokenPowerLaw(), {"delta_01": 0.4, "k_turn": 0.02, "slope": -1, "n_s": 1}),
        (br.Bands([0.05, 0.2]), {"f_1": 1, "f_2": -1, "f_3": 0.3}),
    ],
)
def test_sigma_8_matches_adaptive_quadrature(spectrum, values):
    expected = sigma_8_by_quad(lambda k: spectrum(k, **values), (0.001, 0.05, 0.2))
    assert package_sigma_8(spectrum, **values) == pytest.approx(expected, rel=1e-3)


def test_sigma_8_of_white_noise_is_that_of_poisson_counts():
    power, volume = 2 * np.pi**2 * 0.4**2 / 0.1**3, 4 / 3 * np.pi * 8**3
    found = package_sigma_8(br.PowerLaw(), delta_01=0.4, slope=0)
    assert found == pytest.approx(np.sqrt(power / volume), rel=3e-3)


@pytest.mark.parametrize("horizon", [85, 100, 115])
def test_sigma_8_resolves_baryonic_wiggles(horizon):
    def power(k):
        return cdm(k, 0.5) * (1 + 0.1 * np.sin(k * horizon) * np.exp(-((k / 0.2) ** 2)))

    found = sigma_8(br.Function(power), {})[0].item()
    assert found == pytest.approx(sigma_8_by_quad(power, np.arange(0.05, 0.5, 0.05)), rel=2e-4)
