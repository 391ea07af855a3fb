"""A likelihood that is changed, copied or pickled never answers from stale matrices."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.likelihood.likelihood import analysis_of
from tests import deep
from tests.helpers import (
    CDM_PRIORS,
    POINT,
    coarse_cut,
    demo_survey,
    demo_with,
    small_likelihood,
    write_config,
)


def build(**changes):
    return small_likelihood(survey=demo_with(**changes), k_max=0.06)


CHANGES = {
    "catalogue": lambda c: c.subset(np.arange(len(c)) % 10 > 0),
    "mask": lambda mask: mask * coarse_cut(25),
    "selection": lambda selection: replace(selection, r0=85),
}


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("part", CHANGES)
def test_a_new_survey_or_a_new_part_of_it_is_used(part, whole):
    like, new = build(), CHANGES[part](getattr(demo_survey(), part))
    before = like(**POINT)
    if whole:
        like.survey = demo_with(**{part: new})
    else:
        setattr(like.survey, part, new)
    assert like(**POINT) == pytest.approx(build(**{part: new})(**POINT), abs=1e-8)
    assert abs(like(**POINT) - before) > 0.01


def test_later_changes_to_the_users_own_objects_do_not_reach_it():
    mask = br.Mask(demo_survey().mask.values, coordinates="galactic")
    survey = demo_with(mask=mask)
    like = small_likelihood(survey=survey, k_max=0.06)
    mask.values[:9000], survey.selection = 0, None
    assert like(**POINT) == pytest.approx(build()(**POINT), abs=1e-8)
    with pytest.raises(ValueError, match="read-only"):
        like.survey.mask.values[0] = 0


def test_a_new_or_altered_spectrum_is_used():
    like, point = build(), {"beta": 0.6, "delta_01": 0.42, "slope": -2.5}
    like(**POINT)
    like.spectrum = br.PowerLaw()
    assert like(**point) == pytest.approx(build().with_spectrum(br.PowerLaw())(**point), abs=1e-8)
    like.spectrum.k_min = 0.013
    expected = build().with_spectrum(br.PowerLaw(0.013))(**point)
    assert like(**point) == pytest.approx(expected, abs=1e-8)

    like.spectrum, point = br.Bands([0.03]), {"beta": 0.6, "f_1": 1, "f_2": 0}
    like(**point)
    like.spectrum.edges = (0.047,)
    assert like(**point) == pytest.approx(
        build().with_spectrum(br.Bands([0.047]))(**point), abs=1e-8
    )


def test_a_function_that_changes_under_one_name_is_followed():
    shape = {"gamma": 0.2}
    like = build().with_spectrum(lambda k, delta_01: br.CDM()(k, delta_01=delta_01, **shape))
    priors = {name: CDM_PRIORS[name] for name in ("beta", "delta_01")}
    br.Target(like, priors, fast=True, seed=1)
    shape["gamma"] = 0.6
    found = br.Target(like, priors, fast=True, seed=1).log_likelihood([0.6, 0.42])
    assert found == pytest.approx(build()(**POINT | shape), abs=0.05)


def test_a_setup_follows_its_survey(tmp_path):
    setup = br.load_config(write_config(tmp_path / "a.toml"))
    before = setup.likelihood.n_galaxies
    setup.survey = demo_with(mask=coarse_cut(30))
    assert setup.likelihood.n_galaxies < 0.7 * before


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_is_built_again_and_goes_its_own_way(clone):
    like = build()
    expected, other = like(**POINT), clone(like)
    assert "modes" not in vars(analysis_of(other).model.galaxies[0])
    assert other(**POINT) == pytest.approx(expected, abs=1e-9)
    other.survey.mask = CHANGES["mask"](other.survey.mask)
    assert other(**POINT) != like(**POINT) == expected

    target = br.Target(like, CDM_PRIORS)
    assert clone(target) is not target
    assert clone(target).log_likelihood([0.6, 0.42]) == pytest.approx(expected, abs=1e-8)


def test_a_part_of_a_part_is_followed_too_and_so_is_the_list_of_regions():
    like = build()
    before, cz = like(**POINT), like.survey.catalogue.cz
    like.survey.catalogue.cz = cz * 1.01
    assert abs(like(**POINT) - before) > 0.01
    like.survey.catalogue.cz = cz
    assert like(**POINT) == pytest.approx(before, abs=1e-9)

    both = deep.likelihood([deep.survey(), deep.survey(1, dec=(-90, -60))])
    pickle.loads(pickle.dumps(both.survey)).clear()
    both.survey.pop()
    assert both.n_galaxies == deep.likelihood().n_galaxies


class Slotted(br.Selection):
    __slots__ = ("_last", "scale")

    def __call__(self, r):
        self._last = r
        return self.scale * demo_survey().selection(r)

    def describe(self):
        return {"kind": "mine", **vars(self)}


def test_a_users_own_selection_is_followed_only_when_it_is_assigned_to():
    (selection := Slotted()).scale = 1
    like = build(selection=selection)
    before, analysis = like(**POINT), analysis_of(like)
    like.survey.selection(np.ones(1))
    assert analysis_of(like) is analysis and like.survey.selection.describe() == {"kind": "mine"}
    like.survey.selection.scale = 1.1
    assert abs(like(**POINT) - before) > 0.01
