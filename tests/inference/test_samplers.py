"""Every sampler, on posteriors whose moments and evidence are known in closed form."""

import numpy as np
import pytest
from scipy import stats

import bayesrsd as br
from bayesrsd.core.parameters import Parameter
from bayesrsd.inference.priors import JointPrior
from bayesrsd.inference.quick import quick_posterior
from bayesrsd.inference.samplers import SAMPLERS, Options
from bayesrsd.inference.samplers.base import Job
from bayesrsd.inference.samplers.explore import Proposal


def joint(priors):
    named = {f"x{i}": each for i, each in enumerate(priors)}
    return JointPrior(dict.fromkeys(named, Parameter("")), named)


def gaussian(dimensions):
    """A correlated Gaussian likelihood under a unit Gaussian prior."""
    noise = 0.04 * 0.7 ** np.abs(np.subtract.outer(*[np.arange(dimensions)] * 2))
    data, precision = np.linspace(-1, 1, dimensions), np.linalg.inv(noise)
    constant = -np.linalg.slogdet(2 * np.pi * noise)[1] / 2
    covariance = np.linalg.inv(precision + np.eye(dimensions))
    log_z = stats.multivariate_normal(cov=noise + np.eye(dimensions)).logpdf(data)

    def log_likelihood(theta):
        return constant - ((theta - data) @ precision * (theta - data)).sum(axis=1) / 2

    prior = joint([br.Normal(0, 1)] * dimensions)
    return log_likelihood, prior, covariance @ precision @ data, covariance.diagonal() ** 0.5, log_z


def against_a_wall():
    """An exponential likelihood that peaks on the prior's edge, beside a flat direction."""
    prior = joint([br.Uniform(0, 1), br.LogUniform(1, 10)])
    flat = stats.loguniform(1, 10)
    moments = np.array([0.02, flat.mean()]), np.array([0.02, flat.std()])
    return (lambda theta: -50 * theta[:, 0]), prior, *moments, np.log(0.02)


@pytest.mark.parametrize(
    ("sampler", "problem"),
    [
        *[(name, gaussian(2)) for name in SAMPLERS],
        *[(name, against_a_wall()) for name in SAMPLERS if name != "dynesty"],
        ("grid", gaussian(3)),
        ("emcee", gaussian(12)),
        pytest.param("dynesty", against_a_wall(), marks=pytest.mark.slow),
        pytest.param("dynesty", gaussian(6), marks=pytest.mark.slow),
        pytest.param("dynesty", gaussian(12), marks=pytest.mark.slow),
    ],
)
def test_moments_and_evidence(sampler, problem):
    log_likelihood, prior, mean, sd, log_z = problem
    chain = Job(log_likelihood, prior, np.random.default_rng(3), Options(sampler=sampler)).run()
    assert chain.problem is None
    assert chain.effective.min() >= 2000
    # Four Monte Carlo errors; an exponential's sd has twice a Gaussian's error.
    assert np.abs((chain.draws.mean(axis=0) - mean) / sd).max() < 4 / 2000**0.5
    assert np.abs(chain.draws.std(axis=0) / sd - 1).max() < 4 * (2 / 2000) ** 0.5
    assert chain.log_likelihood == pytest.approx(log_likelihood(chain.draws), abs=1e-6)
    if sampler != "emcee":
        value, error = chain.evidence.value, chain.evidence.error
        assert error <= 0.1
        assert value == pytest.approx(log_z, abs=4 * error + 1e-3)


def test_emcee_has_as_many_effective_samples_as_it_claims():
    log_likelihood, prior, mean, sd, _ = gaussian(3)
    pulls = []
    for seed in range(8):
        job = Job(
            log_likelihood, prior, np.random.default_rng(seed), Options(effective_samples=500)
        )
        chain = job.run()
        pulls.append((chain.draws.mean(axis=0) - mean) / sd * chain.effective**0.5)
    # The three means are correlated, so there are at least 8 degrees of freedom.
    assert np.mean(np.square(pulls)) < stats.chi2.ppf(0.999, 8) / 8


@pytest.mark.slow
def test_dynesty_scatters_about_the_evidence_as_much_as_it_claims():
    log_likelihood, prior, _, _, log_z = gaussian(5)
    options = Options(sampler="dynesty", effective_samples=100)
    jobs = [Job(log_likelihood, prior, np.random.default_rng(seed), options) for seed in range(24)]
    pulls = [(z.value - log_z) / z.error for z in (job.run().evidence for job in jobs)]
    assert 0.001 < stats.chi2.cdf(np.square(pulls).sum(), len(pulls)) < 0.999


@pytest.mark.parametrize("sampler", ["emcee", "dynesty"])
def test_a_run_cut_short_keeps_its_draws_and_says_so(sampler):
    log_likelihood, prior, *_ = gaussian(2)
    chain = Job(
        log_likelihood, prior, np.random.default_rng(0), Options(sampler=sampler, max_calls=900)
    ).run()
    assert "max_calls" in chain.problem
    assert len(chain.draws) > 10


def test_the_proposal_is_normalised_and_its_draws_follow_its_density():
    prior, rng = joint([br.Uniform(0, 1), br.Normal(0, 1)]), np.random.default_rng(1)
    proposal = Proposal(
        prior, np.column_stack([rng.beta(2, 3, 3000), rng.normal(0.3, 0.8, 3000)]), 1.3
    )
    for weights in (
        np.exp(proposal.log_ratio(prior.draw(40_000, rng))),  # ∫ proposal = 1
        np.exp(-proposal.log_ratio(proposal.from_unit(rng.random((40_000, 2))))),  # ∫ prior = 1
    ):
        assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / 200)
        assert weights.std() < 5


@pytest.mark.parametrize("dimensions", [2, 6])
def test_dynestys_prior_transform_is_a_function_of_the_unit_cube(monkeypatch, dimensions):
    import dynesty

    made, sampler = [], dynesty.NestedSampler

    def spy(log_likelihood, transform, *arguments, **options):
        made.append(
            (log_likelihood, transform, sampler(log_likelihood, transform, *arguments, **options))
        )
        return made[-1][-1]

    monkeypatch.setattr(dynesty, "NestedSampler", spy)
    options = Options(sampler="dynesty", max_calls=3000)
    Job(*gaussian(dimensions)[:2], np.random.default_rng(0), options).run()
    log_likelihood, transform, run = made[0]
    for i in (0, 100, -1):
        theta = transform(run.results.samples_u[i])
        assert theta == pytest.approx(run.results.samples[i])
        assert log_likelihood(theta) == pytest.approx(run.results.logl[i])


def test_a_quick_posterior_finds_its_way_from_points_that_are_only_near():
    names, rng = "abcde", np.random.default_rng(0)
    parameters = {name: br.Parameter(name) for name in names}
    prior = JointPrior(parameters, dict.fromkeys(names, br.Uniform(0, 1)))
    exact, calls = stats.multivariate_normal([0.5] * 5, 1e-4 * (0.3 * np.eye(5) + 0.7)), []

    def log_l(theta):
        calls.append(len(theta))
        return exact.logpdf(theta)

    chain = quick_posterior(log_l, prior, rng, near=rng.normal(0.54, 0.02, (2000, 5)))
    assert sum(calls) < 10_000  # From the prior, it takes some 25,000.
    assert chain.draws.mean(axis=0) == pytest.approx(0.5, abs=3.5 * 0.01 / 500**0.5)
    assert chain.draws.std(axis=0) == pytest.approx(0.01, rel=3.5 / 1000**0.5)
