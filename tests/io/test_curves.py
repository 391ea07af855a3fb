"""Tables of P(k) and n̄, as people and programs write them."""

import numpy as np
import pytest

import bayesrsd as br
from bayesrsd.cosmology.background import SPEED_OF_LIGHT
from bayesrsd.survey.light_cone import LightCone
from bayesrsd.survey.region import observe
from bayesrsd.survey.selection import PSCZ
from tests.helpers import ROOT, demo_survey

CURVES = ROOT / "tests" / "inputs" / "curves"
K, R = np.geomspace(1e-4, 10, 60), np.linspace(2.5, 257.5, 52)
P = br.CDM()(K, delta_01=0.42, gamma=0.2)
POWER = pytest.approx([8649, 9416, 1273], rel=1e-3)
DENSITY = pytest.approx([0.009228, 0.000458], rel=1e-3)


def power(path, **options):
    return br.Tabulated(path, **{"units": "h/Mpc"} | options)([0.01, 0.03, 0.2], delta_01=0.42)


def fitted(selection, **geometry):
    survey = br.Survey(demo_survey().catalogue, None, selection)
    return observe(survey, LightCone(**{"r_max": 200} | geometry), 3500).expected.selection


@pytest.fixture
def write(tmp_path):
    def write(header, *columns):
        np.savetxt(tmp_path / "t.dat", np.transpose(columns), header=header, encoding="utf-8")
        return tmp_path / "t.dat"

    return write


@pytest.mark.parametrize("name", ["desc.dat", "k0.dat", "pd.csv", "pyp.txt", "kz.dat", "class.dat"])
def test_spectra(name, caplog):
    assert power(CURVES / name) == POWER
    assert not caplog.text


@pytest.mark.parametrize("name", ["u.ecsv", "mpc.dat"])
def test_spectra_without_h(name):
    assert power(CURVES / name, units="1/Mpc", h=0.67) == POWER
    with pytest.raises(br.InputError, match="k is in 1/Mpc, but `units` is 'h/Mpc'"):
        power(CURVES / name)


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        ("1:k (h/Mpc)  2:P (Mpc/h)^3", "h/Mpc"),
        ("k/h P", "h/Mpc"),
        ("k [h Mpc^-1] P [h^-3 Mpc^3]", "h/Mpc"),
        ("k [Mpc^{-1}] P [Mpc^3]", "1/Mpc"),
        ("k [Mpc^-1 h] P", "h/Mpc"),
        ("k_hMpc Pk", "h/Mpc"),
        ("k with Mpc^-1, h = 0.67\nk P", "1/Mpc"),
        ("k is in units of 1/Mpc, and h = 0.67\nk P", "1/Mpc"),
        ("pivot k = 0.05/Mpc\nk in h/Mpc\nk P", "h/Mpc"),
    ],
)
def test_the_unit_that_a_header_states(write, header, unit):
    other = {"units": "1/Mpc", "h": 0.7} if unit == "h/Mpc" else {}
    with pytest.raises(br.InputError, match=f"k is in {unit}"):
        power(write(header, K, P), **other)


@pytest.mark.parametrize(
    "header",
    [
        "",
        "Linear CDM",
        "power spectrum",
        "pivot k = 0.05 1/Mpc\nk P",
        "wavenumber power",
        "H in units km/s/Mpc",
    ],
)
def test_headers_that_leave_the_first_two_columns(write, header, caplog):
    assert power(write(header, K, P)) == POWER
    assert not caplog.text


def test_unnamed_columns_among_several_draw_a_warning(write, caplog):
    assert power(write("", K, P, K)) == POWER
    assert "'col1' and 'col2' are used" in caplog.text


