import numpy as np
import pytest

from bayesrsd.core.types import Points
from bayesrsd.harmonics.radial import RadialModes
from tests.helpers import demo_survey, sphere
from tests.likelihood.dense import Dense, cdm, gauss, harmonic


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


@pytest.mark.parametrize("count", [1, 1025, 17_000])
def test_the_transform_is_a_plain_sum_over_galaxies(count):
    rng = np.random.default_rng(count)
    directions, s = rng.normal(size=(count, 3)), 100 * rng.random(count) ** (1 / 3)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    dense, basis = Dense(demo_survey(), r_max=100, k_max=0.06), sphere(100, 0.06)
    g = dense.g(s) * (weights := rng.random(count))
    expected = np.array([g[a] @ harmonic(ell, m, directions) for a, ell, m in dense.modes])

    radial = RadialModes(basis, dense.density, cdm(basis.k, 0.18**0.5), discrete=False)
    found = basis.transform(radial.components, radial.coefficients, Points(directions, s, weights))
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()
