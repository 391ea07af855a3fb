"""Each way of installing the package runs the demo, in a fresh environment outside the checkout."""

import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.validation


@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_an_installation_runs_the_demo_without_a_warning(tmp_path, kind):
    source = f"git+{ROOT.resolve().as_uri()}"
    if kind != "git":
        subprocess.run(
            [sys.executable, "-m", "build", f"--{kind}", "-o", tmp_path, ROOT], check=True
        )
        (source,) = tmp_path.glob("bayesrsd-*")
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    scripts = tmp_path / "env" / "bin"
    subprocess.run([scripts / "pip", "install", "-q", source], check=True)
    run = subprocess.run(
        [scripts / "bayesrsd", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "warning" not in (run.stdout + run.stderr).lower()
    assert "prefer cdm to bands" in run.stdout
    assert list((tmp_path / "env").glob("lib/*/site-packages/bayesrsd/py.typed"))
