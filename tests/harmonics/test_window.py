import healpy as hp
import numpy as np
import pytest

from bayesrsd.harmonics.window import Window
from tests.helpers import sphere
from tests.likelihood.dense import harmonic

BASIS = sphere(100, 0.06)  # ℓ ≤ 4
BIG_L = 6


def window_of(mask, big_l):
    return Window(sphere(100, 0.06, mask), big_l)


def patchwork(nside):
    """Fractional completeness with holes, different in every pixel."""
    return np.random.default_rng(nside).uniform(-0.5, 1, 12 * nside**2).clip(0)


@pytest.fixture(scope="module")
def window():
    return window_of(patchwork(2), BIG_L)


@pytest.mark.parametrize("completeness", [1, 0.4])
def test_an_even_sky_couples_nothing(completeness):
    matrix = np.hstack(window_of(np.full(48, completeness), BIG_L).matrices)
    assert np.abs(matrix - completeness * np.eye(25, 49)[1:]).max() < 1e-13


@pytest.mark.parametrize("nside", [2, 3])
def test_the_window_matches_a_sum_over_small_pixels(nside):
    """The sum's own error is about 1/NSIDE²."""
    mask, fine = patchwork(nside), 32 * nside
    points = np.transpose(hp.pix2vec(fine, np.arange(12 * fine**2)))
    y = np.array([harmonic(ell, m, points) for ell in range(6) for m in range(-ell, ell + 1)])
    expected = y[1:25] * mask[hp.vec2pix(nside, *points.T)] @ y.T * 4 * np.pi / len(points)
    assert np.abs(np.hstack(window_of(mask, 5).matrices) - expected).max() < 1 / fine**2


def test_a_hemisphere_has_known_moments():
    """The ring on the equator counts as half, which blurs the edge by a pixel."""
    z = hp.pix2vec(128, np.arange(12 * 128**2))[2]
    north = window_of((1 + np.sign(z)) / 2, BIG_L)
    assert north.monopole()[:3] == pytest.approx([0, np.sqrt(3 * np.pi) / 2, 0], abs=1e-4)
    half = np.sqrt(np.pi / 3)
    assert north.dipole(np.array([1, 2, 3]))[:3] == pytest.approx(
        half * np.array([-2, 3, -1]), abs=1e-4
    )


def test_noise_and_signal_match_their_definitions(window):
    radial = np.random.default_rng(0).normal(size=(BIG_L + 1, 5, 5))
    radial += radial.transpose(0, 2, 1)
    pairs, w = (
        np.ix_(BASIS.radial_index, BASIS.radial_index),
        np.hstack(window.matrices)[BASIS.angular_index],
    )
    each_l = np.split(w, np.arange(1, BIG_L + 1) ** 2, axis=1)
    expected = sum(x @ x.T * kernel[pairs] for x, kernel in zip(each_l, radial, strict=True))
    assert np.allclose(window.signal(radial, np.eye(5)), expected)
    overlap = window.basis.overlap(window.basis.volume.mask.copy())
    assert np.allclose(
        window.noise(overlap, radial[0]),
        w[:, BASIS.angular_index + 1] * radial[0][pairs],
        atol=1e-5,
    )


def test_couplings_too_large_to_keep_give_the_same_signal(window, monkeypatch):
    monkeypatch.setattr("bayesrsd.harmonics.window.CACHE_BYTES", 0)
    uncached = window_of(patchwork(2), BIG_L)
    assert uncached._cache is None and window._cache
    radial = np.random.default_rng(0).normal(size=(BIG_L + 1, 5, 5))
    assert np.allclose(*(each.signal(radial, np.eye(5)) for each in (uncached, window)), rtol=1e-13)
