"""Catalogues as archives, servers and other programs write them."""

import csv
import io
import pickle
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table

from bayesrsd import Catalogue, InputError, Randoms
from bayesrsd.io import tables
from bayesrsd.io.columns import numeric_column
from bayesrsd.io.formats import read_fits
from bayesrsd.io.text import parse_table

INPUTS = Path(__file__).parents[1] / "inputs" / "tables"
KEYS = {"lon": "ra", "lat": "dec", "cz": "cz", "coordinates": "icrs", "frame": "heliocentric"}
J2000, CDS = {"lon": "RAJ2000", "lat": "DEJ2000"}, {"lon": "RAdeg", "lat": "DEdeg"}
TRUTH = Table.read(INPUTS / "g.rdb", format="ascii.rdb")


def read(name, **keys):
    source = [INPUTS / x for x in name] if isinstance(name, list) else INPUTS / name
    return Catalogue(source, **KEYS | keys)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((x, {}) for x in ("g.tdat", "hea2.txt", "psql.txt", "short.tbl", "g.rdb", "r.txt")),
        *((x, {}) for x in ("g.parquet", "g.npy", "g.npz", "g.csv.zip", "g.h5", "col.fits")),
        ("sex.cat", {"lon": "ALPHA_J2000", "lat": "DELTA_J2000"}),
        ("viz_tab.tsv", J2000),
        ("uz2.fits", {"cz": None, "z": "z"}),
        ("u3.fits", {"angle_unit": "deg"}),
        ("short.tbl", {"format": "ipac"}),
        ("vec.fits", {"cuts": {"PETROMAG[2]": {"max": 17}}}),
    ],
)
def test_the_same_galaxies_in_every_format(name, keys):
    found, truth = read(name, **keys), Catalogue(TRUTH, **KEYS)
    np.testing.assert_allclose(found.cz, truth.cz, atol=0.01)
    np.testing.assert_allclose(found.directions, truth.directions, atol=1e-5)
    assert found.warnings == []


@pytest.mark.parametrize("name", ["ns.csv", ["n.csv", "s.csv"], "[ns].csv"])
def test_north_and_south(name):
    assert sorted(read(name).cz) == sorted(TRUTH["cz"])


@pytest.mark.parametrize("name", ["names.tsv", "ngc.tsv", "sexa.tsv"])
def test_spaces_in_cells_between_tabs(name):
    assert list(read(name).cz) == [4120, 8875, 6010]


@pytest.mark.parametrize("folder", ["cds5", "cds7", "cds8", "cdss"])
def test_vizier_nulls_and_parts(folder):
    found = read(f"{folder}/gal.dat", **CDS)
    assert (len(found), found.counts["unusable"], found.warnings) == (108, 12, [])


@pytest.mark.parametrize(
    ("name", "keys", "words"),
    [
        ("over.vot", {}, "cut the result short"),
        ("err.vot", {}, "cut the result short"),
        ("viz_bar_over.tsv", J2000, "cut the result short"),
        ("w.fits", {"cz": None, "z": "Z"}, "not being used: WEIGHT"),
    ],
)
def test_warnings(name, keys, words):
    (warning,) = read(name, **keys).warnings
    assert words in warning


@pytest.mark.parametrize(
    ("name", "keys"),
    [("fk4.vot", {}), ("eq.fits", {}), ("b1950.csv", {"lon": "RAB1950", "lat": "DEB1950"})],
)
def test_the_files_equinox_counts(name, keys):
    with pytest.raises(InputError, match=r"is 'icrs', but.*1950"):
        read(name, **keys)
    assert len(read(name, **keys, coordinates="b1950")) == 120


def test_a_skycoords_frame_counts():
    table = Table({"c": SkyCoord([10], [20], unit="deg", frame="fk4"), "cz": [900]})
    with pytest.raises(InputError, match="fk4 B1950"):
        Catalogue(table, **KEYS | {"lon": "c.ra", "lat": "c.dec"})


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("g.xlsx", {}, "spreadsheet. Save it as CSV"),
        ("g.rdb", {"coordinates": "galactic"}, "'galactic', but.*'ra'"),
        ("g.parquet", {"format": "fits"}, "is parquet, but `format` is 'fits'"),
        ("g.rdb", {"format": "ipak"}, "Did you mean 'ipac'"),
        ("u3.fits", {"redshift_unit": "m/s"}, "'km / s', but redshift_unit is 'm/s'"),
        ("vec.fits", {"magnitude": "PETROMAG[5]"}, "0 to 4"),
        ("g.h5", {"flux": "cosmology"}, "differ in length"),
        ("cdss/gal.dat.00", CDS, "one part.*Name gal.dat,"),
        (["ns.csv", "g.rdb"], {}, "120 of 240 rows are duplicates"),
    ],
)
def test_refusals(name, keys, message):
    with pytest.raises(InputError, match=message) as error:
        read(name, **keys)
    assert "truncated" not in str(error.value)


