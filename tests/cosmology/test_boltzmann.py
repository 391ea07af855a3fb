import logging
import re
from functools import cache

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.cosmology import boltzmann
from bayesrsd.cosmology.amplitudes import sigma_8
from bayesrsd.harmonics.basis import Volume
from bayesrsd.inference.priors import JointPrior
from bayesrsd.io.curves import LogLog
from bayesrsd.likelihood.integrability import require_integrable
from bayesrsd.likelihood.settings import model_parameters

pytest.importorskip("camb")

K = np.geomspace(1e-3, 1, 200)
PLANCK = {"omega_m": 0.3153, "omega_b": 0.0493, "omega_nu": 0.0014, "h": 0.6736}
FIXED = {name: (value, value) for name, value in PLANCK.items()}
WIDE = {"omega_m": (0.15, 0.6), "h": (0.55, 0.85), "omega_b": (0.03, 0.07), "omega_nu": (0, 0.02)}


@pytest.fixture
def toy(monkeypatch):
    """Put a formula with baryon wiggles in CAMB's place, with noise of the given r.m.s."""

    def install(noise=0.0):
        k, rng = np.geomspace(1e-4, 10, 600), np.random.default_rng(1)

        @cache
        def transfer_squared(omega_m, omega_b, omega_nu, h):
            matter, baryons = omega_m * h**2, omega_b / omega_m
            q = k * h / matter * np.exp(baryons)
            x = k * h * 55 * (matter - omega_nu * h**2) ** -0.255 * (omega_b * h**2) ** -0.128
            wiggles = 0.5 * baryons * np.sin(x) * np.exp(-((x / 30) ** 2))
            streaming = 6 * omega_nu / omega_m * q / (1 + q)
            smooth = -2 * np.log1p(6 * q + 3 * q**2)
            return LogLog(k, np.exp(smooth + wiggles - streaming + noise * rng.normal(size=len(k))))

        monkeypatch.setattr(boltzmann, "_transfer_squared", transfer_squared)
        monkeypatch.setattr(boltzmann, "_stand_in", cache(boltzmann._stand_in.__wrapped__))
        return transfer_squared

    return install


def assert_accurate(ranges, draws):
    rng, quick = np.random.default_rng(2), br.CAMB().for_ranges(ranges)
    ranges = ranges | {"beta": (0, 1), "delta_01": (0.3, 0.6), "n_s": (0.8, 1.1)}
    values = {name: rng.uniform(*ends, (draws, 1)) for name, ends in ranges.items()}
    k = K[K < 0.5]  # The promise is 1%, over the k that the data feel.
    np.testing.assert_allclose(quick.power(k, values), br.CAMB().power(k, values), rtol=0.01)
    found, exact = (sigma_8(spectrum, values, 0.1)[0] for spectrum in (quick, br.CAMB()))
    np.testing.assert_allclose(found, exact, rtol=0.005)


@pytest.mark.slow
def test_mixed_dark_matter_matches_its_table(external):
    table = br.Tabulated(external / "data/mocks/mdm_power.txt", units="h/Mpc")
    found = br.CAMB()(K, delta_01=0.494, n_s=1, omega_m=1, omega_b=0.1, omega_nu=0.3, h=0.5)
    assert found == pytest.approx(table(K, delta_01=0.494), rel=0.005)


@pytest.mark.slow
def test_planck_matches_an_emulator_on_linear_scales(external):
    """Shapes alone compare: at the pivot, the emulator's spectrum has grown non-linearly."""
    path = external / "data/2mrs/CosmicEmu_spectrum_Planck18.dat"
    table, k = br.Tabulated(path, units="1/Mpc", h=0.6736), np.geomspace(0.002, 0.04, 50)
    ratio = br.CAMB()(k, delta_01=1) / table(k, delta_01=1)
    assert ratio == pytest.approx(ratio.mean(), rel=0.02)


@pytest.mark.slow
def test_the_default_priors_pass_vetting():
    prior = JointPrior(model_parameters(br.CAMB().parameters, 420), br.Priors.default("camb"))
    require_integrable(
        br.CAMB().for_ranges(FIXED), Volume(np.ones(12), 0, 200, 0.13), prior.values(prior.span())
    )


@pytest.mark.parametrize(
    "free", [pytest.param(1, marks=pytest.mark.slow), pytest.param(3, marks=pytest.mark.validation)]
)
def test_the_stand_in_matches_camb_between_its_nodes(free):
    assert_accurate(FIXED | dict(list(WIDE.items())[:free]), draws=3)


@pytest.mark.parametrize("free", [1, 2, 3, 4])
@pytest.mark.slow
def test_the_stand_in_follows_the_wiggles_with_any_number_of_free_parameters(toy, free):
    toy()
    assert_accurate(FIXED | dict(list(WIDE.items())[:free]), draws=300)


@pytest.mark.parametrize("ranges", [WIDE, {n: (v, v * 1.0001) for n, v in PLANCK.items()}])
@pytest.mark.slow
def test_the_calls_are_announced_and_made_once(toy, caplog, ranges):
    code = toy()
    with caplog.at_level(logging.INFO, "bayesrsd"):
        quick = br.CAMB().for_ranges(ranges)
    assert br.CAMB().for_ranges(ranges | {"n_s": (0.9, 1)}) is quick
    assert int(re.findall(r"CAMB (\d+) times", caplog.text)[-1]) == code.cache_info().misses


@pytest.mark.slow
def test_a_fixed_cosmology_takes_one_call(toy):
    code = toy()
    assert_accurate(FIXED, draws=5)
    assert code.cache_info().misses == 1


@pytest.mark.slow
def test_a_near_miss_is_reported(toy, caplog):
    toy(noise=0.001)
    br.CAMB().for_ranges(FIXED | {"omega_m": (0.2, 0.4)})
    assert [r.levelname for r in caplog.records if "in P after" in r.message] == ["WARNING"]


@pytest.mark.slow
def test_a_stand_in_that_fails_its_check_is_refused(toy):
    toy(noise=0.02)
    with pytest.raises(br.InputError, match=r"omega_m in \[0.2, 0.4\] is off by .* Narrow"):
        br.CAMB().for_ranges(FIXED | {"omega_m": (0.2, 0.4)})


@pytest.mark.slow
def test_hopeless_ranges_are_refused_before_any_call(toy):
    code = toy()
    ranges = {"omega_m": (0.3, 1), "omega_b": (0.005, 0.1), "omega_nu": (0, 0.19), "h": (0.3, 1.2)}
    with pytest.raises(br.InputError, match=r"needs over 300 calls\. Narrow"):
        br.CAMB().for_ranges(ranges)
    assert code.cache_info().misses == 0


@pytest.mark.slow
def test_a_universe_without_cold_matter_is_refused():
    with pytest.raises(br.InputError, match="no cold matter"):
        br.CAMB()(K, delta_01=1, omega_m=0.1, omega_b=0.1)
    with pytest.raises(br.InputError, match="no cold matter"):
        br.CAMB().for_ranges(FIXED | {"omega_nu": (0, 0.3)})
