import numpy as np
import pytest
from scipy.special import eval_legendre, spherical_jn

from bayesrsd.harmonics.functions import (
    bessel_spline,
    neumann_roots,
    polar_factors_of,
    real_harmonics,
    synthesis,
)
from tests.likelihood.dense import gauss, harmonic, roots


def directions(count):
    points = np.vstack([np.random.default_rng(0).normal(size=(count, 3)), np.eye(3), -np.eye(3)])
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def test_the_first_roots():
    assert neumann_roots(1, 7) == pytest.approx([2.08158, 5.94037], abs=1e-5)
    assert neumann_roots(2, 7) == pytest.approx([3.34209], abs=1e-5)
    assert neumann_roots(1, 2.08).size == 0


@pytest.mark.parametrize("ell", [0, 1, 2, 9, 30, 75])
def test_every_root_is_found(ell):
    assert neumann_roots(ell, 100) == pytest.approx(roots(ell, 100), abs=1e-9)


def test_the_bessel_spline_and_its_slope():
    x, ell = np.linspace(0, 120, 397), np.arange(61)
    spline = bessel_spline(ell, 120)
    assert np.abs(spline(x) - spherical_jn(ell, x[:, None])).max() < 1e-7
    assert np.abs(spline(x, 1) - spherical_jn(ell, x[:, None], True)).max() < 3e-6


def test_real_harmonics_match_scipys_complex_ones():
    at = directions(20)
    expected = [harmonic(ell, m, at) for ell in range(9) for m in range(-ell, ell + 1)]
    assert np.allclose(real_harmonics(8, at), expected)


def test_the_dipoles_are_minus_y_z_and_minus_x():
    x, y, z = (at := directions(5)).T
    assert np.allclose(real_harmonics(1, at)[1:] * np.sqrt(4 * np.pi / 3), [-y, z, -x])


def test_real_harmonics_are_orthonormal():
    z, dz = (np.repeat(x, 25) for x in gauss([-1, 1], 13))
    phi, radius = np.tile(np.arange(25) * 2 * np.pi / 25, 13), np.sqrt(1 - z**2)
    y = real_harmonics(12, np.column_stack([radius * np.cos(phi), radius * np.sin(phi), z]))
    assert np.allclose(y * dz * 2 * np.pi / 25 @ y.T, np.eye(13**2))


@pytest.mark.parametrize("ell", [1, 6, 50])
def test_the_addition_theorem(ell):
    y = real_harmonics(ell, at := directions(10))[ell**2 :]
    assert np.allclose(y.T @ y, (2 * ell + 1) / (4 * np.pi) * eval_legendre(ell, at @ at.T))


def test_harmonics_of_very_high_degree_keep_their_norm():
    theta, total = np.array([0.002, 0.38, 1.5]), 0
    for m in np.split(np.arange(3000), 3):
        total += np.where(m, 2, 1) @ polar_factors_of(m, 2999, theta)[:, -1] ** 2
    assert total == pytest.approx(5999 / (4 * np.pi))


def test_a_synthesis_on_rings_is_the_plain_sum():
    rng, at = np.random.default_rng(0), np.vstack([directions(200), [[0, 0, 1], [0, 0, -1]]])
    series = rng.standard_normal((3, 41**2))
    series[0, 21**2 :] = 0
    expected = series @ real_harmonics(40, at)
    error = synthesis(series, np.arccos(at[:, 2]), np.arctan2(at[:, 1], at[:, 0])) - expected
    assert (error.std(axis=1) / expected.std(axis=1) < [1e-4 / 2**8, 1e-4, 1e-4]).all()
