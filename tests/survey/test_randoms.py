"""Weights, randoms, regions and templates."""

import copy
import gzip
import pickle

import numpy as np
import pytest
from astropy.table import Table, vstack

import bayesrsd as br
from bayesrsd.core.types import Points
from bayesrsd.io import tables
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.sky.coordinates import lon_lat
from tests import deep
from tests.helpers import BRIEF, CDM_PRIORS, coarse_cut, demo_survey, small_likelihood, whitened
from tests.likelihood.dense import catalogue_of, poisson_points

QUIET = {"sampler": "grid", "seed": 1, "progress": False}


def data(likelihood):
    return analysis_of(likelihood).data


def assert_unit_variance(vectors):
    d = np.concatenate(vectors)
    assert (d**2).mean() == pytest.approx(1, abs=4 * (2 / len(d)) ** 0.5)


@pytest.fixture(scope="module")
def pair():
    rng = np.random.default_rng(0)
    table = deep.galaxies(rng)
    return table, deep.shuffled(rng, table)


@pytest.mark.slow
def test_unclustered_weighted_galaxies_have_unit_variance_even_with_few_randoms():
    rng, vectors = np.random.default_rng(1), []
    for _ in range(6):
        table = deep.galaxies(rng)
        like = deep.likelihood(
            deep.survey(0, table, deep.shuffled(rng, table, times=2)), k_max=0.05
        )
        vectors.append(data(like))
    assert_unit_variance(vectors)
    assert any("too few randoms: 2." in warning for warning in like.warnings)


@pytest.mark.slow
def test_weights_beside_a_mask_give_unit_variance():
    rng, real, vectors = np.random.default_rng(2), demo_survey(), []
    for _ in range(20):
        directions, r = poisson_points(rng, real.selection, real.mask, 150)
        chance = (0.6 + 0.35 * directions[:, 0]) * (1 - r / 300)
        seen = rng.random(len(r)) < chance
        s = (r + 4.2 / 3**0.5 * rng.standard_normal(len(r)))[seen]
        catalogue = catalogue_of(directions[seen], 100 * s, weight=1 / chance[seen])
        like = small_likelihood(survey=br.Survey(catalogue, real.mask, real.selection))
        vectors.append(data(like))
    assert_unit_variance(vectors)


@pytest.mark.parametrize("modes", ["sphere", "survey"])
@pytest.mark.slow
def test_dense_randoms_give_what_the_mask_and_selection_give(modes):
    real, rng = demo_survey(), np.random.default_rng(3)
    selection = br.DoublePowerLaw(**vars(real.selection) | {"phi_star": None})
    directions, r = poisson_points(rng, lambda r: 150 * real.selection(r), real.mask, 130)
    seen = real.catalogue.subset(real.mask.at(real.catalogue.directions) > 0)
    surveys = [br.Survey(real.catalogue, real.mask, selection)]
    surveys.append(br.Survey(seen, randoms=catalogue_of(directions, 100 * r)))
    likes = [small_likelihood(survey=survey, modes=modes, r_min=10) for survey in surveys]
    first, second = (br.sample(like, CDM_PRIORS, **QUIET).result.parameters for like in likes)
    for name, p in first.items():
        assert second[name].mean == pytest.approx(p.mean, abs=0.25 * p.sd)
        assert second[name].sd == pytest.approx(p.sd, rel=0.1)


def test_halving_every_galaxy_changes_only_the_noise():
    real = demo_survey()
    lon, lat = lon_lat(np.vstack([real.catalogue.directions] * 2))
    twice = {"lon": lon, "lat": lat, "cz": np.tile(real.catalogue.cz, 2), "weight": 0 * lon + 0.5}
    halves = br.Catalogue(**twice, coordinates="galactic", frame="cmb")
    whole, split = (
        small_likelihood(survey=br.Survey(x, real.mask, "fit")) for x in (real.catalogue, halves)
    )
    for point in (deep.POINT, deep.POINT | {"beta": 1.2, "delta_01": 0.3}):
        # The data are whitened by a noise half as large, whose Jacobian is all that is left.
        expected = whole(**point) - whole.n_modes * np.log(2) / 2
        assert split(**point, shot_noise=2) == pytest.approx(expected, abs=1e-4)


