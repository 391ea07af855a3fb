from contextlib import suppress

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesrsd.core.errors import InputError
from bayesrsd.sky import mangle
from bayesrsd.sky.mask import Mask

TEXT = """\
Written for a test.

2 polygons
pixelization 0s
snapped
polygon 0 ( 2 caps, 0.5 weight, 0 pixel, 3.1415927 str):
 0 0 1 1
 1 0 0 -1
polygon 1 ( 1 cap, 1 weight, 1.2566371 str):
 0 0 -1 0.2
"""


def weights(text, nside=32):
    return mangle.rasterise(mangle.parse_polygons(text, "m"), nside, np.eye(3), "m")


def test_weights_and_areas():
    found, warnings = weights(TEXT, 64)
    assert found.values.mean() == pytest.approx(0.5 * 0.25 + 0.1, abs=1e-3)
    assert found.at(np.array([[-0.6, 0, 0.8], [0.6, 0, 0.8], [0, 0, -1]])).tolist() == [0.5, 0, 1]
    assert warnings == []
    assert "state an area" in weights(TEXT.replace("3.14", "6.28"))[1][0]


def test_tree_search_agrees_with_testing_every_point():
    rng = np.random.default_rng(3)
    centres = rng.normal(size=(3, 50_000))
    centres /= np.linalg.norm(centres, axis=0)
    text, expected = "", np.zeros(centres.shape[1], dtype="f4")
    for number in range(60):
        size, weight, inside = number % 5 + 1, rng.random(), True
        text += f"polygon {number} ( {size} caps, {weight} weight ):\n"
        for axis, cm in zip(rng.normal(size=(size, 3)), rng.uniform(-2, 2, size), strict=True):
            axis /= np.linalg.norm(axis)
            text += " ".join(map(str, [*axis, cm])) + "\n"
            inside &= (1 - axis @ centres < abs(cm)) == (cm > 0)
        expected[inside] = weight
    found, warnings = weights(text)
    np.testing.assert_array_equal(found.at(centres.T), expected)
    assert "overlap" in warnings[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT[: TEXT.index("polygon 1")], "truncated: it stops at polygon 1 of 2"),
        (TEXT[:-6], "truncated"),
        (TEXT[: TEXT.index("1 cap,")], "truncated"),
        (TEXT[:-6] + "\n", "line 10.*not a cap"),
        ("1 polygons\ncircle 0 ( 1 caps, 1 weight ):\n 10 20 5\n", "poly2poly"),
        (TEXT.replace("2 caps", "1 caps"), "line 8"),
        (TEXT.replace("0.5 weight", "half weight"), "line 6"),
        (TEXT.replace("2 polygons", "1 polygons"), "announces 1"),
        (TEXT.replace("2 polygons", "99999999 polygons"), "the limit"),
        (TEXT.replace("2 caps", "99999999 caps"), "0 to 1000 caps"),
        ("polygon 0 ( 0 caps ):\n" * 50, "balkanize"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        weights(text)


@settings(max_examples=200)
@given(
    st.lists(
        st.tuples(
            st.integers(0, len(TEXT)),
            st.integers(0, 4),
            st.sampled_from([*"\n (),-.019#e", "nan", "inf", "1e308", "polygon", ""]),
        ),
        max_size=3,
    )
)
def test_damaged_files(edits):
    text = TEXT
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    with suppress(InputError):
        assert np.isfinite(weights(text, 4)[0].values).all()


def test_pscz_mask(external):
    folder = external / "data/pscz_mask"
    mask = Mask(folder / "hibpscz.pol", coordinates="ecliptic_b1950")
    copy = Mask(folder / "hibpscz_galactic_nside128.fits")
    assert mask.f_sky == pytest.approx(0.72126, abs=2e-4)
    assert np.abs(hp.ud_grade(mask.values, 128) - copy.values).mean() < 0.001
    assert mask.warnings == []


@pytest.mark.parametrize(
    "name", ["allsky2s.pol", "north_hemisphere.pol", "window.dr6safe0.slice.ply"]
)
def test_other_dialects(external, name):
    path = external / "data/mangle" / name
    polygons = mangle.parse_polygons(path.read_text(), name)
    mask = Mask(path, coordinates="galactic")
    assert mask.f_sky == pytest.approx(polygons.weights @ polygons.areas / (4 * np.pi), rel=0.02)
    assert mask.warnings == []
    assert name != "allsky2s.pol" or mask.values.all()


@pytest.mark.parametrize(("weight", "cm", "seam"), [(1, 0.5, 1), (0.5, 0.5, 0), (1, 0.501, 0)])
def test_only_a_true_seam_is_not_sampled(weight, cm, seam):
    text = f"polygon 0 (1 cap):\n0 .6 .8 0.5\npolygon 1 (1 cap, {weight} weight):\n0 .6 .8 -{cm}\n"
    found, _ = weights(text)
    assert found.mixed.any() != seam
    assert found.values.mean() == pytest.approx(0.25 + weight * (1 - cm / 2), abs=2e-4)
