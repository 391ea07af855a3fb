"""Forecasts, windows and Cobaya: the figures of docs/validation.md. Run with ``-s`` to see them."""

import numpy as np
import pytest
import tomli_w
from astropy.cosmology import FlatLambdaCDM

import bayesrsd as br
from bayesrsd.likelihood.likelihood import analysis_of
from tests import benchmark
from tests.helpers import CDM_PRIORS, QUIET, small_likelihood
from tests.likelihood.dense import cdm, sigma_8_by_quad
from tests.test_cobaya import NAME, directly, distance_scale, from_camb, manual, model_of
from tests.validation import ensembles
from tests.validation.ensembles import COLUMNS, DEEP, DEEP_BIAS, SETTINGS, TRUTH
from tests.validation.test_surveys import deep_likelihood

pytestmark = pytest.mark.validation

PAIR = ["beta", "delta_01"]
UNIT = sigma_8_by_quad(lambda k: cdm(k, 1))


def dense_suite(count, spectrum, **settings):
    """Its files, and the likelihoods of its first survey and of a plan of it."""
    (files, selection), mask = ensembles.n_body("dense", count), br.Mask(galactic_cut=10)
    surveys = br.Survey(files[0], mask, selection, **COLUMNS), br.Survey(None, mask, selection)
    return files, *(br.Likelihood(x, spectrum, **SETTINGS | settings) for x in surveys)


def report(name, forecast, sds):
    expected = np.array([forecast.sd[name] for name in PAIR])
    print(f"\n{name}: forecast {expected.round(4)}, fits {np.round(sds, 4)}, {expected / sds}")
    assert expected == pytest.approx(sds, rel=0.15)


@pytest.mark.parametrize("sigma_v", [None, 490])
def test_forecasts_of_the_dense_suite(sigma_v):
    files, like, plan = dense_suite(64, br.CDM(), sigma_v=sigma_v)
    fits = br.calibrate(like, CDM_PRIORS, files, **QUIET).result.parameters
    found = br.forecast(plan, TRUTH["dense"], CDM_PRIORS, k_max=[], progress=False)
    report(f"dense, σ_v = {sigma_v}", found, [fits[name].mean_sd for name in PAIR])


def test_forecasts_of_the_deep_mocks():
    """The plan has the first mock's randoms, and the generator's mean density."""
    sds = []
    for files, _ in map(ensembles.deep, range(12)):
        fit = br.sample(deep_likelihood(files, None), CDM_PRIORS, **QUIET).result.parameters
        sds.append([fit[name].sd for name in PAIR])
    universe = ensembles.lightcone.Universe()
    r = np.linspace(universe.r_min, universe.r_max, 1000)
    keys = {"preset": "desi", "frame": "cmb"}
    keys["density"] = np.average(universe.selection(r), weights=r**2)
    files, truth = ensembles.deep(0)
    plans = [br.Survey(None, randoms=randoms, **keys) for _, randoms in files]
    plan = br.Likelihood(plans, br.CDM(), **DEEP | {"sigma_v": None, "bias": br.Bias(**DEEP_BIAS)})
    report("deep", br.forecast(plan, truth, CDM_PRIORS, k_max=[], progress=False), np.mean(sds, 0))


def test_a_known_spectrum_through_the_windows_gives_the_mean_bands():
    """It has a broad wiggle that P₀ lacks. The windows are those of one mock's run."""

    def power(k):
        return cdm(k, 0.42) * (1 + 0.6 * np.sin(np.log(k / 0.05) * 9) * np.exp(-k / 0.3))

    like = small_likelihood(br.Function(power, k_min=0.004), r_max=160)
    mocks = br.mock(like, {"beta": 0.5}, count=200, seed=1)
    like.spectrum = bands = br.Bands([0.03, 0.05, 0.075, 0.1])
    like.survey.catalogue = br.Catalogue(mocks[0], **COLUMNS | {"lon": "lon", "lat": "lat"})
    post = br.sample(like, **QUIET)
    k, base = np.array(post.result.bands.k_effective), post.result.bands.base_delta2
    expected = post.through_windows(power) / base
    fits = br.calibrate(like, None, mocks, truth={"beta": 0.5}, **QUIET).result.parameters
    log, sd = np.transpose([[fits[n].stacked, fits[n].stacked_sd] for n in bands.parameters])
    mean, sd = 10**log, 10**log * np.log(10) * sd
    plain = k**3 * power(k) / (2 * np.pi**2) / base
    rows = {"stacked": mean, "sd": sd, "windows": expected, "at k_effective": plain}
    print("", *(f"{name}: {x.round(3)}" for name, x in rows.items()), sep="\n")
    assert (abs(mean - expected) < 3 * sd).all() and (abs(mean - plain) > 5 * sd).any()


def written(config, tmp_path):
    (path := tmp_path / "analysis.toml").write_text(tomli_w.dumps(config))
    return path


