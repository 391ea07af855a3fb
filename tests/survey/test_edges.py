"""Trimming a mask, and the check that advises it."""

import re
from functools import cache

import healpy as hp
import numpy as np
import pytest

from bayesrsd.catalogue.galaxies import Catalogue
from bayesrsd.sky.coordinates import lon_lat, unit_vectors
from bayesrsd.sky.mask import Mask
from bayesrsd.survey.coverage import of_edges
from tests.helpers import demo_survey

L, B = hp.pix2ang(128, np.arange(12 * 128**2), lonlat=True)


@cache
def clustered(seed, groups=10_000):
    rng = np.random.default_rng(seed)
    centres = rng.normal(size=(groups, 3))
    centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    points = centres.repeat(np.minimum(rng.zipf(1.8, groups), 500), axis=0)
    points += rng.normal(scale=0.02, size=points.shape)
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def findings(mask, points):
    points = points[np.random.default_rng(0).random(len(points)) < mask.at(points)]
    return of_edges(mask, points, np.ones(len(points)))


def advised(finding):
    return float(re.search(r"`trim = ([\d.]+)`", finding.message)[1])


def test_a_trimmed_cut_is_a_wider_cut():
    mask = Mask(galactic_cut=60, trim=2)
    # To within a ring of pixels, which is 0.1° wide.
    assert mask.f_sky == pytest.approx(1 - np.sin(np.radians(62)), abs=8e-4)
    assert (mask.name, mask.warnings) == ("|b| > 60°, trimmed by 2°", [])


@pytest.mark.parametrize("nside", [3, 8])
def test_a_coarse_map_is_trimmed_by_less_than_a_pixel(nside):
    values = np.zeros(12 * nside**2)
    values[6 * nside**2] = 0.5
    rim = hp.boundaries(nside, 6 * nside**2, step=200).T
    points = unit_vectors(*np.random.default_rng(1).uniform(-180, 180, (2, 200_000)))
    points = points[Mask(values, coordinates="galactic").at(points) > 0]
    depth = np.degrees(np.arccos((points @ rim.T).max(axis=1)))
    sure = np.abs(depth - 1) > 0.12
    found = Mask(values, coordinates="galactic", trim=1).at(points)
    np.testing.assert_array_equal(found[sure], 0.5 * (depth[sure] > 1))


@pytest.mark.slow
def test_only_gaps_are_widened():
    values = np.ones(len(L))
    # Both straddle the longitude where the rings start.
    values[hp.query_disc(128, unit_vectors(0, 40), np.radians(0.8))] = 0
    assert "removes nothing" in Mask(values, coordinates="galactic", trim=2).warnings[0]
    values[hp.query_disc(128, unit_vectors(0, -40), np.radians(1.2))] = 0
    mask = Mask(values, coordinates="galactic", trim=2)
    assert mask.at(unit_vectors(0, [41.5, -42.5, -44])).tolist() == [1, 0, 1]


@pytest.mark.slow
def test_the_advised_trim_mends_a_generous_mask():
    points = clustered(0)
    points = points[np.abs(lon_lat(points)[1]) > 42]
    (finding,) = findings(Mask(galactic_cut=40), points)
    assert not finding.certain
    assert 2 <= advised(finding) <= 3
    assert findings(Mask(galactic_cut=40, trim=advised(finding)), points) == []
    # The advice counts the trim that is there already.
    (finding,) = findings(Mask(galactic_cut=40, trim=1), points)
    assert 2 <= advised(finding) <= 3
    (finding,) = findings(Mask(galactic_cut=40) * Mask(), points)
    assert "each [[mask]]" in finding.message


def test_weights_make_up_for_missing_galaxies():
    mask, points = Mask(galactic_cut=40), clustered(1, 30_000)
    latitude = np.abs(lon_lat(points)[1])
    kept = (latitude > 42) | ((latitude > 40) & (np.arange(len(points)) % 4 == 0))
    assert findings(mask, points[kept])
    assert of_edges(mask, points[kept], np.where(latitude > 42, 1.0, 4.0)[kept]) == []


@pytest.mark.parametrize(
    "values",
    [
        np.ones(12),
        np.abs(B) > 10,
        np.abs(B) < 1.25,
        (np.abs(B - 30) < 4) & (L < 8),
        np.clip((np.abs(B) - 10) / 5, 0, 1),
        np.arange(108) % 2,
    ],
    ids=["whole", "cut", "stripe", "field", "fading", "odd"],
)
def test_clustering_alone_draws_no_warning(values):
    mask = Mask(values, coordinates="icrs")
    assert not any(findings(mask, clustered(seed)) for seed in range(10))


def test_the_demonstration_draws_no_warning():
    assert findings(demo_survey().mask, demo_survey().catalogue.directions) == []


def test_sdss(external):
    folder = external / "data/sdss"
    columns = {"lon": "ra", "lat": "dec", "z": "z", "coordinates": "icrs", "frame": "heliocentric"}
    catalogue = Catalogue(folder / "vollim_dr7_cbp_102709.fits", **columns)
    points = catalogue.directions[(catalogue.cz > 3000) & (catalogue.cz < 31_770)]
    (finding,) = findings(Mask(folder / "mask_as_published.fits.gz"), points)
    assert advised(finding) == 3
    ours = Mask(folder / "mask_as_published.fits.gz", trim=3)
    theirs = Mask(folder / "mask_trimmed.fits.gz")
    assert findings(ours, points) == findings(theirs, points) == []
    assert np.abs(hp.ud_grade(ours.values, 256) - theirs.values).mean() < 0.015 * theirs.f_sky
