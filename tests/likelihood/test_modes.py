"""Unclustered galaxies must give data whose covariance is the shot noise of the model."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.core.types import Points
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import (
    demo_survey,
    expected_of,
    radial_functions,
    small_likelihood,
    whiten,
    whitened,
)
from tests.likelihood.dense import gauss, harmonic, mask_of, poisson_points

PATCHY = mask_of(lambda x, y, z: (np.abs(z) > 0.2) * np.where(x > y, 1, 0.35))
LOCAL_GROUP = np.array([65.6, -534.7, 311.0])


def modes_of(mask, selection=None, **settings):
    survey = br.Survey(demo_survey().catalogue, mask, selection or demo_survey().selection)
    return analysis_of(
        small_likelihood(survey=survey, strict=False, **{"modes": "sphere"} | settings)
    ).modes[0]


def data_of(modes, points):
    return modes.data(modes.transform(points) - modes.mean())


def observe(modes, mask, surveys, density=None):
    """The whitened data of Poisson surveys with fingers of God."""
    rng, settings, vectors = np.random.default_rng(7), modes.settings, []
    for _ in range(surveys):
        directions, r = poisson_points(rng, density or demo_survey().selection, mask, 150)
        cz = rng.normal(100 * r, settings.sigma_v / 3**0.5)
        used = (cz > 100 * settings.r_min) & (cz < 100 * settings.r_max)
        vectors.append(
            data_of(modes, Points(directions[used], cz[used] / 100, np.ones(used.sum())))
        )
    return whiten(modes, np.array(vectors))


def assert_unit_gaussians(d):
    """Each tolerance is four standard errors."""
    surveys, modes = d.shape
    assert (d**2).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / d.size))
    assert surveys * (d.mean(axis=0) ** 2).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / modes))
    correlations = (d.T @ d / surveys)[np.triu_indices(modes, 1)]
    error = np.sqrt(2 / len(correlations) + 8 / d.size)
    assert surveys * (correlations**2).mean() == pytest.approx(1, abs=4 * error)


@pytest.mark.parametrize("kind", ["sphere", "survey"])
def test_poisson_points_have_unit_variance(kind):
    mask = demo_survey().mask
    assert_unit_gaussians(observe(modes_of(mask, modes=kind), mask, 100))


@pytest.mark.slow
def test_poisson_points_have_unit_variance_with_r_min_and_a_fractional_mask():
    assert_unit_gaussians(observe(modes_of(PATCHY, r_min=40, sigma_v=900), PATCHY, 100))


@pytest.mark.parametrize("kind", ["sphere", "survey"])
def test_the_dipole_accounts_for_a_moving_observer(kind):
    """The survey is made 100 times denser, so that the motion stands well above shot noise."""
    demo = demo_survey()
    dense = replace(demo.selection, phi_star=100 * demo.selection.phi_star)
    settings = {"k_max": 0.08, "weight_power": 100, "modes": kind}
    moving, still = (modes_of(demo.mask, dense, frame=f, **settings) for f in (LOCAL_GROUP, "cmb"))
    rng = np.random.default_rng(7)
    directions, r = poisson_points(rng, dense, demo.mask, 140)
    s = rng.normal(r, 4.2 / 3**0.5) - directions @ LOCAL_GROUP / 100
    used = (s > 0) & (s < 120)
    points = Points(directions[used], s[used], np.ones(used.sum()))
    corrected, ignored = (whiten(x, data_of(x, points)[None]) ** 2 for x in (moving, still))
    assert corrected.mean() == pytest.approx(1, abs=3 * np.sqrt(2 / moving.size))
    assert ignored.mean() > 5


@pytest.mark.slow
def test_a_wrong_mean_density_does_not_leak_in():
    selection = demo_survey().selection
    modes, denser = modes_of(PATCHY), replace(selection, phi_star=1.5 * selection.phi_star)
    assert_unit_gaussians(observe(modes, PATCHY, 30, density=denser) / 1.5**0.5)


def test_the_freedom_of_a_fitted_selection_is_projected_out():
    survey = br.Survey(demo_survey().catalogue, PATCHY, "fit")
    selection, r = (
        expected_of(small_likelihood(survey=survey)).selection,
        np.geomspace(0.1, 200, 200),
    )
    fitted = modes_of(PATCHY, selection)
    given = modes_of(PATCHY, br.TabulatedSelection((r, selection(r))))
    assert fitted.size == given.size - 3

    # The modes of a smooth excess of galaxies, n̄(s) change(s), summed over pixels.
    basis, (s, ds) = fitted.basis, gauss([0, 120], 100)
    pixels = np.transpose(hp.pix2vec(32, np.arange(12 * 32**2)))
    harmonics = [harmonic(ell, m, pixels) for ell in basis.ell for m in range(-ell, ell + 1)]
    sky = np.array(harmonics) @ PATCHY.values * 4 * np.pi / len(pixels)
    for change in (s / 120, (s / 120) ** 2, np.log(s / 120)):
        radial = ds * s**2 * selection(s) * change @ radial_functions(fitted.radial, s)
        excess = (sky * radial[basis.radial_index])[None]
        left, whole = (np.linalg.norm(whitened(x, excess)) for x in (fitted, given))
        assert left < 0.01 * whole
