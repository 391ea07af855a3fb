"""The likelihood for Cobaya, against spectra taken straight from CAMB."""

import logging
import re

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM

import bayesrsd as br
from tests import deep, flows
from tests.helpers import QUIET, ROOT, write_config

pytestmark = pytest.mark.slow

FIXED = {"omch2": 0.12, "ombh2": 0.0224, "H0": 67.4, "ns": 0.965, "As": 2.1e-9}
BIAS = {"b_1": {"prior": {"min": 0.3, "max": 1.5}}}
NAME = "bayesrsd.cobaya.Survey"


@pytest.fixture(autouse=True)
def quiet(monkeypatch, request):
    """Cobaya configures the root logger."""
    pytest.importorskip("cobaya"), pytest.importorskip("camb")
    monkeypatch.setattr(logging.root, "handlers", [])
    request.addfinalizer(lambda level=logging.root.level: logging.root.setLevel(level))


def manual(config):
    """The manual's YAML, for this config."""
    from cobaya.yaml import yaml_load

    page = (ROOT / "docs" / "cosmology.md").read_text(encoding="utf-8")
    (text,) = re.findall(r"```yaml\n(.*?)```", page, re.DOTALL)
    return yaml_load(text.replace("analysis.toml", str(config)))


def model_of(config, params=BIAS, likelihood=None):
    from cobaya.model import get_model

    likelihood = likelihood or {NAME: {"config": str(config)}}
    return get_model({"likelihood": likelihood, "theory": {"camb": None}, "params": FIXED | params})


def from_camb(z=0.0, **changes):
    """P(k) in Mpc/h, and the growth rate; and the background."""
    import camb

    values = FIXED | changes
    results = camb.get_results(camb.set_params(**values, redshifts=[z], kmax=5, WantCls=False))
    k, _, (power,) = results.get_matter_power_spectrum(1e-4, 5, 900, "delta_nonu", "delta_nonu")
    (sigma,) = results.get_sigmaR(8, var1="delta_nonu", var2="delta_nonu")
    return k, power, results.get_fsigma8()[0] / sigma, results


def distance_scale(true, z, omega_m):
    assumed = FlatLambdaCDM(FIXED["H0"], omega_m)
    volume = true.comoving_radial_distance(z) ** 2 / true.hubble_parameter(z)
    return (volume / (assumed.comoving_distance(z) ** 2 / assumed.H(z)).value) ** (1 / 3)


def directly(like, k, power, rate, b_1, **nuisance):
    delta = b_1 * np.exp(np.interp(np.log(0.1), np.log(k), np.log(k**3 * power)) / 2)
    like = like.with_spectrum(br.Tabulated((k, power), units="h/Mpc"))
    return like(beta=rate / b_1, delta_01=delta / (2 * np.pi**2) ** 0.5, **nuisance)


def test_the_manuals_yaml_follows_the_exact_likelihood_and_never_rebuilds(tmp_path, monkeypatch):
    from cobaya.model import get_model

    config = write_config(tmp_path / "a.toml", analysis={"sigma_v": None, "k_max": 0.14})
    model, like = get_model(manual(config)), br.load_config(config).likelihood
    priors = dict(zip(model.prior.params, model.prior.pdf, strict=True))
    assert list(priors) == ["sigma8", "product", "omch2", "sigma_v", "local_amplitude"]
    target = br.Target(like, br.Priors.default("cdm") | {"local_amplitude": "default"})
    assert priors["local_amplitude"].ppf(0.9) == pytest.approx(target.prior_transform([0.9] * 3)[2])
    assert (*priors["sigma_v"].support(), priors["sigma_v"].median()) == pytest.approx(
        (0, 1600, 850), abs=1
    )

    for omch2, b_1, sigma_v in (0.12, 0.85, 400), (0.07, 1.5, 1300), (0.2, 0.6, 900):
        nuisance = {"sigma_v": sigma_v, "local_amplitude": 1.05}
        k, power, rate, true = from_camb(omch2=omch2)
        expected, sigma = directly(like, k, power, rate, b_1, **nuisance), true.get_sigma8()[0]
        with monkeypatch.context() as patch:
            patch.delattr("bayesrsd.harmonics.window.Window.signal")  # Every matrix needs it.
            point = {"sigma8": sigma, "product": b_1 * sigma, "omch2": omch2} | nuisance
            log_l, derived = model.loglikes(point, as_dict=True)
        assert log_l[NAME] == pytest.approx(expected, abs=0.05)
        assert derived["beta"] == pytest.approx(rate / b_1, rel=2e-3)
        assert derived["beta"] * derived["b_sigma_8"] == pytest.approx(derived["f_sigma_8"])


