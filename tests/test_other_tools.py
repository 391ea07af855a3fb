"""Our files and `Target`, in the hands of the real libraries."""

import logging
import multiprocessing
import re
import sys

import numpy as np
import pytest
from scipy.special import logsumexp

import bayesrsd as br
from bayesrsd.inference.arviz_adapter import import_quietly, pareto_smooth
from bayesrsd.output import storage
from tests.helpers import CDM_PRIORS, ROOT, STORED

PAGE = (ROOT / "docs" / "other-tools.md").read_text(encoding="utf-8")
RECIPES = dict(re.findall(r"^#+ (\w+)\n[^#]*?```python\n(.*?)```", PAGE, re.M | re.S))
BETA, BETA_SD, LOG_Z = 0.483, 0.39, -316.70  # by quadrature
slow = pytest.mark.slow


def stored_run(factory, likelihood, priors, sampler="dynesty"):
    """A run, and a folder with all of its files but the plots."""
    post = br.sample(likelihood, priors, sampler=sampler, seed=1, effective_samples=500)
    folder = factory.mktemp("nested") / "chains" / "cdm"
    folder.mkdir(parents=True)
    for write in (storage.write, storage.write_getdist, storage.write_nested):
        write(post, folder)
    return post, folder


@pytest.fixture(scope="module")
def two(tmp_path_factory, likelihood):
    return stored_run(tmp_path_factory, likelihood, CDM_PRIORS)


@pytest.fixture(scope="module")
def seven(tmp_path_factory, likelihood):
    bands = likelihood.with_spectrum(br.Bands([0.03, 0.045, 0.06, 0.08, 0.1]))
    return stored_run(tmp_path_factory, bands, {"beta": br.Uniform(0, 2), "f": br.Normal(0, 0.2)})


@pytest.fixture(params=["two", "seven"])
def run(request):
    return request.getfixturevalue(request.param)


def test_arviz_reads_the_draws_from_memory_and_from_files_old_and_new(tmp_path_factory, likelihood):
    arviz = import_quietly("arviz")
    post, folder = stored_run(tmp_path_factory, likelihood, CDM_PRIORS, "grid")
    for data, source in [
        (post.to_arviz(), post),
        (arviz.from_netcdf(folder / "posterior.nc"), post),
        (arviz.from_netcdf(STORED / "posterior.nc"), br.load(STORED)),
    ]:
        assert data["posterior"]["beta"].dims == ("chain", "draw")
        np.testing.assert_array_equal(data["posterior"]["beta"], [source.draws["beta"]])
        np.testing.assert_array_equal(data["derived"]["sigma_8"], [source.derived["sigma_8"]])
        table = arviz.summary(data, kind="stats", round_to=4)
        assert float(table["mean"]["beta"]) == pytest.approx(source.draws["beta"].mean(), abs=1e-3)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_smoothing_finds_the_shape_of_the_heavy_tail(shape):
    quantiles = np.random.default_rng(1).permutation(np.arange(0.5, 4000) / 4000)
    log_weights = -shape * np.log(quantiles)
    given = log_weights.copy()
    smoothed, k = pareto_smooth(given)
    assert k == pytest.approx(shape, abs=0.05)
    np.testing.assert_array_equal(given, log_weights)
    np.testing.assert_allclose(smoothed, log_weights - logsumexp(log_weights), atol=0.3)
    assert np.ptp((smoothed - log_weights)[quantiles > 0.1]) < 1e-9  # The bulk is left alone.


@slow
def test_getdist_agrees(run):
    getdist, (post, folder) = pytest.importorskip("getdist"), run
    samples = getdist.loadMCSamples(str(folder / "chain"), no_cache=True)
    for name, entry in (post.summary["parameters"] | post.summary["derived"]).items():
        assert samples.mean(name) == pytest.approx(entry["mean"], abs=1e-3 * entry["sd"])
        parameter = samples.paramNames.parWithName(name)
        assert (parameter.label, parameter.isDerived) == (entry["label"], name in post.derived)
    assert (samples.getLower("beta"), samples.getUpper("beta")) == (0, 2)


@slow
def test_anesthetic_agrees(run):
    anesthetic, (post, folder) = pytest.importorskip("anesthetic"), run
    nested, summary = anesthetic.read_chains(str(folder / "nested")), post.summary
    for name, entry in summary["parameters"].items():
        assert nested[name].mean() == pytest.approx(entry["mean"], abs=0.1 * entry["sd"])
    evidence = summary["log_evidence"]
    assert nested.logZ() == pytest.approx(evidence["value"], abs=evidence["error"])
    if len(post.draws) <= 4:
        assert nested.D_KL() == pytest.approx(summary["information"], abs=0.05)
    else:
        assert nested.D_KL() < summary["information"] - 0.2


