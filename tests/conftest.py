import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

from tests.helpers import small_likelihood

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

matplotlib.use("Agg")
# They need numba.
collect_ignore = [f"validation/{name}.py" for name in ("haloes", "nbody", "particle_mesh")]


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
