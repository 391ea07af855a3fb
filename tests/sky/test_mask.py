import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from bayesrsd.core.errors import InputError
from bayesrsd.sky import healpix
from bayesrsd.sky.coordinates import rotation, unit_vectors
from bayesrsd.sky.mask import Mask

MAP = (np.random.default_rng(2).random(12 * 16**2) < 0.6).astype(float)
CENTRES = np.transpose(hp.pix2vec(16, np.arange(len(MAP))))
UNSEEN = np.where(MAP > 0, 1, hp.UNSEEN)


@pytest.fixture
def write(tmp_path):
    def write(values, **options):
        hp.write_map(tmp_path / "m.fits", values, **{"coord": "G", "dtype": np.float32} | options)
        return tmp_path / "m.fits"

    return write


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (MAP, {}),
        (MAP, {"dtype": np.uint8}),
        (hp.reorder(MAP, r2n=True), {"nest": True, "dtype": np.int16}),
        (UNSEEN, {}),
        (UNSEEN.astype("f4"), {"dtype": "f8"}),
        (np.where(MAP > 0, 1, np.nan), {}),
        (UNSEEN, {"partial": True}),
        (hp.reorder(UNSEEN, r2n=True), {"partial": True, "nest": True}),
    ],
)
def test_healpix_files(write, values, options):
    mask = Mask(write(values, **options))
    np.testing.assert_array_equal(mask.values, MAP)
    assert (mask.nside, mask.coordinates, mask.f_sky) == (16, "galactic", MAP.mean())


def test_columns(write):
    path = write([1 - MAP, MAP], column_names=["HOLES", "KEPT"])
    with pytest.raises(InputError, match=r"0 \(HOLES\), 1 \(KEPT\)"):
        Mask(path)
    for column in (1, "kept"):
        np.testing.assert_array_equal(Mask(path, column=column).values, MAP)


@pytest.mark.parametrize(("card", "system"), [("C", "icrs"), ("Q", "icrs"), ("E", "ecliptic")])
def test_a_map_keeps_its_frame(write, card, system):
    path = write(MAP, coord=card)
    mask = Mask(path)
    np.testing.assert_array_equal(mask.at(CENTRES @ rotation(system, "galactic").T), MAP)
    assert (mask.coordinates, mask.nside) == (system, 16)
    with pytest.raises(InputError, match="COORDSYS"):
        Mask(path, coordinates="galactic")


def test_frame_and_ordering_are_never_guessed(write):
    path = write(MAP, coord=None)
    with pytest.raises(InputError, match="Set `coordinates`"):
        Mask(path)
    with pytest.raises(InputError, match="contradicts"):
        Mask(path, coordinates="icrs", nested=True)
    fits.delval(path, "ORDERING", ext=1)
    with pytest.raises(InputError, match="RING or NESTED"):
        Mask(path, coordinates="icrs")
    np.testing.assert_array_equal(Mask(path, coordinates="icrs", nested=False).values, MAP)


def test_truncated_file(write):
    path = write(MAP)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="truncated"):
        Mask(path)


@pytest.mark.parametrize("partial", [False, True])
def test_a_fine_map_is_averaged_down(write, monkeypatch, partial):
    monkeypatch.setattr(healpix, "MAX_NSIDE", 4)
    mask = Mask(write(UNSEEN, partial=partial))
    np.testing.assert_allclose(mask.values, hp.ud_grade(MAP, 4))
    np.testing.assert_array_equal(mask.at(CENTRES), MAP)
    assert "from NSIDE 16 to 4" in mask.warnings[0]


def test_threshold_leaves_out_unseen_pixels():
    values = np.tile([0.1, 0.25, 0.3, hp.UNSEEN], 27)
    mask = Mask(values, coordinates="galactic", scale=2, max=0.5)
    np.testing.assert_array_equal(mask.values, np.tile([1, 1, 0, 0], 27))
    assert values[0] == 0.1


def test_galactic_cut():
    mask = Mask(galactic_cut=10)
    assert mask.f_sky == pytest.approx(1 - np.sin(np.radians(10)), abs=1e-3)
    assert list(mask.at(unit_vectors(0, [-10.2, -9.8, 9.8, 10.2]))) == [1, 0, 0, 1]
    assert Mask().f_sky == 1


def test_products():
    fine = Mask(MAP, coordinates="icrs")
    product = fine * Mask(np.full(48, 0.5), coordinates="icrs")
    np.testing.assert_array_equal(product.values, MAP / 2)
    assert product.coordinates == "icrs"

    # Each uneven pixel is sampled finely, so they fill only a belt, which crosses the cut's edges.
    belt = np.where(abs(CENTRES[:, 2]) < 0.08, MAP, CENTRES[:, 2] > 0)
    fine = Mask(belt, coordinates="icrs")
    crossed = fine * Mask(galactic_cut=30)
    assert (crossed.coordinates, crossed.nside) == ("galactic", 512)
    points = np.transpose(hp.pix2vec(512, np.arange(0, 12 * 512**2, 997)))
    expected = fine.at(points) * (np.abs(points[:, 2]) > 0.5 + 1e-9)
    np.testing.assert_array_equal(crossed.at(points), expected)
    np.testing.assert_array_equal(
        Mask(belt, coordinates="icrs", galactic_cut=30).values, crossed.values
    )


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (MAP * 100, {}, "from 0 to 100"),
        (MAP * 0, {}, "leaves no sky"),
        (MAP[1:], {}, "12 NSIDE²"),
        (np.ones(108), {"nested": True}, "power of 2"),
        (None, {"max": 1}, "`max` does not apply"),
        (None, {"galactic_cut": -5}, "galactic_cut"),
        (None, {"trim": 3}, "no edges to trim"),
        (MAP, {"trim": -1}, "trim must be"),
        (None, {"galactic_cut": 85, "trim": 6}, "leaves no sky"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        Mask(source, coordinates="galactic", **options)


def test_real_maps(external):
    dust = next((external / "data/dust").glob("*.fits"))
    assert Mask(dust, coordinates="galactic", scale=4.315, max=0.75).f_sky == pytest.approx(
        0.721, abs=1e-3
    )
    wmap = next((external / "data/wmap_mask").glob("*.fits"))
    np.testing.assert_array_equal(Mask(wmap, coordinates="galactic").values, hp.read_map(wmap))
