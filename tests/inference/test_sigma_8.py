"""fσ₈ and bσ₈ in the places of β and Δ_0.1."""

import pickle
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesrsd as br
from bayesrsd.inference.planning import joint_prior
from bayesrsd.likelihood.likelihood import analysis_of
from tests import flows
from tests.helpers import CDM_PRIORS, POINT, QUIET, STORED, small_likelihood, write_config
from tests.likelihood.dense import cdm, sigma_8_by_quad

PAIR = {"f_sigma_8": br.Uniform(0, 0.9), "b_sigma_8": br.Uniform(0.4, 1.2)}
PRIORS = PAIR | {"gamma": 0.2}
UNIT = sigma_8_by_quad(lambda k: cdm(k, 1))
K = np.geomspace(1e-4, 10, 200)


def tilted(k, delta_01, tilt):
    return cdm(k, delta_01) * (k / 0.1) ** tilt


@pytest.fixture(scope="module")
def post(likelihood):
    return br.sample(likelihood, PRIORS, sampler="grid", truth=POINT, **QUIET)


@pytest.mark.parametrize(
    ("gamma", "sampler"),
    [(0.2, "grid"), pytest.param(br.Uniform(0.1, 0.5), "dynesty", marks=pytest.mark.slow)],
)
def test_a_run_equals_the_reweighted_one_in_beta_and_delta(likelihood, gamma, sampler):
    how = {"sampler": sampler, "effective_samples": 4000, **QUIET}
    new = br.sample(likelihood, PAIR | {"gamma": gamma}, **how)
    ranges = {"beta": br.Uniform(0, 2.25), "delta_01": br.Uniform(0.1, 0.9), "gamma": gamma}
    old = br.sample(likelihood, ranges, **how)
    assert new.result.fast_path.action == "accepted"

    shapes = np.linspace(0.1, 0.5, 21)
    units = [sigma_8_by_quad(partial(cdm, delta_01=1, gamma=x)) for x in shapes]
    unit = np.interp(old.draws.get("gamma", 0.2), shapes, units)
    b = unit * old.draws["delta_01"]
    f = old.draws["beta"] * b
    weights = (f < 0.9) * (b > 0.4) * (b < 1.2) * b * unit * (2.25 * 0.8) / (0.9 * 0.8)
    share = weights.mean() ** 2 / (weights**2).mean()
    error = np.sqrt(1 / new.result.effective_samples + 1 / (share * old.result.effective_samples))
    for name, x in ({"f_sigma_8": f, "b_sigma_8": b} | old.draws).items():
        mean, found = np.average(x, weights=weights), new.result.quantities[name]
        assert found.mean == pytest.approx(mean, abs=3.5 * error * found.sd)
        assert found.sd == pytest.approx(np.cov(x, aweights=weights) ** 0.5, rel=3.5 * error)
    first, second = new.result.log_evidence, old.result.log_evidence
    gap = first.value - second.value - np.log(weights.mean())
    print(f"\n{sampler}: ln Z differs by {gap:.3f}; errors {first.error:.3f}, {second.error:.3f}")
    assert abs(gap) < 3 * np.linalg.norm([first.error, second.error, error * (1 - share) ** 0.5])


@pytest.mark.parametrize(
    ("spectrum", "shape"),
    [
        (br.CDM(), {"gamma": 0.3}),
        (br.PowerLaw(), {"slope": -1.3}),
        (br.BrokenPowerLaw(), {"k_turn": 0.03, "slope": -1.5}),
        (br.Tabulated((K, cdm(K, 1)), units="h/Mpc"), {}),
        (br.Function(tilted), {"tilt": -0.2}),
    ],
)
def test_either_form_gives_one_likelihood(likelihood, spectrum, shape):
    like = likelihood.with_spectrum(spectrum)
    b = sigma_8_by_quad(partial(spectrum, delta_01=0.5, **shape), (0.001,))
    expected = like(beta=0.6, delta_01=0.5, **shape)
    for first in {"beta": 0.6}, {"f_sigma_8": 0.6 * b}:
        for second in {"delta_01": 0.5}, {"b_sigma_8": b}:
            assert like(**first, **second, **shape) == pytest.approx(expected, abs=0.01)
    free = {name: br.Uniform(x - 0.01, x + 0.01) for name, x in shape.items()}
    target = br.Target(like, PAIR | free)
    theta = [({"f_sigma_8": 0.6 * b, "b_sigma_8": b} | shape)[name] for name in target.names]
    assert target.log_likelihood(theta) == pytest.approx(expected, abs=0.01)


@given(beta=st.floats(0, 2), delta=st.floats(0.1, 1.2), gamma=st.floats(0.05, 0.8))
def test_a_point_survives_translation(likelihood, beta, delta, gamma):
    analysis, point = analysis_of(likelihood), {"beta": beta, "delta_01": delta, "gamma": gamma}
    there = joint_prior(analysis, PRIORS).translated(point)
    assert there.keys() == PRIORS.keys()
    assert joint_prior(analysis, None).translated(there) == pytest.approx(point)


def test_with_no_bias_only_the_flows_are_left(likelihood):
    limit = likelihood(f_sigma_8=0.5, b_sigma_8=1e-6, gamma=0.2)
    assert likelihood(f_sigma_8=0.5, b_sigma_8=0, gamma=0.2) == pytest.approx(limit, abs=0.01)