def test_at_a_fixed_cosmology_it_equals_sample(tmp_path):
    """There bσ₈ is proportional to b, and fσ₈ is known."""
    config = write_config(tmp_path / "a.toml", priors={"file": "default", "local_amplitude": 1})
    model, (k, power, rate, results) = model_of(config), from_camb()
    b = np.linspace(0.3, 1.5, 121)
    log_l = np.array([model.loglike([x], return_derived=False) for x in b])
    weights = np.exp(log_l - log_l.max())

    sigma = results.get_fsigma8()[0] / rate
    like = br.load_config(config).likelihood.with_spectrum(br.Tabulated((k, power), units="h/Mpc"))
    priors = {"f_sigma_8": rate * sigma, "b_sigma_8": br.Uniform(0.3 * sigma, 1.5 * sigma)}
    post = br.sample(like, priors | {"local_amplitude": 1}, sampler="grid", **QUIET).result
    found = post.parameters["b_sigma_8"]
    assert np.average(b, weights=weights) * sigma == pytest.approx(found.mean, abs=0.05 * found.sd)
    assert np.cov(b, aweights=weights, ddof=0) ** 0.5 * sigma == pytest.approx(found.sd, rel=0.04)
    log_z = log_l.max() + np.log(np.trapezoid(weights, b) / 1.2)
    assert log_z == pytest.approx(post.log_evidence.value, abs=0.03)


def test_a_deep_survey_takes_the_pivot_and_the_true_distance_scale(tmp_path):
    rng = np.random.default_rng(0)
    deep.shuffled(rng, table := deep.galaxies(rng)).write(tmp_path / "randoms.fits")
    table.write(tmp_path / "galaxies.fits")
    (config := tmp_path / "deep.toml").write_text(
        'catalogue = {path = "galaxies.fits", preset = "desi"}\nrandoms.path = "randoms.fits"\n'
        "analysis = {z_min = 0.2, z_max = 0.3, z_pivot = 0.26, k_max = 0.035, omega_m = 0.9}\n"
        'spectrum.kind = "cdm"\npriors = {file = "default", local_amplitude = 1, sigma_v = 400}\n'
    )
    k, power, rate, true = from_camb(z=0.26)
    scale, like = distance_scale(true, 0.26, 0.9), br.load_config(config).likelihood
    expected = directly(like, k * scale, power / scale**3, rate, 1.4, sigma_v=400)
    assert abs(directly(like, k, power, rate, 1.4, sigma_v=400) - expected) > 1
    assert model_of(config).loglike([1.4])[0] == pytest.approx(expected, abs=0.05)


def test_distances_come_with_it_and_surveys_keep_apart_by_a_prefix(tmp_path):
    flows.objects(80).write(tmp_path / "d.ecsv")
    table = flows.MODULI | {"path": "d.ecsv"}
    joint = write_config(tmp_path / "joint.toml", distances=table)
    absent = dict.fromkeys(["catalogue", "mask", "selection"])
    alone = write_config(tmp_path / "alone.toml", distances=table, **absent)
    both = {
        "joint": {"class": NAME, "config": str(joint)},
        "alone": {"class": NAME, "config": str(alone), "prefix": "sn_"},
    }
    model = model_of(None, BIAS | {"local_amplitude": 1}, both)
    own = {"sigma_u": 9.0, "sigma_star": 250.0, "error_scale": 1.1}
    theirs = {"sigma_u": 4.0, "sigma_star": 330.0, "error_scale": 0.9}
    point = {"b_1": 0.9} | own | {f"sn_{name}": x for name, x in theirs.items()}
    assert set(model.prior.params) == set(point)

    (k, power, rate, results), found = from_camb(), model.loglikes(point, as_dict=True)[0]
    expected = directly(br.load_config(joint).likelihood, k, power, rate, 0.9, **own)
    assert found["joint"] == pytest.approx(expected, abs=0.05)
    like = br.load_config(alone).likelihood.with_spectrum(br.Tabulated((k, power), units="h/Mpc"))
    expected = like(f_sigma_8=results.get_fsigma8()[0], **theirs)
    assert found["alone"] == pytest.approx(expected, abs=0.05)


def test_the_yaml_can_free_what_the_config_fixes_and_tie_it_to_a_function(tmp_path):
    config = write_config(tmp_path / "a.toml")
    params = {"shot_noise": {"prior": {"min": 0.5, "max": 2}}, "sigma_v": "lambda b_1: 1500 * b_1"}
    model = model_of(config, BIAS | params | {"local_amplitude": 1})
    like, theory = br.load_config(config).likelihood, from_camb()[:3]
    expected = directly(like, *theory, 0.8, shot_noise=1.3, sigma_v=1200)
    assert model.loglike({"b_1": 0.8, "shot_noise": 1.3})[0] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    ("options", "params", "message"),
    [({}, BIAS, "needs the path of a `config`"), ({"config": "no.toml"}, BIAS, "no.toml")],
)
def test_what_is_missing_is_named(options, params, message):
    with pytest.raises(Exception, match=message):
        model_of(None, params, {NAME: options})