def test_archives(tmp_path):
    np.savez(tmp_path / "t.npz", galaxies=TRUTH.as_array(), cosmology=[0.3, 0.7])
    assert list(read(tmp_path / "t.npz").cz) == list(TRUTH["cz"])
    with tarfile.open(tmp_path / "t.tgz", "w:gz") as archive:
        archive.add(INPUTS / "n.csv", "n.csv")
    with pytest.raises(InputError, match="tar xf"):
        read(tmp_path / "t.tgz")
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        for name in ("n.csv", "eq.fits"):
            archive.write(INPUTS / name, name)
    with pytest.raises(InputError, match="several tables"):
        read(tmp_path / "t.zip")
    assert len(read(tmp_path / "t.zip", hdu="eq.fits", coordinates="b1950")) == 120


@pytest.mark.parametrize("name", ["g.parquet", "g.npy", "g.npz", "g.csv.zip", "g.tdat"])
def test_truncated_files(tmp_path, name):
    (tmp_path / name).write_bytes((INPUTS / name).read_bytes()[:-200])
    with pytest.raises(InputError, match="truncated"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\tPGC 7\t30\t40\n2\tPGC 8\t31\t41\n", "differ in column 'col3'. Set `delimiter`"),
        ("1.5 2.5 M31 3.5\n1 2 M32 3 Sb\n4 5 M33 6 E\n", "line 1"),
        ("a,b\n1,2\n(2 rows)\n", "footer says 2"),
        ("# a b c\n1 2 3\n# b a c\n5 4 6\n", "change their order"),
        ("n\tcol3\tK mag\nP 1\t2\t3\nP 4\t5\t6\nP 7\t8 9\n", "line 4"),
    ],
)
def test_doubtful_text_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        parse_table(text, "t", expect=["col3"] if "\t" in text else [])


@pytest.mark.parametrize(("delimiter", "values"), [("tab", [30, 31]), (" ", [7, 8])])
def test_a_delimiter_settles_it(tmp_path, delimiter, values):
    (tmp_path / "t").write_text("1\tPGC 7\t30\t40\n2\tPGC 8\t31\t41\n")
    assert list(tables.read_table(tmp_path / "t", delimiter=delimiter)["col3"]) == values


PIECES = [*" \t,;|\"'#%-:", "PGC", "K", " ", "12", "3.5", "7,25", "nan", "deg", "ra", "é"]


@pytest.mark.parametrize("delimiter", "\t,;| ")
def test_any_table_reads_back_exactly_or_is_refused(delimiter):
    rng, exact = np.random.default_rng(ord(delimiter)), 0
    for _ in range(300):
        count = rng.integers(1, 7)
        truth = {x: rng.uniform(-90, 90, count).round(rng.integers(4)) for x in ("ra", "dec", "cz")}
        columns = dict(truth)
        for label in rng.choice(["name", "K mag", "a, b", "n;2", "x|y z"], rng.integers(4), False):
            alike, pieces = rng.random() < 0.5, rng.choice(PIECES, (count, rng.integers(4)))
            columns[label] = ["".join(pieces[0 if alike else i]) for i in range(count)]
        order = rng.permutation(list(columns))
        writer = csv.writer(text := io.StringIO(), delimiter=delimiter, lineterminator="\n")
        writer.writerows([order, *zip(*(columns[x] for x in order), strict=True)])
        try:
            table = parse_table(text.getvalue(), "t", expect=list(truth))
            found = [numeric_column(table, x) for x in truth]
        except InputError:
            continue
        if "commented out" not in str(table.meta):  # A row that starts with # is a comment.
            np.testing.assert_array_equal(found, list(truth.values()), text.getvalue())
            exact += 1
    assert exact > 150  # Between spaces, an empty cell is rightly refused.


@pytest.mark.parametrize(("zero", "scale"), [(32768, None), (100, 0.5), (None, None)])
def test_tnull_is_the_stored_value(tmp_path, zero, scale):
    part = fits.BinTableHDU(Table({"cz": np.array([-32768, 10, 0, -200], "i2")}))
    part.writeto(tmp_path / "t.fits")
    cards = {"TNULL1": 0, "TZERO1": zero, "TSCAL1": scale}
    part.header.update({k: v for k, v in cards.items() if v is not None})
    data = (tmp_path / "t.fits").read_bytes()
    table = read_fits(data[:2880] + part.header.tostring().encode() + data[5760:], "t", None)
    expected = np.array([-32768, 10, np.nan, -200]) * (scale or 1) + (zero or 0)
    np.testing.assert_array_equal(numeric_column(table, "cz"), expected)


