"""Do the default errors hold the truth in N-body surveys? Run with ``-s`` to see the figures."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import chi2

import bayesrsd as br
from bayesrsd.likelihood.core import model_of
from tests.likelihood.dense import mask_of
from tests.validation import ensembles
from tests.validation.ensembles import COLUMNS, SETTINGS, TRUTH

pytestmark = pytest.mark.validation

ROWS = {
    "sparse-given": ("sparse", "mocks/mask_pscz_ab075.fits", "given", 0),
    "sparse-fitted": ("sparse", "mocks/mask_pscz_ab075.fits", "fit", 0),
    "dense-given": ("dense", None, "given", 0),
    "dense-fitted": ("dense", None, "fit", 0),
    "sdss": ("dense", "sdss/mask_trimmed.fits.gz", "normalised", 15),
}


def maker(mask, selection, kind, r_min):
    selection = {"given": selection, "fit": "fit", "normalised": replace(selection, phi_star=None)}

    def make(source):
        survey = br.Survey(source, mask, selection[kind], **COLUMNS)
        return br.Likelihood(survey, br.CDM(), r_min=r_min, **SETTINGS)

    return make


def row(request, name, count):
    tracer, file, *rest = ROWS[name]
    path = file and request.getfixturevalue("external") / "data" / file
    files, selection = ensembles.n_body(tracer, count)
    return files, maker(br.Mask(path, galactic_cut=None if file else 10), selection, *rest), tracer


def estimate(likelihood, truth, data=None):
    """The offset from the truth in β and ln Δ_0.1, its Gaussian covariance, and the full one."""
    step, variance = ensembles.scoring_step(likelihood, truth, data=data)
    return step, variance, variance + np.diag([0, model_of(likelihood).local[0].width ** 2])


def assert_honest(name, sources, make, truth):
    if model_of(first := make(sources[0])).samples[0].adapts:
        outcomes = ensembles.over_ensemble(lambda like: estimate(like, truth), sources, make)
    else:  # They share a covariance and, as in `calibrate`, the first one's local amplitude.
        points = (model_of(make(source)).samples[0].points for source in sources)
        steps, *shared = estimate(
            first, truth, np.array([model_of(first).data_of([x]) for x in points])
        )
        outcomes = [(step, *shared) for step in steps]
    steps, *variances = map(np.array, zip(*outcomes, strict=True))
    for kind, variance in zip(("Gaussian", "full"), variances, strict=True):
        sd = np.sqrt(variance.diagonal(axis1=1, axis2=2))
        ratio, bias = (steps / sd).std(axis=0, ddof=1), (steps / sd).mean(axis=0)
        level = chi2.cdf(np.einsum("ni,nij,nj->n", steps, np.linalg.inv(variance), steps), 2)
        inside = [(level < x).mean() for x in (0.68, 0.95)]
        print(
            f"\n{name}, {kind}: sd {sd.mean(0).round(3)}, scatter / sd {ratio.round(2)}, "
            f"bias / sd {bias.round(2)}, inside {inside[0]:.1%} and {inside[1]:.1%}"
        )
    assert (abs(ratio - 1) < 0.15).all() and inside[1] >= 0.91
    assert (abs(bias) < 0.25 + ratio / len(steps) ** 0.5).all()


@pytest.mark.parametrize("name", ROWS)
def test_the_errors_hold_the_truth(request, name):
    files, make, tracer = row(request, name, 256 if name == "sdss" else 192)
    assert_honest(name, files, make, TRUTH[tracer])


def test_they_do_for_a_tracer_and_a_footprint_that_nothing_was_tuned_on():
    """Galaxies with b = 1.5, from other boxes, in three strips of 110° × 24° for each observer."""
    files, selection = ensembles.n_body("bright", 64)
    mask = mask_of(lambda x, y, z: (abs(z) < 0.208) & (x > 0.574 * np.hypot(x, y)), 128)
    make = maker(mask, selection, "normalised", 15)

    def turned(source):
        table = Table.read(source[0])
        table["l"] = (table["l"] + source[1]) % 360
        return make(table)

    sources = [(file, angle) for file in files for angle in (0, 120, 240)]
    assert_honest("bright", sources, turned, TRUTH["bright"])


@pytest.mark.parametrize("name", ["sparse-given", "dense-fitted", "sdss"])
def test_one_scoring_step_stands_for_a_full_fit(request, name):
    files, make, tracer = row(request, name, 5)
    truth, wide = TRUTH[tracer], br.Priors.default("cdm") | {"beta": br.Uniform(-1, 3)}
    for likelihood in map(make, files):
        step, _, variance = estimate(likelihood, truth)
        post = br.sample(likelihood, wide, sampler="grid", seed=1, progress=False)
        draws = (
            np.log(post.draws["delta_01"] / truth["delta_01"]),
            post.draws["beta"] - truth["beta"],
        )
        sd = np.sqrt(variance.diagonal())
        shift, ratio = (
            (np.median(draws[::-1], axis=1) - step) / sd,
            np.std(draws[::-1], axis=1) / sd,
        )
        print(f"\n{name}: the fit is {shift.round(2)} sd from the step, with sds {ratio.round(2)}")
        assert (abs(shift) < 0.5).all()
