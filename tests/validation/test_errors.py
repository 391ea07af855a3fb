"""Do the default errors hold the truth in N-body surveys? Run with ``-s`` to see the figures."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import chi2

import bayesrsd as br
from bayesrsd.likelihood.likelihood import analysis_of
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
HALOES = {
    "stellar": ("stellar", None, "given", 0),
    "spirals": ("spirals", "mocks/mask_pscz_ab075.fits", "given", 0),
    "stellar-fitted": ("stellar", None, "fit", 0),
    "spirals-fitted": ("spirals", "mocks/mask_pscz_ab075.fits", "fit", 0),
    "stellar-sdss": ("stellar", "sdss/mask_trimmed.fits.gz", "normalised", 15),
}


def maker(mask, selection, kind, r_min, sigma_v=SETTINGS["sigma_v"], cz="cz"):
    selection = {"given": selection, "fit": "fit", "normalised": replace(selection, phi_star=None)}

    def make(source):
        survey = br.Survey(source, mask, selection[kind], **COLUMNS | {"cz": cz})
        return br.Likelihood(survey, br.CDM(), r_min=r_min, **SETTINGS | {"sigma_v": sigma_v})

    return make


def row(request, name, count, **changes):
    tracer, file, *rest = (ROWS | HALOES)[name]
    path = file and request.getfixturevalue("external") / "data" / file
    files, selection = ensembles.n_body(tracer, count)
    mask = br.Mask(path, galactic_cut=None if file else 10)
    return files, maker(mask, selection, *rest, **changes), tracer


def estimate(likelihood, truth, data=None):
    """The offset from the truth in β and ln Δ_0.1, its Gaussian covariance, and the full one."""
    step, variance = ensembles.scoring_step(likelihood, truth, data=data)
    return step, variance, variance + np.diag([0, analysis_of(likelihood).local[0].width ** 2])


def measure(name, sources, make, truth):
    """With Gaussian errors and then full ones: scatter / sd, bias / sd, and the 95% coverage."""
    if analysis_of(first := make(sources[0])).regions[0].adapts:
        outcomes = ensembles.over_ensemble(lambda like: estimate(like, truth), sources, make)
    else:  # They share a covariance and, as in `calibrate`, the first one's local amplitude.
        points = (analysis_of(make(source)).regions[0].found.points for source in sources)
        steps, *shared = estimate(
            first, truth, np.array([analysis_of(first).data_of([x]) for x in points])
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
        yield ratio, bias, inside[1]


@pytest.mark.parametrize("name", ROWS)
def test_the_errors_hold_the_truth(request, name):
    files, make, tracer = row(request, name, 256 if name == "sdss" else 192)
    _, (ratio, bias, inside) = measure(name, files, make, TRUTH[tracer])
    assert (abs(ratio - 1) < 0.15).all() and inside >= 0.91
    assert (abs(bias) < 0.25 + ratio / len(files) ** 0.5).all()


def whole_fits(request, name, **changes):
    """Of 64 surveys: the stacked β's bias over one survey's sd, and its 95% interval's coverage."""
    files, make, tracer = row(request, name, 64, **changes)
    truth = {key: TRUTH[tracer][key] for key in ("beta", "delta_01")}
    result = br.calibrate(make(files[0]), None, files, truth=truth, seed=1, progress=False)
    print(f"\n{name} {changes}\n{str(result).partition('Warning')[0]}")
    assert all("duplicates" in warning for warning in result.warnings)  # particles drawn twice
    beta = result.result.parameters["beta"]
    return (beta.stacked - beta.truth) / beta.mean_sd, beta.coverage_95


@pytest.mark.parametrize("name", ["stellar", "spirals"])
def test_the_default_holds_beta_for_galaxies_in_haloes_and_420_does_not(request, name):
    bias, inside = whole_fits(request, name, sigma_v=None)
    assert abs(bias) < 0.4 and inside >= 0.9
    assert whole_fits(request, name, sigma_v=420)[0] < -0.4


def test_groups_are_fitted_with_500_or_with_the_default(request):
    for sigma_v in (500, None):
        bias, inside = whole_fits(request, "stellar", sigma_v=sigma_v, cz="cz_group")
        assert abs(bias) < 0.4 and inside >= 0.9


@pytest.mark.parametrize("name", [*list(HALOES)[2:], *ROWS])
def test_the_default_on_the_other_surveys(request, name):
    """Without virial motions β comes out high, by up to two thirds of its sd."""
    count = 64 if name in HALOES else 256 if name == "sdss" else 192
    files, make, tracer = row(request, name, count, sigma_v=None)
    _, (_, bias, _) = measure(f"{name}, default", files, make, TRUTH[tracer])
    low, high = (-0.4, 0.4) if name in HALOES else (0, 0.67)
    assert low - count**-0.5 < bias[0] < high + count**-0.5


@pytest.mark.parametrize("sigma_v", [SETTINGS["sigma_v"], None])
def test_they_come_closer_for_a_tracer_and_a_footprint_that_nothing_was_tuned_on(sigma_v):
    """Galaxies with b = 1.5, from other boxes, in three strips of 110° × 24° for each observer."""
    files, selection = ensembles.n_body("bright", 64)
    mask = mask_of(lambda x, y, z: (abs(z) < 0.208) & (x > 0.574 * np.hypot(x, y)), 128)
    make = maker(mask, selection, "normalised", 15, sigma_v)

    def turned(source):
        table = Table.read(source[0])
        table["l"] = (table["l"] + source[1]) % 360
        return make(table)

    sources = [(file, angle) for file in files for angle in (0, 120, 240)]
    gaussian, full = measure(f"bright, {sigma_v}", sources, turned, TRUTH["bright"])
    # They still fall short, as docs/validation.md says.
    assert abs(full[0][1] - 1) < 0.6 * abs(gaussian[0][1] - 1) and full[2] > gaussian[2]


MISS = pytest.mark.xfail(strict=True, reason="Its 95% contour holds the truth in under 90%.")


@pytest.mark.parametrize("name", [pytest.param("sparse-given", marks=MISS), "dense-given"])
def test_whole_fits_bear_out_the_scoring_step(request, name):
    files, make, tracer = row(request, name, 192)
    likelihood, truth = make(files[0]), {key: TRUTH[tracer][key] for key in ("beta", "delta_01")}
    result = br.calibrate(likelihood, None, files, truth=truth, seed=1, progress=False).result
    points = (analysis_of(make(file)).regions[0].found.points for file in files)
    data = np.array([analysis_of(likelihood).data_of([x]) for x in points])
    steps = ensembles.scoring_step(likelihood, TRUTH[tracer], data=data)[0]
    print(f"\n{name}: inside {result.contour_coverage_68:.1%} and {result.contour_coverage_95:.1%}")
    for (key, p), step in zip(result.parameters.items(), steps.T, strict=True):
        alike = np.corrcoef(step, p.mocks["mean"])[0, 1]
        bias = (p.stacked - truth[key]) / p.mean_sd
        print(
            f"{key}: scatter / sd {p.scatter / p.mean_sd:.2f}, bias / sd {bias:.2f}, r {alike:.3f}"
        )
        assert abs(p.scatter / p.mean_sd - 1) < 0.15 and abs(bias) < 0.25 + len(files) ** -0.5
        assert alike > 0.95
    assert result.contour_coverage_95 >= 0.91
