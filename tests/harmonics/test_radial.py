import numpy as np
import pytest

from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.harmonics.radial import RadialModes, continuous_waves, discrete_waves
from tests.helpers import radial_functions, sphere

BASIS = sphere(100, 0.06)
DENSITY = [Kernel(np.ones_like)]


def uniform(r_min=0, discrete=False):
    """Unit density and no weights, so that the test functions are the modes themselves."""
    return RadialModes(
        sphere(100, 0.06, r_min=r_min), np.ones_like, np.zeros(len(BASIS.k)), discrete
    )


@pytest.mark.parametrize("sigma", [0, 0.3, 2.4])
def test_scatter_in_radius_adds_its_variance_to_the_counts(sigma):
    """s² convolved with a Gaussian is s² + σ²."""
    _, weights = uniform(r_min=30).counts(sigma)
    assert weights.sum() == pytest.approx((100**3 - 30**3) / 3 + 70 * sigma**2, rel=1e-7)


@pytest.mark.parametrize("sigma", [0, 2.4])
def test_the_slope_holds_both_edges(sigma):
    """By parts, ∫ r² ḡ′ = −2 ∫ r ḡ."""
    r, g, slope = (radial := uniform(r_min=30)).smoothed(sigma)
    assert radial.coefficients @ slope.sum(axis=0) == pytest.approx(
        radial.coefficients @ (-2 / r @ g), rel=1e-5
    )


def test_a_discrete_mode_responds_to_its_own_wave_alone():
    (density,) = uniform(discrete=True).transfer(discrete_waves(BASIS), 0, DENSITY)
    for ell, a in ((degree.ell, degree.radial) for degree in BASIS.degrees):
        assert np.allclose(density[ell, a], np.eye(a.stop - a.start, 20), atol=1e-5)


def test_the_continuous_waves_are_complete():
    """Parseval's theorem, for functions smooth enough to have no power beyond the grid."""
    radial = uniform()
    (density,) = radial.transfer(continuous_waves(BASIS.volume, 0, ()), 4, DENSITY)
    density, g = radial.coefficients @ density, radial.smoothed(4)[1] @ radial.coefficients.T
    volumes = radial._nodes(4)[1]
    found = [(density[ell, a] ** 2).sum() for a, ell in enumerate(BASIS.ell)]
    assert found == pytest.approx(1 / volumes @ g**2, rel=1e-5)


def test_a_few_functions_span_all_the_test_functions():
    basis, s = sphere(200, 0.13), np.linspace(1, 200, 500)
    radial = RadialModes(basis, np.ones_like, np.zeros(len(basis.k)), False)
    assert radial.coefficients.shape[1] < len(basis.k) / 3
    assert np.allclose(
        radial_functions(radial, s), basis.radial(s), atol=1e-6 * abs(basis.radial(s)).max(), rtol=0
    )
