"""Measured distances on galaxies in haloes, and Cosmicflows-3. ``-s`` shows the figures."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy import stats
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

import bayesrsd as br
from bayesrsd.checks import distances
from bayesrsd.inference.planning import joint_prior
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.sky.coordinates import unit_vectors
from tests.flows import MODULI, joint, objects
from tests.flows import TRUTH as SMALL_TRUTH
from tests.helpers import CDM_PRIORS, QUIET, evaluator_of
from tests.references import GAUSSIAN, expected, ready
from tests.validation import ensembles
from tests.validation.ensembles import COLUMNS, SETTINGS, TRUTH

pytestmark = pytest.mark.validation

KINDS = {"groups": ("cz_group", 0.05), "galaxies": ("cz", 0.07)}


def measured(file, kind, seed):
    """600 of a survey's galaxies, or of its groups, with a zero point that is off by 3%."""
    table, rng, (cz, error) = Table.read(file), np.random.default_rng([21, seed]), KINDS[kind]
    table = table[(table[cz] > 1500) & (table[cz] < 12_000) & (abs(table["b"]) > 10)]
    table = table[rng.permutation(len(table))]
    if kind == "groups":
        tree = KDTree(unit_vectors(table["l"], table["b"]) * table["r"][:, None])
        links = tree.sparse_distance_matrix(tree, 1.2, output_type="coo_matrix")
        links.data[:] = 1  # Those at one place are linked too.
        labels = connected_components(links, directed=False)[1]
        table = table[rng.permutation(np.unique(labels, return_index=True)[1])]
    table = table[:600]
    table["e_mu"] = error * 5 / np.log(10)
    table["mu"] = 5 * np.log10(1.03 * table["r"]) + 25 + rng.normal(0, table["e_mu"])
    return br.Distances(table, **MODULI | {"cz": cz, "name": f"{kind} {seed}"})


def halo_likelihood(i, kind, sigma_v):
    files, selection = ensembles.n_body("stellar", 32)
    survey = br.Survey(files[i], br.Mask(galactic_cut=10), selection, **COLUMNS)
    settings = SETTINGS | {"sigma_v": sigma_v, "distances": measured(files[i], kind, i)}
    return br.Likelihood(survey, br.CDM(), **settings)


@pytest.mark.parametrize("kind", KINDS)
def test_beta_holds_for_objects_in_haloes_with_the_default_priors(kind, tmp_path):
    files = ensembles.n_body("stellar", 32)[0]
    mocks = [x for i, file in enumerate(files) for x in (file, measured(file, kind, i))]
    truth = {name: TRUTH["stellar"][name] for name in ("beta", "delta_01")}
    like = halo_likelihood(0, kind, None)
    found = br.calibrate(like, None, mocks, truth=truth, out=tmp_path / kind, **QUIET)
    print(f"\n{kind}\n{found}")
    assert all("duplicates" in warning for warning in found.warnings)  # particles drawn twice
    beta = found.result.parameters["beta"]
    assert abs(beta.stacked - beta.truth) < beta.mean_sd / 2
    assert beta.scatter == pytest.approx(beta.mean_sd, rel=0.25)


def test_check_passes_objects_in_haloes():
    def tests(made):
        return distances.judge(made, joint_prior(made, None), 1).tests

    def make(i):
        return analysis_of(halo_likelihood(i, list(KINDS)[i % 2], 850))

    found = ensembles.over_ensemble(tests, list(range(32)), make)
    p = np.array([[each[name].p_value for name in found[0]] for each in found], float)
    print("", *(each["distances"].text for each in found), sep="\n")
    print(f"flagged {(p < 0.01).sum(axis=0)} of {len(p)}; groups {(p[::2] < 0.01).sum(axis=0)}")
    print(f"KS p of the agreement: {(uniform := stats.kstest(p[:, 0], 'uniform').pvalue):.2g}")
    assert uniform > 0.01 and p[:, 0].min() > 0.001 / len(p)


