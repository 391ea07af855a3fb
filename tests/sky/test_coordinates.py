import numpy as np
import pytest
from astropy.coordinates import SkyCoord

from bayesrsd.core.errors import InputError
from bayesrsd.sky.coordinates import canonical, lon_lat, rotation, unit_vectors


def test_names():
    assert [canonical(x) for x in ("J2000", "FK4", " Ecliptic B1950")] == [
        "icrs",
        "b1950",
        "ecliptic_b1950",
    ]
    with pytest.raises(InputError, match="Did you mean 'galactic'"):
        canonical("galatic")


def test_vectors_round_trip():
    lon, lat = lon_lat(unit_vectors([-10, 200], [89, -30]))
    np.testing.assert_allclose([lon, lat], [[350, 200], [89, -30]])


@pytest.mark.parametrize(
    ("system", "pole"),
    [
        ("icrs", (122.932, 27.128)),
        ("b1950", (123.0, 27.4)),
        ("ecliptic", (96.384, 29.811)),
        ("supergalactic", (47.37, 6.32)),
    ],
)
def test_poles(system, pole):
    matrix = rotation(system, "galactic")
    np.testing.assert_allclose(lon_lat(matrix[:, 2]), pole, atol=1e-3)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(3), atol=1e-14)


def test_rotation_matches_astropy():
    point = SkyCoord(187.7, 12.4, unit="deg", frame="fk4")
    turned = rotation("b1950", "icrs") @ unit_vectors(187.7, 12.4)
    np.testing.assert_allclose(lon_lat(turned), [point.icrs.ra.deg, point.icrs.dec.deg], atol=2e-4)


def test_the_equinox_precesses():
    lon, _ = lon_lat(rotation("ecliptic_b1950", "ecliptic")[:, 0])
    assert lon == pytest.approx(50 * 50.29 / 3600, abs=1e-3)
