import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.harmonics.basis import Basis
from bayesrsd.inference.priors import ParameterSpace
from bayesrsd.likelihood.vetting import vet
from bayesrsd.spectra.base import model_parameters

pytest.importorskip("camb")

K = np.geomspace(1e-3, 1, 200)
PLANCK = {"omega_m": 0.3153, "omega_b": 0.0493, "omega_nu": 0.0014, "h": 0.6736}
FIXED = {name: (value, value) for name, value in PLANCK.items()}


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
    space = ParameterSpace(model_parameters(br.CAMB(), 420), br.Priors.default("camb"))
    vet(br.CAMB().for_ranges(FIXED), Basis.build(200, 0.13), space.values(space.span()))


@pytest.mark.slow
def test_the_stand_in_matches_camb_between_its_nodes():
    quick = br.CAMB().for_ranges(FIXED | {"omega_m": (0.15, 0.6)})
    for omega_m in (0.165, 0.3153):
        point = {"delta_01": 0.5, "n_s": 0.9, "omega_m": omega_m}
        assert quick(K, **point) == pytest.approx(br.CAMB()(K, **point), rel=0.005)


def test_a_universe_without_cold_matter_is_refused():
    with pytest.raises(br.InputError, match="no cold matter"):
        br.CAMB()(K, delta_01=1, omega_m=0.1, omega_b=0.1)
    with pytest.raises(br.InputError, match="no cold matter"):
        br.CAMB().for_ranges(FIXED | {"omega_nu": (0, 0.3)})
