import numpy as np
import pytest

from bayesrsd.core.types import Points
from bayesrsd.harmonics.radial import RadialModes
from tests.helpers import demo_survey, sphere
from tests.likelihood.dense import Dense, cdm, harmonic


@pytest.mark.parametrize("count", [1, 1025, 17_000])
def test_the_transform_is_a_plain_sum_over_galaxies(count):
    rng = np.random.default_rng(count)
    directions, s = rng.normal(size=(count, 3)), 100 * rng.random(count) ** (1 / 3)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    model, basis = Dense(demo_survey(), r_max=100, k_max=0.06), sphere(100, 0.06)
    g = model.g(s) * (weights := rng.random(count))
    expected = np.array([g[a] @ harmonic(ell, m, directions) for a, ell, m in model.modes])

    radial = RadialModes(basis, model.density, cdm(basis.k, 0.18**0.5), discrete=False)
    found = basis.transform(radial.components, radial.coefficients, Points(directions, s, weights))
    assert np.abs(found - expected).max() < 1e-6 * np.abs(expected).max()