def test_bands_take_f_sigma_8_in_place_of_beta(likelihood):
    bands = likelihood.with_spectrum(br.Bands([0.06]))
    priors = br.Priors.default("bands") | {"f_sigma_8": br.Normal(0.45, 0.05)}
    found = br.sample(bands, priors, effective_samples=300, **QUIET)
    assert list(found.draws) == ["f_sigma_8", "f_1", "f_2"]
    assert found.derived["beta"] * found.derived["sigma_8"] == pytest.approx(
        found.draws["f_sigma_8"]
    )


@pytest.mark.parametrize(
    ("spectrum", "priors", "message"),
    [
        (br.CDM(), PRIORS | {"beta": 0.5}, "f_sigma_8 stands in for beta. Give one or the other"),
        (br.Bands(), PAIR | {"f": 0}, "b_sigma_8 stands in for delta_01, which this model does"),
        (lambda k, delta_01: delta_01 * cdm(k, 0.5), PAIR, "needs P ∝ delta_01²"),
        (br.CDM(), PRIORS | {"b_sigma_8": br.Uniform(-1, 1)}, "b_sigma_8.*reaches outside"),
    ],
)
def test_priors_that_make_no_sense_are_refused(likelihood, spectrum, priors, message):
    with pytest.raises(br.InputError, match=message):
        br.Target(likelihood.with_spectrum(spectrum), priors)


def test_a_function_keeps_a_parameter_of_the_same_name(likelihood):
    like = likelihood.with_spectrum(lambda k, b_sigma_8: cdm(k, b_sigma_8))
    assert like(beta=0.6, b_sigma_8=0.42) == pytest.approx(likelihood(**POINT))


def test_in_a_config_they_replace_the_defaults(tmp_path, post):
    pair = {name: prior.describe() for name, prior in PAIR.items()}
    setup = br.load_config(write_config(tmp_path / "a.toml", priors={"file": "default"} | pair))
    assert dict(setup.priors) == PRIORS | {"n_s": 1}
    assert post.config["priors"].items() >= pair.items()


def test_the_galaxies_sigma_8_keeps_its_key_and_is_shown_once_as_b_sigma_8(post):
    assert post.derived["sigma_8"] == pytest.approx(post.draws["b_sigma_8"])
    for run in post, br.load(STORED):
        names = [line.split()[0] for line in str(run).split("\n\n")[0].splitlines()]
        assert names.count("b_sigma_8") == run.to_latex().count(r"$b\sigma_8$") == 1
        assert "sigma_8" not in names and r"$\sigma_8$" not in run.to_latex()
        assert run.corner(["sigma_8"]).axes[0].get_xlabel() == r"$b\sigma_8$"


def test_the_truth_and_the_contours_follow(post):
    assert post.summary["truth"]["f_sigma_8"] == pytest.approx(0.6 * 0.42 * UNIT, rel=2e-3)
    (ax,) = post.plot_contours().axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"$f\sigma_8$", r"$b\sigma_8$")


def test_the_shift_from_a_fixed_sigma_v_is_still_in_beta(likelihood, post):
    ranges = {"beta": br.Uniform(0, 1.3), "delta_01": br.Uniform(0.25, 0.8), "gamma": 0.2}
    usual = br.sample(likelihood, ranges, sampler="grid", **QUIET).result.sigma_v.beta_shift
    assert post.result.sigma_v.beta_shift == pytest.approx(usual, rel=0.25)


def test_the_fields_of_such_a_run(likelihood, post):
    found = br.reconstruct(likelihood, post).parameters
    assert found["beta"] == pytest.approx(post.derived["beta"].mean(), rel=0.03)
    point = {"f_sigma_8": 0.6 * 0.42 * UNIT, "b_sigma_8": 0.42 * UNIT, "gamma": 0.2}
    assert br.reconstruct(likelihood, point).parameters["beta"] == pytest.approx(0.6)


def test_a_fast_target_pickles(likelihood):
    target = pickle.loads(pickle.dumps(br.Target(likelihood, PRIORS, fast=True, seed=1)))
    exact = likelihood(f_sigma_8=0.3, b_sigma_8=0.7, gamma=0.2)
    assert target.log_likelihood([0.3, 0.7]) == pytest.approx(exact, abs=0.05)


@pytest.mark.slow
def test_mocks_ensembles_and_checks_take_them_too():
    like = small_likelihood(k_max=0.07)
    mocks = br.mock(like, POINT, count=2, seed=1)
    found = br.calibrate(like, PRIORS, mocks, **QUIET)
    assert found.result.parameters["b_sigma_8"].truth == pytest.approx(0.42 * UNIT, rel=2e-3)
    assert "contours of f_sigma_8 and b_sigma_8" in " ".join(str(found).split())
    shape = {"gamma": br.Uniform(0.15, 0.3)}
    checked, usual = (br.check(like, pair | shape, **QUIET) for pair in (PAIR, CDM_PRIORS))
    assert list(checked.result.fit) == list(PAIR) and checked.flagged == usual.flagged


@pytest.mark.slow
def test_a_joint_fit_in_them():
    survey, table = flows.mock_pair()
    priors = PRIORS | {"sigma_u": 8, "error_scale": 1}
    found = br.sample(flows.joint(table, survey=survey), priors, effective_samples=300, **QUIET)
    p = found.result.parameters["f_sigma_8"]
    assert p.mean == pytest.approx(0.6 * 0.42 * UNIT, abs=3 * p.sd)
    assert found.result.apart["galaxies"]["f_sigma_8"].sd > p.sd
