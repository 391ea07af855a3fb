"""Files as people have them: identifiers, sentinels, parts, and names that say what a column is."""

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table, vstack
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

import bayesrsd as br
from bayesrsd.catalogue.cuts import Cut, check_cuts, passing_value
from bayesrsd.io.text import parse_table
from tests import deep

FIRST = 39627322701128000
FORMATS = ["csv", "fits", "ecsv", "parquet", "vot"]


@pytest.fixture
def table():
    return deep.points(np.random.default_rng(0), 200)


def read(source, **keys):
    return br.Catalogue(source, **{"preset": "desi"} | keys)


def saved(table, path):
    table.write(path, **{"format": "votable"} if path.suffix == ".vot" else {})
    return path


@pytest.mark.parametrize("suffix", FORMATS)
def test_long_identifiers_are_cut_exactly(table, tmp_path, suffix):
    table["ID"] = FIRST + np.arange(200)
    path = saved(table, tmp_path / f"g.{suffix}")
    for listed in ([FIRST + 3], str(FIRST + 3), np.array([FIRST + 3])):
        found = read(path, cuts={"ID": {"drop": listed}})
        assert (len(found), found.warnings) == (199, [])
    found = read(path, cuts={"ID": {"min": FIRST + 10, "max": FIRST + 109}})
    assert found.column("ID").tolist() == table["ID"][10:110].tolist()


def test_identifiers_beyond_64_bits_and_in_floats(table, tmp_path):
    table["ID"], table["ROUGH"] = [str(10**21 + i) for i in range(200)], FIRST + np.arange(200.0)
    path = saved(table, tmp_path / "g.csv")
    assert len(read(path, cuts={"ID": {"min": 10**21 + 5, "drop": 10**21 + 9}})) == 194
    assert "stored as floats" in read(table, cuts={"ROUGH": {"drop": FIRST + 3}}).warnings[0]


@pytest.mark.parametrize(
    ("drop", "lost"), [("00722", [1]), ("722", [2]), (722, [2]), (15, [4]), ("12E3", [3])]
)
def test_padded_identifiers_match_as_they_are_written(table, tmp_path, drop, lost):
    table = table[:5]
    table["CID"], table["row"] = ["010026", "00722", "722", "12E3", "0015"], np.arange(5)
    found = read(saved(table, tmp_path / "g.csv"), cuts={"CID": {"drop": drop}})
    assert sorted({*range(5)} - {*found.column("row")}) == lost
    assert found.column("CID")[0] == 10026


@given(st.lists(st.from_regex(r"-?[0-9]{1,22}", fullmatch=True), min_size=2, max_size=6))
def test_any_whole_numbers_come_back_as_they_were_written(cells):
    text = "x,id\n" + "".join(f"1.5,{cell}\n" for cell in cells)
    found = parse_table(text, "t", expect=["x", "id"], exact=lambda label: label == "id")
    assert list(map(str, found["id"].tolist())) == cells


def test_a_long_identifier_may_end_in_a_point():
    found = parse_table(f"x id\n1 {FIRST + 1}.0\n2 {FIRST + 2}.\n", "t", exact=lambda label: True)
    assert found["id"].tolist() == [FIRST + 1, FIRST + 2]


ENDS = st.fixed_dictionaries(
    {"drop": st.lists(st.integers(-3, 3), min_size=1)},
    optional={"min": st.integers(-3, 0), "max": st.integers(1, 3)},
)


@given(ENDS, st.sampled_from([None, 1]))
def test_there_is_a_value_that_passes_any_cut(ends, near):
    cuts = check_cuts({"x": ends})
    assert Cut(Table({"x": [passing_value(cuts["x"], near)]}), cuts).passed[0]


@pytest.mark.parametrize(
    ("frame", "names"),
    [
        ("cmb", ["zCMB", "Z_CMB", "HOST_ZCMB", "V3K", "z (CMB frame)"]),
        ("heliocentric", ["zHEL", "z_helio", "HRV", "Hvel", "Vh", "REDSHIFT_HELIO", "zbary"]),
        ("local_group", ["zLG", "V_LG", "Vls"]),
        ("galactocentric", ["Vgsr", "z_GSR"]),
    ],
)
def test_a_frame_that_a_name_contradicts_is_refused(table, frame, names):
    for name in names:
        table[name] = table["Z"]
        assert read(table, z=name, frame=frame).warnings == []
        assert len(read(table, z=name, frame=(1, 2, 3))) == 200
        with pytest.raises(br.InputError, match=f"name of column .* contradicts.*is {frame}"):
            read(table, z=name, frame="cmb" if frame != "cmb" else None)


