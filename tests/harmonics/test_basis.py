import numpy as np
import pytest
from scipy.special import eval_legendre, spherical_jn

from bayesrsd.harmonics.functions import bessel_spline, neumann_roots, real_harmonics
from tests.helpers import sphere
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


def test_the_size_of_the_papers_basis():
    basis = sphere(200, 0.13)
    assert (len(basis.k), basis.size, basis.ell_max) == (83, 1411, 23)
    assert (basis.ell == 1).sum() == 8


def test_the_smallest_basis_is_one_dipole():
    assert sphere(100, 0.021).size == 3


def test_the_radial_functions_are_orthonormal():
    basis, (r, dr) = sphere(200, 0.13), gauss([0, 200], 80)
    for degree in basis.degrees:
        functions = basis.radial(r).T[degree.radial]
        assert np.allclose(functions * r**2 * dr @ functions.T, np.eye(len(functions)), atol=1e-6)


def test_modes_run_over_m_then_n_then_ell():
    basis = sphere(100, 0.06)
    assert basis.ell.tolist() == [1, 1, 2, 3, 4]
    assert basis.radial_index[:8].tolist() == [0, 0, 0, 1, 1, 1, 2, 2]
    assert basis.angular_index[:8].tolist() == [0, 1, 2, 0, 1, 2, 3, 4]


def test_the_bessel_spline_and_its_slope():
    x, ell = np.linspace(0, 120, 397), np.arange(61)
    spline = bessel_spline(np.arange(60 + 1), 120)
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
