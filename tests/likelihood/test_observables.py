"""A second observable, which correlates with the galaxies and which no other layer knows of.

It is a few noisy sums of the first region's signal, seen through a Gaussian of radius ``blur``. So
the joint covariance can be written down from that of the galaxies alone.
"""

import itertools
from functools import partial

import numpy as np
import pytest
from scipy import stats

import bayesrsd as br
from bayesrsd.core import lapack
from bayesrsd.core.parameters import columns, complete
from bayesrsd.likelihood.analysis import Analysis, Measurement
from bayesrsd.likelihood.covariance.observable import Noise, Observable, Signal, gauss_nodes
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.likelihood.model import Model
from bayesrsd.likelihood.settings import Settings
from bayesrsd.survey.expected import Expected
from tests import deep
from tests.helpers import CDM_PRIORS, SMALL, demo_survey, dense_signal, small_likelihood
from tests.likelihood.dense import cdm

SIZE = 12
POINT = {"beta": 0.6, "delta_01": 0.42, "gamma": 0.2, "gain": 1.3, "blur": 6.0, "scatter": 0.7}


def scaled(amplitudes, power, values):
    return amplitudes(values) * values["gain"] ** power


def squared_scatter(values):
    return values["scatter"] ** 2


class Sums(Observable):
    parameters = {  # noqa: RUF012
        "gain": br.Parameter("g", amplitude=True),
        "blur": br.Parameter("R", 0),
        "scatter": br.Parameter("s", 0),
    }
    damping = "blur"

    def __init__(self, mixing):
        self.mixing, self.galaxies = mixing, None

    @property
    def noise(self):
        identity = lapack.pack(np.eye(SIZE, order="F"))
        return Noise([identity], squared_scatter, np.ones((1, SIZE)), np.ones(SIZE))

    def signal(self, other, spectrum, draws):
        if other is self or other is self.galaxies:
            return Blurred(self.galaxies.clustering(spectrum, draws), self.mixing, other is self)
        return None

    def interpolations(self, signals, draws):
        return gauss_nodes(draws, 12.0, lambda between: 0.2 ** len(between.nodes))


