"""The report and the tables, for a run in which every name is as awkward as it can be."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from astropy.table import Table

import bayesrsd as br
from bayesrsd.output import tables
from bayesrsd.output.result import write_report
from tests.helpers import DEMO, STORED, write_config

FILE = "<img src=x onerror=document.title=1>$^&.ecsv"
COLUMN = "<script>document.title=2</script>"
PARAMETER = r"</td><b>$\bad{ a/b_#%$"
MODEL = r"_[<i>$\x$</i>] & 5%"
TAGS = {
    "html", "head", "meta", "link", "title", "style", "body", "h1", "h2", "section", "p", "strong",
    "div", "table", "thead", "tbody", "tr", "th", "td", "figure", "img", "figcaption", "footer",
}  # fmt: skip

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("awkward")
    galaxies = Table.read(DEMO / "mock.csv.gz", format="ascii.csv", comment="#")
    galaxies.rename_column("cz", COLUMN)
    galaxies.write(folder / FILE)
    setup = br.load_config(write_config(folder / "a.toml", catalogue={"path": FILE, "cz": COLUMN}))

    def power(k, **p):  # A local function cannot be pickled, nor found again by `load`.
        return p[PARAMETER] * br.CDM()(k, delta_01=p["sigma_8"] / 1.56, gamma=0.2)

    like = setup.likelihood.with_spectrum(br.Function(power, [PARAMETER, "sigma_8"]))
    priors = {"beta": 0.5, PARAMETER: br.Uniform(0.8, 1.2), "sigma_8": br.Uniform(0.3, 1.2)}
    post = br.sample(like, priors, sampler="grid", seed=1, effective_samples=100)
    post.summary["warnings"].append(f"Something is amiss in {COLUMN}.")
    post.save(folder / "run")
    br.compare({MODEL: folder / "run", "cdm": STORED}).save(folder / "comparison")
    return folder


def check_report(source, names, figures):
    page = Page(source)
    assert page.tags <= TAGS
    assert all(name in page.text for name in names)
    assert all(link.startswith("data:") for link in page.links)
    assert sum(link.startswith("data:image/png") for link in page.links) == figures
    assert page.text.index("Something is amiss") < page.text.index("Result")


REPORTS = [("run", [FILE, COLUMN, PARAMETER], 5), ("comparison", [MODEL, COLUMN, PARAMETER], 3)]


@pytest.mark.parametrize(("name", "names", "figures"), REPORTS, ids=["run", "comparison"])
def test_names_stay_text_in_the_report(folder, name, names, figures):
    check_report((folder / name / "report.html").read_text(encoding="utf-8"), names, figures)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "names", "figures"), REPORTS, ids=["run", "comparison"])
def test_names_stay_text_in_a_browser(folder, tmp_path, name, names, figures):
    browser = shutil.which("chromium") or pytest.skip("Chromium is not on PATH")
    flags = [
        "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
        "--disable-background-networking", "--disable-component-update",
        f"--user-data-dir={tmp_path}", "--dump-dom",
    ]  # fmt: skip
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [browser, *flags, (folder / name / "report.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    check_report(dom, names, figures)
    assert re.search("<title>(run: function fit|Comparison of models)", dom)


def test_the_sections_run_from_the_result_to_the_citations(folder):
    source = (folder / "run" / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*)</h2>", source) == [
        "Result", "Posterior", "Survey", "Convergence", "Goodness of fit", "Settings",
        "What to cite",
    ]  # fmt: skip
    assert "Tadros" in source and "JOSS 1, 24" in source and "Speagle" not in source


def test_dynestys_paper_and_its_software_record_are_both_cited(tmp_path):
    write_report(tmp_path, "run", [], [], used=["dynesty"])
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Speagle" in source and "10.5281/zenodo.3348367" in source
    assert "JOSS 1, 24" not in source  # It has no corner plot.


def test_a_run_is_restored_without_the_users_function(folder):
    post = br.load(folder / "run")
    assert list(post.draws) == [PARAMETER, "sigma_8"]
    assert np.mean(post.draws["sigma_8"]) == post.summary["parameters"]["sigma_8"]["mean"]
    assert PARAMETER in Page(post._repr_html_()).text
    # The function's sigma_8 is the one shown, not the derived one of the same name.
    (row,) = (row for row in tables.results(post.result).rows if row[0] == "sigma_8")
    assert row[-1] != "derived"


@pytest.mark.slow
def test_getdist_reads_awkward_names(folder):
    getdist = pytest.importorskip("getdist")
    samples = getdist.loadMCSamples(str(folder / "run" / "chain"), no_cache=True)
    names = samples.getParamNames().list()
    assert names[:3] == ["__td__b___bad__a_b____", "sigma_8", "f_sigma_8"]
    assert samples.mean(names[0]) == pytest.approx(br.load(folder / "run").draws[PARAMETER].mean())


def test_names_stay_text_in_latex(folder):
    parameter = r"\textless{}/td\textgreater{}\textless{}b\textgreater{}\$\textbackslash{}bad\{"
    assert rf"$\mbox{{{parameter} a/b\_\#\%\$}}$ &" in (folder / "run" / "table.tex").read_text()
    table = (folder / "comparison" / "table.tex").read_text()
    assert r"\_{[}\textless{}i" in table and r"{]} \& 5\% & $" in table
    assert tables.tex_text("ΛCDM,\n\nΓ = 0.2*") == r"$\Lambda$CDM, $\Gamma$ = 0.2{*}"


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(0.7629, 0.3266, "0.76 ± 0.33"), (-0.001, 0.5, "0.00 ± 0.50"), (431.2, 120.4, "431 ± 120")],
)
def test_values_show_two_figures_of_their_error(value, error, text):
    assert tables.with_error(value, error) == text
