import bz2
import gzip
import lzma
import subprocess
import sys
from contextlib import suppress

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesrsd.core.errors import InputError
from bayesrsd.io import files, text
from bayesrsd.io.columns import column_unit, numeric_column
from bayesrsd.io.tables import read_table

NAMES = ("l", "b", "cz")
VALUES = [[10.5, -20.25, 3000], [200.125, 45.5, 12000], [359.0, -0.5, 450]]
ROWS = "10.5,-20.25,3000\n200.125,45.5,12000\n359.0,-0.5,450\n"
CSV = "l,b,cz\n" + ROWS
SPACED = ROWS.replace(",", " ")
PROSE = "Relevé 2, of 1999\n\nThe columns l and b are in degrees; cz, in km/s.\n3 rows follow\n\n"

DIALECTS = {
    "plain": CSV,
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "double tabs": CSV.replace(",", "\t").replace("5\t", "5\t\t"),
    "bars": CSV.replace(",", " | "),
    "markdown": "```\n|l|b|cz|\n|:-|--|-:|\n"
    + "".join(f"|{r}|\n" for r in ROWS.replace(",", "|").split())
    + "```\n",
    "decimal commas": CSV.replace(",", ";").replace(".", ","),
    "spaced decimal commas": CSV.replace(",", " ").replace(".", ","),
    "prose": PROSE + CSV,
    "prose over spaces": PROSE + "l b cz\n" + SPACED,
    "long prose": PROSE * 200 + CSV,
    "commented header": "# my best survey\n# l b cz\n# written by me\n" + SPACED,
    "comment under header": "l b cz\n# written by me\n" + SPACED,
    "rule": "l b cz\n- - --\n" + SPACED,
    "units": "l,b,cz\ndeg,deg,km/s\n---,---,---\n" + ROWS,
    "commented units": "# l b cz\n# [deg] [deg] [km/s]\n" + SPACED,
    "units in names": "l (deg)  b (deg)  cz [km/s]\n" + SPACED,
    "padded": CSV.replace(",", "  ,  "),
    "quoted": "".join('"' + '", "'.join(row.split(",")) + '"\n' for row in CSV.split()),
    "empty rows": CSV.replace("\n", "\n\n,,\n"),
    "trailing separators": "l,b,cz\n" + ROWS.replace("\n", ",\n"),
    "upper case": CSV.upper(),
    "notes": CSV.replace("3000", "3000 # a, b").replace(",", " ") + "# the end\n",
    "fortran": CSV.replace("3000", "3.0D+03").replace("-", "−"),
}


def values_of(table):
    return np.transpose([numeric_column(table, name) for name in NAMES])


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.txt", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, **{"expect": NAMES} | options)

    return read


@pytest.mark.parametrize("dialect", DIALECTS)
def test_dialects(read, dialect):
    table = read(DIALECTS[dialect])
    np.testing.assert_array_equal(values_of(table), VALUES)
    assert "reader_warnings" not in table.meta


@pytest.mark.parametrize("dialect", ["plain", "prose", "units", "commented units", "rule"])
def test_header_is_found_without_hints(read, dialect):
    assert read(DIALECTS[dialect], expect=()).colnames == list(NAMES)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_encodings(tmp_path, encoding, pack):
    (tmp_path / "t").write_bytes(pack(PROSE.replace("\n", "\r\n").encode(encoding)))
    assert files.read_text(tmp_path / "t") == PROSE


def test_decoding_imports_no_libraries():
    code = "import sys, bayesrsd.io.files; sys.exit('astropy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_headerless(read):
    assert read("# three numbers a row\n" + SPACED).colnames == ["col1", "col2", "col3"]
    np.testing.assert_array_equal(values_of(read(ROWS, names=NAMES)), VALUES)
    assert len(read("nan nan nan\n1 oops 3\n" + SPACED * 2, names=NAMES)) == 8
    with pytest.raises(InputError, match="3 columns, but `names` lists 2"):
        read(ROWS, names=["a", "b"])


def test_units_under_their_names(read):
    table = read("id    l     b     cz\n      rad   rad   m/s\n1     0.1   0.2   300\n")
    assert [str(column_unit(table, name)) for name in table.colnames] == [
        "None",
        "rad",
        "rad",
        "m / s",
    ]


def test_aligned_table_with_blank_cells(read):
    table = read("name    l   b   cz\nM 31   10  20  300\nM 32   11  21\nM 33   12  22  500\n")
    np.testing.assert_array_equal(numeric_column(table, "cz"), [300, np.nan, 500])


def test_many_chunks(read, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK_CELLS", 5)
    np.testing.assert_array_equal(values_of(read(CSV + ROWS * 3)), VALUES * 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        (CSV + "12.5,3", "line 5.*truncated"),
        (CSV + "1,2,3,4\n" + ROWS, "line 5.*4 cells"),
        ("l,b,cz\n#DIV/0!,2,3\n" + ROWS, "'l', data row 1: '#DIV/0!'"),
        (CSV + "1,2,1_0\n", "'cz', data row 4"),
        ("l b cz\n1 2 3 4\n5 6 7 8\n", "line 2.*4 cells"),
        (CSV.replace(",", ";").replace("12000", "12,000"), "thousands"),
        (CSV.replace("cz", "czz"), "Did you mean 'czz'"),
        (CSV.replace("l,b", "b,b"), "no column 'l'.*b_1, b_2"),
        (gzip.compress(CSV.encode(), mtime=0)[:-9], "truncated"),
        (CSV.encode("utf-16")[:-1], "truncated"),
        ("<!DOCTYPE html>\n1 2 3\n", "web page"),
        (b"\x03\x04\x00\x00" + CSV.encode(), "binary"),
    ],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=r"t\.txt.*" + message):
        values_of(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CSV + ROWS * 5 + "1,2,3", "may be truncated"),
        (CSV + "#1,2,3\n", "1 rows are commented out"),
    ],
)
def test_lost_rows_are_reported(read, content, message):
    assert message in read(content).meta["reader_warnings"][0]


