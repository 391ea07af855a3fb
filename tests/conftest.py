import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from bayesrsd.core.parallel import serial_blas
from bayesrsd.core.resources import cores
from tests import reuse
from tests.helpers import small_likelihood

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

matplotlib.use("Agg")
# They need numba.
collect_ignore = [f"validation/{name}.py" for name in ("haloes", "nbody", "particle_mesh")]


def pytest_configure(config):
    """Workers share out the cores, or their idle BLAS threads would spin on one another's."""
    if workers := config.getoption("numprocesses", None):
        # OpenMP keeps its threads: a test needs them, to show that a fork does not hang.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", str(max(cores() // workers, 1)))


def pytest_collection_finish():
    gc.freeze()  # Each full collection would go through all that has been imported.


@pytest.fixture(scope="session", autouse=True)
def _reuse(request):
    marks = {mark.name for item in request.session.items for mark in item.iter_markers()}
    with pytest.MonkeyPatch.context() as patch:
        if not marks & {"slow", "validation"}:
            reuse.install(patch)
        yield


@pytest.fixture(scope="module")
def one_thread():
    """As in a run. On small matrices, NumPy's and SciPy's threads would spin on each other."""
    with serial_blas():
        yield


@pytest.fixture
def no_plots(monkeypatch):
    """Results are saved with empty files for their figures."""
    monkeypatch.setattr("bayesrsd.output.plots.canvas.save", lambda path, *_, **__: path.touch())


@pytest.fixture(scope="session")
def external():
    """The folder of third-party data and reference results, which the repository cannot hold."""
    folder = Path(os.environ.get("BAYESRSD_TEST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("third-party test data are absent; point BAYESRSD_TEST_DATA at them")
    return folder


@pytest.fixture(scope="module")
def likelihood():
    return small_likelihood()
