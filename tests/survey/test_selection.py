from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad

import bayesrsd as br
from bayesrsd.survey.light_cone import LightCone
from bayesrsd.survey.region import observe
from bayesrsd.survey.selection import PSCZ
from tests.likelihood.dense import catalogue_of, mask_of, poisson_points

MASK = mask_of(lambda x, y, z: (np.abs(z) > 0.2) * np.where(x > 0, 1, 0.5))
POWER = 3500


def fit(selection, truth, seed=0, **geometry):
    """The region of a Poisson catalogue drawn from ``truth``."""
    directions, r = poisson_points(np.random.default_rng(seed), truth, MASK, 200)
    survey = br.Survey(catalogue_of(directions, 100 * r), MASK, selection)
    geometry = {"r_max": 200, "frame": "cmb", "distance": "hubble"} | geometry
    return observe(survey, LightCone(**geometry), POWER)


def test_pscz_holds_15127_galaxies_within_200():
    assert quad(lambda r: 4 * np.pi * r**2 * PSCZ(r), 0, 200)[0] == pytest.approx(15_127, abs=1)


def test_the_double_power_law():
    selection = br.DoublePowerLaw(phi_star=0.01, r0=50, alpha=2, eta=4, gamma=2)
    assert selection(np.array([25, 50, 100])) == pytest.approx([0.02 / 1.25**2, 0.0025, 0.0002])


@pytest.mark.parametrize("bad", [{"r0": 0}, {"gamma": -1}, {"eta": np.nan}, {"alpha": 4}])
def test_a_bad_double_power_law_is_refused(bad):
    with pytest.raises(br.InputError, match=next(iter(bad))):
        replace(PSCZ, **bad)


@pytest.mark.parametrize("selection", [replace(PSCZ, phi_star=None), br.FittedSelection()])
def test_a_free_selection_has_no_values_before_it_is_fitted(selection):
    with pytest.raises(br.InputError, match="meets a catalogue"):
        selection(np.ones(1))


def test_the_normalisation_recovers_the_density_and_balances_weighted_counts():
    region = fit(replace(PSCZ, phi_star=None), PSCZ)
    found = region.expected.selection

    def weight(r):
        return 1 / (1 + POWER * found(r))

    weights = weight(region.found.points.distances)
    error = np.linalg.norm(weights) / weights.sum()
    assert found.phi_star == pytest.approx(PSCZ.phi_star, rel=3 * error)
    expected = quad(lambda r: 4 * np.pi * MASK.f_sky * r**2 * found(r) * weight(r), 0, 200)[0]
    assert weights.sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("degree", [2, 4])
def test_a_fit_recovers_a_density_of_its_own_form(degree):
    def truth(r):
        return 0.5 * r**-0.7 * np.exp(-r / 70 - (r / 250) ** 2)

    region, edges = fit(br.FittedSelection(degree), truth), np.linspace(0, 200, 6)
    _, _, fitted = region.histogram(5)
    expected = [
        quad(lambda r: 4 * np.pi * MASK.f_sky * r**2 * truth(r), *edges[i : i + 2])[0]
        for i in range(5)
    ]
    # Weights add up to half as much again to the Poisson error.
    assert (np.abs(fitted - expected) < 3 * 1.5 * np.sqrt(expected)).all()


@pytest.mark.parametrize("r_min", [0, 40, 100])
def test_a_fit_follows_the_counts_beyond_any_r_min(r_min):
    """By the fit's own measure, in which a count's variance is 1 + n̄P times Poisson's."""
    for seed in range(6):
        edges, seen, expected = fit("fit", PSCZ, seed, r_min=r_min).histogram(20)
        variance = expected * (1 + POWER * PSCZ((edges[1:] + edges[:-1]) / 2))
        assert ((seen - expected) ** 2 / variance).sum() < 20


def test_a_table_reproduces_the_function_it_samples():
    r, between = np.linspace(2, 200, 100), np.linspace(3, 205, 50)
    assert br.TabulatedSelection((r, PSCZ(r)))(between) == pytest.approx(PSCZ(between), rel=2e-3)


def test_a_table_that_stops_short_is_refused():
    r = np.linspace(2, 150, 50)
    with pytest.raises(br.InputError, match="ends at 150"):
        fit((r, PSCZ(r)), PSCZ)
