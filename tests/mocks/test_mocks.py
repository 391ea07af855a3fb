import gzip

import numpy as np
import pytest
from astropy.table import Table
from click.testing import CliRunner
from scipy import stats

import bayesrsd as br
from bayesrsd import cli
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood.galaxies.responses import RESPONSES, Response
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.mocks.tables import as_catalogue
from bayesrsd.sky.coordinates import lon_lat
from tests.helpers import BRIEF, POINT, demo_survey, demo_with, small_likelihood, write_config
from tests.likelihood.dense import catalogue_of, poisson_points

UNCLUSTERED = POINT | {"delta_01": 0}


def box_of_particles(count=400_000, box=200, velocity=(0, 0, 0)):
    positions = np.random.default_rng(0).uniform(0, box, (count, 3))
    columns = np.column_stack([positions, np.tile(velocity, (count, 1))])
    return Table(columns, names=["x", "y", "z", "vx", "vy", "vz"])


def analysed(likelihood, table):
    survey = likelihood.survey
    return analysis_of(likelihood).varied(
        [br.Survey(as_catalogue(table, survey.catalogue), survey.mask, survey.selection)]
    )


def test_an_unclustered_mock_follows_the_mask_and_the_selection():
    mask = br.Mask(np.linspace(0, 1, 12 * 8**2), coordinates="icrs")
    likelihood = small_likelihood(survey=demo_with(mask=mask), strict=False)
    tables = br.mock(likelihood, UNCLUSTERED | {"sigma_v": 0}, count=4, seed=1)
    regions = [analysed(likelihood, table).regions[0] for table in tables]
    seen, expected = np.sum([region.histogram(12)[1:] for region in regions], axis=0)
    assert stats.chi2.sf(((seen - expected) ** 2 / expected).sum(), 12) > 1e-3
    completeness = np.concatenate([mask.at(region.found.points.directions) for region in regions])
    assert completeness.mean() == pytest.approx(2 / 3, abs=4 * 0.24 / len(completeness) ** 0.5)


def test_a_mock_is_in_its_surveys_frame_and_its_config_reads_it(tmp_path):
    frames = {"coordinates": "icrs", "frame": "heliocentric", "cuts": {"cz": {"max": 1e5}}}
    analysis = {"frame": "local_group", "distance": "comoving"}
    config = write_config(tmp_path / "a.toml", catalogue=frames, analysis=analysis)
    likelihood = br.load_config(config).likelihood
    (table,) = br.mock(likelihood, UNCLUSTERED, seed=2, out=tmp_path / "mocks")
    frames["path"] = str(tmp_path / "mocks" / "mock_000.ecsv")
    setup = br.load_config(write_config(tmp_path / "b.toml", catalogue=frames, analysis=analysis))
    assert len(setup.survey.catalogue) == len(table)
    assert setup.survey.catalogue.meta["truth"] == UNCLUSTERED
    assert setup.survey.catalogue.meta["seed"] == 2
    data = analysis_of(setup.likelihood).data
    assert data.var() == pytest.approx(1, abs=4 * (2 / len(data)) ** 0.5)


def test_the_seed_fixes_the_mocks():
    first, second = br.mock(small_likelihood(), POINT, count=2, seed=3)
    (again,) = br.mock(small_likelihood(), POINT, seed=3)
    assert np.array_equal(first["cz"], again["cz"])
    assert first["cz"][0] != second["cz"][0]


def test_a_higher_flux_limit_gives_the_selection_at_a_greater_distance():
    likelihood = small_likelihood()
    (table,) = br.mock(likelihood, UNCLUSTERED | {"sigma_v": 0}, flux_limit=0.75, seed=4)
    assert table["flux"].min() >= 0.75
    r, density = table["cz"] / 100, likelihood.survey.selection
    chance = density(2 * r) / density(r)
    error = np.sqrt((chance * (1 - chance)).sum())
    assert (table["flux"] > 4 * 0.75).sum() == pytest.approx(chance.sum(), abs=4 * error)


@pytest.mark.slow
def test_lognormal_mocks_return_their_input():
    likelihood = small_likelihood(r_max=160)
    mocks = br.mock(likelihood, POINT, count=50, seed=5)
    for name, p in br.calibrate(likelihood, None, mocks, seed=1).summary["parameters"].items():
        assert p["stacked"] == pytest.approx(POINT[name], abs=4 * p["scatter"] / 50**0.5)


def test_a_mock_has_the_plain_columns_and_the_catalogues_own():
    (table,) = br.mock(small_likelihood(), POINT, seed=1)
    assert (table["lon"] == table["l"]).all() and (table["lat"] == table["b"]).all()