def test_files_and_chunks_make_no_difference(pair, tmp_path, monkeypatch):
    table, randoms = pair
    whole = deep.small(deep.survey(0, table, randoms))
    randoms[:20_000].write(tmp_path / "ran_0.fits")
    randoms[20_000:40_000].write(tmp_path / "plain.fits")
    (tmp_path / "ran_1.fits.gz").write_bytes(gzip.compress((tmp_path / "plain.fits").read_bytes()))
    randoms[40_000:].write(tmp_path / "ran_2.h5", path="randoms")
    table[:99].write(tmp_path / "a.fits"), table[99:].write(tmp_path / "b.fits")
    monkeypatch.setattr(tables, "_CHUNK", 7001)
    parts = deep.survey(0, [tmp_path / "a.fits", tmp_path / "b.fits"], tmp_path / "ran_*")
    like = pickle.loads(pickle.dumps(deep.small(parts)))
    assert like(**deep.POINT) == pytest.approx(whole(**deep.POINT), abs=1e-6)
    assert analysis_of(like).fingerprint() == analysis_of(whole).fingerprint()
    assert not like.warnings


@pytest.mark.parametrize("value", [-1, np.nan, np.inf])
def test_a_bad_weight_is_refused_with_its_row(pair, tmp_path, monkeypatch, value):
    table, randoms = (x.copy() for x in pair)
    randoms["WEIGHT"][12_344] = value
    randoms.write(tmp_path / "r.fits")
    monkeypatch.setattr(tables, "_CHUNK", 5000)
    with pytest.raises(
        br.InputError, match=r"r\.fits, column 'WEIGHT', data row 12345: the weight"
    ):
        deep.likelihood(deep.survey(0, table, tmp_path / "r.fits"))
    table["WEIGHT"][6] = value
    with pytest.raises(br.InputError, match="data row 7: the weight"):
        br.Catalogue(table, preset="desi")


def test_a_truncated_file_of_randoms_is_refused(pair, tmp_path):
    pair[1].write(path := tmp_path / "r.fits")
    path.write_bytes(path.read_bytes()[:-50_000])
    with pytest.raises(br.InputError, match="truncated"):
        deep.likelihood(deep.survey(0, pair[0], path))


def test_each_preset_has_its_surveys_weights():
    weights = {"WEIGHT": [7.0], "WEIGHT_SYSTOT": [1.1], "WEIGHT_CP": [2], "WEIGHT_NOZ": [3]}
    table = Table({"RA": [100.0], "DEC": [20.0], "Z": [0.5], "WEIGHT_FKP": [0.1]} | weights)
    for preset, galaxy, random in [("desi", 7, 7), ("eboss", 6.6, 6.6), ("boss", 4.4, 1)]:
        survey = br.Survey(table, randoms=table, preset=preset)
        assert survey.catalogue.weights == pytest.approx([galaxy])
        assert next(survey.randoms.chunks()).weights == pytest.approx([random])
        assert (survey.catalogue.frame, survey.catalogue.warnings) == ("heliocentric", [])


def test_weights_that_go_unused_and_fkp_weights_draw_warnings(pair):
    keys = {"lon": "RA", "lat": "DEC", "z": "Z", "coordinates": "icrs", "frame": "cmb"}
    table = pair[0].copy()
    table["WEIGHT_FKP"] = 0.3
    assert "not being used: WEIGHT." in br.Catalogue(table, **keys).warnings[0]
    assert not br.Catalogue(table, **keys, weight=[]).warnings
    assert "FKP" in br.Catalogue(table, **keys, weight=["WEIGHT", "WEIGHT_FKP"]).warnings[0]


