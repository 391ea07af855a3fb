"""The manual's code and ready configs run, and its reference pages are complete."""

import inspect
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import MaskedColumn, Table

import bayesrsd as br
from bayesrsd import cli
from bayesrsd.config import schema
from bayesrsd.io.files import read_toml
from bayesrsd.sky.coordinates import lon_lat, rotation, unit_vectors
from tests import api_page, deep, flows
from tests.helpers import ROOT, demo_survey, demo_with
from tests.references import expected, ready

DOCS = ROOT / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def python_of(*pages):
    """Their Python in turn, with about 150 modes in place of 1,400."""
    code = "\n".join(block for page in pages for block in blocks(DOCS / page, "python"))
    return code.replace("r_max=200, k_max=0.13", "r_max=120, k_max=0.1")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
@pytest.mark.parametrize(
    "pages",
    [["../README.md"], ["tutorial.md", "models.md", "fields.md", "clusters.md", "cosmology.md"]],
    ids=["readme", "guides"],
)
def test_the_python_runs_as_a_script_and_warns_of_nothing(folder, pages):
    like = flows.joint(flows.objects(150), survey=demo_with(mask=br.Mask(galactic_cut=10)))
    galaxies, distances = br.mock(like, flows.TRUTH, seed=3)
    galaxies["l", "b", "cz"].write("galaxies.csv")
    distances["l", "b", "cz", "mu", "e_mu"].write("distances.csv")
    code = "import matplotlib\nmatplotlib.use('Agg')\n" + python_of(*pages)
    (folder / "script.py").write_text(code, "utf-8")
    run = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Warning" not in run.stderr + run.stdout
    assert "converged, with" in run.stdout


@pytest.mark.slow
def test_the_page_on_distances_runs(folder):
    survey, table = flows.mock_pair()
    table["RA"], table["DEC"] = lon_lat(
        unit_vectors(table["l"], table["b"]) @ rotation("galactic", "icrs").T
    )
    table["zCMB"] = table["cz"] / 299_792.458
    table[:150].write("supernovae.csv")
    code = python_of("distances.md").replace("k_max=0.1,", "k_max=0.08,")
    exec(code, scope := {"br": br, "survey": survey})
    assert scope["post"].converged and scope["alone"].converged and not scope["alone"].warnings


@pytest.mark.slow
def test_the_2mrs_config_agrees_with_a_selection_and_bias_found_elsewhere(external, folder):
    setup = ready("2mrs.toml", folder, external / "data/2mrs/2MRS_group_member_catalog.dat")
    priors = setup.priors | {"sigma_v": 420}  # as it was there
    result = br.sample(setup.likelihood, priors, sampler="grid", seed=1).summary
    for name in ("beta", "delta_01"):
        want = expected(external, "2mrs_trend")["parameters"][name]
        assert result["parameters"][name]["mean"] == pytest.approx(want["mean"], abs=want["sd"] / 2)


@pytest.mark.slow
def test_the_pscz_config_reads_a_mock_in_viziers_layout(external, folder):
    truth = {"beta": 0.6, "delta_01": 0.42, "gamma": 0.2}
    survey = br.Survey(demo_survey().catalogue, None, "pscz")
    like = br.Likelihood(survey, br.CDM(), r_max=200, k_max=0.13, strict=False)
    (mock,) = br.mock(like, truth, flux_limit=0.6, seed=1)
    sun = SkyCoord(264.021, 48.253, unit="deg", frame="galactic")
    sky = SkyCoord(mock["lon"], mock["lat"], frame="galactic")
    cz = np.rint(mock["cz"] - 369.82 * np.cos(sky.separation(sun).rad)).astype("i4")
    tenths = (sky.fk4.ra.hour * 36_000).astype(int)
    seconds = (np.abs(sky.fk4.dec.deg) * 3600).astype(int)
    blank = np.arange(len(mock)) % 100 == 0
    columns = {
        "RAh": tenths // 36_000,
        "RAm": tenths // 600 % 60,
        "RAds": tenths % 600,
        "DE-": np.where(sky.fk4.dec < 0 * u.deg, "-", "+"),
        "DEd": seconds // 3600,
        "DEm": seconds // 60 % 60,
        "DEs": seconds % 60,
        "S60": mock["flux"].astype("f4"),
        "Hvel": MaskedColumn(cz, mask=blank, unit="km/s"),
        "cz": cz + 3000 * np.sin(sky.l.rad),  # It is not heliocentric, and must not be read.
    }
    Table(columns).write(folder / "pscz.fits")
    shutil.copy(external / "data/dust/dust_ebv_SFD_healpix_lowres.fits", folder / "ebv.fits")

    setup = ready("pscz.toml", folder, external / "data/pscz_mask/hibpscz.pol")
    summary = br.sample(setup.likelihood, setup.priors, sampler="grid", seed=1).summary
    assert summary["rows"]["unusable"] == (blank & (columns["S60"] >= 0.75)).sum()
    assert summary["mask"]["f_sky"] == pytest.approx(0.677, abs=0.005)
    for name, p in summary["parameters"].items():
        assert p["mean"] == pytest.approx(truth[name], abs=3 * p["sd"])


