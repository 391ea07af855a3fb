"""The worked examples on real surveys. With ``-s`` they print the manual's figures."""

import shutil

import pytest

import bayesrsd as br
from tests.references import ready

pytestmark = pytest.mark.validation

QUIET = {"sampler": "dynesty", "seed": 1, "progress": False}


def models(setup, folder, **more):
    """Fit each spectrum, with the config's other priors, and save the runs."""
    like, extra = setup.likelihood, {n: p for n, p in setup.priors.items() if n == "bias_trend"}
    fits = {
        "cdm": (like, setup.priors),
        "free-gamma": (like, setup.priors | {"gamma": br.Uniform(0.05, 0.8)}),
        "power-law": (like.with_spectrum(br.PowerLaw()), br.Priors.default("power_law") | extra),
        "bands": (like.with_spectrum(br.Bands()), br.Priors.default("bands") | extra),
    }
    runs = {
        name: br.sample(*fit, out=folder / name, **QUIET) for name, fit in (fits | more).items()
    }
    comparison = br.compare(runs)
    print(*(f"\n{name}\n{run}" for name, run in runs.items()), comparison, sep="\n")
    assert all(run.converged for run in runs.values())
    return comparison


def test_pscz(external, tmp_path):
    shutil.copy(external / "data/pscz/pscz_positions.csv", tmp_path / "pscz.csv")
    shutil.copy(external / "data/dust/dust_ebv_SFD_healpix_lowres.fits", tmp_path / "ebv.fits")
    setup = ready("pscz-0.6.toml", tmp_path, external / "data/pscz_mask/hibpscz.pol")
    for covariance in ("continuous", "discrete"):
        like = setup.likelihood_with(covariance=covariance, sigma_v=420)
        post = br.sample(like, setup.priors | {"local_amplitude": 1}, **QUIET | {"sampler": "grid"})
        print(f"\n{covariance}\n{post}")
        for name, (mean, sd) in {"beta": (0.57, 0.25), "delta_01": (0.48, 0.04)}.items():
            assert post.result.parameters[name].mean == pytest.approx(mean, abs=sd)
    models(setup, tmp_path)
    print(br.check(setup.likelihood, setup.priors, seed=1, progress=False, out=tmp_path / "check"))


def test_2mrs(external, tmp_path):
    setup = ready("2mrs.toml", tmp_path, external / "data/2mrs/2MRS_group_member_catalog.dat")
    fixed = {f"trend-{t}": (setup.likelihood, setup.priors | {"bias_trend": t}) for t in (0, 1)}
    assert models(setup, tmp_path, **fixed).rows[-1]["name"] in ("trend-0", "bands")