def test_a_simulation_is_thinned_and_moved_by_its_velocities():
    likelihood = small_likelihood(r_min=40)
    still, moving = (
        br.mock(likelihood, simulation=br.Simulation(particles, box=200), seed=6)[0]
        for particles in (box_of_particles(), box_of_particles(velocity=(0, 0, 500)))
    )
    assert np.allclose(
        moving["cz"] - still["cz"], 500 * np.sin(np.radians(still["lat"])), atol=0.01
    )
    _, seen, expected = analysed(likelihood, still).regions[0].histogram(1)
    # A particle that is seen twice, round the box, adds a little to Poisson's variance.
    assert seen[0] == pytest.approx(expected[0], abs=5 * expected[0] ** 0.5)
    assert any("wraps round" in warning for warning in still.meta["warnings"])


def test_a_real_box_of_haloes_is_read_and_found_sparse(external):
    path = external / "data/halo_box/pinocchio.0.0000.example.catalog.out"
    simulation = br.Simulation(path, box=500, columns=[f"col{i}" for i in range(6, 12)])
    (table,) = br.mock(small_likelihood(), simulation=simulation, seed=7)
    expected = 9461 / 500**3 * 4 / 3 * np.pi * 160**3 * demo_survey().mask.f_sky
    assert len(table) == pytest.approx(expected, rel=0.25)
    (warning,) = table.meta["warnings"]
    assert "fewer objects" in warning


def test_mistakes_are_named():
    with pytest.raises(br.InputError, match="Nothing is given for delta_01"):
        br.mock(small_likelihood(), {"beta": 0.5, "gamma": 0.2})
    with pytest.raises(br.InputError, match=r"positions span 200.*box is 2e"):
        br.Simulation(box_of_particles(20_000), box=2e6)


def test_mocks_reach_as_deep_as_the_analysis_looks(tmp_path):
    selection = {"kind": "fit", "span": [0, 200]}
    like = br.load_config(write_config(tmp_path / "a.toml", selection=selection)).likelihood
    like = small_likelihood(survey=like.survey, k_max=0.05)
    mocks = br.mock(like, POINT, count=2, seed=1)
    assert min(mock["cz"].max() for mock in mocks) > 100 * 220
    assert br.calibrate(like, None, mocks, seed=1, progress=False).result.n_mocks == 2