def test_letter_case_is_not_guessed():
    table = read_table({"Ks": [1.0], "KS": [2.0]})
    assert numeric_column(table, "KS") == [2.0]
    with pytest.raises(InputError, match="could be 'Ks' or 'KS'"):
        numeric_column(table, "ks")


def test_missing_file_and_size_limit(read, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    for content in (b" " * 2000, gzip.compress(b" " * 2000)):
        with pytest.raises(InputError, match="size limit"):
            read(content)
    with pytest.raises(InputError, match=r"no such file. Did you mean 't\.txt'"):
        read_table(tmp_path / "tt.txt")


FORMATS = ["fits", "votable", "ascii.ecsv", "hdf5", "ascii.ipac", "ascii.mrt"]


def written(folder, kind):
    table = Table(np.array(VALUES), names=NAMES, units=["deg", "deg", "km/s"], meta={"SEED": 3})
    table["flux"] = MaskedColumn([1.5, 2.5, 3.5], mask=[False, True, False])
    if kind == "ascii.ipac":
        table.meta.clear()
    options = {"path": "galaxies", "serialize_meta": True} if kind == "hdf5" else {}
    table.write(folder / "whole", format=kind, overwrite=True, **options)
    return (folder / "whole").read_bytes()


@pytest.mark.parametrize("kind", FORMATS)
def test_formats(read, tmp_path, kind):
    table = read(gzip.compress(written(tmp_path, kind)))
    np.testing.assert_array_equal(values_of(table), VALUES)
    np.testing.assert_array_equal(numeric_column(table, "flux"), [1.5, np.nan, 3.5])
    assert column_unit(table, "cz") == "km/s"
    if kind in ("fits", "ascii.ecsv", "hdf5"):
        assert table.meta["SEED"] == 3


@pytest.mark.parametrize(("kind", "lost"), [("fits", 2850), ("votable", 99), ("hdf5", 99)])
def test_truncated_formats(read, tmp_path, kind, lost):
    with pytest.raises(InputError, match="truncated"):
        read(written(tmp_path, kind)[:-lost])


def test_several_tables(tmp_path):
    parts = [fits.BinTableHDU(Table({"x": [i]}), name=name) for i, name in enumerate("AB")]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "t.fits")
    with pytest.raises(InputError, match=r"`hdu` to one of: 1 \(A\), 2 \(B\)"):
        read_table(tmp_path / "t.fits")
    assert [read_table(tmp_path / "t.fits", hdu=hdu)["x"][0] for hdu in (1, "b")] == [0, 1]


@pytest.mark.parametrize("form", ["I5", "F5.0"])
def test_blank_in_a_fits_ascii_table(read, tmp_path, form):
    column = fits.Column("cz", form, array=[1234, 5678])
    fits.TableHDU.from_columns([column]).writeto(tmp_path / "t.fits")
    data = (tmp_path / "t.fits").read_bytes().replace(b"5678.", b" " * 5).replace(b"5678", b" " * 4)
    np.testing.assert_array_equal(numeric_column(read(data), "cz"), [1234, np.nan])


def test_hdf5_with_a_dataset_a_column(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        for name, column in zip(NAMES, np.transpose(VALUES), strict=True):
            file[f"galaxies/{name}"] = column
    np.testing.assert_array_equal(values_of(read_table(tmp_path / "t.h5")), VALUES)


def test_tables_in_memory():
    table = Table(np.array(VALUES), names=NAMES)
    frame = pd.DataFrame(VALUES, columns=NAMES)
    for source in (table, table.as_array(), dict(table.columns), frame, frame.astype(str)):
        np.testing.assert_array_equal(values_of(read_table(source)), VALUES)
    table["c"] = SkyCoord([1, 2, 3], [4, 5, 6], unit="deg")
    np.testing.assert_array_equal(numeric_column(read_table(table), "c.dec"), [4, 5, 6])
    assert "c" in table.colnames


def test_real_tables(external):
    haloes = read_table(next((external / "data/halo_box").glob("*.out")))
    assert (len(haloes), haloes.colnames[-1]) == (9461, "col12")
    power = read_table(external / "data/2mrs/CosmicEmu_spectrum_Planck18.dat", names=["k", "P"])
    assert (len(power), power["k"][0]) == (351, 0.001)


PIECES = st.sampled_from([*'\n\t ,;|"#-+.[]()e0\0é', "nan", "deg", "l", "cz", "1e999", "----", ""])
EDITS = st.lists(st.tuples(st.integers(0, 200), st.integers(0, 9), PIECES), max_size=8)


@settings(max_examples=300)
@given(st.sampled_from([x for x in DIALECTS.values() if len(x) < 1000]), EDITS)
def test_damaged_text(content, edits):
    for start, length, piece in edits:
        content = content[:start] + piece + content[start + length :]
    with suppress(InputError):
        table = text.parse_table(files.decode(content.encode(), "t"), "t", expect=NAMES)
        assert values_of(table).shape == (len(table), 3)


@given(
    st.sampled_from(["fits", "votable", "ascii.ecsv"]),
    st.floats(0, 1),
    st.binary(max_size=9),
    st.booleans(),
)
def test_damaged_formats(tmp_path_factory, kind, where, junk, cut):
    folder = tmp_path_factory.mktemp("damaged")
    data = written(folder, kind)
    start = int(where * len(data))
    (folder / "t").write_bytes(data[:start] + junk + (b"" if cut else data[start + len(junk) :]))
    with suppress(InputError):
        values_of(read_table(folder / "t"))