def test_draws_from_the_model_are_covered():
    found = br.calibrate(joint(objects(300)), CDM_PRIORS, draws=400, **QUIET)
    print(f"\n{found}")
    for name, p in found.result.parameters.items():
        assert p.uniformity_p > 0.002, name  # 1% in all, for five parameters
        assert p.scatter**2 < 1.3 * np.mean(np.square(p.mocks["sd"])), name  # No fit strays.
        assert p.coverage_68 == pytest.approx(0.68, abs=3 * p.coverage_68_error), name
        assert p.coverage_95 == pytest.approx(0.95, abs=3 * p.coverage_95_error), name


def test_the_departures_that_check_tests_have_the_covariance_that_it_takes():
    evaluator, rng = evaluator_of(joint(objects(400)), CDM_PRIORS), np.random.default_rng(0)
    centre = np.array([(SMALL_TRUTH | GAUSSIAN)[name] for name in evaluator.prior.names])
    factor = evaluator.covariance.at(evaluator.prior.values(centre[None]))
    evaluator.data = np.array([factor.draw(rng) for _ in range(2000)])
    offsets, variance = distances.departures(evaluator, centre)
    p = stats.chi2.sf((offsets * np.linalg.solve(variance, offsets.T).T).sum(axis=1), 2)
    print(f"\n{(p < 0.01).mean():.1%} of {len(p)} draws are flagged")
    assert (p < 0.01).sum() < stats.binom.isf(0.001, len(p), 0.01)


def test_2mrs_with_cosmicflows_3_matches_the_dense_code(external):
    setup, want = (
        br.load_config(external / "reference/2mrs_cf3.toml"),
        expected(external, "2mrs_cf3"),
    )
    both = br.sample(setup.likelihood, setup.priors | GAUSSIAN, **QUIET | setup.sampling)
    alone = br.sample(
        br.Likelihood(setup.distances, br.CDM()), {"gamma": 0.2, "error_scale": 1}, **QUIET
    )
    print(f"\n{both}\n\n{alone}")
    assert both.result.n_distances == want["n_distances"]
    for post, values in (both, want["parameters"]), (alone, want["distances_alone"]):
        for name, entry in values.items():
            found = post.result.quantities[name]
            assert found.mean == pytest.approx(entry["mean"], abs=0.25 * entry["sd"]), name
            assert found.sd == pytest.approx(entry["sd"], rel=0.1), name


def test_the_ready_config_and_how_its_answer_moves(external, tmp_path):
    files = ["2mrs/2MRS_group_member_catalog.dat", "flows/CF3_group_catalog.dat"]
    setup = ready("2mrs-cf3.toml", tmp_path, *(external / "data" / file for file in files))
    given, cz = setup.distances.given, "czGroupHelio[km/s]"

    def cut(low=1500, high=12_000, error=0.39):
        cuts = {cz: {"min": low, "max": high}, "muGroupError": {"max": error}}
        return br.Distances(setup.distances.source, **vars(replace(given, cuts=cuts)))

    fixed = setup.priors | {"bias_trend": 1}
    for name, table, priors in [
        ("ready", setup.distances, setup.priors),
        ("b(r) as given", setup.distances, fixed),
        ("errors as given", setup.distances, fixed | {"error_scale": 1}),
        ("near", cut(high=6000), fixed),
        ("far", cut(low=6000), fixed),
        ("beyond 3000", cut(low=3000), fixed),
        ("precise", cut(error=0.2), fixed),
    ]:
        out = tmp_path / "run" if name == "ready" else None
        post = br.sample(setup.likelihood_with(distances=table), priors, out=out, **QUIET)
        print(f"\n{name}\n{post}", flush=True)
        assert post.converged and post.result.fast_path.action == "accepted"
    print(br.check(setup.likelihood, setup.priors, out=tmp_path / "check", **QUIET))