def test_astropys_own_unsigned_nulls(tmp_path):
    Table({"cz": MaskedColumn([5, 40000], mask=[True, False], dtype="u2")}).write(
        tmp_path / "t.fits"
    )
    found = numeric_column(tables.read_table(tmp_path / "t.fits"), "cz")
    np.testing.assert_array_equal(found, [np.nan, 40000])


def test_cuts_on_words_and_flags():
    table = TRUTH[:4].copy()
    table["CLASS"], table["flag"] = [b"GALAXY ", b"QSO", b"", b"GALAXY"], [0, 0, 4, 2]

    def kept(**cuts):
        return [list(table["cz"]).index(x) for x in Catalogue(table, **KEYS, cuts=cuts).cz]

    assert kept(CLASS={"keep": "GALAXY"}) == [0, 3]
    assert kept(CLASS={"drop": ["QSO"]}, flag={"keep": [0, 4]}) == [0, 2]
    table["blank"] = np.nan
    assert not Catalogue(table, **KEYS, cuts={"blank": {"drop": "QSO"}}).warnings
    with pytest.raises(InputError, match="Did you mean 'GALAXY'"):
        kept(CLASS={"keep": "galaxy"})


def test_a_key_gives_the_redshifts_unit():
    table = TRUTH.copy()
    table["cz"].unit = "metres a second"
    table["cz"] *= 1000
    np.testing.assert_allclose(Catalogue(table, **KEYS, redshift_unit="m/s").cz, TRUTH["cz"])


def test_files_with_differing_columns(tmp_path):
    north, south = TRUTH[:50].copy(), TRUTH[50:]["mag", "cz", "dec", "ra"]
    south.rename_column("mag", "MAG")
    south["MAG"].unit, north["mag"].unit = "mJy", "Jy"
    north.write(tmp_path / "a.fits"), south.write(tmp_path / "b.ecsv")
    assert list(read(tmp_path / "*").column("mag")) == list(TRUTH["mag"])
    with pytest.raises(InputError, match=r"Jy in a\.fits, but mJy in b\.ecsv"):
        read(tmp_path / "*", flux="mag")


def test_parquet_nulls(tmp_path):
    frame = TRUTH[:3].to_pandas().assign(cz=pd.array([900, None, 700]), kind=["a", None, "b"])
    frame.to_parquet(tmp_path / "t")
    assert list(read(tmp_path / "t", cuts={"kind": {"drop": "b"}}).cz) == [900]


@pytest.mark.parametrize("name", ["t.fits", "t.fits.gz", "t.parquet"])
def test_a_large_file_gives_only_what_is_asked_for(tmp_path, monkeypatch, name):
    monkeypatch.setattr(tables, "_LARGE", 0)
    monkeypatch.setattr(tables, "_CHUNK", 50)
    table = TRUTH.copy()
    table["cz"] = MaskedColumn(table["cz"] * 1000, mask=np.arange(120) == 70, unit="m/s")
    table["WEIGHT"], table["bands"], table["PHOTSYS"] = 2.0, np.arange(360.0).reshape(120, 3), "N"
    table["id"] = MaskedColumn(np.arange(120) + 40000, mask=np.arange(120) == 69, dtype="u2")
    table.write(path := tmp_path / name)
    found = read(path)
    np.testing.assert_allclose(found.cz, np.delete(TRUTH["cz"], 70))
    assert "not being used: WEIGHT" in found.warnings[0]
    assert "mag" not in found._columns[0].colnames
    part = pickle.loads(pickle.dumps(found.subset(np.arange(119) > 68)))
    assert list(part.column("MAG")) == list(np.delete(TRUTH["mag"], 70)[69:])
    assert list(part.column("bands[1]")[:2]) == [208, 214]
    np.testing.assert_array_equal(part.column("id")[:2], [np.nan, 40071])
    chunks = list(
        Randoms(path, shuffled_within="photsys").beside(read(path, weight="weight")).chunks()
    )
    assert [(x.weights.sum(), x.labels[0]) for x in chunks] == [(100, "N"), (98, "N"), (40, "N")]
    with pytest.raises(InputError, match="Did you mean 'mag'"):
        read(path, magnitude="magg")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match="has changed"):
        found.column("mag")
    with pytest.raises(InputError, match="truncated"):
        read(path)
