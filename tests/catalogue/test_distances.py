"""Reading measured distances, and the mistakes that a table shows by itself."""

import gzip
import pickle

import numpy as np
import pytest
from astropy import units as u
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits

import bayesrsd as br
from bayesrsd.cosmology.background import SPEED_OF_LIGHT, doppler_shifted
from bayesrsd.survey.indicators import Indicators, velocities
from bayesrsd.survey.light_cone import LightCone
from tests.flows import MODULI, PLACE, VELOCITIES, objects

CONE = LightCone(r_max=200)


def test_each_form_gives_the_velocity_that_made_it():
    """A moving source is shifted by 1 + v/c, and dimmed by that factor once more."""
    table, v = objects(cz=(9000, 40_000)), np.linspace(-30, 30, 60)
    z, cosmology = table["cz"] / SPEED_OF_LIGHT, FlatLambdaCDM(100, 0.3)
    doppler = 1 + v / SPEED_OF_LIGHT
    table["mu"] = cosmology.distmod((1 + z) / doppler - 1).value + 10 * np.log10(doppler)
    table["eta"], table["v"] = (
        (cosmology.distmod(z).value - table["mu"]) / 5,
        20_000 * v * u.m / u.s,
    )
    table["e_eta"], table["e_v"] = table["e_mu"] / 5, 1e5 * u.m / u.s
    ratios = PLACE | {"log_distance_ratio": "eta", "error": "e_eta"}
    moduli, ratios, given = (br.Distances(table, **how) for how in (MODULI, ratios, VELOCITIES))
    assert velocities([moduli], CONE) == pytest.approx(v, abs=0.05)  # v² / 2cz
    assert velocities([ratios], CONE) == pytest.approx(v, abs=0.05)
    assert velocities([given], CONE) == pytest.approx(20 * v) and given.errors == pytest.approx(100)
    assert Indicators.of([moduli], CONE).errors == pytest.approx(
        Indicators.of([ratios], CONE).errors
    )

    table["cz"] = doppler_shifted(moduli.cz, moduli.directions, "cmb", "heliocentric")
    heliocentric = br.Distances(table, **MODULI | {"frame": "heliocentric"})
    assert velocities([heliocentric], CONE) == pytest.approx(velocities([moduli], CONE), abs=1e-6)


def test_every_row_is_accounted_for_and_nothing_can_change(tmp_path):
    table = objects()
    table["cz"][:3], table["mu"][3:5], table["e_mu"][5], table["b"][6] = 900, np.nan, -9, np.nan
    table[:30].write(tmp_path / "a.csv"), table[30:].write(tmp_path / "b.fits")
    cuts = {"cz": {"max": 8000}}
    found = br.Distances([tmp_path / "a.csv", tmp_path / "b.fits"], missing=-9, cuts=cuts, **MODULI)
    cut = table["cz"] > 8000
    used = np.flatnonzero(~cut & (np.arange(60) > 6))
    counts = {"read": 60, "cut": cut.sum(), "unusable": (~cut[3:7]).sum(), "too_near": 3}
    assert found.counts == counts | {"used": len(used)} and found.rows.tolist() == used.tolist()
    assert any("3 objects below 1,500 km/s" in warning for warning in found.warnings)
    assert pickle.loads(pickle.dumps(found)).values == pytest.approx(table["mu"][used])
    with pytest.raises(AttributeError, match="cannot be changed"):
        found.values = 0
    with pytest.raises(ValueError, match="read-only"):
        found.values[0] = 0


def test_objects_of_one_host_or_one_group_are_found():
    table = objects(6)
    table["l"], table["b"] = [10, 10.01, 11, 11.9, 10, 200], 0
    table["cz"] = [5000, 5010, 7000, 7000, 5200, 7000]
    arrays = {"lon": table["l"], "lat": table["b"], "cz": table["cz"], "error": table["e_v"]}
    found = br.Distances(**PLACE | arrays, velocity=table["v"])
    assert Indicators.of([found], CONE).host.tolist() == [0, 0, 1, 1, 2, 3]


def covariance(count=60):
    root = np.random.default_rng(0).normal(0, 0.01, (count, 3))
    return root @ root.T + 0.004 * np.eye(count)


