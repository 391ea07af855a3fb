"""Measured distances through sampling, storage, configs, mocks, calibration and the checks."""

import itertools

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import bayesrsd as br
from bayesrsd import cli
from bayesrsd.checks import distances
from bayesrsd.cosmology.background import doppler_shifted, frame_velocity
from bayesrsd.inference.planning import joint_prior
from bayesrsd.likelihood.distances.residuals import Residuals
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.sky.coordinates import lon_lat, unit_vectors
from tests.flows import MODULI, TRUTH, VELOCITIES, joint, mock_pair, moving, objects
from tests.helpers import BRIEF, CDM_PRIORS, QUIET, evaluator_of, small_likelihood, write_config

FLOWS = ["sigma_u", "sigma_star", "error_scale"]


@pytest.mark.slow
def test_the_fast_path_and_its_evidence_match_a_grid_of_exact_values():
    survey, table = mock_pair()
    like = joint(table[:100], survey=survey)
    free = {"sigma_u": br.Uniform(0, 25), "beta": br.Uniform(0, 2)}
    post = br.sample(like, TRUTH | free | {"local_amplitude": 1}, sampler="grid", **QUIET)
    assert post.result.fast_path.action == "accepted"

    points = np.array(
        list(itertools.product(free["sigma_u"].quantiles(14), free["beta"].quantiles(30)))
    )
    log_l = np.array([like(**TRUTH | dict(zip(free, x, strict=True))) for x in points])
    weights = np.exp(log_l - log_l.max())
    # The grid sampler settles to 0.02 in ln Z and in units of the sd; 8,000 draws add 0.011 sd.
    expected = log_l.max() + np.log(weights.mean())
    assert post.result.log_evidence.value == pytest.approx(expected, abs=0.04)
    for name, mean in zip(free, np.average(points, axis=0, weights=weights), strict=True):
        found = post.result.parameters[name]
        assert found.mean == pytest.approx(mean, abs=0.06 * found.sd)

    other = br.sample(small_likelihood(survey=survey), CDM_PRIORS, **BRIEF)
    with pytest.raises(br.InputError, match=r"different data.*distances"):
        br.compare({"both": post, "alone": other})


@pytest.mark.slow
def test_a_run_finds_the_truth_names_an_outlier_and_is_stored_whole(tmp_path):
    survey, table = mock_pair()
    table = moving(table, table["v"] + 2500 * (np.arange(len(table)) == 17))
    like = joint(table, survey=survey)
    post = br.sample(like, out=tmp_path / "run", effective_samples=500, **QUIET)
    stored, result = br.load(tmp_path / "run"), post.result
    assert stored.result == result and result.fast_path.action == "accepted"
    assert list(result.parameters) == ["beta", "delta_01", *FLOWS]
    assert (result.n_distances, result.n_modes) == (400, small_likelihood().n_modes)
    assert result.parameters["beta"].mean == pytest.approx(
        0.6, abs=3 * result.parameters["beta"].sd
    )
    assert result.parameters["beta"].sd < result.apart["galaxies"]["beta"].sd / 2
    assert [x.row for x in result.distances[0].outliers] == [18]
    assert any("data row 18 (+" in warning for warning in stored.warnings)
    assert {"velocities.png", "apart.png"} <= {file.name for file in (tmp_path / "run").iterdir()}
    assert "outlier in" in (tmp_path / "run" / "report.html").read_text("utf-8")

    places = table["l"][:30], table["b"][:30], table["cz"][:30] / 100
    with_them = br.reconstruct(like, stored).velocity(*places)
    without = br.reconstruct(small_likelihood(survey=survey), {n: TRUTH[n] for n in CDM_PRIORS})
    assert (
        with_them.sd / result.parameters["beta"].mean < without.velocity(*places).sd / 0.6
    ).all()
    with pytest.raises(br.InputError, match="other data"):
        br.reconstruct(joint(mock_pair()[1], survey=survey), stored)


