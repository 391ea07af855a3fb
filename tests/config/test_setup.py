import codecs
import gzip
import re
import shutil

import numpy as np
import pytest
import tomli_w

import bayesrsd as br
from bayesrsd.config import schema
from bayesrsd.config.setup import in_turn
from tests.helpers import (
    CDM_PRIORS,
    DEMO,
    ROOT,
    demo_survey,
    expected_of,
    small_likelihood,
    write_config,
)

K = np.geomspace(1e-4, 10, 400)
POINT = {"beta": 0.5, "delta_01": 0.42, "gamma": 0.2}
BETA = {"beta": {"uniform": [0, 2]}}


@pytest.fixture
def load(tmp_path):
    return lambda **tables: br.load_config(write_config(tmp_path / "analysis.toml", **tables))


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"analysis": {"kmax": 0.1}}, r"\[analysis\]: unknown key 'kmax'. Did you mean 'k_max'"),
        ({"analysis": {"sigma_v": "default"}}, "Leave it out, or give it a prior"),
        ({"analysis": {"kmax": 1, "sigmav": 1}}, "'k_max'.*'sigma_v'"),
        ({"prior": BETA}, "top level: unknown key 'prior'. Did you mean 'priors'"),
        ({"selection": None}, r"either \[selection\] or"),
        ({"catalogue": {"frame": None}}, r"\[catalogue\] frame: missing.*heliocentric"),
        ({"catalogue": {"frame": "helio-centric"}}, "frame: .*Did you mean 'heliocentric'"),
        ({"catalogue": {"path": "absent.csv"}}, r"\[catalogue\] path: there is no file .*absent"),
        ({"catalogue": {"path": "data\new.csv"}}, "path: a backslash"),
        ({"catalogue": {"lon": 3}}, r"\[catalogue\] lon: should be a valid string; got 3"),
        ({"catalogue": {"cz": "czz"}}, r"\[catalogue\] .*'czz'.*'cz'"),
        ({"catalogue": {"cuts": {"cz": {"mn": 0}}}}, r"\[catalogue\] .*'min'"),
        ({"mask": {"galactic_cut": 95}}, r"\[mask\] galactic_cut must be"),
        ({"mask": {"galactic": 10}}, r"\[mask\]: unknown key.*'galactic_cut'"),
        ({"selection": {"kind": "psc"}}, r"\[selection\]: .*Did you mean 'pscz'"),
        ({"selection": {"kind": "pscz", "r0": 80}}, r"\[selection\]: unknown key 'r0'"),
        ({"selection": {"r0": None}}, r"\[selection\] r0: missing"),
        ({"analysis": {"r_max": "200"}}, "r_max: should be a valid number; got '200'"),
        ({"analysis": {"r_max": -1}}, "r_max: should be greater than 0"),
        ({"analysis": {"k_max": float("nan")}}, "k_max: should be a finite number"),
        ({"analysis": {"r_min": 130}}, "r_min = 130 must be below r_max"),
        ({"analysis": {"bias": 1.2}}, r"\[analysis\] bias: should be a table"),
        ({"analysis": {"bias": {"r": [0, 1]}}}, r"\[analysis\] bias.b: missing"),
        ({"analysis": {"weight_power": "cdm"}}, "weight_power: give a number"),
        ({"spectrum": {"kind": None}}, r"\[spectrum\]: it needs a `kind`"),
        ({"spectrum": {"kind": "bands", "edges": [0.1, 0.05]}}, r"\[spectrum\] Band edges"),
        ({"spectrum": {"kind": "cdm", "values": {"gamma": 1}}}, r"Fix a parameter in \[priors\]"),
        ({"priors": BETA}, r"\[priors\] Nothing is given for delta_01"),
        ({"priors": {"file": "default", "gama": 1}}, r"\[priors\] .*Did you mean 'gamma'"),
        ({"priors": {"file": "default", "beta": "1 + 1"}}, r"\[priors\] The prior on beta"),
        ({"priors": {"file": "default", "delta_01": {"uniform": [-1, 1]}}}, "reaches outside"),
        ({"priors": {"file": "absent.toml"}}, r"\[priors\] there is no file .*absent"),
        ({"sampler": {"name": "dynasty"}}, r"\[sampler\] name: .*Did you mean 'dynesty'"),
        ({"sampler": {"seed": True}}, r"\[sampler\] seed: should be a valid integer"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_mend(load, tables, message):
    with pytest.raises(br.InputError, match=rf"analysis\.toml: .*{message}"):
        _ = load(**tables).likelihood


def test_every_mistaken_table_is_reported_at_once(load):
    with pytest.raises(br.InputError) as error:
        load(analysis={"sigma_v": -1, "k_max": 0}, sampler={"sed": 1})
    assert len(str(error.value).splitlines()) == 3


def test_the_config_and_python_give_one_likelihood(load):
    settings = {"r_min": 10, "sigma_cz": 50, "distance": "comoving", "omega_m": 0.25}
    settings |= {"frame": "local_group", "covariance": "discrete"}
    bias, weights = {"r": [0, 120], "b": [0.8, 1.3]}, {"delta_01": 0.5, "gamma": 0.3}
    setup = load(analysis=settings | {"bias": bias, "weight_power": weights})
    assert "likelihood" not in vars(setup)
    expected = small_likelihood(
        bias=br.Bias(**bias), weight_power=lambda k: br.CDM()(k, **weights), **settings
    )
    assert setup.likelihood(**POINT) == pytest.approx(expected(**POINT), abs=1e-8)


def test_cuts_and_the_sampler_table(load):
    sampler = {"name": "grid", "seed": 7, "exact": True, "effective_samples": 50}
    setup = load(catalogue={"cuts": {"cz": {"min": 1000, "max": 9000}}}, sampler=sampler)
    cz = demo_survey().catalogue.cz
    kept = ((cz >= 1000) & (cz <= 9000)).sum()
    assert len(setup.survey.catalogue) == kept
    assert setup.sampling == {"sampler": sampler.pop("name"), **sampler}


def test_masks_multiply_and_none_is_the_whole_sky(tmp_path):
    path = write_config(tmp_path / "a.toml", mask=None)
    assert br.load_config(path).survey.mask.f_sky == 1
    masks = f"[[mask]]\npath = '{DEMO / 'mask.fits.gz'}'\n[[mask]]\ngalactic_cut = 30\n"
    path.write_text(path.read_text() + masks)
    assert br.load_config(path).survey.mask.f_sky == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize(
    ("selection", "tolerance"),
    [
        ({"phi_star": None}, 0.15),
        ({"kind": "table", "path": "n.txt"}, 0.001),
        ({"kind": "fit", "degree": 3}, 0.25),
        ({"kind": "pscz"}, 0.5),  # The real survey is deeper than the mock.
    ],
)
def test_each_kind_of_selection(load, tmp_path, selection, tolerance):
    true, r = demo_survey().selection, np.geomspace(0.1, 400, 300)
    np.savetxt(tmp_path / "n.txt", np.column_stack([r, true(r)]))
    found, at = expected_of(load(selection=selection).likelihood).selection, np.array([50.0, 100.0])
    assert found(at) == pytest.approx(true(at), rel=tolerance)


TABLE = {"kind": "table", "path": "p.txt", "units": "1/Mpc", "h": 0.7}
BROKEN = {"delta_01": 0.4, "k_turn": 0.03, "slope": -1.5, "n_s": 1}
SLOPE = {"delta_01": 0.4, "slope": -1}


@pytest.mark.parametrize(
    ("table", "values", "expected"),
    [
        ({"kind": "power_law", "k_min": 0.01}, SLOPE, br.PowerLaw(k_min=0.01)(K, **SLOPE)),
        ({"kind": "broken_power_law"}, BROKEN, br.BrokenPowerLaw()(K, **BROKEN)),
        (TABLE, {"delta_01": 0.4}, br.CDM()(K, delta_01=0.4, gamma=0.3)),
        (
            {"kind": "bands", "edges": [0.05], "base": TABLE | {"values": {"delta_01": 0.4}}},
            {"f_1": 0, "f_2": 1},
            br.CDM()(K, delta_01=0.4, gamma=0.3) * np.where(K < 0.05, 1, 10),
        ),
    ],
)
def test_each_kind_of_spectrum(load, tmp_path, table, values, expected):
    np.savetxt(tmp_path / "p.txt", np.column_stack([0.7 * K, br.CDM()(K, delta_01=1, gamma=0.3)]))
    setup = load(spectrum=table)
    assert setup.priors == br.Priors.default(table["kind"])
    assert setup.likelihood.spectrum(K, **values) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_camb_is_a_kind_of_spectrum(load):
    pytest.importorskip("camb")
    assert isinstance(load(spectrum={"kind": "camb"}).likelihood.spectrum, br.CAMB)


def test_a_prior_file_is_a_start_that_the_config_amends(load, tmp_path):
    start = BETA | {"f": {"uniform": [-1, 1]}, "f_2": 0.5}
    (tmp_path / "p.toml").write_text(tomli_w.dumps(start))
    bands = {"kind": "bands", "edges": [0.05]}
    assert load(spectrum=bands, priors={"file": "p.toml"}).priors == br.Priors(**start)
    amended = load(spectrum=bands, priors={"file": "p.toml", "f": {"normal": [0, 1]}, "f_1": 0})
    assert amended.priors == br.Priors(**BETA, f=br.Normal(0, 1), f_1=0)
    assert load(priors={"file": "default", "gamma": 0.5}).priors["gamma"] == 0.5


@pytest.mark.parametrize(
    ("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")]
)
def test_files_saved_on_windows(tmp_path, mark, encoding):
    (tmp_path / "my data").mkdir()
    shutil.copy(DEMO / "mock.csv.gz", tmp_path / "my data")
    priors = shutil.copy(ROOT / "priors" / "cdm.toml", tmp_path / "my data" / "β.toml")
    config = write_config(
        tmp_path / "a.toml",
        catalogue={"path": r"my data\mock.csv.gz"},
        priors={"file": r"my data\β.toml"},
    )
    for path in (priors, config):
        text = path.read_text(encoding="utf-8").replace("\n", "\r\n")
        path.write_bytes(mark + text.encode(encoding))
    setup = br.load_config(config)
    assert len(setup.survey.catalogue) == 12659 and setup.priors == br.Priors.default("cdm")