@pytest.mark.parametrize(
    "name", ["zCOSMOS", "lgz", "Z_HELP", "zhi", "Z_LSS", "zshell", "z_gal", "z_not_cmb"]
)
def test_other_names_say_nothing(table, name):
    table[name] = table["Z"]
    assert [read(table, z=name, frame=x).warnings for x in ("cmb", "heliocentric")] == [[], []]


def test_a_description_and_a_header_count_too(table):
    table.meta["SPECSYS"] = "CMBDIPOL"
    with pytest.raises(br.InputError, match="SPECSYS = CMBDIPOL contradicts"):
        read(table)
    table["Z"].description = "Redshift in the frame of the Local Group"
    with pytest.raises(br.InputError, match="description of column 'Z', 'Redshift in"):
        read(table)
    for words in (
        "Heliocentric, converted to the CMB",
        "Not corrected to the CMB",
        "Redshift (Local Group members excluded)",
        "Redshift of a galaxy used for CMB lensing",
    ):
        table["Z"].description = words
        assert len(read(table)) == 200


def test_randoms_are_in_the_frame_that_their_column_names(table):
    points = table.copy()
    points.rename_column("Z", "Z_CMB")
    survey = br.Survey(table, randoms=br.Randoms(points, z="Z_CMB"), preset="desi")
    assert (next(survey.randoms.chunks()).frame, next(survey.randoms.chunks()).warnings) == (
        "cmb",
        [],
    )
    points = Table(table, meta={"SPECSYS": "CMBDIPOL"})
    (chunk,) = br.Survey(table, randoms=points, preset="desi").randoms.chunks()
    assert chunk.frame == "cmb" and "cmb, in place of heliocentric" in chunk.warnings[0]


def test_other_frames(table):
    assert read(table, frame="galactocentric").frame == "galactocentric"
    with pytest.raises(br.InputError, match=r"'geocentric'\. Choose from.*velocity"):
        read(table, frame="geocentric")


@pytest.mark.parametrize("name", ["WEIGHT_ALL_NOFKP", "weight_no_fkp", "w_tot_without_FKP"])
def test_a_weight_without_fkp_is_a_completeness_weight(table, name):
    table[name] = 1.2
    assert read(table, weight=name).warnings == []
    keys = {"lon": "RA", "lat": "DEC", "z": "Z", "coordinates": "icrs", "frame": "cmb"}
    assert f"not being used: {name}" in br.Catalogue(table, **keys).warnings[0]


def test_weighted_rows_that_all_stand_twice_are_refused(table):
    table["WEIGHT"] = np.linspace(0.6, 1.5, 200)
    with pytest.raises(br.InputError, match="200 of 400 rows are duplicates"):
        read(vstack([table, table]))


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_part_may_be_empty_or_be_emptied_by_a_cut(table, tmp_path, suffix):
    table["KIND"], low = np.where(table["Z"] < 0.25, "near", "far"), table["Z"] < 0.25
    for i, part in enumerate((table[:0], table[low], table[:0], table[~low])):
        saved(part, tmp_path / f"part-{i}.{suffix}")
    files = tmp_path / "part-*"
    assert list(read(files).column("Z")) == pytest.approx([*table["Z"][low], *table["Z"][~low]])
    for cuts in ({"Z": {"min": 0.25}}, {"KIND": {"keep": "far"}}):
        found = read(files, cuts=cuts)
        assert (len(found), found.counts["cut"], found.warnings) == ((~low).sum(), low.sum(), [])
    assert (
        sum(len(x.cz) for x in br.Survey(table, randoms=files, preset="desi").randoms.chunks())
        == 200
    )
    with pytest.raises(br.InputError, match="no galaxies are left by the cut"):
        read(files, cuts={"Z": {"min": 0.5}})
    with pytest.raises(br.InputError, match="Of 0 rows"):
        read(tmp_path / f"part-0.{suffix}")