def test_a_pull_is_the_miss_of_a_prediction_from_all_the_other_data():
    like = joint(table := objects(30), VELOCITIES)
    analysis, evaluator = analysis_of(like), evaluator_of(like, TRUTH | {"beta": br.Uniform(0, 1)})
    factor = evaluator.covariance.at(evaluator.prior.values(np.array([[0.6, 1]])))
    pull = Residuals(analysis.model.velocities, factor, analysis.data).pulls()[4]
    shifted = (moving(table, table["v"] + x * (np.arange(30) == 4)) for x in (-100, 0, 100))
    below, at, above = (joint(x, VELOCITIES)(**TRUTH) for x in shifted)
    assert pull == pytest.approx((below - above) / 2 / (2 * at - below - above) ** 0.5, rel=1e-5)


def test_a_wrong_sign_a_wrong_frame_and_unrelated_flows_are_named():
    survey, table = mock_pair()
    assert not joint(table, survey=survey).warnings
    with pytest.raises(br.InputError, match="wrong sign"):
        joint(moving(table, -table["v"]), VELOCITIES, survey=survey)
    (warning,) = joint(objects(400), survey=survey).warnings  # They have no flows at all.
    assert "Check its `coordinates`" in warning
    (warning,) = joint(table, MODULI | {"frame": "local_group"}, survey=survey).warnings
    assert "if it is cmb and not local_group" in warning
    seen = table["v"] - unit_vectors(table["l"], table["b"]) @ frame_velocity("local_group")
    alone = br.Likelihood(br.Distances(moving(table, seen), **VELOCITIES), br.CDM())
    assert "Give them against the CMB" in alone.warnings[0]

    some = np.flatnonzero(survey.catalogue.cz > 2500)[:60]
    table, directions = objects(), survey.catalogue.directions[some]
    table["l"], table["b"] = lon_lat(directions)
    table["cz"] = doppler_shifted(survey.catalogue.cz[some], directions, "cmb", "heliocentric")
    with pytest.raises(br.InputError, match=r"60 would if the frame .* were heliocentric"):
        joint(table, VELOCITIES, survey=survey)


def test_distances_alone_go_from_a_config_to_a_run_its_fields_and_its_checks(tmp_path):
    table = mock_pair()[1][:200]
    table[:120].write(tmp_path / "a.csv"), table[120:].write(tmp_path / "b.csv")
    np.savetxt(tmp_path / "b.cov", np.diag(table["e_v"][120:] ** 2))
    keys = "".join(f'{k} = "{v}"\n' for k, v in VELOCITIES.items() if k != "error")
    (config := tmp_path / "flows.toml").write_text(
        f'[[distances]]\npath = "a.csv"\nerror = "e_v"\n{keys}'
        f'[[distances]]\npath = "b.csv"\ncovariance = "b.cov"\nname = "second"\n{keys}'
        '[spectrum]\nkind = "cdm"\n'
        '[priors]\nfile = "default"\nerror_scale = 1\nsigma_star_2 = 200\n'
        "[sampler]\nseed = 1\neffective_samples = 300\n"
    )
    cli.commands(["run", str(config), "--out", str(tmp_path / "run")], standalone_mode=False)
    post, setup = br.load(tmp_path / "run"), br.load_config(tmp_path / "run" / "config.toml")
    assert list(post.draws) == ["f_sigma_8", "sigma_u", "sigma_star_1"] and setup.survey is None
    assert post.draws["f_sigma_8"].mean() == pytest.approx(
        0.39, abs=3 * post.draws["f_sigma_8"].std()
    )
    assert post.derived["f_sigma_8"] == pytest.approx(post.draws["f_sigma_8"], rel=1e-4)
    assert [table.name for table in post.result.distances] == ["a.csv", "second"]
    with pytest.raises(br.InputError, match="only distances"):
        post.plot_sky()

    found = br.reconstruct(setup.likelihood, post).add_velocities(table[:50])
    assert stats.pearsonr(found["v_pec"], table["v"][:50])[0] > 0.5
    tests = br.check(setup.likelihood, setup.priors, **QUIET).result.tests
    assert [test.status for test in tests.values()] == ["not run", "passed"]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"modulis": "mu"}, "Did you mean 'modulus'"),
        ({"velocity": "v"}, r"\[distances\] Distances need exactly one"),
        ({"weight": "w"}, "unknown key 'weight'"),
        ({"error": None, "covariance": "absent.cov"}, "covariance: there is no file"),
    ],
)
def test_a_config_names_its_mistakes(tmp_path, keys, words):
    objects().write(tmp_path / "d.csv")
    config = write_config(tmp_path / "a.toml", distances=MODULI | {"path": "d.csv"} | keys)
    with pytest.raises(br.InputError, match=words):
        br.load_config(config)


