import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import bayesrsd as br
from bayesrsd.inference.priors import JointPrior
from bayesrsd.likelihood.settings import model_parameters
from tests.helpers import CDM_PRIORS

TWINS = [
    (br.Uniform(0.2, 1.5), stats.uniform(0.2, 1.3)),
    (br.LogUniform(0.01, 3), stats.loguniform(0.01, 3)),
    (br.Normal(0.5, 0.2), stats.norm(0.5, 0.2)),
    (br.TruncatedNormal(0.5, 0.2, 0.4, np.inf), stats.truncnorm(-0.5, np.inf, 0.5, 0.2)),
    (br.Priors(beta=stats.gamma(3, scale=0.2))["beta"], stats.gamma(3, scale=0.2)),
]


def joint(spectrum=None, **priors):
    return JointPrior(model_parameters((spectrum or br.CDM()).parameters, 420), priors)


@pytest.mark.parametrize(("ours", "theirs"), TWINS)
@given(u=st.floats(1e-6, 1 - 1e-6))
def test_each_distribution_is_scipys(ours, theirs, u):
    x = ours.ppf(np.array([u]))
    assert x == pytest.approx(theirs.ppf(u))
    assert ours.cdf(x) == pytest.approx(u)
    assert ours.logpdf(x) == pytest.approx(theirs.logpdf(x))
    assert ours.support() == pytest.approx(theirs.support())


@pytest.mark.parametrize("prior", [ours for ours, _ in TWINS])
def test_each_is_normalised_and_zero_outside(prior):
    low, high = prior.support()
    assert integrate.quad(lambda x: np.exp(prior.logpdf(x)), low, high)[0] == pytest.approx(1)
    if np.isfinite(low):
        assert prior.logpdf(np.array([low - 0.1])) == -np.inf


def test_f_sets_every_band_and_a_named_band_overrules_it():
    bands = joint(br.Bands([0.03, 0.06]), beta=0.5, f=br.Uniform(-1, 1), f_2=0.25)
    assert bands.names == ("f_1", "f_3")
    optional = {"bias_trend": 1, "local_amplitude": 1}
    assert bands.fixed == optional | {
        "beta": 0.5,
        "f_2": 0.25,
        "f_nl": 0,
        "sigma_v": 420,
        "shot_noise": 1,
    }


@pytest.mark.parametrize(
    "spectrum", [br.CDM(), br.PowerLaw(), br.BrokenPowerLaw(), br.Bands([0.05])], ids=repr
)
def test_the_default_files_suit_their_spectra(spectrum):
    assert joint(spectrum, **br.Priors.default(spectrum.kind)).names[0] == "beta"


def test_a_far_tail_is_cut_where_the_model_ends():
    prior = joint(**CDM_PRIORS | {"sigma_v": br.Normal(420, 100)}).free["sigma_v"]
    assert prior.support()[0] == 0
    assert prior.logpdf(420.0) == pytest.approx(stats.truncnorm(-4.2, 99, 420, 100).logpdf(420))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta": br.Uniform(0, 2), "delta_01": 0.4}, "Nothing is given for gamma"),
        (CDM_PRIORS | {"gama": 0.2}, "Did you mean 'gamma'"),
        (CDM_PRIORS | {"delta_01": br.Uniform(-1, 1)}, "delta_01.*reaches outside"),
        (CDM_PRIORS | {"delta_01": br.Normal(0.4, 0.3)}, "truncated normal"),
        (CDM_PRIORS | {"gamma": -0.2}, "gamma = -0.2 is outside"),
        (CDM_PRIORS | {"beta": {"uniform": [2, 0]}}, "lower one first"),
        (CDM_PRIORS | {"beta": {"unifrom": [0, 2]}}, "Did you mean 'uniform'"),
        (CDM_PRIORS | {"beta": {"normal": [1]}}, r"takes the numbers \[mean, sd\]"),
        (CDM_PRIORS | {"beta": "__import__('os')"}, "is not a prior"),
        (CDM_PRIORS | {"beta": stats.poisson(2)}, "is not a prior"),
        ({"beta": 0.5, "delta_01": 0.4, "gamma": 0.2}, "Every parameter is fixed"),
    ],
)
def test_unusable_priors_are_refused(priors, message):
    with pytest.raises(br.InputError, match=message):
        joint(**priors)
