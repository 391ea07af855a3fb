"""Masks in every format, as masks and as vetoes."""

import sys

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.units import deg

from bayesrsd import InputError, Mask, Template
from bayesrsd.sky import healpix
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors
from tests.helpers import ROOT

MASKS = ROOT / "tests" / "inputs" / "masks"
MAP = np.load(MASKS / "m.npy")
PIXELS = np.flatnonzero(MAP)
POINTS = np.random.default_rng(0).normal(size=(20_000, 3))
POINTS /= np.linalg.norm(POINTS, axis=1, keepdims=True)
ICRS = POINTS @ rotation("galactic", "icrs").T


def table(path, columns, **cards):
    Table(columns, meta=cards).write(path, overwrite=True)
    return path


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("m.npy", {"nested": False}),
        ("bad.fits", {"max": 0.2}),
        ("hpix.fits", {}),
        ("hpix.fits", {"nested": True, "column": "FRACGOOD"}),
        ("list.fits", {}),
        pytest.param("hsp_f.hs", {}, marks=pytest.mark.slow),
        ("moc1.fits", {}),
        ("moc2.fits", {"nested": True}),
    ],
)
def test_one_footprint_in_every_format(name, options):
    if name.endswith(".hs"):
        pytest.importorskip("healsparse")
    mask, veto = (Mask(MASKS / name, coordinates="icrs", veto=v, **options) for v in (False, True))
    assert (round(mask.f_sky, 3), mask.warnings) == (0.49, [])
    np.testing.assert_array_equal(mask.values, MAP)
    np.testing.assert_array_equal(veto.values, 1 - MAP)


@pytest.mark.parametrize(
    ("name", "options"),
    [("poly.fits", {}), ("veto.ply", {"veto": True}), ("veto0.ply", {"veto": True})],
)
def test_polygons_that_leave_the_south(name, options):
    mask = Mask(MASKS / name, coordinates="icrs", **options)
    assert (round(mask.f_sky, 3), mask.warnings) == (0.5, [])
    np.testing.assert_array_equal(mask.at(POINTS), ICRS[:, 2] < 0)


def test_mangle_fits_uses_only_the_caps_that_it_should(tmp_path):
    columns = {
        "XCAPS": [np.eye(3), -np.eye(3)],
        "CMCAPS": np.ones((2, 3)),
        "NCAPS": [3, 1],
        "USE_CAPS": [0b101, 0b111],
        "WEIGHT": [1, 0.5],
    }
    mask = Mask(table(tmp_path / "p.fits", columns), coordinates="galactic")
    np.testing.assert_array_equal(
        mask.at(POINTS), np.where(POINTS[:, 0] < 0, 0.5, POINTS[:, 2] > 0)
    )


def test_a_veto_keeps_the_holes_of_a_fine_map(monkeypatch):
    monkeypatch.setattr(healpix, "MAX_NSIDE", 4)
    veto = Mask(MAP, coordinates="icrs", veto=True)
    np.testing.assert_array_equal(veto.at(POINTS), 1 - MAP[hp.vec2pix(16, *ICRS.T)])
    assert "removes nothing" in Mask(0 * MAP, coordinates="icrs", veto=True).warnings[-1]


@pytest.mark.parametrize("old", [False, True])
@pytest.mark.slow
def test_a_deep_moc_is_exact(tmp_path, old):
    mocpy = pytest.importorskip("mocpy")
    moc = mocpy.MOC.from_cone(lon=40 * deg, lat=10 * deg, radius=30 * deg, max_depth=13)
    moc.save(tmp_path / "m.fits", v1_compatible=old)
    mask = Mask(tmp_path / "m.fits")
    assert mask.f_sky == pytest.approx(moc.sky_fraction, rel=1e-6)
    edge = unit_vectors(40, np.linspace(39.9, 40.1, 201))
    lon, lat = lon_lat(edge)
    inside = moc.contains_lonlat(lon * deg, lat * deg)
    np.testing.assert_array_equal(mask.at(edge @ rotation("icrs", "galactic").T), inside)


@pytest.mark.parametrize("kind", ["bool", "packed", "int", "wide", "record"])
@pytest.mark.slow
def test_kinds_of_healsparse_map(tmp_path, kind):
    empty = pytest.importorskip("healsparse").HealSparseMap.make_empty
    pixels, record = hp.ring2nest(16, PIXELS), [("a", "f4"), ("b", "f4")]
    if kind == "wide":
        (sparse := empty(2, 16, np.uint8, wide_mask_maxbits=16)).set_bits_pix(pixels, [9])
    elif kind == "record":
        (sparse := empty(2, 16, record, primary="a"))[pixels] = np.ones(len(pixels), record)
    else:
        sparse = empty(2, 16, np.int32 if kind == "int" else bool, bit_packed=kind == "packed")
        sparse[pixels] = np.ones(len(pixels), sparse.dtype)
    sparse.write(tmp_path / "m.hs")
    np.testing.assert_array_equal(Mask(tmp_path / "m.hs", coordinates="icrs").values, MAP)


def test_healsparse_is_named_without_its_library(monkeypatch):
    monkeypatch.setitem(sys.modules, "healsparse", None)
    with pytest.raises(InputError, match="pip install healsparse"):
        Mask(MASKS / "hsp_f.hs", coordinates="icrs")


