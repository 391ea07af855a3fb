import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import FlatLambdaCDM
from hypothesis import given
from hypothesis import strategies as st

import bayesrsd as br
from bayesrsd.cosmology.background import change_frame, frame_velocity, to_cz, to_distance

FRAMES = st.sampled_from(["cmb", "heliocentric", "local_group", (100, -200, 50)])


def towards(lon, lat):
    return SkyCoord([lon], [lat], unit="deg", frame="galactic").cartesian.xyz.value.T


@pytest.mark.parametrize("omega_m", [0.05, 0.3, 1])
def test_comoving_distances_match_astropy(omega_m):
    z = np.geomspace(1e-4, 19, 30)
    expected = FlatLambdaCDM(H0=100, Om0=omega_m).comoving_distance(z).value
    assert to_distance(299_792.458 * z, "comoving", omega_m) == pytest.approx(expected, rel=1e-8)


@given(cz=st.floats(-2000, 3e6), distance=st.sampled_from(["comoving", "hubble"]))
def test_distances_convert_back(cz, distance):
    back = to_cz(to_distance(cz, distance, 0.3), distance, 0.3)
    assert back == pytest.approx(cz, rel=1e-8, abs=1e-4)


def test_hubble_distances_and_blueshifts_are_linear():
    assert to_distance([-300, 0, 15_000], "hubble", 0.3).tolist() == [-3, 0, 150]
    assert to_distance([-300, 0], "comoving", 0.3).tolist() == [-3, 0]


@pytest.mark.parametrize(
    ("frame", "apex", "speed"),
    [("heliocentric", (264.021, 48.253), 369.82), ("local_group", (277, 30), 622)],
)
def test_a_galaxy_ahead_recedes_faster_in_the_frame_of_the_cmb(frame, apex, speed):
    assert change_frame(5000, towards(*apex), frame, "cmb") == pytest.approx(5000 + speed)


@given(FRAMES, FRAMES, FRAMES)
def test_changes_of_frame_compose(first, second, third):
    at = towards(30, -20)
    stepwise = change_frame(change_frame(5000, at, first, second), at, second, third)
    assert stepwise == pytest.approx(change_frame(5000, at, first, third))


@pytest.mark.parametrize("frame", ["helio", None, (1, 2), (1, 2, np.nan), ["cmb"], {"v": 3}])
def test_a_bad_frame_is_refused(frame):
    with pytest.raises(br.InputError, match="redshift frame"):
        frame_velocity(frame)
