"""How often sound galaxies and randoms draw a warning. Run with ``-s`` for the figures."""

import healpy as hp
import numpy as np
import pytest
from astropy.table import Table

import bayesrsd as br
from bayesrsd.core.parallel import thread_map
from tests import lognormal
from tests.validation import ensembles

pytestmark = pytest.mark.validation


def dressed(table, rng):
    """With columns of the kinds that real files have, none of which was cut on."""
    ra, dec = (np.radians(table[name]) for name in table.colnames[:2])
    table["TARGETID"] = np.argsort(np.argsort(dec))
    table["EBV"] = np.exp(np.sin(3 * ra) * np.cos(5 * dec) + dec).astype("f4")
    table["NTILE"] = (2 + 2 * np.sin(9 * ra) * np.sin(7 * dec)).astype(int)
    table["CHUNK"] = (ra * 4).astype(int)
    table["HALF"] = np.where(ra > np.radians(185), "E", "W")
    table["DRAW"] = rng.random(len(table))
    return table


def report(name, warnings):
    raised = [each for each in warnings if each]
    print(f"\n{name}: {len(raised)} of {len(warnings)} surveys", *raised, sep="\n")
    assert len(raised) <= len(warnings) / 100


@pytest.mark.parametrize(("delta_01", "density"), [(0.8, 5e-5), (1.2, 2e-4)])
def test_lognormal_surveys(tmp_path, delta_01, density):
    def warnings(seed):
        data, rng = lognormal.galaxies(seed, delta_01, density), np.random.default_rng(seed)
        data, points = (dressed(x, rng) for x in (data, lognormal.randoms(data, seed)))
        north, files = points["DEC"] > 30, [tmp_path / f"{seed}{x}.fits" for x in "NS"]
        points[north].write(files[0]), points[~north].write(files[1])
        found = lognormal.likelihood(data, files).warnings
        files[0].unlink(), files[1].unlink()
        return found

    report(f"lognormal, Δ_0.1 = {delta_01}", thread_map(warnings, range(300)))


SKIES = {
    "|b| > 10°": lambda lon, lat: abs(lat) > 10,
    "a cap": lambda lon, lat: lat > 40,
    "two strips": lambda lon, lat: (abs(lat) < 12) & (lon % 180 < 110),
}


@pytest.mark.parametrize("tracer", ["dense", "stellar"])
def test_n_body_surveys(tracer):
    def warnings(case):
        (i, file), inside = case
        data, rng = Table.read(file)["l", "b", "cz"], np.random.default_rng(i)
        data = data[inside(data["l"], data["b"])]
        lon, lat = hp.vec2ang(rng.normal(size=(300_000, 3)), lonlat=True)
        points = Table({"l": lon, "b": lat, "cz": rng.choice(data["cz"], len(lon))})
        points = dressed(points[inside(lon, lat)], rng)
        survey = br.Survey(dressed(data, rng), randoms=points, **ensembles.COLUMNS)
        like = br.Likelihood(survey, br.CDM(), r_min=10, strict=False, **ensembles.SETTINGS)
        return [x for x in like.warnings if x not in survey.catalogue.warnings]

    files = ensembles.n_body(tracer, 64)[0]
    cases = [(each, inside) for each in enumerate(files) for inside in SKIES.values()]
    report(f"N-body, {tracer}", thread_map(warnings, cases))
