import healpy as hp
import numpy as np
import pytest

from bayesrsd.core.errors import InputError
from bayesrsd.sky import healpix
from bayesrsd.sky.coordinates import rotation
from bayesrsd.sky.template import Template

MAP = np.random.default_rng(5).normal(0, 100, 12 * 8**2)
MAP[:30], MAP[100::7], MAP[101] = np.nan, np.nan, 0
CENTRES = np.transpose(hp.pix2vec(8, np.arange(len(MAP))))


@pytest.mark.parametrize("partial", [False, True])
@pytest.mark.parametrize("nest", [False, True])
def test_files(tmp_path, partial, nest):
    stored = np.nan_to_num(hp.reorder(MAP, r2n=True) if nest else MAP, nan=hp.UNSEEN)
    hp.write_map(tmp_path / "t.fits", stored, coord="C", dtype=float, partial=partial, nest=nest)
    template = Template(tmp_path / "t.fits", degree=0)
    np.testing.assert_array_equal(template.at(CENTRES @ rotation("icrs", "galactic").T), MAP)
    assert (template.name, template.nside, template.coordinates) == ("t.fits", 8, "icrs")
    assert (template.source, template.options.degree) == (str(tmp_path / "t.fits"), 0)


def test_a_fine_map_is_averaged_over_its_data(monkeypatch):
    monkeypatch.setattr(healpix, "MAX_NSIDE", 4)
    template = Template(MAP, coordinates="galactic")
    expected = hp.ud_grade(np.nan_to_num(MAP, nan=hp.UNSEEN), 4)
    np.testing.assert_allclose(np.nan_to_num(template.values, nan=hp.UNSEEN), expected, atol=1e-4)
    assert (template.source, template.options.degree) == (None, 3)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (MAP, {"coordinates": None}, "template array does not say"),
        (MAP, {"degree": 21}, "from 0 to 20"),
        (MAP, {"degree": 1.5}, "whole number"),
        (MAP, {"column": 1}, "does not apply"),
        (MAP * np.nan, {}, "no data"),
        (np.full(12, np.inf), {}, "infinite"),
        (None, {}, "does not hold numbers"),
        (__file__, {}, "neither a HEALPix map"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        Template(source, **{"coordinates": "galactic"} | options)