def test_the_command_keeps_a_fixed_f(tmp_path):
    tables = {"spectrum": {"kind": "bands", "edges": [0.04]}, "analysis": {"k_max": 0.05}}
    priors = {"f": 0.2, "beta": {"uniform": [0, 2]}}
    config = write_config(tmp_path / "a.toml", priors=priors, **tables)
    arguments = ["mock", str(config), "--truth", "beta=0.5", "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(cli.commands, arguments).exit_code == 0
    truth = Table.read(tmp_path / "out" / "mock_000.ecsv").meta["truth"]
    assert truth == {"beta": 0.5, "f_1": 0.2, "f_2": 0.2}


def test_f_stands_for_every_band_everywhere():
    like = small_likelihood(br.Bands([0.04]), k_max=0.05)
    (mock,) = br.mock(like, {"beta": 0.5, "f": 0.2, "f_2": 0.1}, seed=1)
    assert mock.meta["truth"] == {"beta": 0.5, "f_1": 0.2, "f_2": 0.1}
    assert like(beta=0.5, f=0.2) == like(beta=0.5, f_1=0.2, f_2=0.2)
    post = br.sample(like, {"beta": 0.5, "f": br.Uniform(-1, 1)}, truth={"f": 0}, **BRIEF)
    assert post.result.truth == {"f_1": 0, "f_2": 0}


@pytest.mark.parametrize(("name", "compress"), [("a.ecsv.gz", gzip.compress), ("b.txt", bytes)])
def test_a_mock_is_known_by_its_content(tmp_path, name, compress):
    br.mock(small_likelihood(k_max=0.05), POINT, seed=1, out=tmp_path / "mocks")
    (tmp_path / name).write_bytes(compress((tmp_path / "mocks" / "mock_000.ecsv").read_bytes()))
    elsewhere = br.Catalogue(lon=[1.0], lat=[50.0], cz=[3e3], coordinates="icrs", frame="cmb")
    assert as_catalogue(tmp_path / name, elsewhere).meta["truth"] == POINT


@pytest.mark.parametrize("vetoed_before", [False, True])
@pytest.mark.parametrize("holes", ["scattered", "alternate"])
@pytest.mark.slow
def test_a_veto_beside_randoms_acts_once(holes, vetoed_before):
    rng, pixels = np.random.default_rng(0), np.arange(12 * 512**2)
    hidden = rng.random(len(pixels)) < 0.5 if holes == "scattered" else pixels % 2 == 0
    veto = br.Mask(~(hidden & (pixels < len(pixels) / 2)), coordinates="galactic")
    directions, r = poisson_points(rng, lambda r: 0.03 + 0 * r, br.Mask(), 125)
    kept = (veto.at(directions) > 0) | (not vetoed_before)
    points = catalogue_of(directions[kept], 100 * r[kept])
    directions, r = poisson_points(rng, lambda r: 0.003 + 0 * r, br.Mask(), 125)
    like = small_likelihood(
        survey=br.Survey(catalogue_of(directions, 100 * r), veto, randoms=points), k_max=0.05
    )
    (table,) = br.mock(like, UNCLUSTERED, seed=1)
    like.survey.catalogue = as_catalogue(table, like.survey.catalogue)
    north = analysis_of(like).regions[0].found.points.directions[:, 2] > 0
    assert north.mean() == pytest.approx(1 / 3, abs=4 * (2 / 9 / len(north)) ** 0.5)
    assert like.warnings == []


AWKWARD = {
    "m/s": ({"cz": {"min": 1e3, "max": 3e7}}, {"redshift_unit": "m/s"}, {"cz": 1e3}),
    "scaled z": ({"z": {"min": 1, "max": 1e4}}, {"redshift_unit": "1e-5"}, {"z": 1e5 / 299792.458}),
    "radians": (
        {"b": {"min": -1.6, "max": 1.6}},
        {"angle_unit": "rad"},
        {"l": np.pi / 180, "b": np.pi / 180},
    ),
    "signed": ({"l": {"min": -180, "max": 180}}, {}, {}),
    "min and drop": ({"q": {"min": 2, "drop": [2, 3]}}, {}, {}),
    "weights": ({"w": {"min": 1.1}, "v": {"min": 1.2, "max": 1.6}}, {"weight": ["w", "v"]}, {}),
    "summed weights": ({"v": {"min": 1.2}}, {"weight": [["v", "w"]]}, {}),
    "bright limit": ({"q": {"min": 2, "max": 5}}, {"flux": "q"}, {}),
}


@pytest.mark.parametrize("kind", AWKWARD)
def test_its_own_mocks_pass_a_catalogues_cuts(kind, tmp_path):
    (cuts, keys, scales), real = AWKWARD[kind], demo_survey().catalogue
    lon, lat = lon_lat(real.directions)
    table = Table({"l": (lon + 180) % 360 - 180, "b": lat, "cz": real.cz, "z": real.cz})
    table["q"], table["w"], table["v"] = 4 + lon / 360, 1.2 + lon / 3600, 1.3
    for name, scale in scales.items():
        table[name] *= scale
    keys = {"lon": "l", "lat": "b", "coordinates": "galactic", "frame": "cmb", "weight": []} | keys
    keys |= {"z": "z"} if "z" in cuts else {"cz": "cz"}
    catalogue = br.Catalogue(table, **keys, cuts=cuts)
    like = small_likelihood(
        survey=demo_with(catalogue=catalogue, selection="fit"), r_min=10, k_max=0.05
    )
    (mock,) = br.mock(like, POINT, seed=1, out=tmp_path / "out")
    path = tmp_path / "out" / "mock_000.ecsv"
    ours, theirs = as_catalogue(path, catalogue), br.Catalogue(path, **keys, cuts=cuts)
    assert len(ours) == len(theirs) >= 0.99 * len(mock)
    np.testing.assert_allclose(ours.directions, theirs.directions, atol=1e-9)
    np.testing.assert_allclose([ours.cz, ours.weights], [theirs.cz, theirs.weights])
    assert ours.weights.mean() == pytest.approx(catalogue.weights.mean(), rel=0.01)
    assert 12_000 < ours.cz.max() < 18_000 and abs(ours.directions[:, 2]).max() > 0.99


class Slower(Response):
    """It takes away a share of the flow, through the `scale` of its kernel."""

    parameters = {"lag": br.Parameter("l", default=0.0, amplitude=True)}  # noqa: RUF012

    def weight(self, values):
        return values["lag"]

    def kernel(self, expected):
        return Kernel(np.ones_like, velocity=True, scale=lambda k: -0.5 + 0 * k)


def test_mocks_follow_the_scale_of_a_velocity_kernel(monkeypatch):
    (expected,) = br.mock(small_likelihood(k_max=0.05), POINT | {"beta": 0.4}, seed=1)
    monkeypatch.setattr("bayesrsd.likelihood.galaxies.responses.RESPONSES", [*RESPONSES, Slower()])
    (found,) = br.mock(small_likelihood(k_max=0.05), POINT | {"beta": 0.6, "lag": 0.4}, seed=1)
    np.testing.assert_allclose(found["cz"], expected["cz"], atol=0.002)