@pytest.mark.slow
def test_the_page_on_randoms_reaches_its_corner_plot(folder):
    rng = np.random.default_rng(0)
    (mock,) = br.mock(deep.likelihood(deep.survey(frame="heliocentric")), deep.POINT, seed=1)
    mock["RA", "DEC", "Z", "WEIGHT"].to_pandas().to_csv("NGC_clustering.dat.fits")
    for i in range(2):
        inside = mock[(mock["Z"] > 0.2) & (mock["Z"] < 0.3)]
        deep.shuffled(rng, inside).write(f"NGC_{i}_clustering.ran.fits")
    (code,) = blocks(DOCS / "deep-surveys.md", "python")
    exec(code, scope := {})
    assert scope["post"].converged and not scope["post"].warnings
    assert (folder / "corner.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", ["desi", "boss"])
def test_the_ready_configs_with_randoms_read_mocks_in_their_layouts(folder, name):
    rng, config = np.random.default_rng(0), read_toml(DOCS / "configs" / f"{name}.toml")
    low, high = config["analysis"]["z_min"], config["analysis"]["z_max"]
    for region, dec in zip(config["regions"], [(80, 90), (-90, -82)], strict=True):
        for part, count in [("catalogue", 3000), ("randoms", 30_000)]:
            table = deep.points(rng, count, dec)
            table["Z"] = rng.uniform(low, high, count)
            if name == "boss":
                table["WEIGHT_SYSTOT"] = table["WEIGHT_CP"] = table["WEIGHT_NOZ"] = table["WEIGHT"]
                del table["WEIGHT"]
            table.write(region[part]["path"].replace("*", "0"))
    setup = br.load_config(shutil.copy(DOCS / "configs" / f"{name}.toml", folder))
    likelihood = setup.likelihood_with(k_max=0.02)
    assert not likelihood.warnings and likelihood.n_galaxies == 6000
    assert likelihood(**deep.POINT | {"delta_01": 0.1}) > likelihood(**deep.POINT)


def test_the_api_reference_is_up_to_date():
    fresh = api_page.PAGE.read_text(encoding="utf-8") == api_page.page()
    assert fresh, f"docs/api.md is stale. Run: {api_page.COMMAND}"


def test_every_public_name_has_a_docstring_of_its_own():
    assert [name for name, item in api_page.public().items() if not api_page.own_doc(item)] == []


def test_the_api_reference_shows_computed_signatures_and_inherited_members():
    class Base:
        def old(self, *, scale=1.0):
            """Scale b/b* by ``a * b``."""

    class Thing(Base):
        """A thing.

        Parameters
        ----------
        size, **rest
            How large,
            in Mpc/h.

        And a closing remark.
        """

        def __init__(self, *args, **keywords): ...

        __init__.__signature__ = inspect.signature(lambda self, size, *, kind="a", **rest: None)

    Base.__module__ = Thing.__module__ = "bayesrsd.things"
    text = api_page.joined(api_page.entry("Thing", Thing))
    assert 'Thing(size, *, kind="a", **rest)' in text
    assert "- `size`, `**rest`: How large, in Mpc/h.\n\nAnd a closing remark." in text
    assert r"- `.old(*, scale=1.0)`: Scale b/b\* by `a * b`." in text


def equations():
    """The number that ends each displayed equation of the method, or None if it has none."""
    ends = (re.search(r"\\qquad \((\d+)\)$", tex) for tex in blocks(DOCS / "method.md", "math"))
    return [end and int(end[1]) for end in ends]


def cited(text):
    """The numbers in each "Eq. (n)" or "Eqs. (n), (m)", which may run over lines of comments."""
    lists = re.findall(r"\bEqs?\.((?:(?:[\s#,–-]|and|or|to)*\(\d+\))+)", text)
    return {int(number) for number in re.findall(r"\d+", " ".join(lists))}


def test_the_equations_are_numbered_from_one_without_gaps():
    numbers = equations()
    assert numbers
    assert numbers == list(range(1, len(numbers) + 1))


def test_every_cited_equation_is_in_the_method():
    assert cited("Eq. (1), of (9); Eqs. (2), (3) and\n  # (4); Eqs. (5)–(6).") == {1, 2, 3, 4, 5, 6}
    numbers = set(equations())
    for path in [*(ROOT / "bayesrsd").rglob("*.py"), *DOCS.glob("*.md")]:
        assert cited(path.read_text(encoding="utf-8")) <= numbers, path


def test_the_method_avoids_the_tex_that_github_garbles():
    page = (DOCS / "method.md").read_text(encoding="utf-8")
    assert not re.findall(r"\\tag|\\operatorname|<", page)
    assert "$" not in re.sub(r"(?<![^\s(])\$`[^`\n]+`\$", "", page)


def test_every_config_key_is_in_the_manual():
    """On the page about configs, or on one that its table of tables sends the reader to."""
    config = (DOCS / "config.md").read_text(encoding="utf-8")
    linked = set(re.findall(r"\(([\w-]+\.md)", config.split("\n## ")[0]))
    pages = config + "".join((DOCS / page).read_text(encoding="utf-8") for page in linked)
    for table in schema.TABLES:
        for key in table.model_fields:
            assert re.search(rf"`\[*(\w+\.)?{key}\]*`", pages), key


def test_every_command_and_option_is_in_the_manual():
    page = (DOCS / "commands.md").read_text(encoding="utf-8")
    for name, command in cli.commands.commands.items():
        (usage,) = re.findall(rf"^bayesrsd {name} .*(?:\n +\S.*)*", page, re.MULTILINE)
        for option in (p.opts[-1] for p in command.params if p.opts[-1].startswith("--")):
            assert option in usage, (name, option)
