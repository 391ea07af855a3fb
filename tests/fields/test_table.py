"""Velocities at the rows of a user's table."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Column, Table

import bayesrsd as br
from bayesrsd import cli
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors
from tests.helpers import POINT, demo_survey, demo_with, small_likelihood

C, FIRST = 299_792.458, 39627322701128000


@pytest.fixture(scope="module")
def fields():
    """Of a heliocentric survey, in RA and DEC."""
    real = demo_survey().catalogue
    ra, dec = lon_lat(real.directions @ rotation("galactic", "icrs").T)
    catalogue = br.Catalogue({"RA": ra, "DEC": dec, "Z": real.cz / C}, preset="desi", weight=[])
    return br.reconstruct(
        small_likelihood(survey=demo_with(catalogue=catalogue), k_max=0.05), POINT
    )


@pytest.fixture
def table():
    """At the apex of the Sun's motion, and opposite it."""
    apex = unit_vectors(264.021, 48.253) @ rotation("galactic", "icrs").T
    ra, dec = lon_lat([apex, -apex])
    cmb = 1.05 / (1 - np.array([1, -1]) * 369.82 / C) - 1
    return Table({"RA": ra, "DEC": dec, "zHEL": [0.05] * 2, "zCMB": cmb, "Vcmb": C * cmb})


@pytest.mark.parametrize("keys", [{"z": "zHEL"}, {"z": "zCMB"}, {"cz": "Vcmb"}])
def test_factors_of_one_plus_z_multiply_and_a_name_gives_the_frame(fields, table, keys):
    assert fields.add_velocities(table, **keys)["cz_cmb"].tolist() == pytest.approx(
        [15378.4, 14601.8], abs=0.05
    )


def test_a_frame_that_is_given_must_agree(fields, table):
    with pytest.raises(br.InputError, match="'zCMB' contradicts"):
        fields.add_velocities(table, z="zCMB", frame="heliocentric")


def test_inherited_coordinates_must_suit_the_names(fields, table):
    table.rename_columns(["RA", "DEC"], ["l", "b"])
    with pytest.raises(br.InputError, match="'icrs', but the file says 'l'"):
        fields.add_velocities(table, lon="l", lat="b", z="zHEL")


def test_a_redshift_that_is_already_corrected_draws_a_warning(fields, table, caplog):
    table["zHD"] = table["zCMB"]
    found = fields.add_velocities(table, z="zHD", frame="cmb")
    assert "already corrected for flows" in found.meta["warnings"][0] and "'zHD'" in caplog.text


def test_the_results_take_their_documented_names(fields, table):
    clean = fields.add_velocities(table, z="zHEL")
    table["v_pec"], table["v_pec_input"], table["distance"] = 1.0, 2.0, 3.0
    found = fields.add_velocities(table, z="zHEL")
    assert all(list(found[name]) == list(clean[name]) for name in ("v_pec", "distance"))
    assert (found["v_pec_input_input"][0], found["distance_input"][0]) == (1, 3)
    assert "distance is now distance_input" in found.meta["warnings"][0]


def test_sentinels(fields, table):
    table["RA"][1] = table["DEC"][1] = -999
    assert list(fields.add_velocities(table, z="zHEL", missing=-999)["v_pec"].mask) == [False, True]
    with pytest.raises(br.InputError, match=r"data row 2.*`missing`"):
        fields.add_velocities(table, z="zHEL")
    table["RA"], table["DEC"], table["zHEL"] = 10, 10, [0.05, -999]
    with pytest.raises(br.InputError, match=r"z = -999 in data row 2.*`missing`"):
        fields.add_velocities(table, z="zHEL")
    table["Vcmb"][0] = -999
    with pytest.raises(br.InputError, match="cz = -999 in data row 1"):
        fields.add_velocities(table, cz="Vcmb")


def test_identifiers_come_back_as_they_were_written(fields, tmp_path):
    rows = [f"00722,{FIRST + 1},7,1,2,0.01", "722,,8,3,4,0.01"]
    (tmp_path / "t.csv").write_text("\n".join(["CID,ID,n,RA,DEC,Z", *rows, ""]))
    fields.add_velocities(tmp_path / "t.csv").write(tmp_path / "out.ecsv")
    found = Table.read(tmp_path / "out.ecsv")
    assert [found[x].tolist() for x in ("CID", "ID", "n")] == [
        ["00722", "722"],
        [FIRST + 1, None],
        [7, 8],
    ]


def test_a_data_frames_named_index_is_kept(fields, table):
    frame = table.to_pandas().assign(CID=["007", "7"]).set_index("CID")
    assert list(fields.add_velocities(frame, z="zHEL")["CID"]) == ["007", "7"]


def test_a_redshifts_unit_is_converted(fields):
    expected = fields.corrected_redshift(10, 20, [3000]).mean
    for cz in ([3e6] * u.m / u.s, Column([3e6], unit="m/s")):
        assert fields.corrected_redshift(10, 20, cz).mean == pytest.approx(expected)


def test_the_command_takes_lists_and_tables_as_a_config_does():
    given = ["z=1", "frame=[1, 2, 3]", "cuts={ID = {drop = 5}}"]
    expected = {"z": "1", "frame": [1, 2, 3], "cuts": {"ID": {"drop": 5}}}
    assert dict(map(cli._table_option, given)) == expected