@pytest.mark.parametrize("survey", ["bundled", "deep"])
def test_the_manuals_yaml_recovers_the_truth(survey, tmp_path):
    import cobaya

    config, truth = benchmark.config_of(), {"beta": 0.594, "b_sigma_8": 0.42 * UNIT}
    if survey == "deep":
        config = benchmark.deep()
        truth = {"beta": ensembles.deep(0)[1]["beta"], "b_sigma_8": 0.78 * UNIT, "b_1": 1.8}
    truth["f_sigma_8"] = truth["beta"] * truth["b_sigma_8"]
    info = manual(path := written(config, tmp_path)) | {"output": str(tmp_path / "chain")}
    info["sampler"]["mcmc"]["seed"] = 1
    _, sampler = cobaya.run(info)
    chain = sampler.samples(skip_samples=0.3).data
    assert sampler.converged
    for name in dict.fromkeys([*truth, "b_1", "omch2", "sigma8"]):
        mean = np.average(chain[name], weights=chain["weight"])
        sd = np.cov(chain[name], aweights=chain["weight"]) ** 0.5
        print(f"\n{survey}: {name} = {mean:.3f} ± {sd:.3f}, of {truth.get(name)}")
        assert mean == pytest.approx(truth.get(name, mean), abs=3 * sd)

    own, like, errors = sampler.model.likelihood[NAME], br.load_config(path).likelihood, []
    z = analysis_of(like).settings.z_pivot or 0.0
    for _, row in chain.sample(20, weights="weight", random_state=1).iterrows():
        k, power, rate, true = from_camb(z, omch2=row["omch2"])
        power *= (row["sigma8"] / from_camb(omch2=row["omch2"])[3].get_sigma8()[0]) ** 2
        scale = distance_scale(true, z, 0.31) if z else 1
        nuisance = {name: row[name] for name in own.input_params}
        exact = directly(like, k * scale, power / scale**3, rate, **nuisance)
        errors.append(-row[f"chi2__{NAME}"] / 2 - exact)
    print(f"ln L is off by up to {np.abs(errors).max():.3f}; slow: {own._likelihood.from_scratch}")
    assert np.abs(errors).max() < 0.1


def test_the_bias_does_not_depend_on_where_the_galaxies_are_put(tmp_path):
    """With Ω_m = 0.6 in the config, the deep mocks are a quarter too small in volume."""
    b, found = np.linspace(1.3, 2.5, 25), []
    for index, omega_m in [(i, x) for i in range(4) for x in (0.31, 0.6)]:
        config = benchmark.deep() | {"priors": {"file": "default", "local_amplitude": 1}}
        files = ensembles.deep(index)[0]
        config["regions"] = [{"catalogue": {"path": x}, "randoms": {"path": y}} for x, y in files]
        scale = FlatLambdaCDM(70, 0.31).comoving_distance(0.35).value
        scale /= FlatLambdaCDM(70, omega_m).comoving_distance(0.35).value
        config["analysis"] |= {"omega_m": omega_m, "k_max": 0.045 * scale}
        model = model_of(written(config, tmp_path), {"b_1": {"prior": {"min": 1, "max": 3}}})
        log_l = np.array([model.loglike([x], return_derived=False) for x in b])
        weights = np.exp(log_l - log_l.max())
        found.append([np.average(b, weights=weights), np.cov(b, aweights=weights, ddof=0) ** 0.5])
    right, wrong = np.reshape(found, (-1, 2, 2)).transpose(1, 2, 0)
    print(f"\nb_1 = {right[0].round(3)} ± {right[1].mean():.3f}, and {wrong[0].round(3)}")
    assert abs((wrong[0] - right[0]).mean()) < right[1].mean() / 2


@pytest.mark.parametrize(("z", "k_max"), [(0.35, 0.045), (0.8, 0.045), (0.04, 0.13)])
def test_the_size_of_the_anisotropic_distortion(z, k_max):
    """The best fit of β and an amplitude to plane waves, if Ω_m is 0.05 above the one assumed."""
    true, assumed = (FlatLambdaCDM(70, x) for x in (0.36, 0.31))
    stretch = float(
        true.H(z) * true.comoving_distance(z) / assumed.H(z) / assumed.comoving_distance(z)
    )
    k, mu = np.meshgrid(np.linspace(0.003, k_max, 60), (np.arange(50) + 0.5) / 50)
    along, across = k * mu * stretch ** (2 / 3), k * (1 - mu**2) ** 0.5 * stretch ** (-1 / 3)

    def power(k, mu):
        return cdm(k, 0.78) * (1 + 0.4 * mu**2) ** 2

    change = np.log(power(q := np.hypot(along, across), along / q) / power(k, mu))
    weight = (k / (1 + 1 / (2e-4 * power(k, mu)))).ravel()
    design = np.column_stack([np.ones(k.size), (2 * mu**2 / (1 + 0.4 * mu**2)).ravel()])
    shift = np.linalg.lstsq(design * weight[:, None], change.ravel() * weight)[0][1]
    print(f"\nz = {z}: stretched by {stretch - 1:.2%}, which moves β = 0.4 by {shift:.4f}")
    assert abs(shift) < 0.005


def test_with_real_distances_it_is_exact_enough_across_the_posterior(external):
    """The amplitudes and the nuisance parameters are a run's draws, and the shape varies."""
    setup, rng = (
        br.load_config(path := external / "reference/2mrs_cf3.toml"),
        np.random.default_rng(1),
    )
    post = br.sample(setup.likelihood, setup.priors, effective_samples=200, **QUIET)
    cosmology = {"omch2": {"prior": {"min": 0, "max": 1}}, "As": {"prior": {"min": 0, "max": 1}}}
    model, errors = model_of(path, cosmology | {"b_1": {"prior": {"min": 0, "max": 3}}}), []
    for i in rng.integers(len(post.draws["beta"]), size=12):
        shape = {"omch2": rng.uniform(0.09, 0.15)}
        k, power, rate, true = from_camb(**shape)
        boost = (post.derived["f_sigma_8"][i] / true.get_fsigma8()[0]) ** 2
        own = {name: post.draws[name][i] for name in ("sigma_u", "sigma_star")}
        own |= {"b_1": rate / post.draws["beta"][i], "local_amplitude": 1}
        found = model.loglike(own | shape | {"As": 2.1e-9 * boost}, return_derived=False)
        errors.append(found - directly(setup.likelihood, k, power * boost, rate, **own))
    print(f"\n2MRS and Cosmicflows-3: ln L is off by {np.round(errors, 3)}")
    assert np.abs(errors).max() < 0.1