WRITERS = {
    "rows.txt": np.savetxt,
    "a.npy": np.save,
    "a.npz": np.savez,
    "a.fits": fits.writeto,
    "a.csv": lambda path, x: np.savetxt(path, x, delimiter=",", header="row,by,row", comments=""),
    "commas.csv": lambda path, x: path.write_text(
        "\r\n".join(";".join(map(str, row)) for row in x).replace(".", ",")
    ),
    "counted.cov": lambda path, x: np.savetxt(path, x.ravel(), header="60", comments=""),
    "a.gz": lambda path, x: path.write_bytes(gzip.compress(" ".join(map(str, x.flat)).encode())),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_covariance_is_read_and_cut_with_its_table(tmp_path, name):
    WRITERS[name](tmp_path / name, covariance())
    table, cuts = objects(), {"cz": {"min": 4000}}
    found = br.Distances(table, modulus="mu", covariance=tmp_path / name, cuts=cuts, **PLACE)
    kept = table["cz"] >= 4000
    assert found.variance == pytest.approx(covariance()[kept][:, kept])


def changed(row, column, value):
    matrix = covariance()
    matrix[row, column] = value
    return matrix


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (covariance(59), "wrong size: 59 × 59 numbers, where the table's rows need 60 × 60"),
        (covariance().diagonal(), "wrong size: 60 numbers"),
        (changed(4, 4, -1), "not positive, or not finite, in row 5"),
        (changed([2, 7], [7, 2], 0.1), "not positive definite: row 8"),
        (np.tril(covariance()), "not symmetric"),
        ([["a"]], "not a matrix of numbers"),
    ],
)
def test_a_bad_covariance_is_named(matrix, words):
    with pytest.raises(br.InputError, match=words):
        br.Distances(objects(), modulus="mu", covariance=matrix, **PLACE)


def with_columns():
    table = objects()
    table["d"], table["minus"], table["zero"] = 10 ** (table["mu"] / 5 - 5), -table["mu"], 0
    table["in_mpc"], table["eta"] = table["d"] * u.Mpc, table["v"] / table["cz"] / np.log(10)
    table["zHD"], table["MU_ERR_DIAG"] = table["cz"] / SPEED_OF_LIGHT, table["e_mu"]
    table["vhel"], table["far"] = table["cz"], 10 * table["cz"]
    return table


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"modulus": "d"}, "`modulus` follow the redshift as distances do"),
        ({"modulus": "in_mpc"}, "is in 'Mpc', which does not suit a `modulus`"),
        ({"modulus": "minus"}, "moduli with the wrong sign"),
        ({"modulus": "v"}, "cannot be that"),
        ({"modulus": None, "velocity": "mu"}, "`velocity` follow the redshift as moduli do"),
        ({"modulus": None, "velocity": "eta"}, "cannot be that"),
        ({"modulus": None, "log_distance_ratio": "d"}, "follow the redshift as distances do"),
        ({"velocity": "v"}, "exactly one of"),
        ({"error": None}, "either an `error` or a `covariance`"),
        ({"error": "zero"}, "row 1.* the error is 0"),
        ({"frame": None}, "frame: missing"),
        ({"cz": "vhel"}, "the frame is heliocentric"),
        ({"cuts": {"cz": {"max": 100}}}, "0 of its 60 rows are left"),
    ],
)
def test_a_mistake_is_refused(changes, words):
    with pytest.raises(br.InputError, match=words):
        br.Distances(with_columns(), **MODULI | changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cz": None, "z": "zHD"}, "already corrected for flows"),
        ({"error": "MU_ERR_DIAG"}, "flows would count twice"),
        ({"error": "e_v"}, "times what their errors and the flows allow"),
        ({"cz": "far"}, "beyond z = 0.2"),
    ],
)
def test_a_doubt_is_a_warning(changes, words):
    assert not br.Distances(with_columns(), **MODULI).warnings
    (warning,) = br.Distances(with_columns(), **MODULI | changes).warnings
    assert words in warning


def test_repeated_rows_and_the_covariance_of_pantheon_draw_warnings():
    table = objects()
    assert "4 rows repeat" in br.Distances(table[[*range(60), 0, 1, 2, 3]], **MODULI).warnings[0]
    table["VPECERR"] = 250
    found = br.Distances(table, modulus="mu", covariance=covariance(), **PLACE)
    assert "flows would count twice" in found.warnings[0]