def test_a_simulations_own_velocities_reach_its_mock_distances():
    positions = np.random.default_rng(0).uniform(0, 400, (3, 50_000))
    columns = dict(zip("xyz", positions, strict=True)) | {"vx": 0 * positions[0] + 300}
    simulation = br.Simulation(columns | dict.fromkeys(["vy", "vz"], 0 * positions[0]), box=400)
    like = br.Likelihood(br.Distances(objects(), **VELOCITIES), br.CDM())
    (table,) = br.mock(like, {"error_scale": 0.01}, simulation=simulation, seed=1)
    # The nearest particle is some 6 Mpc/h away, and so in a slightly different direction.
    missed = table["v"] - 300 * unit_vectors(table["l"], table["b"])[:, 0]
    assert missed.std() < 300 * 6 / 40


@pytest.mark.slow
def test_draws_from_the_model_are_covered():
    narrow = {"delta_01": br.Uniform(0.3, 0.6), "beta": br.Uniform(0.2, 1)}
    found = br.calibrate(joint(objects(100)), CDM_PRIORS | narrow, draws=50, **QUIET).result
    for name, p in found.parameters.items():
        assert p.uniformity_p > 0.002, name  # 1% in all, for five parameters
        assert p.coverage_68 == pytest.approx(0.68, abs=3 * p.coverage_68_error), name
        assert p.coverage_95 == pytest.approx(0.95, abs=3 * p.coverage_95_error), name
    assert not found.warnings


@pytest.mark.slow
def test_mocks_with_distances_return_their_input(tmp_path):
    objects(200).write(tmp_path / "d.csv")
    config = write_config(tmp_path / "a.toml", distances=MODULI | {"path": "d.csv"})
    truth = [x for item in TRUTH.items() for x in ("--truth", "{}={}".format(*item))]
    arguments = ["mock", str(config), "-n", "16", "--out", str(tmp_path / "m"), *truth]
    assert CliRunner().invoke(cli.commands, arguments).output.count("200 rows") == 16
    setup, files = br.load_config(config), sorted((tmp_path / "m").glob("*.ecsv"))
    with pytest.raises(br.InputError, match=r"16 for mock\.csv\.gz, 15 for d\.csv"):
        br.calibrate(setup.likelihood, setup.priors, files[:-1])
    found = br.calibrate(setup.likelihood, setup.priors, files, **QUIET).result
    for name in ("beta", *FLOWS):
        p = found.parameters[name]
        assert p.stacked == pytest.approx(TRUTH[name], abs=3 * p.stacked_sd), name
    assert found.parameters["beta"].mean_sd < 0.3  # The galaxies alone give 0.45.


@pytest.mark.slow
def test_check_passes_a_true_pair_and_flags_the_flows_of_another_universe():
    survey, table = mock_pair()
    found = br.check(joint(table, survey=survey), CDM_PRIORS, **QUIET)
    assert "k_max" in found.result.tests
    assert [found.result.tests[x].status for x in ("distances", "distance_outliers")] == [
        "passed"
    ] * 2

    # Half of the flow is the galaxies' own, which the first look at the tables lets through.
    other = br.mock(joint(table, VELOCITIES), TRUTH, seed=4)[1]
    analysis = analysis_of(joint(moving(table, 0.8 * table["v"] + 1.5 * other["v"]), survey=survey))
    prior = joint_prior(analysis, CDM_PRIORS | {"error_scale": br.Uniform(0.5, 3)})
    verdict = distances.judge(analysis, prior, 1).tests["distances"]
    assert verdict.status == "flagged" and verdict.p_value is not None
