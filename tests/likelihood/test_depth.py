"""Evolution and f_NL on a small, deep field, against plane waves in a box."""

import healpy as hp
import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from scipy.fft import fftfreq, fftn
from scipy.integrate import quad
from scipy.stats import norm

import bayesrsd as br
from bayesrsd.core.parameters import complete
from bayesrsd.cosmology.background import growth
from bayesrsd.likelihood.galaxies.cosmic_variance import cosmic_variance
from bayesrsd.likelihood.likelihood import analysis_of
from tests import deep
from tests.helpers import angular_functions, dense_signal, radial_functions, whitened
from tests.likelihood.dense import catalogue_of, gauss, mask_of

COSMOLOGY = FlatLambdaCDM(H0=100, Om0=0.3)
Z = np.linspace(0.01, 1.5, 300)
R = COSMOLOGY.comoving_distance(Z).value
BOX, CELLS = 640.0, 80
Z_MIN, Z_MAX, PIVOT = 0.5, 0.6, 0.3


def linear_growth(z):
    def hubble(a):
        return np.sqrt(0.3 / a**3 + 0.7)

    return 0.75 * hubble(1 / (1 + z)) * quad(lambda a: (a * hubble(a)) ** -3, 0, 1 / (1 + z))[0]


D = np.array([linear_growth(z) for z in Z])
F = -np.gradient(np.log(D), np.log1p(Z))


def power(k):
    return 3e5 * (k / 0.035) ** 8 * np.exp(-2 * (k / 0.035) ** 2)


def completeness(x, y, z):
    """A field 14° across, with soft edges that a grid can resolve."""
    return np.maximum(1 - (x**2 + y**2) / 0.12**2, 0) ** 2 * (z > 0)


def test_growth_is_the_integral_of_the_growth_equation():
    found = growth(Z[1:-1], 0.3)
    assert found[0] == pytest.approx(D[1:-1], rel=1e-7) and found[1] == pytest.approx(F[1:-1], 1e-4)


@pytest.fixture(scope="module")
def analysis():
    rng, mask = np.random.default_rng(0), mask_of(completeness, 512)
    pixels = rng.choice(len(mask.values), 3000, p=mask.values / mask.values.sum())
    cz = 299_792.458 * rng.uniform(Z_MIN, Z_MAX, 3000)
    catalogue = catalogue_of(np.transpose(hp.pix2vec(512, pixels)), cz)
    survey = br.Survey(catalogue, mask, ([1000, 2000], [8e-4, 2e-4]))
    settings = {"z_min": Z_MIN, "z_max": Z_MAX, "z_pivot": PIVOT, "k_max": 0.035, "frame": "cmb"}
    bias = br.Bias(z=[0, 1], b=[1.2, 3.2])
    return analysis_of(
        br.Likelihood(survey, power, bias=bias, sigma_v=2000, f_nl_p=1.6, **settings)
    )


def responses(radial, angular, sigma_v=2000):
    """The density, velocity and f_NL responses of test functions to each plane wave."""
    axis = (np.arange(CELLS) - CELLS / 2 + 0.5) * BOX / CELLS
    position = np.array(np.meshgrid(axis, axis, axis + 1430, indexing="ij"))
    wave = np.array(np.meshgrid(*[2 * np.pi * fftfreq(CELLS, BOX / CELLS)] * 3, indexing="ij"))
    r, k = np.linalg.norm(position, axis=0), np.linalg.norm(wave, axis=0)
    near, summed = (completeness(*position / r) > 0) & (abs(r - 1430) < 200), (k > 0) & (k < 0.13)
    r, outward, k, wave = r[near], position[:, near] / r[near], k[summed], wave[:, summed]

    def integrate(values):
        box = np.zeros(near.shape)
        box[near] = values
        return fftn(box)[summed] * (BOX / CELLS) ** 3 * np.sqrt(power(k) / BOX**3)

    z, b_pivot = np.interp(r, R, Z), 1.2 + 2 * PIVOT
    b, d, f = 1.2 + 2 * z, np.interp(z, Z, D) / linear_growth(PIVOT), np.interp(z, Z, F)
    s, ds = gauss(np.interp([Z_MIN, Z_MAX], Z, R), 100)
    sigma = sigma_v / 100 / 3**0.5 * (1 + z) / COSMOLOGY.efunc(z)
    scatter = norm.pdf(s[:, None], r, sigma) * ds[:, None]
    g, slope = radial(s).T @ scatter, radial(s).T @ (scatter * (s[:, None] - r) / sigma**2)
    sky = angular(outward.T).T * completeness(*outward) * 8e-4 * (1000 / r) ** 2
    q = k / 0.2
    transfer = (1 + (6.4 * q + (3 * q) ** 1.5 + (1.7 * q) ** 2) ** 1.13) ** (-1 / 1.13)
    size = 3 * 1.686 * 0.3 / 2997.92**2 / (b_pivot * linear_growth(PIVOT))
    rows = []
    for here, rising in zip(sky * g, sky * slope * f * d / np.interp(PIVOT, Z, F), strict=True):
        flow = np.array([integrate(rising * component) for component in outward])
        primordial = size * integrate(here * (b - 1.6)) / (k**2 * transfer)
        rows.append(
            [integrate(here * b * d / b_pivot), (-1j * wave * flow).sum(0) / k**2, primordial]
        )
    return np.array(rows)


