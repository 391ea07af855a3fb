"""The modes that are kept, against dense eigenvectors."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesrsd.core import lapack
from bayesrsd.likelihood.covariance.projection import EIGENVALUE_FLOOR, Projection, weak_directions

pytestmark = pytest.mark.usefixtures("one_thread")


def with_eigenvalues(small, n, rng):
    vectors = np.linalg.qr(rng.standard_normal((n, n))).Q
    values = np.append(small, rng.uniform(0.3, 1.5, n - len(small)))
    return np.asfortranarray(vectors * values @ vectors.T), vectors[:, values < EIGENVALUE_FLOOR]


@settings(max_examples=6)
@given(st.integers(0, 200), st.integers(1, 2), st.integers(0, 100))
def test_the_weak_directions_are_those_of_a_dense_solver(count, repeats, seed):
    rng = np.random.default_rng(seed)
    small = (10 ** rng.uniform(-9, -1, count // repeats)).repeat(repeats)
    matrix, expected = with_eigenvalues(small, 520, rng)
    found = weak_directions(matrix)
    assert found.shape == expected.shape
    assert np.abs(found @ found.T - expected @ expected.T).max() < 1e-7


def test_eigenvalues_on_either_side_of_the_floor_are_told_apart(monkeypatch):
    small = EIGENVALUE_FLOOR * np.array([0.9999, 1.0001, *np.geomspace(1.1, 100, 70)])
    matrix, expected = with_eigenvalues(small, 600, np.random.default_rng(0))
    monkeypatch.delattr(scipy.linalg, "eigh")  # The iteration must do it, not the dense solver.
    assert np.abs(weak_directions(matrix).T @ expected) == pytest.approx(np.ones((1, 1)), abs=1e-9)


@pytest.mark.parametrize("count", [1, 5, 13, 60])
def test_the_iteration_finds_every_one_of_many_equal_eigenvalues(monkeypatch, count):
    matrix, expected = with_eigenvalues(np.zeros(count), 600, np.random.default_rng(count))
    monkeypatch.delattr(scipy.linalg, "eigh")
    found = weak_directions(matrix)
    assert np.abs(found @ found.T - expected @ expected.T).max() < 1e-7


@pytest.mark.parametrize(("weak", "templates"), [(0, 0), (0, 2), (6, 3)])
def test_matrices_and_vectors_share_one_map_that_rounding_does_not_move(weak, templates):
    rng = np.random.default_rng(0)
    noise, _ = with_eigenvalues(np.zeros(weak), 40, rng)  # Equal ones have no fixed eigenvectors.
    blind, signal = rng.standard_normal((40, templates)), np.cov(rng.standard_normal((40, 60)))
    one, other = (Projection(np.array(noise * x, order="C"), blind) for x in (1, 1 + 1e-13))
    t = one.vectors(np.eye(40)).T
    assert one.size == 40 - weak - templates and np.allclose(t @ blind, 0)
    assert np.allclose(one.transposed(np.eye(one.size)), t)
    assert np.allclose(other.vectors(np.eye(40)).T, t)
    assert np.allclose(lapack.unpack(one.matrix(signal.copy())), np.tril(t @ signal @ t.T))
    assert one.log_det == pytest.approx(np.linalg.slogdet(t @ noise @ t.T)[1])
