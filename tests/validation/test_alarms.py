"""What `check` flags, on clean mocks and on 2MRS. Run with ``-s`` for the figures."""

from collections import Counter

import healpy as hp
import numpy as np
import pytest
from scipy import stats

import bayesrsd as br
from bayesrsd.core.parallel import thread_map
from bayesrsd.mocks.tables import as_catalogue
from tests import lognormal
from tests.checks import faults
from tests.helpers import CDM_PRIORS, POINT, demo_survey, demo_with, small_likelihood
from tests.likelihood.dense import catalogue_of, poisson_points
from tests.references import GAUSSIAN

pytestmark = pytest.mark.validation

COUNT = 100
DENSE = br.TabulatedSelection(([1, 1000], [1e-3, 1e-3]))


def with_fluxes(seed, **keys):
    size = {"r_max": 200, "k_max": 0.08}  # as in the paper's own tests
    return faults.likelihood_of(faults.deep_mock(seed, **size), **size | keys)


def fitted(seed):
    mask = demo_survey().mask * br.Mask(galactic_cut=25)
    return with_fluxes(seed, mask=mask, selection="fit", modes="survey", sigma_v=None)


def own_mock(likelihood, truth, seed):
    (table,) = br.mock(likelihood, truth, seed=seed)
    likelihood.survey.catalogue = as_catalogue(table, likelihood.survey.catalogue)
    return likelihood


def shell(seed):
    north = (hp.pix2ang(64, np.arange(12 * 64**2), lonlat=True)[1] > 20).astype(float)
    directions, r = poisson_points(np.random.default_rng(0), DENSE, demo_survey().mask, 400)
    survey = br.Survey(catalogue_of(directions, 100 * r), br.Mask(north, coordinates="g"), DENSE)
    size = {"r_min": 330, "r_max": 390, "k_max": 0.07, "strict": False}
    return own_mock(small_likelihood(survey=survey, **size), POINT, seed)


def with_randoms(seed):
    data = lognormal.galaxies(seed)
    return lognormal.likelihood(data, lognormal.randoms(data, seed), frame="cmb")


@pytest.mark.parametrize("survey", [with_fluxes, fitted, shell, with_randoms])
def test_each_test_has_a_uniform_p_on_clean_mocks(survey):
    priors = CDM_PRIORS | {"delta_01": br.Uniform(0.1, 2)}

    def one(seed):
        other = "other" if survey in (with_fluxes, fitted) else None
        found = br.check(survey(seed), priors, other_flux=other, seed=seed, progress=False)
        return found.summary["tests"]

    results = thread_map(one, range(COUNT))
    flagged = Counter(n for tests in results for n, t in tests.items() if t["status"] == "flagged")
    chances = {n: [tests[n]["p_value"] for tests in results] for n in results[0]}
    chances = {name: np.array(p) for name, p in chances.items() if None not in p}
    uniform = {name: stats.kstest(p, "uniform").pvalue for name, p in chances.items()}
    print(f"\n{survey.__name__}: {flagged.total()} flags in {COUNT} × {len(chances)} tests")
    for name, p in chances.items():
        shares = ", ".join(f"{(p < x).mean():.2f}" for x in (0.01, 0.1, 0.5))
        print(f"{name:18} below 0.01, 0.1 and 0.5: {shares}; KS p = {uniform[name]:.2g}")
    assert min(uniform.values()) > 0.01 / len(uniform)
    assert flagged.total() <= stats.binom.ppf(0.999, COUNT * len(chances), 0.01)


@pytest.mark.parametrize(
    ("name", "amplitudes", "status"),
    [("2mrs_cdm", [0.65, 0.88], "flagged"), ("2mrs_bias", [0.58, 0.62], "passed")],
)
def test_2mrs_needs_a_bias_that_grows_with_distance(external, name, amplitudes, status):
    setup = br.load_config(external / "reference" / f"{name}.toml")
    result = br.check(setup.likelihood, setup.priors | GAUSSIAN, seed=1, progress=False)
    test = result.summary["tests"]["r_max"]
    print(f"\n{result}\n{test['panels'][1]['y']}")
    assert test["panels"][1]["y"][::2] == pytest.approx(amplitudes, abs=0.01)
    assert (test["status"], "b(r)" in test["text"]) == (status, status == "flagged")


def test_the_default_priors_are_not_said_to_bind_on_clean_mocks():
    like = small_likelihood(r_max=160, k_max=0.08)
    mocks = br.mock(like, POINT, count=150, seed=1)

    def warnings(case):
        table, spectrum = case
        survey = demo_with(catalogue=as_catalogue(table, like.survey.catalogue))
        own = small_likelihood(spectrum, survey, r_max=160, k_max=0.08)
        found = br.sample(own, effective_samples=300, seed=1, progress=False).warnings
        return [x for x in found if "peaks beyond" in x]

    found = thread_map(warnings, [(x, s) for x in mocks for s in (br.CDM(), br.Bands())])
    print(f"\n{sum(map(bool, found))} of {len(found)} fits:", *filter(None, found), sep="\n")
    assert sum(map(bool, found)) < len(found) / 100