def test_lists_of_pixels(tmp_path):
    np.savetxt(tmp_path / "a.txt", PIXELS, fmt="%d")
    np.savetxt(tmp_path / "b.txt", np.transpose([PIXELS, MAP[PIXELS]]))
    np.save(tmp_path / "c.npy", PIXELS)
    table(tmp_path / "d.csv", {"frac": MAP[PIXELS], "hpix": PIXELS})
    for source in [PIXELS, *tmp_path.iterdir()]:
        mask = Mask(source, coordinates="icrs", nside=16, nested=False)
        np.testing.assert_array_equal(mask.values, MAP)
        with pytest.raises(InputError, match="`nside`"):
            Mask(source, coordinates="icrs", nested=False)


def test_a_whole_map_follows_its_column_of_pixels(tmp_path):
    columns = {"HPXPIXEL": np.arange(len(MAP))[::-1], "A": MAP[::-1], "B": MAP}
    path = table(tmp_path / "m.fits", columns, ORDERING="RING", COORDSYS="C")
    np.testing.assert_array_equal(Mask(path, column=1).values, MAP)


def test_the_equinox_counts(tmp_path):
    path = table(tmp_path / "m.fits", {"T": MAP}, ORDERING="RING", COORDSYS="C", EQUINOX=1950.0)
    assert Mask(path).coordinates == "b1950"
    with pytest.raises(InputError, match=r"in b1950 coordinates.*'icrs'"):
        Mask(path, coordinates="icrs")


def test_bad_data_in_a_template():
    np.testing.assert_array_equal(np.isnan(Template(MASKS / "bad.fits").values), MAP == 0)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("w.fits", {}, "a catalogue of positions.*`randoms`"),
        ("veto0.ply", {}, "set `veto`"),
        ("poly.fits", {"nested": False}, "mangle polygons"),
        ("hpix.fits", {"nested": False}, "NESTED, which `nested` = false contradicts"),
        ("list.fits", {"nside": 32}, "NSIDE = 16, but `nside` is 32"),
        ("moc1.fits", {"coordinates": "galactic"}, "in icrs coordinates"),
        ("moc2.fits", {"max": 1}, "`max` does not apply to the MOC"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(InputError, match=message):
        Mask(MASKS / name, **{"coordinates": "icrs"} | options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("l,b,cz\n1,2,3\n", "a catalogue"),
        ("3/1-5 4/100\n", "a MOC in text"),
        ('{"3": [1, 2]}', "a MOC in text"),
        ("fk5\ncircle(10,20,3)\n", "DS9"),
        ("10 20 3\n40 50 2\n", "poly2poly"),
        (fits.PrimaryHDU(np.ones((4, 4))), "a FITS image"),
    ],
)
def test_other_formats_are_named(tmp_path, content, message):
    path = tmp_path / "mask"
    path.write_text(content) if isinstance(content, str) else content.writeto(path)
    with pytest.raises(InputError, match=message) as caught:
        Mask(path, coordinates="icrs")
    assert "truncated" not in str(caught.value)


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("says", ["HPXNEST", "NESTED", "HPXORDER", "column"])
def test_any_statement_of_the_ordering_counts(tmp_path, says, nested):
    word, pixels = "NESTED" if nested else "RING", hp.ring2nest(16, PIXELS) if nested else PIXELS
    cards = {"HPXNSIDE": 16, "COORDSYS": "CEL", says: word if says == "HPXORDER" else nested}
    column = f"hpix_{word.lower()}" if cards.pop("column", None) is not None else "PIXEL"
    Table({column: pixels}, meta=cards).write(path := tmp_path / "m.fits")
    assert np.array_equal(Mask(path).values, MAP) and Mask(path).coordinates == "icrs"
    with pytest.raises(InputError, match=f"is {word}, which `nested`"):
        Mask(path, nested=not nested)
    with pytest.raises(InputError, match="in icrs coordinates"):
        Mask(path, coordinates="galactic")
    cards["ORDERING"] = "RING" if nested else "NESTED"
    Table({column: pixels}, meta=cards).write(path, overwrite=True)
    with pytest.raises(InputError, match="two orderings"):
        Mask(path)


@pytest.mark.parametrize("kind", ["packed", "float", "wide"])
@pytest.mark.parametrize("most", [1, 4])
@pytest.mark.slow
def test_a_fine_healsparse_map_is_its_dense_twin(tmp_path, monkeypatch, kind, most):
    empty = pytest.importorskip("healsparse").HealSparseMap.make_empty
    monkeypatch.setattr(healpix, "MAX_NSIDE", most)
    pixels = np.union1d(hp.query_disc(64, (1, 0, 0), 0.7, nest=True), np.arange(0, 9000, 7))
    dense = np.zeros(12 * 64**2, "f4")
    dense[pixels] = 0.25 + pixels % 3 / 4 if kind == "float" else 1
    if kind == "wide":
        (sparse := empty(2, 64, np.uint8, wide_mask_maxbits=16)).set_bits_pix(pixels, [9])
    else:
        sparse = empty(2, 64, "f4" if kind == "float" else bool, bit_packed=kind == "packed")
        sparse[pixels] = dense[pixels].astype(sparse.dtype)
    sparse.write(tmp_path / "m.hs")
    found, twin = (Mask(x, coordinates="icrs", nested=True) for x in (tmp_path / "m.hs", dense))
    np.testing.assert_allclose(found.values, twin.values, atol=1e-6)
    np.testing.assert_allclose(found.at(POINTS), twin.at(POINTS), atol=1e-6)