@pytest.mark.slow
def test_the_signal_matches_a_sum_over_plane_waves(analysis):
    (modes,) = analysis.modes
    basis = modes.basis
    parts = responses(
        lambda s: radial_functions(modes.radial, s)[:, basis.radial_index],
        lambda x: angular_functions(basis, x)[:, basis.angular_index],
    )
    for beta, f_nl in [(0, 0), (2, 0), (0.5, 3000), (0.5, -3000)]:
        found = dense_signal(analysis.model, beta=beta, f_nl=f_nl)
        total = whitened(modes, np.eye(basis.size)).T @ ([1, beta, f_nl] @ parts)
        expected = (total @ total.conj().T).real
        assert np.linalg.norm(found - expected) < 5e-3 * np.linalg.norm(expected)


@pytest.mark.slow
def test_the_variance_of_the_counts_matches_it_too(analysis):
    expected, s = analysis.regions[0].expected, analysis.settings

    def weight(r):
        """It vanishes at the ends, where the sum above has fingers of God."""
        return np.sin(np.pi * (r - s.r_min) / (s.r_max - s.r_min)) ** 2 * (r / 1430) ** 3

    parts = responses(lambda r: weight(r)[:, None], lambda x: np.ones((len(x), 1)), 500)[0]
    r, dr = gauss([s.r_min, s.r_max], 50)
    count = 4 * np.pi * expected.mask.f_sky * (dr * r**2 * expected.selection(r)) @ weight(r)
    tracer = analysis.model.tracer(expected, complete(analysis.model.parameters, {"beta": 0.5}))
    found = cosmic_variance(
        expected, analysis.model.volumes[0], tracer, power, np.array([s.r_min, s.r_max]), weight
    )
    # Those fingers damp the sum by exp(−k²σ²), under 1%.
    assert found.item() == pytest.approx(np.sum(abs([1, 0.5, 0] @ parts / count) ** 2), rel=0.02)


def test_the_pivot_is_the_effective_redshift_and_only_relabels_the_parameters():
    like = deep.small()
    pivot = analysis_of(like).settings.z_pivot
    assert pivot == pytest.approx(0.255, abs=0.005)
    (d, f), b = growth(np.array([pivot, 0.3]), 0.3), deep.DEEP["bias"](np.array([pivot, 0.3]))
    moved = {"beta": 0.4 * (f / b)[1] / (f / b)[0], "delta_01": 0.7 * (b * d)[1] / (b * d)[0]}
    other = deep.small(z_pivot=0.3)(**deep.POINT | moved, f_nl=200)
    assert other == pytest.approx(like(**deep.POINT, f_nl=200), abs=1e-6)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"r_max": 800}, "r_max or z_max, not both"),
        ({"z_max": None, "r_max": 800}, "need z_max"),
        ({"z_min": 0.4}, "must be below z_max"),
        ({"distance": "hubble"}, "needs comoving"),
        ({"z_max": 0.35}, r"no points from z = 0.300 to 0.350.*Set z_min and z_max"),
        ({"z_min": None}, "no points from z = 0.000 to 0.200"),
        ({"covariance": "discrete", "modes": "survey"}, "remove `modes`"),
    ],
)
def test_bad_depths_are_refused(settings, message):
    with pytest.raises(br.InputError, match=message):
        deep.likelihood(**settings)


def test_f_nl_needs_the_absolute_bias():
    with pytest.raises(br.InputError, match=r"Give bias\.z and bias\.b"):
        br.sample(deep.likelihood(bias=None), deep.POINT | {"f_nl": br.Uniform(-9, 9)})


def test_the_trend_of_the_bias_reaches_f_nl():
    def like(b):
        bias = br.Bias(z=[0.2, 0.3], b=b)
        return deep.likelihood(bias=bias, z_pivot=0.25, k_max=0.025)

    point = deep.POINT | {"f_nl": 500}
    assert like([1, 3])(**point, bias_trend=0.5) == pytest.approx(
        like([1.5, 2.5])(**point), abs=1e-6
    )