def test_a_null_among_parquet_identifiers(table, tmp_path):
    columns = {name: np.array(x[:3]) for name, x in table.items()}
    ids = pa.array([FIRST + 1, None, FIRST + 3])
    parquet.write_table(pa.table(columns | {"ID": ids}), tmp_path / "g.parquet")
    assert read(tmp_path / "g.parquet").column("ID").tolist() == ids.to_pylist()


@pytest.mark.parametrize("shift", [300, -420])
def test_longitudes_may_run_past_a_full_turn(table, shift):
    table["RA"] = table["RA"] / 3 + shift
    wrapped = table.copy()
    wrapped["RA"] %= 360
    np.testing.assert_allclose(read(table).directions, read(wrapped).directions, atol=1e-12)
    table["RA"][7] = 9999
    with pytest.raises(br.InputError, match=r"data row 8: the longitude 9999°.*`missing`"):
        read(table)


def test_missing_blanks_a_position_only_where_it_cannot_be_one(table):
    table["RA"][:4], table["DEC"][:4] = [-999, 10, -9, -9], [20, -999, -9, 70]
    found = read(table, missing=[-999, -9])
    assert found.counts["unusable"] == 3 and table["RA"][0] == -999
    words = {"RA": ["1:2:3", "none!"], "DEC": ["4:5:6", "none!"], "Z": [0.1, 0.1]}
    assert len(read(words, weight=[], missing="none!")) == 1


README = """Byte-by-byte Description of file: t.dat
{0}
   Bytes Format Units   Label     Explanations
{0}
   1-  5  F5.1  deg     RAdeg     Right ascension
       7  A1    ---     DE-       Sign
   8-  9  I2    deg     DEd       Degrees
  11- 12  I2    arcmin  DEm       Minutes
  14- 18  I5    km/s    HRV       Velocity
  20- 23  F4.1  mag     mag       Unused
{0}
""".format("-" * 80)


@pytest.mark.parametrize("blank", ["---", "-----", "...", "lost"])
def test_blanks_that_a_readme_does_not_declare(tmp_path, blank):
    (tmp_path / "ReadMe").write_text(README)
    (tmp_path / "t.dat").write_text(f" 10.0 -20 30  3000   --\n 11.0 +21 00 {blank:>5} 12.0\n")
    keys = {"lon": "RAdeg", "lat": ["DE-", "DEd", "DEm"], "cz": "HRV", "weight": []}
    if blank == "lost":
        with pytest.raises(br.InputError, match=r"HRV.*'lost'.*`missing`"):
            read(tmp_path / "t.dat", **keys)
    found = read(tmp_path / "t.dat", **keys, missing=["lost"] * (blank == "lost"))
    assert (list(found.cz), found.counts["unusable"]) == ([3000], 1)
    south = br.Catalogue(lon=[10], lat=[-20.5], cz=[3000], coordinates="icrs", frame="cmb")
    np.testing.assert_allclose(found.directions, south.directions)


@pytest.mark.parametrize(
    "text",
    [
        'name,a,b,c\n"NGC 1\nthe first",1,2,3\n"x ""y""\n\n# z",4,5,6\n',
        '"long\nname",a,b,c,note\nx,1,2,3,"one, two\nthree"\ny,4,5,6,\n',
        'a;b;c;note\n1;2;3;"\n4;5;6;"\n',
        "1,2,3 # d, e\n4,5,6\n",
        "2\n1,2,3\n4,5,6\n",
    ],
)
def test_every_row_of_awkward_text_is_read(text):
    names = None if "a" in text else ["a", "b", "c"]
    found = parse_table(text, "t", expect=["a", "b", "c"], names=names)
    assert found["a", "b", "c"].as_array().tolist() == [(1, 2, 3), (4, 5, 6)]


def test_stray_quotes_swallow_no_rows_and_lines_keep_their_numbers():
    with pytest.raises(br.InputError, match="line 2"):
        parse_table('n,a,b,c\n"x,1,2,3\ny,4,5,6\n30",7,8,9\n', "t", expect=["a", "b", "c"])
    with pytest.raises(br.InputError, match="line 5"):
        parse_table('n,a,b\n"x\ny",1,2\nz,3,4\nw,5,6,7\nv,8,9\n', "t", expect=["a", "b"])
