import healpy as hp
import numpy as np
import pytest

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.sky.coordinates import lon_lat
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.coverage import of_coverage

L, B = hp.pix2ang(32, np.arange(12 * 32**2), lonlat=True)
OPEN = (np.abs(B) > 10) & ~((L > 20) & (L < 90) & (B > 0) & (B < 50))
FIELD = (L > 10) & (L < 80) & (B > 20) & (B < 45)


def mask_of(values, coordinates="galactic"):
    return Mask(values, coordinates=coordinates)


def draw(count, values=None, seed=0, groups=None):
    """Longitudes and latitudes in the open pixels, of ``count`` galaxies over the whole sky."""
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(groups or count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    if groups:
        points = points[rng.integers(groups, size=count)] + 0.04 * rng.normal(size=(count, 3))
    return lon_lat(points if values is None else points[mask_of(values).at(points) > 0])


def catalogue_of(lon, lat):
    cz = np.linspace(1000, 9000, len(lon))
    return Catalogue(lon=lon, lat=lat, cz=cz, coordinates="galactic", frame="cmb", angle_unit="deg")


def test_a_mask_that_fits():
    for values in (None, OPEN, np.abs(B) > 5):
        assert of_coverage(catalogue_of(*draw(10_000, values)), mask_of(OPEN)) == []
    assert of_coverage(catalogue_of(*draw(50_000, FIELD)), mask_of(FIELD)) == []


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (mask_of(~OPEN), "inverted"),
        (mask_of(OPEN, "icrs"), "mask's `coordinates` are galactic, not icrs"),
        (mask_of(OPEN[hp.ang2pix(32, L + 180, B, lonlat=True)]), "rotated by 180°"),
        (mask_of(hp.reorder(OPEN, r2n=True)), "NESTED, not RING"),
    ],
)
def test_the_cause_is_named(mask, cause):
    (finding,) = of_coverage(catalogue_of(*draw(10_000, OPEN)), mask)
    assert finding.certain
    assert cause in finding.message


def test_misread_angles():
    lon, lat = draw(50_000, FIELD)
    for cause, angles in {
        "swapped": (lat, lon),
        "hours": (lon / 15, lat),
        "radians": np.radians([lon, lat]),
    }.items():
        (finding,) = of_coverage(catalogue_of(*angles), mask_of(FIELD))
        assert finding.certain
        assert cause in finding.message


def test_a_forgotten_mask():
    for values, certain in ((OPEN, False), (FIELD, True)):
        (finding,) = of_coverage(catalogue_of(*draw(20_000, values)), Mask())
        assert finding.certain == certain


@pytest.mark.parametrize(("count", "groups"), [(300, None), (300, 40), (3000, 150), (20_000, 600)])
def test_clustering_is_never_a_certain_finding(count, groups):
    for seed in range(3):
        for surveyed, values in ((None, OPEN), (OPEN, OPEN), (FIELD, FIELD)):
            boost = 10 if values is FIELD else 1
            angles = draw(count * boost, surveyed, seed, groups and groups * boost)
            assert not any(x.certain for x in of_coverage(catalogue_of(*angles), mask_of(values)))


def test_2mrs(external):
    path = external / "data/2mrs/2MRS_group_member_catalog.dat"
    catalogue = Catalogue(
        path, lon="long", lat="lat", cz="czHelio", coordinates="galactic", frame="heliocentric"
    )
    mask = Mask(external / "data/mocks/mask_pscz_ab075.fits")
    assert of_coverage(catalogue, mask) == of_coverage(catalogue, Mask(galactic_cut=10)) == []
    assert "inverted" in of_coverage(catalogue, mask_of(1 - mask.values))[0].message