class Blurred(Signal):
    """The sums' signal with themselves, if ``own``, or with the galaxies. Their σ_v is 420."""

    def __init__(self, clustering, mixing, own):
        self.clustering, self.mixing, self.own, self.k = clustering, mixing, own, clustering.k
        self.amplitudes = partial(scaled, clustering.amplitudes, 1 + own)

    @property
    def sensitivity(self):
        return self.clustering.sensitivity

    def covers(self, values):
        return self.clustering.covers(values)

    def fill(self, out, spectra, dampings):
        n = self.mixing.shape[1]
        terms = np.empty((len(out), n * (n + 1) // 2))
        self.clustering.fill(terms, spectra * self.window(dampings["blur"]), {"sigma_v": 420})
        out[:] = list(map(self.mixed, terms))
        return [[*x[lapack.diagonal(SIZE), None, None]] for x in out] if self.own else []

    def exact(self, power, one):
        one = {**one, "sigma_v": np.array([[420.0]])}
        signal = self.clustering.exact(power * self.window(one["blur"].item()), one)
        return self.mixed(signal) * one["gain"].item() ** (1 + self.own)

    def window(self, blur):
        return np.exp(-(1 + self.own) * (self.k * blur) ** 2 / 2)

    def mixed(self, packed):
        rows = self.mixing @ symmetric(packed)
        return lapack.pack(np.asfortranarray(rows @ self.mixing.T)) if self.own else rows.ravel()


def symmetric(packed):
    lower = lapack.unpack(packed)
    return lower + np.tril(lower, -1).T


def joint(likelihood):
    """The same likelihood, with the sums beside the galaxies."""
    alone, rng = analysis_of(likelihood), np.random.default_rng(0)
    n = alone.model.galaxies[0].size
    sums = Sums(rng.standard_normal((SIZE, n)) / n**0.5)
    found = Measurement(sums, sums.mixing @ alone.data[:n] + rng.normal(0, 0.5, SIZE), {"sums": 1})
    surveys = [region.survey for region in alone.regions]
    both = likelihood.with_spectrum(likelihood.spectrum)
    both._show(Analysis(surveys, likelihood.spectrum, alone.settings, [found]))
    sums.galaxies = analysis_of(both).model.galaxies[0]
    return both


def dense(alone, both, point):
    """The joint covariance, from galaxies alone under three spectra."""
    own = {name: point[name] for name in point.keys() - {"n_s", *Sums.parameters}}

    def covariance(blurs, **changes):
        def power(k, delta_01, gamma):
            return cdm(k, delta_01, gamma) * np.exp(-blurs * (k * point["blur"]) ** 2 / 2)

        model = analysis_of(alone.with_spectrum(power)).model
        values = complete(model.parameters, own | changes)
        factor = model.covariance_near(values).at(columns(values))
        return np.linalg.inv(factor.solve(np.eye(alone.n_modes)))

    mixing, noise = analysis_of(both).model.observables[-1].mixing, covariance(0, delta_01=1e-9)
    mixing = point["gain"] * np.pad(mixing, ((0, 0), (0, alone.n_modes - mixing.shape[1])))
    once, twice = (mixing @ (covariance(blurs, sigma_v=420) - noise) for blurs in (1, 2))
    corner = twice @ mixing.T + point["scatter"] ** 2 * np.eye(SIZE)
    return np.block([[covariance(0), once.T], [once, corner]]), noise


@pytest.fixture(scope="module")
def alone():
    return small_likelihood()


@pytest.fixture(scope="module")
def both(alone):
    return joint(alone)


@pytest.mark.parametrize("regions", [1, 2])
def test_the_joint_likelihood_matches_a_dense_one(alone, regions):
    if regions == 2:  # The second region lies between the two that correlate.
        alone = deep.likelihood([deep.survey(), deep.survey(1, dec=(-90, -60))], k_max=0.025)
    both = joint(alone)
    assert both.n_modes == alone.n_modes + SIZE
    for point in (POINT, POINT | {"gain": 0.4, "beta": 1.1}, POINT | {"blur": 11, "sigma_v": 300}):
        covariance, noise = dense(alone, both, point)
        expected = stats.multivariate_normal(cov=covariance).logpdf(analysis_of(both).data)
        assert both(**point) == pytest.approx(expected + np.linalg.slogdet(noise)[1] / 2, abs=1e-7)


def test_building_anew_projecting_and_scoring_agree_with_the_dense_matrix(alone, both):
    model, data = analysis_of(both).model, analysis_of(both).data
    point = complete(model.parameters, POINT)
    covariance, (matrix, _) = model.covariance_near(point), dense(alone, both, point)
    weights, rows = (
        covariance.weights(columns(point)),
        np.random.default_rng(1).random((5, len(data))),
    )
    projected = np.tensordot(weights[0], covariance.project([rows])[0], 1)
    assert projected == pytest.approx(rows @ matrix @ rows.T)

    elsewhere = columns(point | {"blur": 3.0})
    assert not covariance.covers(elsewhere).any()
    anew = covariance.solve(elsewhere, data[None]).vectors[0, 0]
    assert anew == pytest.approx(np.linalg.solve(dense(alone, both, point | {"blur": 3})[0], data))

    ahead, behind = (point | {"gain": point["gain"] + step} for step in (1e-4, -1e-4))
    slopes = (covariance.weights(columns(ahead)) - covariance.weights(columns(behind))) / 2e-4
    gradient = covariance.score(columns(point), slopes, data[None]).gradient.item()
    assert gradient == pytest.approx((both(**ahead) - both(**behind)) / 2e-4, rel=1e-4)


def test_the_fast_path_and_storage_take_it_as_it_is(alone, both, tmp_path):
    free = {"gain": br.Uniform(0, 4), "blur": br.Uniform(0, 15)}
    priors = POINT | free | {"local_amplitude": 1}
    post = br.sample(both, priors, sampler="grid", seed=1, progress=False, out=tmp_path / "run")
    assert post.result.fast_path.action == "accepted"

    axes = [prior.quantiles(24) for prior in free.values()]
    points = np.array(list(itertools.product(axes[1], axes[0])))[:, ::-1]
    log_l = np.array([both(**POINT | dict(zip(free, x, strict=True))) for x in points])
    weights = np.exp(log_l - log_l.max())
    # The grid sampler settles to 0.02 in ln Z and in units of the sd; 8,000 draws add 0.011 sd.
    expected = log_l.max() + np.log(weights.mean())
    assert post.result.log_evidence.value == pytest.approx(expected, abs=0.04)
    for name, mean in zip(free, np.average(points, axis=0, weights=weights), strict=True):
        found = br.load(tmp_path / "run").result.parameters[name]
        assert found.mean == pytest.approx(mean, abs=0.06 * found.sd)

    other = br.sample(alone, CDM_PRIORS, sampler="grid", seed=1, progress=False)
    with pytest.raises(br.InputError, match=r"different data.*sums"):
        br.compare({"both": post, "alone": other})


def test_a_covariance_needs_no_galaxies(alone):
    survey, settings = demo_survey(), Settings(**SMALL)
    expected = Expected(settings, "cmb", survey.mask, survey.selection, power=1.0)
    point = {name: POINT[name] for name in ("beta", "delta_01", "gamma")}
    planned = dense_signal(Model([expected], br.CDM(), settings), **point)
    assert planned == pytest.approx(dense_signal(analysis_of(alone).model, **point), abs=1e-10)
