"""Partial and deep surveys: the figures of docs/validation.md. Run with ``-s`` to see them."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import bayesrsd as br
from bayesrsd.sky.coordinates import lon_lat
from tests.helpers import CDM_PRIORS, demo_survey
from tests.likelihood.dense import poisson_points
from tests.references import GAUSSIAN
from tests.validation import ensembles
from tests.validation.ensembles import COLUMNS, SETTINGS, TRUTH

pytestmark = pytest.mark.validation

PRIORS = CDM_PRIORS | GAUSSIAN
WITH_F_NL = PRIORS | {"f_nl": br.Uniform(-1000, 3000)}


def fit(likelihood, priors=PRIORS):
    """The means and the sds."""
    found = br.sample(likelihood, priors, sampler="grid", seed=1, progress=False).result.parameters
    return np.array([[p.mean, p.sd] for p in found.values()]).T


def deep_likelihood(files, sigma_v=ensembles.DEEP["sigma_v"], **keys):
    surveys = [br.Survey(x, randoms=y, preset="desi", frame="cmb", **keys) for x, y in files]
    settings = ensembles.DEEP | {"sigma_v": sigma_v, "bias": br.Bias(**ensembles.DEEP_BIAS)}
    return br.Likelihood(surveys, br.CDM(), **settings)


def test_the_first_deep_mock_matches_an_independent_dense_code():
    mean, sd = fit(deep_likelihood(ensembles.deep(0)[0]))
    print(f"\nfirst deep mock: {mean.round(3)} ± {sd.round(3)}")
    assert (abs(mean - [0.362, 0.780]) < 0.75 * np.array([0.077, 0.021])).all()
    assert sd == pytest.approx([0.077, 0.021], rel=0.15)


def test_24_deep_mocks_return_their_input():
    offsets, sds = [], []
    for files, truth in map(ensembles.deep, range(24)):
        likelihood = deep_likelihood(files, sigma_v=None)
        assert not likelihood.warnings
        step, variance = ensembles.scoring_step(likelihood, truth | {"gamma": 0.2}, list(truth))
        offsets.append(step), sds.append(variance.diagonal() ** 0.5)
    weights = np.array(sds) ** -2
    stacked, error = np.average(offsets, 0, weights), weights.sum(axis=0) ** -0.5
    print(f"\nβ, ln Δ and f_NL are off by {stacked.round(3)} ± {error.round(3)}")
    print(
        f"sd {np.mean(sds, 0).round(3)}; scatter / sd {np.std(np.divide(offsets, sds), 0, ddof=1)}"
    )
    assert (abs(stacked) < [3 * error[0], 0.04, 3 * error[2]]).all()


def test_a_template_undoes_a_planted_systematic():
    ((galaxies, randoms), _), _ = ensembles.deep(1)
    table, (x, y, z) = Table.read(galaxies), hp.pix2vec(128, np.arange(12 * 128**2))
    dust = np.sin(7 * x + 3 * z) * np.cos(5 * y) + 0.5 * np.sin(19 * z + 11 * y)
    lost = 0.08 * (1.5 + dust[hp.ang2pix(128, table["RA"], table["DEC"], lonlat=True)])
    thinned = table[np.random.default_rng(0).random(len(table)) > lost]
    template = {"templates": [br.Template(dust, coordinates="icrs")]}
    (clean, sd), (off, _), (mended, _) = fits = [
        fit(deep_likelihood([(catalogue, randoms)], **keys), WITH_F_NL)
        for catalogue, keys in [(table, {}), (thinned, {}), (thinned, template)]
    ]
    print("\nclean, contaminated, and with the template:", *np.round(fits, 3), sep="\n")
    assert abs(off - clean)[2] > 3 * sd[2] and (abs(mended - clean) < sd).all()


@pytest.mark.parametrize("tracer", ["sparse", "dense"])
def test_on_the_whole_sky_the_two_kinds_of_modes_agree(tracer):
    files, selection = ensembles.n_body(tracer, 3)
    for file in files:
        survey = br.Survey(file, None, selection, **COLUMNS)
        (mean, sd), (own, own_sd) = (
            fit(br.Likelihood(survey, br.CDM(), modes=modes, **SETTINGS))
            for modes in ("sphere", "survey")
        )
        print(f"\n{file.name}: shifts {((own - mean) / sd).round(2)}, sds {(own_sd / sd).round(3)}")
        assert (abs(own - mean) < 0.5 * sd).all() and own_sd == pytest.approx(sd, rel=0.1)


def test_dense_randoms_give_what_the_mask_and_selection_give():
    real, rng = demo_survey(), np.random.default_rng(0)
    directions, r = poisson_points(rng, lambda r: 200 * real.selection(r), real.mask, 210)
    randoms = dict(zip(("l", "b", "cz"), (*lon_lat(directions), 100 * r), strict=True))
    seen = real.catalogue.subset(real.mask.at(real.catalogue.directions) > 0)
    surveys = [br.Survey(real.catalogue, real.mask, replace(real.selection, phi_star=None))]
    surveys.append(br.Survey(seen, randoms=randoms))
    (mean, sd), (own, own_sd) = (
        fit(br.Likelihood(survey, br.CDM(), modes="survey", **SETTINGS)) for survey in surveys
    )
    print(f"\nshifts {((own - mean) / sd).round(2)}, sds {(own_sd / sd).round(3)}")
    assert (abs(own - mean) < 0.25 * sd).all() and own_sd == pytest.approx(sd, rel=0.05)


def test_n_body_surveys_in_the_sdss_footprint_show_no_bias(external):
    files, selection = ensembles.n_body("dense")
    mask = br.Mask(external / "data/sdss/mask_trimmed.fits.gz")

    def make(file):
        survey = br.Survey(file, mask, replace(selection, phi_star=None), **COLUMNS)
        return br.Likelihood(survey, br.CDM(), r_min=15, **SETTINGS)

    outcomes = ensembles.over_ensemble(
        lambda x: ensembles.scoring_step(x, TRUTH["dense"]), files, make
    )
    steps, variances = map(np.array, zip(*outcomes, strict=True))
    sd, error = variances.mean(axis=0).diagonal() ** 0.5, steps.std(axis=0) / len(steps) ** 0.5
    print(f"\nbias {steps.mean(0).round(3)} ± {error.round(3)}; scatter {steps.std(0)}; sd {sd}")
    assert (abs(steps.mean(axis=0)) < 0.2 * sd + error).all()
