"""A run saved under one line of ArviZ, opened under the other."""

import os
import subprocess
import sys

import pytest

from tests.helpers import write_config

OTHER = os.environ.get("BAYESRSD_OTHER_PYTHON")
READ = """
import sys, arviz, bayesrsd as br
run = br.load(sys.argv[1])
for data in (run.to_arviz(), arviz.from_netcdf(sys.argv[1] + "/posterior.nc")):
    print(float(data["posterior"]["beta"].mean()) - run.summary["parameters"]["beta"]["mean"])
"""


@pytest.mark.slow
@pytest.mark.skipif(OTHER is None, reason="BAYESRSD_OTHER_PYTHON names no second environment")
@pytest.mark.parametrize(("writer", "reader"), [(sys.executable, OTHER), (OTHER, sys.executable)])
def test_a_run_opens_in_the_other_environment(tmp_path, writer, reader):
    config, out = write_config(tmp_path / "small.toml"), tmp_path / "run"
    command = [writer, "-m", "bayesrsd", "run", config, "--sampler", "grid", "--out", out]
    subprocess.run(command, check=True)
    differences = subprocess.check_output([reader, "-c", READ, out], text=True).split()
    assert [float(x) for x in differences] == pytest.approx([0, 0], abs=1e-12)