@pytest.mark.parametrize(
    ("dropped", "words"),
    [
        (lambda t: t["RA"] < 40, "lie clear of them"),
        (lambda t: (t["RA"] < 180) & (np.arange(len(t)) % 3 > 0), "times its share"),
        (lambda t: (t["Z"] < 0.23) & (np.arange(len(t)) % 3 > 0), "they imply"),
    ],
)
def test_randoms_that_do_not_match_draw_a_warning(pair, dropped, words):
    like = deep.likelihood(deep.survey(0, pair[0], pair[1][~dropped(pair[1])]))
    assert any("do not match" in warning and words in warning for warning in like.warnings)


@pytest.mark.slow
def test_the_data_are_blind_to_redshifts_shuffled_within_sub_regions():
    rng, parts = np.random.default_rng(4), {"N": (72, 90), "S": (60, 72)}
    tables, randoms = [], []
    for label, dec in parts.items():
        table = deep.galaxies(rng, 6000 if label == "N" else 10_400, dec=dec)
        tables.append(table)
        randoms.append(deep.shuffled(rng, table, times=20, dec=dec))
        randoms[-1]["PHOTSYS"] = label
    table, randoms = vstack(tables), vstack(randoms)
    # A radial wave in one sub-region, which shuffling there would have hidden.
    wavy = table.copy()
    wavy["WEIGHT"] *= 1 + 0.3 * (table["DEC"] > 72) * np.sin(63 * table["Z"])
    changes = []
    for columns in (randoms, randoms["RA", "DEC", "Z", "WEIGHT"]):
        analysis, other = (
            analysis_of(deep.likelihood(deep.survey(0, x, columns))) for x in (table, wavy)
        )
        changes.append(
            np.sum((analysis.data_of([other.regions[0].found.points]) - analysis.data) ** 2)
        )
    # What is left is the wave's own shot noise: 0.3²/2 of each mode's, in a third of the sky.
    assert changes[0] < 0.03 * len(analysis.data) and changes[1] > 10 * changes[0]


@pytest.mark.parametrize("kind", ["sphere", "survey"])
def test_the_data_are_blind_to_a_template(kind):
    real, rng = demo_survey(), np.random.default_rng(5)
    template = deep.pattern_map(32)
    directions, r = poisson_points(rng, lambda r: 100 * real.selection(r), real.mask, 120)
    error = 0.002 * template.at(directions) * (1 + r / 100)
    sizes = []
    for templates in ([], [template]):
        survey = br.Survey(real.catalogue, real.mask, real.selection, templates=templates)
        (modes,) = analysis_of(small_likelihood(survey=survey, modes=kind, sigma_v=0)).modes
        shift = modes.transform(Points(directions, r, error))
        sizes.append(np.sum(whitened(modes, shift[None]) ** 2))
    # What is left is the shot noise of these points.
    assert sizes[1] < 2 * 100 * np.mean(error**2) * modes.size and sizes[0] > 100 * sizes[1]


def test_regions_multiply_their_likelihoods():
    north, south = deep.survey(name="N"), deep.survey(1, dec=(-90, -65), name="S")
    both, first, second = (deep.small(x, z_pivot=0.25) for x in ([north, south], north, south))
    point = deep.POINT | {"f_nl": 100, "sigma_v": 600}
    assert both(**point) == pytest.approx(first(**point) + second(**point), abs=1e-6)
    assert analysis_of(both).fingerprint() == analysis_of(deep.small([south, north])).fingerprint()
    with pytest.raises(br.InputError, match="share 100% of their sky"):
        deep.likelihood([north, north])


def test_the_default_modes_follow_the_survey():
    real = demo_survey()
    narrow = br.Survey(real.catalogue, coarse_cut(40), real.selection)
    assert [small_likelihood(survey=x).modes for x in (real, narrow)] == ["sphere", "survey"]
    assert "too small" in small_likelihood(survey=narrow, modes="sphere").warnings[0]
    assert small_likelihood(survey=narrow, covariance="discrete").modes == "sphere"
    assert small_likelihood(r_max=None, z_max=0.04, distance="comoving").modes == "survey"


