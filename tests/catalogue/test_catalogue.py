import pickle
from contextlib import suppress

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.core.errors import InputError
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors

rng = np.random.default_rng(1)
LON, LAT = rng.uniform(0, 360, 500), np.degrees(np.arcsin(rng.uniform(-1, 1, 500)))
CZ = rng.uniform(500, 20000, 500)
SPLIT = {"lon": ["RAh", "RAm", "RAds"], "lat": ["DE-", "DEd", "DEm", "DEs"]}
README = """\
File Summary:
--------------------------------------------------------------------------------
 FileName  Lrecl  Records  Explanations
--------------------------------------------------------------------------------
main.dat      21        3  Galaxies
--------------------------------------------------------------------------------

Byte-by-byte Description of file: main.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Hours
   3-  4  I2    min     RAm       Minutes
   5-  7  I3    0.1s    RAds      Tenths of seconds
       9  A1    ---     DE-       Sign
  10- 11  I2    deg     DEd       Degrees
  12- 13  I2    arcmin  DEm       Minutes
  14- 15  I2    arcsec  DEs       Seconds
  17- 21  I5    km/s    cz        ?=-9999 Velocity
--------------------------------------------------------------------------------
"""
FIXED = "1230360 -003036  3000\n0100000 +100000 -9999\n2359000 +451500 12000\n"


def arrays(**changes):
    options = {"lon": LON, "lat": LAT, "cz": CZ, "coordinates": "galactic", "frame": "cmb"}
    return Catalogue(**options | changes)


def equatorial(source, **changes):
    options = {"lon": "ra", "lat": "dec", "cz": "cz", "coordinates": "icrs", "frame": "cmb"}
    return Catalogue(source, **options | changes)


def ra_dec(catalogue):
    return np.transpose(lon_lat(catalogue.directions @ rotation("galactic", "icrs").T))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"lon": np.radians(LON), "lat": np.radians(LAT), "angle_unit": "rad"},
        {"lon": LON / 15, "angle_unit": "hour"},
        {"lon": LON / 15 * u.hourangle, "lat": LAT * 60 * u.arcmin, "cz": CZ * 1000 * u.m / u.s},
        {"cz": None, "z": CZ / SPEED_OF_LIGHT},
    ],
)
def test_units(changes):
    catalogue = arrays(**changes)
    np.testing.assert_allclose(catalogue.directions, unit_vectors(LON, LAT), atol=1e-12)
    np.testing.assert_allclose(catalogue.cz, CZ)
    assert (catalogue.warnings, catalogue.name) == ([], "arrays")


def test_directions_are_galactic():
    expected = SkyCoord(LON, LAT, unit="deg").galactic.cartesian.xyz.value.T
    np.testing.assert_allclose(arrays(coordinates="J2000").directions, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("ra", "dec", "unit"),
    [
        ("12:30:36", "-00:30:36", None),
        ("12 30 36,0", "−0 30 36", None),
        ("12h30m36s", "-0d30m36s", None),
        ("12 30.6", "- 0 30.6", None),
        ("187°39′00″", "-0°30'36\"", None),
        ("187:39:00", "-00:30:36", "deg"),
    ],
)
def test_sexagesimal(ra, dec, unit):
    catalogue = equatorial({"ra": [ra], "dec": [dec], "cz": [3000]}, angle_unit=unit)
    np.testing.assert_allclose(ra_dec(catalogue), [[187.65, -0.51]])


def test_sexagesimal_galactic_longitude_is_in_degrees():
    catalogue = arrays(lon=["12:30:00"], lat=["10:00:00"], cz=[3000])
    np.testing.assert_allclose(lon_lat(catalogue.directions), [[12.5], [10]])


def test_minus_zero_degrees(tmp_path):
    (tmp_path / "t").write_text("ra a b dec c d cz\n12 30 36 -00 30 36 3000\n1 0 0 -10 0 0 900\n")
    parts = {"lon": ["ra", "a", "b"], "lat": ["dec", "c", "d"]}
    np.testing.assert_allclose(
        ra_dec(equatorial(tmp_path / "t", **parts)), [[187.65, -0.51], [15, -10]]
    )
    with pytest.raises(InputError, match="lost the sign of zero"):
        equatorial(Table.read(tmp_path / "t", format="ascii"), **parts)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("export", [None, "t.fits", "t.csv", "t.ecsv"])
def test_vizier_layout(tmp_path, export):
    (tmp_path / "ReadMe").write_text(README)
    (path := tmp_path / "main.dat").write_text(FIXED)
    if export:
        table = Table.read(path, format="ascii.cds", readme=str(tmp_path / "ReadMe"))
        table.write(path := tmp_path / export)
    catalogue = equatorial(path, **SPLIT)
    np.testing.assert_allclose(ra_dec(catalogue), [[187.65, -0.51], [359.75, 45.25]])
    assert catalogue.counts == {"read": 3, "cut": 0, "unusable": 1}


def test_vizier_table_shorter_than_its_readme(tmp_path):
    (tmp_path / "notes").write_text(README)
    (tmp_path / "main.dat").write_text(FIXED[:44])
    with pytest.raises(InputError, match=r"2 rows, but its ReadMe lists 3.*truncated"):
        equatorial(tmp_path / "main.dat", readme=tmp_path / "notes", **SPLIT)


