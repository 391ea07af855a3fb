"""Galaxies against their randoms: each fault is named, and what is sound passes without a word."""

import re

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table, vstack
from hypothesis import given
from hypothesis import strategies as st

import bayesrsd as br
from bayesrsd.catalogue import excerpt
from bayesrsd.catalogue.randoms import excerpt_of
from bayesrsd.io import tables
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.survey.patches import clustering
from tests import lognormal
from tests.lognormal import galaxies, likelihood, randoms

FEW = 5  # randoms to each galaxy: enough to pass, and to outgrow the excerpt of `written`
LAX = {"strict": False}
PLACE = r"\(RA, Dec\) = \(([\d.]+)°, ([-+\d.]+)°\)"


@pytest.fixture
def data():
    return galaxies()


@pytest.fixture(params=["whole", "in chunks"])
def written(request, tmp_path, monkeypatch):
    """Files, which may be read as large ones are: in chunks, in part, and with an excerpt."""
    if request.param == "in chunks":
        monkeypatch.setattr(tables, "_LARGE", 0)
        monkeypatch.setattr(tables, "_CHUNK", 9000)
        monkeypatch.setattr(excerpt, "_MOST", 25_000)

    def write(table, name):
        table.write(tmp_path / name)
        return tmp_path / name

    return write


def warning(*arguments, **keys):
    (only,) = likelihood(*arguments, settings=LAX, **keys).warnings
    return only


@pytest.mark.slow
def test_a_void_is_no_mismatch():
    for seed in (1, 2, 3):
        assert likelihood(galaxies(seed), randoms(galaxies(seed), seed)).warnings == []


def test_a_pattern_that_takes_in_the_galaxies_is_refused(data, tmp_path):
    data.write(tmp_path / "LRG.dat.fits"), randoms(data).write(tmp_path / "LRG.ran.fits")
    with pytest.raises(br.InputError, match=r"include the galaxies: LRG\.dat\.fits"):
        likelihood(tmp_path / "LRG.dat.fits", tmp_path / "LRG*.fits")


@pytest.mark.parametrize("kind", ["appended", "rounded", "shuffled", "drawn"])
def test_randoms_at_the_galaxies_positions_are_refused(data, written, kind):
    rng, points = np.random.default_rng(0), vstack([randoms(data), data])
    if kind == "rounded":
        points["RA"], points["DEC"] = points["RA"].round(4), points["DEC"].astype("f4")
    if kind in ("shuffled", "drawn"):
        rows = np.tile(np.arange(len(data)), 10)
        points = data[rows if kind == "shuffled" else rng.choice(rows, len(rows))]
        points["Z"] = rng.permutation(points["Z"])
    with pytest.raises(br.InputError, match="include the galaxies, or share their positions"):
        likelihood(data, written(points, "r.fits"))


def test_randoms_that_trace_structure_draw_a_warning(data):
    rng, near = np.random.default_rng(0), vstack([data] * 10)
    near["Z"] = rng.permutation(near["Z"])
    for name in ("RA", "DEC"):
        near[name] += rng.normal(0, 0.15, len(near))
    assert "follow the galaxies across the sky" in likelihood(data, near).warnings[0]
    denser = galaxies(density=4e-4)
    assert "cluster as galaxies do" in likelihood(data, denser).warnings[0]


def test_repeated_randoms_are_refused(data, written):
    once = randoms(data, ratio=1)
    copies = [written(once, f"r{i}.fits") for i in range(10)]
    for points in (copies, written(vstack([once] * 10), "all.parquet")):
        with pytest.raises(br.InputError, match=r"position and redshift occurs 10\.0 times"):
            likelihood(data, points)


def test_repeated_positions_draw_a_warning(data):
    points = vstack([randoms(data, ratio=2)] * 5)
    points["Z"] = np.random.default_rng(0).choice(data["Z"], len(points))
    assert "each position occurs 5.0 times" in warning(data, points)


@pytest.mark.parametrize("lattice", ["rounded", "pixels"])
def test_positions_that_coincide_by_rounding_are_sound(data, lattice):
    points = randoms(data, ratio=20)
    for table in (data, points):
        centres = hp.pix2ang(1024, hp.ang2pix(1024, table["RA"], table["DEC"], lonlat=True), 0, 1)
        rounded = table["RA"].round(1), table["DEC"].round(1)
        table["RA"], table["DEC"] = rounded if lattice == "rounded" else centres
    assert likelihood(data, points).warnings == []