@pytest.fixture
def files(tmp_path):
    rng = np.random.default_rng(0)
    galaxies = deep.galaxies(rng, 4000)
    deep.shuffled(rng, galaxies).write(path := tmp_path / "randoms.fits")
    return lambda: deep.likelihood(deep.survey(0, galaxies, path), k_max=0.025), path


def rewrite(path, change):
    table = Table.read(path, memmap=False)
    change(table).write(path, overwrite=True)


def with_shuffled_redshifts(table):
    table["Z"] = np.random.default_rng(1).permutation(table["Z"])
    return table


@pytest.mark.parametrize("in_memory", [4, 0])
def test_randoms_are_read_once(files, monkeypatch, in_memory):
    monkeypatch.setattr("bayesrsd.catalogue.randoms._IN_MEMORY", in_memory)
    monkeypatch.setattr("bayesrsd.io.tables._CHUNK", 5000)
    make, path = files
    expected, like = make()(**deep.POINT), make()
    sent = pickle.dumps(like)
    assert pickle.loads(sent)(**deep.POINT) == pytest.approx(expected, abs=1e-9)
    path.unlink()
    like.survey.name = "built again"
    assert like(**deep.POINT) == pytest.approx(expected, abs=1e-9)
    if in_memory:
        assert pickle.loads(sent)(**deep.POINT) == pytest.approx(expected, abs=1e-9)
    else:  # Too many to send
        with pytest.raises(br.InputError, match="changed or gone"):
            pickle.loads(sent)(**deep.POINT)


def test_a_full_disk_is_named(files, monkeypatch, tmp_path):
    monkeypatch.setattr("bayesrsd.catalogue.randoms._IN_MEMORY", 0)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(br.RunError, match="TMPDIR"):
        files[0]()


@pytest.mark.usefixtures("no_plots")
def test_other_randoms_are_other_data_but_their_order_is_not(files, tmp_path):
    make, path = files
    priors = deep.POINT | {"delta_01": br.Uniform(0, 1)}
    first = br.sample(make(), priors, out=tmp_path / "run", **BRIEF)
    rewrite(path, lambda table: table[::-1])
    assert analysis_of(make()).fingerprint() == first.result.fingerprint

    rewrite(path, with_shuffled_redshifts)
    second = br.sample(like := make(), priors, **BRIEF)
    assert second.result.fingerprint["randoms"] == first.result.fingerprint["randoms"]
    unsure = copy.deepcopy(first)  # as a run that was stored without this checksum
    del unsure.summary["fingerprint"]["random_points"]
    assert len(br.compare({"a": unsure, "b": first}).rows) == 2
    for refused in (
        lambda: br.compare({"a": unsure, "b": first, "c": second}),
        lambda: br.reconstruct(like, first),
        lambda: br.sample(like, priors, out=tmp_path / "run", resume=True, **BRIEF),
    ):
        with pytest.raises(br.InputError, match="random_points"):
            refused()


def test_a_target_is_sent_without_galaxies_or_randoms(files):
    like = files[0]()
    for name in (b"Catalogue", b"Randoms"):
        assert name in pickle.dumps(like) and name not in pickle.dumps(br.Target(like))


def test_the_areas_of_the_shuffle_may_have_any_names():
    rng = np.random.default_rng(0)
    randoms = deep.shuffled(rng, galaxies := deep.galaxies(rng, 4000))
    found = []
    for names in (["Nörd", "Süd"], [1, 2]):
        randoms["AREA"] = np.where(randoms["RA"] < 180, *names)
        survey = deep.survey(0, galaxies, br.Randoms(randoms, shuffled_within="AREA"))
        found.append(deep.likelihood(survey, k_max=0.025)(**deep.POINT))
    assert found[0] == pytest.approx(found[1], abs=1e-9)
