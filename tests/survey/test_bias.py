import tomllib

import numpy as np
import pytest

import bayesrsd as br
from tests.helpers import expected_of, small_likelihood

RELATION = br.LuminosityBias(m_star=-23.28, constant=0.73, slope=0.24, k_correction=2.9)


def test_bias_is_linear_between_its_points_and_constant_beyond():
    assert br.Bias([10, 30], [1, 2])(np.array([0, 15, 30, 99])).tolist() == [1, 1.25, 2, 2]
    assert br.Bias()(np.array([0, 500])).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("r", "b"),
    [([], []), ([1, 2], [1]), ([2, 1], [1, 1]), ([1], [0]), ([1], [np.nan]), (["near"], [1])],
)
def test_a_bad_bias_is_refused(r, b):
    with pytest.raises(br.InputError, match=r"bias\.r"):
        br.Bias(r, b)


def test_luminosities_are_averaged_in_occupied_shells():
    r, luminosity = np.array([5.0, 15, 50, 55]), np.array([0.5, 1.5, 2, 6])
    z = r / 3000
    modulus = 5 * np.log10(r * (1 + z) * 1e6 / 10)
    bias = RELATION.average(-23.28 - 2.5 * np.log10(luminosity) + modulus - 2.9 * z, r, z)
    assert bias.r == (10, 50)
    assert bias.b == pytest.approx([0.73 + 0.24 * 1, 0.73 + 0.24 * 4])


def test_absolute_magnitudes_are_not_taken_for_apparent_ones():
    with pytest.raises(br.InputError, match="apparent magnitudes"):
        RELATION.average(np.full(3, -23.0), np.full(3, 50.0), np.full(3, 0.017))


def test_a_relation_needs_magnitudes():
    with pytest.raises(br.InputError, match="`magnitude` column"):
        small_likelihood(bias=RELATION)


def test_2mrs_gives_the_reference_bias(external):
    config = tomllib.loads((external / "reference/2mrs_bias.toml").read_text(encoding="utf-8"))
    path = external / "reference" / config["catalogue"].pop("path")
    mask = br.Mask(external / "reference" / config["mask"]["path"])
    survey = br.Survey(path, mask, "fit", magnitude="Ks", **config["catalogue"])
    bias = expected_of(br.Likelihood(survey, br.CDM(), r_max=200, k_max=0.13, bias=RELATION)).bias
    expected = config["analysis"]["bias"]
    assert list(bias.r) == expected["r"]
    # To the reference's rounding. Its last shell lies beyond the reach of fingers of God.
    assert bias.b[:-1] == pytest.approx(expected["b"][:-1], abs=0.005)
    assert bias.b[-1] == pytest.approx(expected["b"][-1], rel=0.01)
