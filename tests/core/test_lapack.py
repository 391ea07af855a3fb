"""The packed routines against NumPy. The layout differs between odd and even orders."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bayesrsd.core import lapack

pytestmark = pytest.mark.usefixtures("one_thread")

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


@pytest.mark.parametrize(("kind", "error"), [(np.float64, 1e-11), (np.float32, 1e-4)])
@given(ORDERS | st.sampled_from([201, 450]), st.integers(1, 4))
def test_factorise_and_solve(kind, error, n, count):
    matrix, vectors = covariance(n), noise(count, n)
    factor, lower = lapack.cholesky(lapack.pack(matrix).astype(kind)), np.linalg.cholesky(matrix)
    assert np.abs(lapack.unpack(factor.astype(float)) - lower).max() < error
    assert lapack.log_det(factor) == pytest.approx(np.linalg.slogdet(matrix)[1], abs=error)
    assert np.abs(lapack.divide(factor, vectors) @ lower.T - vectors).max() < error
    assert np.abs(lapack.divide(factor, vectors, "NT") @ matrix - vectors).max() < error


@given(ORDERS, st.integers(1, 4))
@example(1, 2)
@example(2, 2)
def test_products(n, count):
    matrix, u, v = covariance(n), noise(count, n), noise(count + 1, n)
    assert np.allclose(lapack.multiply(lapack.pack(matrix), u), u @ np.tril(matrix).T)
    for found, rows in zip(lapack.within(lapack.pack(matrix), [u, v]), (u, v), strict=True):
        assert np.allclose(found, rows @ matrix @ rows.T)
    lapack.subtract_pairs(matrix, u, v[1:])
    assert np.allclose(np.tril(matrix), np.tril(covariance(n) - u.T @ v[1:] - v[1:].T @ u))


@pytest.mark.parametrize("n", [6, 7, 450])
@pytest.mark.parametrize("row", [0, -1])
def test_an_indefinite_matrix_does_not_factorise(n, row):
    matrix = covariance(n)
    matrix[row, row] = -1
    assert lapack.cholesky(lapack.pack(matrix)) is None


@given(st.integers(1, 4), st.integers(1, 9), ORDERS)
def test_combine_is_a_matrix_product(count, terms, size):
    weights, packed = noise(terms, count).T, noise(terms, size)
    assert np.allclose(
        lapack.combine(weights, packed, np.ones((count, size))), 1 + weights @ packed
    )


@given(ORDERS)
def test_whiten(n):
    factor, signal = np.linalg.cholesky(covariance(n)), noise(n, n) + noise(n, n).T
    matrix, inverse = signal.copy("F"), np.linalg.inv(factor)
    lapack.whiten(matrix, np.asfortranarray(factor))
    assert np.allclose(np.tril(matrix), np.tril(inverse @ signal @ inverse.T))


@pytest.mark.parametrize("n", [1, 2, 7, 40])
def test_the_inverse_a_sandwich_and_traces(n):
    a, c = (x @ x.T + np.eye(n) for x in np.random.default_rng(n).standard_normal((2, n, n)))
    first, second = (lapack.pack(np.asfortranarray(x)) for x in (a, c))
    assert lapack.half_traces(a, [second]) == pytest.approx([np.trace(a @ c) / 2])
    inverse = lapack.inverse(lapack.cholesky(first), float)
    np.testing.assert_allclose(inverse @ a, np.eye(n), atol=1e-10)
    np.testing.assert_allclose(lapack.sandwich(a, second), a @ c @ a, atol=1e-7)


def test_memory_that_lapack_would_misread_is_refused():
    with pytest.raises(ValueError, match="column-major"):
        lapack.pack(noise(3, 3))
    with pytest.raises(TypeError, match="precision"):
        lapack.unpack(np.ones(6, dtype=np.float32))
