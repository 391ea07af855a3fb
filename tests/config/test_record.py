"""A run's config.toml reloads, or says what it lacks."""

import numpy as np
import pytest
import tomli_w
from scipy import stats

import bayesrsd as br
from bayesrsd.config.record import config_of
from bayesrsd.inference.planning import joint_prior
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.survey.selection import PSCZ
from tests.helpers import (
    CDM_PRIORS,
    DEMO,
    ROOT,
    STORED,
    demo_survey,
    demo_with,
    expected_of,
    small_likelihood,
)

K, R = np.geomspace(1e-4, 10, 60), np.geomspace(0.1, 300, 40)
TABLE = (K, br.CDM()(K, delta_01=1, gamma=0.3))
NZ = ROOT / "tests" / "inputs" / "curves" / "nz.txt"
HOLES = {"coordinates": "galactic", "nside": 16, "nested": True, "veto": True}


def likelihood(spectrum=None, **given):
    parts = {n: given.pop(n) for n in ("catalogue", "mask", "selection") if n in given}
    return small_likelihood(spectrum, demo_with(**parts), k_max=0.05, **given)


def reloaded(like, folder, priors=None):
    config = config_of(analysis_of(like), joint_prior(analysis_of(like), priors))
    (folder / "elsewhere").mkdir()
    (folder / "elsewhere" / "config.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    return br.load_config(folder / "elsewhere" / "config.toml").likelihood


@pytest.mark.parametrize(
    "given",
    [
        lambda: {"spectrum": br.Tabulated(TABLE, units="1/Mpc", h=0.7)},
        lambda: {"spectrum": br.Tabulated("power.txt", units="h/Mpc")},
        lambda: {"spectrum": br.Bands([0.03], br.Tabulated(TABLE, units="h/Mpc"), delta_01=0.3)},
        lambda: {"spectrum": br.Tabulated("power.txt", units="h/Mpc", columns=("col1", "col2"))},
        lambda: {"selection": br.TabulatedSelection((R / 3e3, PSCZ(R)), redshift=True)},
        lambda: {"selection": br.TabulatedSelection(NZ, columns=["zmid", "n(z)"])},
        lambda: {"mask": demo_survey().mask * br.Mask("holes.npy", **HOLES)},
        lambda: {"spectrum": br.PowerLaw(0.004), "frame": np.array([100.0, 0, -50])},
        lambda: {"selection": (R, demo_survey().selection(R)), "weight_power": np.float32(900)},
        lambda: {
            "selection": br.FittedSelection(3, span=(5, 150)),
            "bias": br.Bias([0, 9], [1, 2]),
        },
        lambda: {"selection": expected_of(likelihood(selection="fit")).selection},
        lambda: {"selection": "pscz", "weight_power": {"delta_01": 0.6, "gamma": 0.3}},
        lambda: {"mask": br.Mask(DEMO / "mask.fits.gz") * br.Mask(galactic_cut=20)},
    ],
)
def test_what_was_made_in_python_reloads(tmp_path, monkeypatch, given):
    monkeypatch.chdir(tmp_path)
    np.savetxt("power.txt", np.transpose(TABLE))
    np.save("holes.npy", [5, 700])
    like = likelihood(**given())
    again = reloaded(like, tmp_path)
    prior = joint_prior(analysis_of(like), None)
    point = prior.fixed | dict(zip(prior.names, prior.span()[-1], strict=True))
    assert again(**point) == pytest.approx(like(**point), abs=1e-9)
    assert analysis_of(again).fingerprint() == analysis_of(like).fingerprint()


@pytest.mark.parametrize(
    ("given", "key"),
    [
        (lambda: {"weight_power": lambda k: 1000 + 0 * k}, "analysis.weight_power"),
        (lambda: {"spectrum": lambda k, delta_01, gamma: 1e3 + 0 * k}, "spectrum"),
        (lambda: {"mask": br.Mask(demo_survey().mask.values, coordinates="galactic")}, "mask.path"),
        (
            lambda: {"catalogue": (c := demo_survey().catalogue).subset(c.cz > 500)},
            "catalogue.path",
        ),
    ],
)
def test_what_a_config_cannot_hold_is_named(tmp_path, given, key):
    with pytest.raises(br.InputError, match=f"saved from Python.*'{key}'"):
        reloaded(likelihood(**given()), tmp_path, CDM_PRIORS)


def test_a_scipy_prior_is_named(tmp_path):
    with pytest.raises(br.InputError, match=r"'priors.beta': 'gamma\(4"):
        reloaded(likelihood(), tmp_path, CDM_PRIORS | {"beta": stats.gamma(4, 0, 0.1)})


def test_the_config_of_a_format_1_run_reloads():
    like = br.load_config(STORED / "config.toml").likelihood
    assert analysis_of(like).fingerprint() == br.load(STORED).result.fingerprint


def test_sigma_v_stands_once_and_an_edit_of_one_of_two_is_not_ignored(tmp_path, caplog):
    like = likelihood()
    for priors in (CDM_PRIORS, CDM_PRIORS | {"sigma_v": 420}):
        config = config_of(analysis_of(like), joint_prior(analysis_of(like), priors))
        assert tomli_w.dumps(config).count("\nsigma_v") == 1
    config["analysis"]["sigma_v"], config["priors"]["sigma_v"] = 600, 420
    (tmp_path / "config.toml").write_text(tomli_w.dumps(config), encoding="utf-8")
    br.load_config(tmp_path / "config.toml")
    assert "sigma_v stands twice, and the fit takes the 420 of [priors]" in caplog.text