def test_every_row_is_counted():
    table = Table(
        {
            "ra": [1, 2, 3, 4, 5, np.nan, 7, 8, 9],
            "dec": np.arange(9.0),
            "cz": MaskedColumn(
                [100, 200, np.nan, -9.99, 500, 600, 700, 800, 900],
                mask=np.arange(9) == 4,
                dtype="f4",
            ),
            "S": np.array([0.3, 0.6, 0.5, 0.5, 0.5, 0.5, 0.7, np.nan, 0.4], dtype="f4"),
        }
    )
    catalogue = equatorial(table, cuts={"s": {"min": 0.3, "max": 0.6}}, missing=[-9.99], flux="S")
    assert catalogue.counts == {"read": 9, "cut": 2, "unusable": 4}
    assert list(catalogue.cz) == [100, 200, 900]
    assert len(catalogue.warnings) == 2
    assert not table.meta

    part = pickle.loads(pickle.dumps(catalogue.subset(catalogue.cz > 150)))
    np.testing.assert_allclose(part.column(part.flux), [0.6, 0.4])
    assert (part.counts["cut"], catalogue.counts["cut"], len(part)) == (3, 2, 2)
    assert "2 galaxies (9 read, 3 cut, 4 unusable)" in repr(part)


TWICE = np.tile(np.arange(500), 2)
SOME_TWICE = np.r_[:500, :20]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lon": LAT, "lat": LON}, "swapped"),
        ({"lat": 90 - LAT}, "colatitude"),
        ({"lon": LON * 2}, "beyond ±360"),
        ({"lon": LON / 15}, "look like hours"),
        ({"lon": np.radians(LON), "lat": np.radians(LAT)}, "look like radians"),
        ({"lon": LON * u.deg, "angle_unit": "rad"}, "Remove angle_unit"),
        ({"lon": LON * u.kg}, "not a known angle"),
        ({"cz": CZ / SPEED_OF_LIGHT}, "Give the column as `z`"),
        ({"cz": None, "z": CZ}, "Give the column as `cz`"),
        ({"cz": CZ * u.Mpc}, "not a unit of cz"),
        ({"z": CZ}, "exactly one"),
        ({"cz": CZ[1:]}, "one length"),
        ({"cz": CZ * np.nan}, "no galaxies are left"),
        ({"cuts": {"cz": {"max": 1}}}, "no galaxies are left by the cut"),
        ({"cuts": {"cz": {"maximum": 1}}}, "Unknown end"),
        ({"frame": "lg"}, "redshift frame"),
        (
            {"lon": LON[TWICE], "lat": LAT[TWICE], "cz": CZ[TWICE]},
            "500 of 1,000 rows are duplicates",
        ),
    ],
)
def test_errors(changes, message):
    with pytest.raises(InputError, match=message):
        arrays(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cz": np.where(LON < 30, -9999, CZ)}, "impossible redshift"),
        ({"cz": np.where(LON < 30, 0, CZ)}, "exactly cz = 0"),
        ({"lon": LON / 20, "lat": LAT / 10}, "look like hours"),
        ({"lon": LON[SOME_TWICE], "lat": LAT[SOME_TWICE], "cz": CZ[SOME_TWICE]}, "duplicates"),
    ],
)
def test_warnings(changes, message):
    (warning,) = arrays(**changes).warnings
    assert message in warning


def test_a_small_field_is_fine_once_its_unit_is_stated():
    assert arrays(lon=LON / 100, lat=LAT / 100, angle_unit="deg").warnings == []


def test_real_catalogues(external):
    data, common = external / "data", {"coordinates": "galactic", "frame": "heliocentric"}
    path = data / "2mrs/2MRS_group_member_catalog.dat"
    columns = {"lon": "long[deg]", "lat": "lat", "cz": "czHelio"}
    mass = Catalogue(path, **columns, **common, cuts={"Ks": {"max": 11.75}})
    assert (len(mass), mass.counts["read"], mass.warnings) == (44309, 44572, [])

    mock = Catalogue(data / "mocks/pscz/00.csv.gz", lon="l", lat="b", cz="cz", **common)
    assert (len(mock), mock.warnings) == (12659, [])

    path = data / "cds_table/table3.dat"
    galactic = Catalogue(path, lon="GLON", lat="GLAT", z="z", **common)
    split = {"lon": ["RAh", "RAm"], "lat": ["DE-", "DEd", "DEm"], "coordinates": "b1950"}
    abell = Catalogue(path, z="z", **common | split)
    assert abell.counts == {"read": 2712, "cut": 0, "unusable": 2144}
    np.testing.assert_allclose(abell.directions, galactic.directions, atol=np.radians(0.02))


CELLS = st.text("0123456789:hdms°' .,-+e", max_size=12) | st.sampled_from(
    ["1:2:3", "5", "1e308", "-inf"]
)


@settings(max_examples=200)
@given(st.lists(st.tuples(CELLS, CELLS, st.floats()), min_size=1, max_size=2), st.booleans())
def test_damaged_cells(rows, split):
    table = Table(rows=rows, names=("ra", "dec", "cz"))
    with suppress(InputError):
        catalogue = equatorial(table, lat=["dec", "ra"] if split else "dec")
        assert np.isfinite(catalogue.directions).all()
        assert len(catalogue) + catalogue.counts["unusable"] == len(rows)
