"""Holes and edges within a pixel count once, in the pixels' means and at each galaxy."""

import copy
import pickle

import healpy as hp
import numpy as np
import pytest
from scipy.spatial import KDTree

from bayesrsd.sky.coordinates import rotation, unit_vectors
from bayesrsd.sky.mask import Mask

FIELD, HOLE = 0.002, 4e-8
"""1 − cos θ of a round field, and of holes with a radius of 1′: a fifteenth of a pixel each."""


def in_field(count, seed, size=FIELD):
    rng = np.random.default_rng(seed)
    return unit_vectors(
        rng.uniform(0, 360, count), np.degrees(np.arcsin(1 - size * rng.random(count)))
    )


STARS = in_field(2000, 1, 0.98 * FIELD)
POINTS = in_field(400_000, 2)
# Points are moved by 1e-9 radians, to take them off the edges that polygons share.
CLEARANCE = KDTree(STARS).query(POINTS)[0] - np.sqrt(2 * HOLE)
POINTS, CLEAR = POINTS[np.abs(CLEARANCE) > 2e-9], CLEARANCE[np.abs(CLEARANCE) > 2e-9] > 0
TURN = rotation("icrs", "galactic")


def polygons(path, holes):
    text = f"polygon 0 ( 1 caps, 1 weight ):\n0 0 1 {FIELD}\n"
    text += "".join(f"polygon 1 ( 1 caps, 0 weight ):\n{x} {y} {z} {HOLE}\n" for x, y, z in holes)
    path.write_text(text)
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return polygons(tmp_path_factory.mktemp("stars") / "stars.pol", STARS)


@pytest.fixture(scope="module")
def starry(path):
    return Mask(path, coordinates="icrs")


def assert_counts_agree(mask):
    """Uniform points are kept at the rate that the pixels' means promise."""
    kept, share = mask.at(POINTS @ TURN.T).mean(), mask.f_sky / (FIELD / 2)
    assert kept == pytest.approx(share, abs=4 * np.sqrt(share * (1 - share) / len(POINTS)))


def test_star_holes_count_once(starry):
    np.testing.assert_array_equal(starry.at(POINTS @ TURN.T), CLEAR)
    assert_counts_agree(starry)
    # Scattered holes leave this share of the sky, and no pixel loses much.
    assert starry.f_sky / (FIELD / 2) == pytest.approx(np.exp(-len(STARS) * HOLE / FIELD), abs=1e-3)
    assert starry.values[hp.vec2pix(512, *TURN @ in_field(9999, 3, 0.8 * FIELD).T)].min() > 0.5


@pytest.mark.slow
def test_holes_survive_products_and_copies(starry, tmp_path):
    again = Mask(polygons(tmp_path / "again.pol", STARS[::2]), coordinates="icrs")
    twice = starry * again
    np.testing.assert_array_equal(twice.values > 0, starry.values > 0)
    assert twice.f_sky == pytest.approx(starry.f_sky, rel=1e-3)

    values = np.random.default_rng(4).choice([0, 0.5, 1], 12 * 64**2)
    values[hp.query_strip(64, np.radians(10), np.pi)] = 1  # Far from the field, they only cost.
    patchy = Mask(values, coordinates="icrs")
    product = patchy * starry
    assert_counts_agree(product)
    for mask in (product, copy.deepcopy(product), pickle.loads(pickle.dumps(product))):
        np.testing.assert_array_equal(mask.at(POINTS @ TURN.T), CLEAR * patchy.at(POINTS @ TURN.T))


def test_a_trim_leaves_small_holes_their_size(path):
    mask = Mask(path, coordinates="icrs", trim=1)
    assert_counts_agree(mask)
    depth = np.degrees(np.arccos(1 - FIELD) - np.arccos(POINTS[:, 2]))
    # The edge is good to a pixel, and the trim to another.
    sure = np.abs(depth - 1) < 0.23
    np.testing.assert_array_equal(mask.at(POINTS @ TURN.T)[~sure], (CLEAR & (depth > 1))[~sure])


@pytest.mark.slow
def test_pixels_that_do_not_nest():
    values = np.arange(108) % 2
    assert (Mask(values, coordinates="icrs") * Mask()).f_sky == pytest.approx(0.5, abs=1e-4)


def test_a_map_in_another_frame_is_averaged():
    values = np.zeros(12 * 512**2)
    values[1_000_000:1_100_000:97] = 1
    product = Mask(values, coordinates="icrs") * Mask()
    assert product.f_sky == pytest.approx(values.mean(), rel=0.01)
    assert np.median(product.values[product.values > 0]) < 0.5
    centres = np.transpose(hp.pix2vec(512, np.arange(1_000_000, 1_100_000)))
    np.testing.assert_array_equal(product.at(centres @ TURN.T), values[1_000_000:1_100_000])
