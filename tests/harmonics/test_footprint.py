"""The survey's own modes, against closed forms and plain sums."""

from functools import cache

import healpy as hp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import spherical_jn, spherical_yn

import bayesrsd as br
from bayesrsd.core.types import Points
from bayesrsd.harmonics.basis import Volume
from bayesrsd.harmonics.footprint import Footprint
from bayesrsd.harmonics.radial import RadialModes
from bayesrsd.harmonics.window import Window
from tests.helpers import angular_functions
from tests.likelihood.dense import gauss, harmonic

X, Y, Z = hp.pix2vec(64, np.arange(12 * 64**2))
MASKS = {
    "whole sky": np.ones_like(Z),
    "two caps": 1.0 * (abs(Z) > 0.5),
    "holes": (X > 0.3) * (np.sin(25 * Y) * np.sin(25 * Z) < 0.7) * (0.8 + 0.2 * Z),
    "stripe": 1.0 * (abs(Y + 0.3 * Z) < 0.03) * (X > 0),
}


def footprint(mask, r_min=20, r_max=120, k_max=0.1):
    return Footprint(Volume(np.asarray(mask, dtype=float), r_min, r_max, k_max, "survey"))


@cache
def usual(name):
    return footprint(MASKS[name])


def counts_by_degree(basis):
    return [d.angular.stop - d.angular.start for d in basis.degrees]


@pytest.mark.slow
def test_the_whole_sky_has_the_degrees_of_the_spherical_harmonics():
    basis = footprint(MASKS["whole sky"], r_min=0, r_max=200)
    assert counts_by_degree(basis) == [2 * ell + 1 for ell in range(1, basis.ell_max + 1)]


def test_a_hemisphere_keeps_the_harmonics_that_are_even_about_its_edge():
    basis = footprint(X + 2 * Y + Z > 0, r_min=0)
    assert counts_by_degree(basis) == [ell + 1 for ell in range(1, basis.ell_max + 1)]


def test_the_radial_functions_are_the_bessel_functions_that_are_flat_at_both_ends():
    basis = footprint(MASKS["two caps"], r_min=50, r_max=200)
    for d in basis.degrees:

        def mismatch(k, ell=d.ell):
            j, y = (f(ell, k * np.array([50, 200]), True) for f in (spherical_jn, spherical_yn))
            return j[0] * y[1] - j[1] * y[0]

        grid = np.linspace(0.002, 0.1, 100)
        changes = np.flatnonzero(np.diff(np.sign([mismatch(k) for k in grid])))
        assert basis.k[d.radial] == pytest.approx(
            [brentq(mismatch, *grid[i : i + 2]) for i in changes]
        )
        r, dr = gauss([50, 200], 60)
        values = basis.radial(r)[:, d.radial]
        assert values.T * dr * r**2 @ values == pytest.approx(np.eye(len(changes)), abs=1e-8)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.floats(-0.5, 0.9))
def test_on_any_footprint_the_modes_are_orthonormal_and_blind_to_a_constant(seed, level):
    rng = np.random.default_rng(seed)
    waves = np.cos(np.column_stack([X, Y, Z]) @ rng.normal(0, 2, (3, 3))).mean(axis=1)
    mask = (waves > level) * rng.uniform(0.5, 1, len(Z))
    basis = footprint(mask)
    overlap = basis.overlap(mask)
    assert overlap == pytest.approx(np.eye(len(overlap)), abs=1e-5)
    assert basis.moments(mask) == pytest.approx(0, abs=1e-7)
    assert basis.k.max() <= 0.1


@pytest.mark.parametrize("name", [pytest.param("whole sky", marks=pytest.mark.slow), *[*MASKS][1:]])
def test_the_modes_do_not_depend_on_the_solver(name, monkeypatch):
    points = np.column_stack([X, Y, Z])[MASKS[name] > 0]
    first = angular_functions(usual(name), points)
    monkeypatch.setattr("bayesrsd.harmonics.footprint._SLICE", 17)
    monkeypatch.setattr("bayesrsd.harmonics.footprint._DENSE", 100 if name != "holes" else 5000)
    assert np.abs(angular_functions(footprint(MASKS[name]), points) - first).max() < 1e-5


@pytest.mark.parametrize("name", ["holes", "stripe"])
def test_the_window_is_a_plain_sum_over_pixels(name):
    basis, fine = usual(name), hp.ud_grade(MASKS[name], 128)
    seen = np.flatnonzero(fine)
    points = np.transpose(hp.pix2vec(128, seen))
    values = angular_functions(basis, points).T * fine[seen] * hp.nside2pixarea(128)
    found, (theta, phi) = basis.window(55), hp.pix2ang(128, seen)
    rings, ring = np.unique(theta, return_inverse=True)
    for big in (1, 2, 9, 55):
        # A harmonic is its value on the ring at φ = 0, times cos mφ or sin |m|φ.
        m = np.arange(-big, big + 1)
        polar = np.transpose([harmonic(big, abs(x), hp.ang2vec(rings, 0 * rings)) for x in m])
        plain = values @ (polar[ring] * np.cos(m * phi[:, None] + np.pi / 2 * (m < 0)))
        assert found[big] @ found[big].T == pytest.approx(plain @ plain.T, abs=1e-10)
        assert big > 1 or found[big] == pytest.approx(plain, abs=1e-10)
    assert found[55].shape[1] <= len(values)  # Nothing as large as the sphere's harmonics is kept.


@pytest.mark.parametrize("name", ["holes", "stripe"])
def test_the_transform_and_the_signal_are_plain_sums(name):
    basis, rng = footprint(MASKS[name], r_min=100, r_max=400, k_max=0.05), np.random.default_rng(0)
    radial = RadialModes(basis, lambda r: 0.1 / r, np.full(len(basis.k), 3e3), False)
    points = rng.choice(np.column_stack([X, Y, Z])[MASKS[name] > 0], 500)
    s, weights, a = rng.uniform(100, 400, 500), rng.uniform(0, 2, 500), basis.radial_index
    g = basis.radial(s) / (1 + 300 / s[:, None])
    plain = weights @ (g[:, a] * angular_functions(basis, points)[:, basis.angular_index])
    assert basis.transform(
        radial.components, radial.coefficients, Points(points, s, weights)
    ) == pytest.approx(plain, abs=1e-3 * plain.std())

    window, few = Window(basis, 6), rng.normal(size=(7, radial.coefficients.shape[1], 3))
    parts = [w[basis.angular_index] for w in window.matrices], (radial.coefficients @ few)[:, a]
    plain = sum((w @ w.T) * (x @ x.T) for w, x in zip(*parts, strict=True))
    assert window.signal(few @ few.transpose(0, 2, 1), radial.coefficients) == pytest.approx(
        plain, abs=1e-14
    )


def test_a_footprint_too_small_for_any_mode_is_refused():
    with pytest.raises(br.InputError, match="No mode with k below k_max"):
        footprint(Z > 0.998)
