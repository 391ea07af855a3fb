"""The shape that docs/architecture.md describes."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import bayesrsd as br
from bayesrsd.harmonics.kernel import Kernel
from bayesrsd.likelihood.galaxies.responses import RESPONSES, Response
from tests.helpers import CDM_PRIORS, ROOT, small_likelihood

PACKAGE = Path(br.__file__).parent
PAGE = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
TABLE = PAGE.split("| Folder |")[1].split("\n\n")[0].splitlines()[2:]
LEVELS = {n: i for i, row in enumerate(TABLE) for n in re.findall(r"`(\w+)", row.split("|")[1])}


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


SOURCES = {
    p: ast.parse(p.read_text("utf-8")) for p in PACKAGE.rglob("*.py") if layer(p)[:2] != "__"
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("bayesrsd"):
            yield from (f"{node.module}.{alias.name}".split(".")[1:] for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "br":
            yield getattr(getattr(br, node.attr), "__module__", "bayesrsd._version").split(".")[1:]


def test_imports_point_one_way():
    for path, tree in SOURCES.items():
        for top, *_ in imports(tree):
            assert top == layer(path) or LEVELS[top] < LEVELS[layer(path)], (path, top)


def test_no_import_runs_in_a_circle():
    """Not even one that is there only for the types."""

    def file_of(names):
        files = (PACKAGE.joinpath(*names[:n]).with_suffix(".py") for n in range(len(names), 0, -1))
        return next((file for file in files if file in SOURCES), None)

    needs = {path: set(map(file_of, imports(tree))) for path, tree in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(needs).static_order())) >= len(SOURCES)


def test_the_page_names_real_files_and_where_each_equation_is():
    assert all((PACKAGE / file).exists() for file in re.findall(r"`(?!tests)(\S+\.py)`", PAGE))
    rows = PAGE.split("| Eqs. |")[1].split("\n\n")[0].splitlines()[2:]
    for _, numbers, _, file, _ in (row.split("|") for row in rows):
        source = (PACKAGE / file.strip(" `")).read_text("utf-8")
        assert all(number in source for number in re.findall(r"\(\d+\)", numbers)), file


def test_no_file_touches_a_private_name_of_anothers():
    def private(name):
        return name.startswith("_") and not name.endswith("__")

    for path, tree in SOURCES.items():
        nodes = list(ast.walk(tree))
        attributes = [n for n in nodes if isinstance(n, ast.Attribute) and private(n.attr)]
        mine = [n for n in attributes if getattr(n.value, "id", "") in ("self", "cls")]
        own = {n.attr for n in mine} | {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.target.id for n in nodes if isinstance(n, ast.AnnAssign) and n.simple}
        assert {n.attr for n in attributes} <= own | {"_exit"}, path  # os._exit is public.
        assert not any(private(names[-1]) for names in imports(tree) if len(names) > 1), path


@pytest.mark.parametrize(
    ("layers", "pattern"),
    [
        (("inference", "mocks", "checks"), r"""lapack|\.lowers|_expansions|\.bands\["""),
        (("inference/s", "mocks", "checks"), r"""["']beta["']"""),
        (("inference/surrogate", "likelihood/covariance"), r"\.galaxies|Analysis|Region"),
        (("inference/surrogate/fast", "likelihood/covariance"), r"sigma_v"),
        (("likelihood", "harmonics"), r"bayesrsd.config|toml"),
    ],
)
def test_what_a_layer_must_not_know(layers, pattern):
    for path in (
        path for path in SOURCES if path.relative_to(PACKAGE).as_posix().startswith(layers)
    ):
        assert not re.search(pattern, path.read_text("utf-8")), path


class Extra(Response):
    """A second density response, which makes b(r) = 1 + tilt r / 100."""

    parameters = {"tilt": br.Parameter("t", default=0.0, amplitude=True)}  # noqa: RUF012

    def weight(self, values):
        return values["tilt"]

    def kernel(self, expected):
        return Kernel(lambda r: r / 100)


def test_a_new_response_needs_only_to_be_listed(monkeypatch):
    point = {"beta": 0.6, "delta_01": 0.42, "gamma": 0.2}
    expected = small_likelihood(bias=br.Bias([0, 200], [1, 1.6]))(**point)
    monkeypatch.setattr("bayesrsd.likelihood.galaxies.responses.RESPONSES", [*RESPONSES, Extra()])
    like = small_likelihood()
    assert like(**point, tilt=0.3) == pytest.approx(expected, abs=1e-8)
    post = br.sample(like, CDM_PRIORS | {"tilt": br.Uniform(-0.5, 1)}, seed=1, progress=False)
    assert post.result.fast_path.action == "accepted"
    assert abs(post.result.parameters["tilt"].mean) < 3 * post.result.parameters["tilt"].sd