def test_swapped_files_are_refused_but_few_randoms_are_not(data):
    with pytest.raises(br.InputError, match="look swapped"):
        likelihood(randoms(data), data)
    assert "too few randoms" in warning(data, randoms(data, ratio=0.4))


def chunks(table):
    return 4 * np.digitize(table["RA"], [160, 185, 210]) + np.digitize(table["DEC"], [10, 28, 46])


@pytest.mark.parametrize(
    "parts", [chunks, lambda t: np.where(t["DEC"] < 10, "DES", "other")], ids=["chunks", "region"]
)
def test_the_parts_of_a_shuffle_are_named(data, written, parts):
    points = randoms(data, ratio=FEW, parts=parts)
    for table in (data, points):
        table["PART"], table["PHOTSYS"], table["HALF"] = parts(table), "S", table["RA"] > 185
    bare = written(points["RA", "DEC", "Z", "WEIGHT"], "bare.fits")
    data, points = written(data, "g.fits"), written(points, "r.fits")
    assert 'Set `shuffled_within = "PART"`' in warning(data, points)
    assert "name it in `shuffled_within`" in warning(data, bare)
    assert likelihood(data, br.Randoms(points, shuffled_within="PART")).warnings == []


def test_a_shuffle_within_two_columns_needs_both(data):
    points = randoms(data, parts=lambda t: 2 * (t["RA"] > 185) + (t["DEC"] > 30))
    points["PHOTSYS"], points["EAST"] = np.where(points["DEC"] > 30, "N", "S"), points["RA"] > 185
    assert '`shuffled_within = ["PHOTSYS", "EAST"]`' in warning(data, points)
    both = br.Randoms(points, shuffled_within=["PHOTSYS", "EAST"])
    assert len(analysis_of(like := likelihood(data, both)).regions[0].expected.shuffled) == 4
    assert like.warnings == []


def test_a_shuffle_within_separate_pieces_of_sky_does_no_harm(data):
    def kept(table):
        return abs(table["DEC"] - 30) > 9

    data = data[kept(data)]
    points = randoms(data, where=kept, parts=lambda table: table["DEC"] > 30)
    assert likelihood(data, points).warnings == []
    sphere = likelihood(data, points, settings={"modes": "sphere"})
    assert "shuffled_within" in sphere.warnings[0]


def halves(data, south):
    def northern(table):
        return table["DEC"] > 30

    share = northern(data).mean()
    north = randoms(data, 1, 10 * share, northern)
    return north, randoms(data, 2, south * (1 - share), lambda table: ~northern(table))


@pytest.mark.slow
def test_files_that_were_normalised_apart_are_named(data, written):
    north, south = halves(data, 14)
    files = [written(north, "N.fits"), written(south, "S.fits")]
    found = warning(data, files)
    assert re.search(r"ratios of randoms to galaxies differ.* from [NS]\.fits", found)
    seen, implied = (float(x.replace(",", "")) for x in re.findall(r"\d,\d{3}", found))
    assert abs(np.log(seen / implied)) == pytest.approx(np.log(1.4), abs=0.04)
    assert "one ratio of randoms to galaxies" in warning(data, vstack([north, south]))

    north["CAP"], south["CAP"] = "N", "S"
    assert "with CAP = " in warning(data, vstack([north, south]))
    south["WEIGHT"] *= 10 / 14
    assert likelihood(data, [files[0], written(south, "scaled.fits")]).warnings == []


def test_a_patch_is_given_with_its_place_and_its_counts(data):
    lost = lognormal.within(data, (200, 20), 9) & (np.arange(len(data)) % 8 > 0)
    found = warning(data[~lost], randoms(data))
    place = Table(rows=[list(map(float, re.search(PLACE, found).groups()))], names=["RA", "DEC"])
    assert lognormal.within(place, (200, 20), 12)[0]
    assert re.search(r"holds \d+ galaxies where they imply \d+", found)


FLAGS = {
    "number": (lambda bad, x: bad.astype(int), {"keep": 0}),
    "bits": (lambda bad, x: np.where(bad, 2 ** (x.astype(int) % 3 + 9), 0), {"max": 0}),
    "truth": (lambda bad, x: ~bad, {"keep": True}),
    "word": (lambda bad, x: np.where(bad, "star", "ok"), {"drop": "star"}),
    "blank": (lambda bad, x: np.where(bad, np.nan, x % 0.3), {"min": 0}),
    "range": (lambda bad, x: np.where(bad, 0.1, 0.7) + x % 0.3, {"min": 0.5}),
}


