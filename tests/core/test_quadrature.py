import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.chebyshev import chebpts1

from bayesrsd.core.quadrature import gauss_legendre, lagrange_weights, panel_edges

SEEDS = st.integers(0, 2**32 - 1)


@given(order=st.integers(1, 12), seed=SEEDS)
def test_gauss_legendre_is_exact_to_twice_its_order(order, seed):
    rng = np.random.default_rng(seed)
    polynomial = np.polynomial.Polynomial(rng.normal(size=2 * order))
    edges = np.sort(rng.uniform(-1, 1, (3, 5)))
    x, weights = gauss_legendre(edges, order)
    expected = polynomial.integ()(edges[:, -1]) - polynomial.integ()(edges[:, 0])
    assert (polynomial(x) * weights).sum(axis=1) == pytest.approx(expected, abs=1e-12)


@given(breaks=st.lists(st.floats(-1, 5), max_size=6), width=st.floats(0.05, 10))
def test_panels_span_the_range_and_stop_at_each_break(breaks, width):
    edges = panel_edges(0.5, 3, breaks, width)
    assert (edges[0], edges[-1]) == (0.5, 3)
    assert {b for b in breaks if 0.5 < b < 3} <= set(edges)
    assert 0 < np.diff(edges).min() <= np.diff(edges).max() <= width * (1 + 1e-12)


@given(count=st.integers(1, 9), seed=SEEDS)
def test_lagrange_weights_reproduce_a_polynomial(count, seed):
    rng = np.random.default_rng(seed)
    polynomial = np.polynomial.Polynomial(rng.normal(size=count), domain=(2, 7))
    nodes, x = np.interp(chebpts1(count), [-1, 1], [2, 7]), rng.uniform(2, 7, 10)
    assert lagrange_weights(nodes, x) @ polynomial(nodes) == pytest.approx(polynomial(x), abs=1e-11)
    assert lagrange_weights(nodes, nodes) == pytest.approx(np.eye(count))
