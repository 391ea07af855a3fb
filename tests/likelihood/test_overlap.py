"""The covariance between the data of a survey and those of a part of it."""

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.core.parameters import columns, complete
from bayesrsd.likelihood.galaxies.overlap import covariances
from bayesrsd.likelihood.likelihood import analysis_of
from bayesrsd.mocks.tables import as_catalogue
from bayesrsd.survey.survey import replaced
from tests import deep
from tests.helpers import POINT, demo_with, small_likelihood


def between(part, whole, point):
    one = columns(complete(whole.model.parameters, point))
    pair = part.model.galaxies[0], whole.model.galaxies[0]
    return covariances(*pair, whole.model.spectrum, one, np.ones_like)


def factor(analysis, point):
    point = complete(analysis.model.parameters, point)
    return analysis.model.covariance_near(point).at(columns(point))


@pytest.mark.parametrize(
    ("make", "point"),
    [
        (small_likelihood, POINT | {"shot_noise": 1.2, "sigma_v": 800}),
        (lambda: small_likelihood(covariance="discrete"), POINT),
        (deep.likelihood, deep.POINT | {"f_nl": 200}),
    ],
    ids=["sphere", "discrete", "randoms"],
)
def test_with_itself_it_is_the_likelihoods_covariance(make, point):
    analysis = analysis_of(make())
    for matrix in between(analysis.varied(), analysis, point):
        identity = factor(analysis, point).solve(matrix)
        np.testing.assert_allclose(identity, np.eye(len(matrix)), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("modes", ["sphere", "survey"])
def test_it_predicts_a_parts_data_in_mocks(modes):
    like = small_likelihood(r_min=60, k_max=0.08, modes=modes)
    whole, point, real = analysis_of(like), POINT | {"delta_01": 0.3}, like.survey
    narrow = demo_with(mask=real.mask * br.Mask(galactic_cut=30))
    parts = [whole.varied(r_max=100), whole.varied([narrow]), whole.varied(k_max=0.06)]
    mocks = [as_catalogue(x, real.catalogue) for x in br.mock(like, point, count=40, seed=1)]

    def data(analysis):
        surveys = ([replaced(analysis.regions[0].survey, catalogue=mock)] for mock in mocks)
        return np.array(
            [analysis.data_of([analysis.varied(x).regions[0].found.points]) for x in surveys]
        )

    solved = factor(whole, point).solve(data(whole))
    for part in parts:
        own, across = between(part, whole, point)
        left = own - factor(whole, point).solve(across) @ across.T
        found = ((data(part) - solved @ across.T) ** 2).sum(axis=1)
        assert left.trace() < own.trace() / 2  # Most is shared, so what is left tests it.
        error = 4 * found.std() / len(found) ** 0.5
        assert found.mean() == pytest.approx(left.trace(), abs=error + 1e-3 * own.trace())
