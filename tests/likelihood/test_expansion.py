"""A few fixed matrices must stand in for those built from scratch."""

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.core.parameters import columns, complete
from bayesrsd.likelihood.likelihood import analysis_of
from tests.helpers import evaluator_of, small_likelihood


def draw(likelihood, ranges, count, seed):
    rng = np.random.default_rng(seed)
    fixed = {
        name: np.full((count, 1), p.default)
        for name, p in analysis_of(likelihood).model.parameters.items()
    }
    ranges = {"beta": (0, 2)} | ranges
    return fixed | {name: rng.uniform(*ends, (count, 1)) for name, ends in ranges.items()}


def errors(likelihood, ranges):
    """The error of an expansion at draws that it has not seen, and the number of its matrices.

    The error is the r.m.s. in ln L over data drawn from the model: √(tr (C⁻¹ΔC)² / 2).
    """
    model, scatter = analysis_of(likelihood).model, []
    covariance = model.covariance(draw(likelihood, ranges, 200, seed=0))
    values, identity = draw(likelihood, ranges, 8, seed=1), np.eye(likelihood.n_modes)
    inverses = covariance.solve(values, identity, "double").vectors
    # One made for another β covers none of these points, and so builds each from scratch.
    other = model.with_spectrum(model.spectrum).covariance(
        draw(likelihood, ranges | {"beta": (3, 3)}, 1, seed=0)
    )
    for inverse, exact in zip(inverses, other.solve(values, identity).vectors, strict=True):
        relative = exact @ np.linalg.inv(inverse) - identity
        scatter.append(np.sqrt(np.sum(relative * relative.T) / 2))
    return np.array(scatter), covariance.weights(values).shape[1] - 1


AMPLITUDE = {"delta_01": (0.2, 1.2)}


@pytest.mark.parametrize(
    ("spectrum", "ranges", "terms"),
    [
        (br.CDM(), AMPLITUDE | {"gamma": (0.2, 0.2)}, 3),
        (br.Bands([0.04, 0.1]), dict.fromkeys(("f_1", "f_2", "f_3"), (-2, 1.5)), 9),
    ],
    ids=["fixed shape", "bands"],
)
def test_a_linear_model_is_exact(likelihood, spectrum, ranges, terms):
    error, count = errors(likelihood.with_spectrum(spectrum), ranges)
    assert count == terms
    assert error.max() < 1e-7


@pytest.mark.parametrize(
    ("spectrum", "ranges"),
    [
        (br.CDM(), {"gamma": (0.05, 0.8)}),
        (br.PowerLaw(), {"slope": (-3, 0)}),
        (br.BrokenPowerLaw(), {"k_turn": (0.005, 0.1), "slope": (-3, -0.5)}),
        pytest.param(br.CDM(), {"gamma": (0.2, 0.2), "sigma_v": (0, 1000)}, marks=pytest.mark.slow),
    ],
    ids=["gamma", "power law", "broken power law", "sigma_v"],
)
def test_a_free_shape_is_close(likelihood, spectrum, ranges):
    """The expansion aims at 0.02 in ln L, by a rough estimate, over nearly all of the prior."""
    error, _ = errors(likelihood.with_spectrum(spectrum), AMPLITUDE | ranges)
    assert np.median(error) < 0.02
    assert error.max() < 3 * 0.02


def test_a_call_stays_exact_after_an_approximate_expansion(likelihood):
    point = {"beta": 0.6, "delta_01": 0.4, "gamma": 0.33}
    like = likelihood.with_spectrum(br.CDM())
    expected = like(**point)
    values = draw(like, AMPLITUDE | {"gamma": (0.05, 0.8)}, 100, seed=0)
    model, data = analysis_of(like).model, analysis_of(like).data[None]
    solved = model.covariance(values).solve(columns(complete(model.parameters, point)), data)
    assert solved.log_likelihood(data).item() == pytest.approx(expected, abs=1e-8)
    assert like(**point) == pytest.approx(expected, abs=1e-8)


def test_the_matrices_serve_every_amplitude_whatever_was_built_before():
    likelihood = small_likelihood()
    assert analysis_of(likelihood).local  # It builds the same responses.
    evaluator = evaluator_of(likelihood)
    theta = evaluator.prior.draw(20, np.random.default_rng(0))
    assert evaluator.covariance.covers(evaluator.prior.values(theta)).all()