def test_columns_by_name_and_by_key(write):
    assert power(write("P k", P, K)) == POWER
    assert power(write("k P_err P", K, K, P)) == POWER
    assert power(write("k [h Mpc^-1] z P [h^-3 Mpc^3]", K, K, P)) == POWER
    assert power(write("k z P from the third run", K, K, P)) == POWER
    assert power(write("P,k,", P, K, K)) == POWER
    assert power(write("", P, P, K), columns=["col3", "col1"]) == POWER
    path = write("i k P_z0 P_z1", K, K, P, K)
    with pytest.raises(br.InputError, match=r"Set `columns`.*P_z0, P_z1"):
        power(path)
    assert power(path, columns=("k", "p_z0")) == POWER


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("transfer.dat", "'CDM', is a transfer function"),
        ("logp.dat", r"'log10\(P\)', is a logarithm"),
        ("log.dat", r"'log10\(k\)', is a logarithm"),
    ],
)
def test_what_is_not_a_spectrum_is_named(name, message):
    with pytest.raises(br.InputError, match=message):
        power(CURVES / name)


@pytest.mark.parametrize(
    ("label", "values", "what"),
    [
        ("Delta^2(k)", K**3 * P, "Δ²"),
        ("T(k)", np.sqrt(P / K), "transfer function"),
        ("log10P", np.log10(1e3 * P), "logarithm"),
    ],
)
def test_it_is_named_by_its_label_or_else_by_its_shape(write, caplog, label, values, what):
    with pytest.raises(br.InputError, match=what):
        power(write(f"k {label}", K, values))
    power(write("", K, values))
    assert what in caplog.text


@pytest.mark.parametrize("name", ["r0.dat", "tz.dat", "nz.txt", "z.dat"])
def test_selections(name, caplog):
    selection = br.TabulatedSelection(CURVES / name)
    assert fitted(selection, distance="hubble")([30, 100]) == DENSITY
    assert not caplog.text
    assert selection([30, 100]) == DENSITY
    assert ("r is cz/100" in caplog.text) == (name in ("nz.txt", "z.dat"))


def test_redshifts_become_the_distances_of_the_analysis(write):
    z = LightCone(r_max=200, omega_m=0.9).redshift(R)
    for selection in (
        br.TabulatedSelection((z, PSCZ(R)), redshift=True),
        br.TabulatedSelection(write("cz[km/s] nbar", SPEED_OF_LIGHT * z, PSCZ(R))),
        br.TabulatedSelection(write("zcen,zlow,zhigh,nbar", z, z - 1e-4, z + 1e-4, PSCZ(R))),
    ):
        assert fitted(selection, omega_m=0.9)(R) == pytest.approx(PSCZ(R), rel=1e-5)


def test_zeros_are_not_bridged():
    inner, outer = (br.TabulatedSelection((R, PSCZ(R) * kept)) for kept in (R > 50, R < 150))
    with pytest.raises(br.InputError, match=r"zero out to 47\.5"):
        fitted(inner)
    assert fitted(inner, r_min=50) is inner
    with pytest.raises(br.InputError, match=r"ends at 147\.5"):
        fitted(outer)
    with pytest.raises(br.InputError, match="row 3"):
        br.TabulatedSelection((R, PSCZ(R) * (R[2] != R)))


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("r[Mpc] nbar", "must be in Mpc/h"),
        ("r nbar[Mpc^-3]", "must be in Mpc/h"),
        ("z dN/dz", "a count of galaxies"),
        ("z N(z)", "a count of galaxies"),
        ("ra dec", "a catalogue"),
    ],
)
def test_what_is_not_a_selection_is_named(write, header, message):
    with pytest.raises(br.InputError, match=message):
        br.TabulatedSelection(write(header, R, PSCZ(R)))


@pytest.mark.parametrize("header", ["r[Mpc/h] nbar[h^3/Mpc^3]", "r[h^-1Mpc] n[(Mpc/h)^-3]"])
def test_the_units_of_a_selection(write, header):
    assert br.TabulatedSelection(write(header, R, PSCZ(R)))(R) == pytest.approx(PSCZ(R))
