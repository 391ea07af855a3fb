from dataclasses import replace

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.survey.light_cone import LightCone
from bayesrsd.survey.region import observe
from bayesrsd.survey.selection import PSCZ
from tests.helpers import demo_survey, small_likelihood
from tests.likelihood.dense import catalogue_of, mask_of

NORTH = mask_of(lambda x, y, z: 0.3 * (z > 0))


def region_of(catalogue, mask=NORTH, **geometry):
    geometry = {"r_max": 100, "frame": "cmb", "distance": "hubble"} | geometry
    return observe(br.Survey(catalogue, mask, PSCZ), LightCone(**geometry), power=3500)


def test_every_row_is_accounted_for():
    groups = [
        # count, latitude, cz, flux
        (30, 40, 5000, 1),
        (1, 40, 5000, 0.1),
        (2, 40, np.nan, 1),
        (3, 40, -100, 1),
        (4, 40, 900, 1),
        (5, -40, 10_500, 1),
        (6, -40, 5000, 1),
    ]
    lat, cz, flux = np.repeat(np.array(groups)[:, 1:], [g[0] for g in groups], axis=0).T
    table = {"l": np.linspace(0, 350, 51), "b": lat, "cz": cz + np.arange(51), "flux": flux}
    columns = {"lon": "l", "lat": "b", "cz": "cz", "cuts": {"flux": {"min": 0.5}}}
    catalogue = br.Catalogue(table, coordinates="galactic", frame="cmb", **columns)
    rows = {"read": 51, "cut": 1, "unusable": 2, "out_of_range": 12, "masked": 6, "used": 30}
    assert region_of(catalogue, r_min=10).found.rows == rows


def test_the_frame_changes_before_the_distance_is_taken():
    directions = np.tile([0.6, 0, 0.8], (30, 1))
    cz = np.linspace(29_000, 29_900, 30)
    catalogue = catalogue_of(directions, cz, frame=(0, 0, 500))
    region = region_of(catalogue, r_max=500, frame=(500, 0, 0), distance="comoving", omega_m=1)
    z = (cz + 400 - 300) / 299_792.458
    assert region.found.points.distances == pytest.approx(2 * 2997.92458 * (1 - (1 + z) ** -0.5))


def test_too_few_galaxies_are_refused_with_the_account():
    with pytest.raises(br.InputError, match=r"galaxies are left \(.* out of range"):
        region_of(demo_survey().catalogue, r_max=0.5)


def test_the_digest_ignores_order_but_not_a_galaxy():
    catalogue = demo_survey().catalogue
    directions, cz = catalogue.directions, catalogue.cz
    digest = region_of(catalogue).found.digest()
    assert region_of(catalogue_of(directions[::-1], cz[::-1])).found.digest() == digest
    moved = cz + 5 * (np.arange(len(cz)) == region_of(catalogue).found.used.argmax())
    assert region_of(catalogue_of(directions, moved)).found.digest() != digest


def scaled(factor):
    demo = demo_survey()
    selection = replace(demo.selection, phi_star=factor * demo.selection.phi_star)
    return br.Survey(demo.catalogue, demo.mask, selection)


def test_the_right_selection_draws_no_comment():
    assert small_likelihood().warnings == []


@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_selection_twice_off_is_a_warning(factor):
    (warning,) = small_likelihood(survey=scaled(factor)).warnings
    assert "far from the counts" in warning


@pytest.mark.parametrize("factor", [0.1, 10])
def test_a_selection_ten_times_off_is_an_error_unless_overruled(factor):
    with pytest.raises(br.InputError, match=r"far from the counts.*`strict`"):
        small_likelihood(survey=scaled(factor))
    assert len(small_likelihood(survey=scaled(factor), strict=False).warnings) == 1


def test_selections_by_name():
    catalogue = demo_survey().catalogue
    assert br.Survey(catalogue, None, "pscz").selection is PSCZ
    assert br.Survey(catalogue, None, "fit").selection == br.FittedSelection()
    with pytest.raises(br.InputError, match="Did you mean 'pscz'"):
        br.Survey(catalogue, None, "psc")