@pytest.mark.parametrize("kind", FLAGS)
def test_a_cut_on_the_galaxies_alone_is_named(data, written, kind):
    (flag, cut), points = FLAGS[kind], randoms(data, ratio=FEW)
    for table in (data, points):
        table["FLAG"] = flag(lognormal.holes(table), table["RA"])
    before = written(data[~lognormal.holes(data)], "cut.fits")
    data, points, cuts = written(data, "g.fits"), written(points, "r.fits"), {"FLAG": cut}
    for found in (likelihood(data, points, cuts=cuts).warnings[-1], warning(before, points)):
        assert re.search(f"galaxies have been cut on 'FLAG'.*{PLACE}.*same `cuts`", found)
    sound = likelihood(data, br.Randoms(points, cuts=cuts), cuts=cuts)
    assert all("fail its cut" in x and kind == "blank" for x in sound.warnings)


def test_a_cut_on_an_element_of_a_vector_is_named(data, written):
    points = randoms(data, ratio=FEW)
    for table in (data, points):
        table["NOBS"] = np.column_stack([np.ones(len(table)), ~lognormal.holes(table)])
    cuts = {"NOBS[1]": {"min": 1}, "NOBS[0]": {"min": 1}}
    found = warning(written(data, "g.fits"), written(points, "r.fits"), cuts=cuts)
    assert "have been cut on 'NOBS[1]'" in found


def test_a_cut_on_the_randoms_alone_is_named(data):
    points = randoms(data, ratio=FEW)
    for table in (data, points):
        table["VETO"] = lognormal.holes(table)
    for cut in (br.Randoms(points, cuts={"VETO": {"keep": False}}), points[~points["VETO"]]):
        found = likelihood(data, cut, settings=LAX).warnings[0]
        assert "have been cut on 'VETO', and the galaxies have not" in found


def test_columns_that_differ_by_their_nature_are_sound(data):
    rng, points = np.random.default_rng(0), randoms(data)
    points.sort("DEC")
    for table in (data, points):
        table["ID"], table["DRAW"] = np.arange(len(table)), rng.random(len(table))
    data["MAG"], points["MAG"] = rng.uniform(15, 20, len(data)), -99.0
    data["ZWARN"], points["ZWARN"] = (data["DEC"] > 40) * rng.integers(0, 2, len(data)), 0
    data["FILE"], points["FILE"] = 0, 4 * points["ID"] // len(points)
    cuts = {"DRAW": {"max": 0.7}, "MAG": {"min": 15.1}}
    assert likelihood(data, points, cuts=cuts).warnings == []


def test_the_clustering_is_measured_whatever_the_mask_lacks(data):
    def power(table):
        (region,) = analysis_of(likelihood(table, randoms(data), settings=LAX)).regions
        return clustering(region.expected, region.found.points)

    (whole, error), (faulty, _) = power(data), power(data[~lognormal.within(data, (200, 20), 20)])
    assert 2e4 < whole < 6e4  # The spectrum peaks at 4.5e4.
    assert faulty == pytest.approx(whole, rel=0.2)
    assert abs(power(randoms(data, 5, ratio=1)["RA", "DEC", "Z", "WEIGHT"])[0]) < 4 * error


@given(st.integers(100, 3000), st.integers(50, 900))
def test_an_excerpt_is_fair_whatever_the_chunks(most, chunk):
    points = randoms(data := galaxies()[:300], ratio=10)
    points["ROW"] = np.arange(len(points))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(excerpt, "_MOST", most)
        patch.setattr(tables, "_CHUNK", chunk)
        some = excerpt_of(br.Survey(data, randoms=points, preset="desi").randoms)
    everything = br.Catalogue(points, preset="desi", weight=[], cuts={"ROW": {"min": 0}})
    chosen = excerpt.lots(excerpt.pixels_of(everything.directions)) < some.share
    assert list(some.columns["ROW"]) == list(points["ROW"][chosen]) and len(some) <= most
    assert len(some) == pytest.approx(3000 * some.share, abs=4 * len(some) ** 0.5)
