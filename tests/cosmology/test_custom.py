from functools import partial

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import bayesrsd as br
from bayesrsd.cosmology.amplitudes import sigma_8
from tests.likelihood.dense import cdm, sigma_8_by_quad

K = np.geomspace(1e-3, 2, 150)
BETWEEN = np.sqrt(K[1:] * K[:-1])


@pytest.mark.parametrize(("h", "units"), [(1, {}), (0.7, {"units": "1/Mpc", "h": 0.7})])
def test_a_table_gives_its_shape_in_h_units(h, units):
    table = br.Tabulated((K * h, cdm(K, 3.0) / h**3), **{"units": "h/Mpc"} | units)
    assert table(BETWEEN, delta_01=0.4) == pytest.approx(cdm(BETWEEN, 0.4), rel=2e-4)


def test_a_table_continues_as_power_laws():
    table = br.Tabulated(([0.01, 0.02, 0.1, 1], [1, 2, 4, 0.04]), units="h/Mpc")
    power = table([1e-4, 0.01, 0.1, 1, 100], delta_01=1)
    assert 4 * power / power[2] == pytest.approx([0.01, 1, 4, 0.04, 4e-6])


def test_a_table_is_read_from_a_file(tmp_path):
    np.savetxt(tmp_path / "power.txt", np.column_stack([K, cdm(K, 1)]), header="k P")
    table = br.Tabulated(tmp_path / "power.txt", units="h/Mpc")
    assert table(K, delta_01=0.4) == pytest.approx(cdm(K, 0.4), rel=1e-5)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ((K, K), {"units": "1/Mpc"}, "needs h"),
        ((K, K), {"units": "1/Mpc", "h": 67}, "needs h"),
        ((K, K), {"h": 0.7}, "takes none"),
        ((K, K), {"units": "Mpc"}, "Unknown unit"),
        ((K * 1000, K), {}, "misses 0.1"),
        ((K[[0, 2, 1, -1]], K[:4]), {}, "row 3"),
        ((K, np.log(K)), {}, "row 1"),
        ((np.append(np.inf, K[1:]), K), {}, "row 1: k = inf"),
        ((K, K[1:]), {}, "two or more rows"),
        ((K, K, K), {}, "a pair of arrays"),
        (np.column_stack([K, K]), {}, "a pair of arrays"),
    ],
)
def test_a_bad_table_is_refused(source, options, message):
    with pytest.raises(br.InputError, match=message):
        br.Tabulated(source, **{"units": "h/Mpc"} | options)


def test_the_mixed_dark_matter_table_has_its_stated_sigma_8(external):
    table = br.Tabulated(external / "data/mocks/mdm_power.txt", units="h/Mpc")
    values = {"beta": np.zeros((1, 1)), "delta_01": np.full((1, 1), 0.494)}
    assert sigma_8(table, values, 0.13)[0] == pytest.approx(0.67, abs=1e-3)


def test_a_real_table_without_h(external):
    path, h = external / "data/2mrs/CosmicEmu_spectrum_Planck18.dat", 0.6736
    k, power = np.loadtxt(path).T
    table = br.Tabulated(path, units="1/Mpc", h=h)
    delta_01 = np.sqrt(np.interp(0.1, k / h, k**3 * power / (2 * np.pi**2)))
    assert table(k / h, delta_01=delta_01) == pytest.approx(power * h**3, rel=1e-3)

    # The baryon wiggles must not upset the integral.
    values = {"beta": np.zeros((1, 1)), "delta_01": np.full((1, 1), delta_01)}
    expected = sigma_8_by_quad(partial(table, delta_01=delta_01))
    assert sigma_8(table, values, 0.13)[0] == pytest.approx(expected, rel=2e-3)


def test_a_signature_names_the_parameters_and_their_defaults():
    two, three = np.float32(2), np.int64(3)

    def model(k, amplitude, slope=-1, *, scale=two, bins=three, unit="h/Mpc"):
        return amplitude * bins * (k * scale) ** slope

    spectrum = br.Function(model)
    defaults = {name: p.default for name, p in spectrum.parameters.items()}
    assert defaults == {"amplitude": None, "slope": -1, "scale": 2, "bins": 3}
    assert spectrum(K, amplitude=4) == pytest.approx(6 / K)
    assert spectrum(K, amplitude=4, slope=1, scale=1) == pytest.approx(12 * K)


def test_partials_objects_and_functions_of_k_alone():
    class Model:
        def __call__(self, k, delta_01):
            return cdm(k, delta_01)

    assert br.Function(partial(cdm, gamma=0.3))(K, delta_01=1) == pytest.approx(cdm(K, 1, 0.3))
    assert br.Function(Model())(K, delta_01=1) == pytest.approx(cdm(K, 1))
    assert br.Function(lambda k: 1 / k)(K) == pytest.approx(1 / K)


def test_keywords_alone_need_their_names():
    def model(k, **parameters):
        return parameters["amplitude"] * k

    assert br.Function(model, ["amplitude"])(K, amplitude=2) == pytest.approx(2 * K)
    assert br.Function(model, "amplitude")(K, amplitude=2) == pytest.approx(2 * K)
    with pytest.raises(br.InputError, match="does not name its parameters"):
        br.Function(model)


def test_an_interpolator_is_a_function_of_k_alone():
    """Its optional argument ``nu``, the order of a derivative, stays at its default."""
    spline = CubicSpline(K, cdm(K, 0.4))
    assert br.Function(spline)(K) == pytest.approx(cdm(K, 0.4))


def test_a_function_gets_its_own_defaults_back_unchanged():
    def model(k, terms=3, damped=True):
        return sum(k**n for n in range(terms)) * np.exp(-k if damped is True else 0)

    assert br.Function(model)(K) == pytest.approx(model(K))


def test_a_function_is_never_called_below_its_cut_off():
    spectrum = br.Function(lambda k: k**-2, k_min=0.01)
    assert spectrum([0, 0.005, 0.1]) == pytest.approx([0, 0, 100])


@pytest.mark.parametrize("k_min", [-0.01, np.nan, np.inf])
def test_a_bad_cut_off_is_refused(k_min):
    with pytest.raises(br.InputError, match="k_min"):
        br.Function(cdm, k_min=k_min)