@pytest.mark.parametrize("fast", [False, True], ids=["exact", "fast"])
def test_a_target_is_the_likelihood_times_the_priors(likelihood, fast):
    target = br.Target(likelihood, CDM_PRIORS, fast=fast, seed=1)
    log_l = likelihood(beta=0.5, delta_01=0.43, gamma=0.2)
    assert target.names == ["beta", "delta_01"]
    assert target.prior_transform([0.25, 0.3]) == pytest.approx([0.5, 0.43])
    assert target.log_likelihood([0.5, 0.43]) == pytest.approx(log_l, abs=0.01 if fast else 1e-7)
    log_p = target.log_probability([[0.5, 0.43], [-0.1, 0.43]])
    assert log_p == pytest.approx([log_l - np.log(2 * 1.1), -np.inf], abs=0.01)


@pytest.fixture
def pool(likelihood, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    # As in a user's script, the parent has worked before it forks.
    assert likelihood.n_modes == 148
    with multiprocessing.get_context(method).Pool(2) as pool:
        yield pool


@slow
@pytest.mark.parametrize(
    ("method", "fast"),
    [("fork", False), ("fork", True), ("spawn", False), ("spawn", True)],
)
def test_a_pool_changes_neither_emcee_nor_dynesty(likelihood, pool, method, fast):
    import dynesty
    import emcee

    target = br.Target(likelihood, CDM_PRIORS, fast=fast, seed=1)
    pool.apply_async(target.log_probability, [[0.5, 0.4]]).get(15 if method == "fork" else 120)
    start = target.prior_transform(np.random.default_rng(1).random((8, 2)))
    chains = []
    for workers in (None, pool):
        sampler = emcee.EnsembleSampler(8, 2, target.log_probability, pool=workers)
        sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 15)
        chains.append(sampler.get_log_prob())
    np.testing.assert_allclose(*chains, atol=1e-6)

    options = {"nlive": 30, "rstate": np.random.default_rng(1), "pool": pool, "queue_size": 2}
    nested = dynesty.NestedSampler(target.log_likelihood, target.prior_transform, 2, **options)
    nested.run_nested(dlogz=1, print_progress=False)
    results = nested.results
    np.testing.assert_allclose(results.logl, target.log_likelihood(results.samples), atol=1e-6)
    assert results.logz[-1] == pytest.approx(LOG_Z, abs=0.8)


@slow
def test_dynesty_finishes_on_weakly_constrained_bands(likelihood):
    bands = likelihood.with_spectrum(br.Bands([0.03, 0.045, 0.06, 0.08, 0.1]))
    options = {"seed": 1, "effective_samples": 500, "max_calls": 25_000}
    assert br.sample(bands, sampler="dynesty", **options).converged


def test_every_block_of_the_page_is_a_recipe():
    assert len(RECIPES) == PAGE.count("```python") == 8


@slow
@pytest.mark.parametrize("tool", RECIPES)
def test_the_recipes_of_the_manual(tool, likelihood, two, monkeypatch, request):
    if tool not in ("LaTeX", "Logging"):
        pytest.importorskip(tool.lower())
    monkeypatch.chdir(two[1].parents[1])
    # The logging recipe configures the root logger.
    logger, level = logging.getLogger("bayesrsd"), logging.root.level
    monkeypatch.setattr(logging.root, "handlers", [])
    request.addfinalizer(lambda: (logger.setLevel(logging.NOTSET), logging.root.setLevel(level)))
    np.random.seed(1)  # noqa: NPY002 (bare emcee starts from the global state)
    if tool == "bilby":
        sys.modules["bilby"].core.utils.random.seed(1)

    found = {"like": likelihood, "priors": br.Priors(**CDM_PRIORS), "__name__": "recipe"}
    exec(RECIPES[tool], found)
    if tool == "LaTeX":
        assert found["table"] == two[0].to_latex()
    elif tool == "Logging":
        assert logger.getChild("inference").isEnabledFor(logging.INFO)
    else:
        assert found["mean"] == pytest.approx(BETA, abs=0.2 * BETA_SD)
    if tool in ("anesthetic", "dynesty"):
        assert found["log_z"] == pytest.approx(LOG_Z, abs=0.3)
