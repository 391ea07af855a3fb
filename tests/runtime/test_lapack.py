"""The packed routines against NumPy. The layout differs between odd and even orders."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import example, given
from hypothesis import strategies as st

from bayesrsd.runtime import lapack

ORDERS = st.integers(1, 70)


def noise(*shape):
    return np.random.default_rng(shape).normal(size=shape)


def covariance(n):
    return np.asfortranarray(noise(n, n) @ noise(n, n).T / n + np.eye(n))


@given(ORDERS)
@example(1)
@example(2)
@example(3)
def test_packing_round_trips_and_finds_the_diagonal(n):
    matrix = np.asfortranarray(noise(n, n))
    packed = lapack.pack(matrix)
    assert lapack.order(packed) == n
    assert np.array_equal(lapack.unpack(packed), np.tril(matrix))
    assert np.array_equal(packed[lapack.diagonal(n)], np.diag(matrix))


@given(ORDERS)
def test_a_corner_of_a_larger_matrix_packs(n):
    corner = np.asfortranarray(noise(n + 3, n + 3))[3:, 3:]
    assert np.array_equal(lapack.unpack(lapack.pack(corner)), np.tril(corner))


@given(ORDERS | st.sampled_from([201, 450, 875]), st.integers(1, 4))
def test_factorise_solve_and_multiply(n, count):
    matrix, vectors = covariance(n), noise(count, n)
    factor = lapack.cholesky(lapack.pack(matrix))
    assert np.allclose(factor, np.linalg.cholesky(matrix))
    assert np.allclose(lapack.solve(factor, vectors) @ matrix, vectors)
    assert np.allclose(lapack.multiply(np.triu(matrix).T.copy("F"), vectors), vectors @ matrix)


@pytest.mark.parametrize("n", [6, 7, 450])
@pytest.mark.parametrize("row", [0, -1])
def test_an_indefinite_matrix_does_not_factorise(n, row):
    matrix = covariance(n)
    matrix[row, row] = -1
    assert lapack.cholesky(lapack.pack(matrix)) is None


@given(st.integers(1, 4), st.integers(1, 9), ORDERS)
def test_combine_is_a_matrix_product(count, terms, size):
    weights, packed = noise(terms, count).T, noise(terms, size)
    assert np.allclose(lapack.combine(weights, packed), weights @ packed)


@given(st.integers(3, 70), st.integers(1, 3))
def test_reflections_apply_the_q_of_a_qr_factorisation(n, count):
    (reflectors, tau), _ = scipy.linalg.qr(noise(n, count), mode="raw")
    q, matrix = np.linalg.qr(noise(n, count), mode="complete").Q, covariance(n)
    for side in "LR":
        lapack.reflect(reflectors, tau, matrix, side)
    assert np.allclose(matrix, q.T @ covariance(n) @ q)


@given(ORDERS)
def test_whiten(n):
    factor, signal = np.linalg.cholesky(covariance(n)), noise(n, n) + noise(n, n).T
    matrix, inverse = signal.copy("F"), np.linalg.inv(factor)
    lapack.whiten(matrix, np.asfortranarray(factor))
    assert np.allclose(np.tril(matrix), np.tril(inverse @ signal @ inverse.T))


def test_memory_that_lapack_would_misread_is_refused():
    with pytest.raises(ValueError, match="column-major"):
        lapack.pack(noise(3, 3))
    with pytest.raises(TypeError, match="float64"):
        lapack.cholesky(np.ones(6, dtype=np.float32))