def test_the_template_works_as_it_stands_and_with_its_comments_taken_up(tmp_path):
    template = (DEMO.parent / "config" / "template.toml").read_text(encoding="utf-8")
    for source, name in (("mock.csv.gz", "galaxies.csv"), ("mask.fits.gz", "mask.fits")):
        shutil.copy(DEMO / source, tmp_path / name)
    (tmp_path / "a.toml").write_text(template, encoding="utf-8")
    setup = br.load_config(tmp_path / "a.toml")
    assert setup.priors == br.Priors(**CDM_PRIORS)
    assert setup.likelihood.n_galaxies == pytest.approx(9900, rel=0.02)

    (tmp_path / "a.toml").write_text(re.sub(r"(?m)^# ([\w.]+ = )", r"\1", template), "utf-8")
    config = schema.read_config(tmp_path / "a.toml")
    assert (config["analysis"]["bias"]["b"], config["regions"][0]["catalogue"]["missing"]) == (
        [0.8, 1.8],
        [-9999],
    )


def test_configs_in_two_folders_do_not_share_files_of_one_name(tmp_path):
    lines = gzip.decompress((DEMO / "mock.csv.gz").read_bytes()).decode().splitlines()
    for name, rows in ("a", lines), ("b", lines[::2]):
        (tmp_path / name).mkdir()
        (tmp_path / name / "g.csv").write_text("\n".join(rows))
        write_config(tmp_path / name / f"{name}.toml", catalogue={"path": "g.csv"})
    first, second = (x.likelihood for x in in_turn(sorted(tmp_path.glob("*/*.toml"))))
    assert first.n_galaxies > second.n_galaxies
