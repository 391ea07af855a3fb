"""`bayesrsd run` as a real process, stopped in every way that a laptop or a cluster stops one."""

import contextlib
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import bayesrsd as br
from tests.helpers import small_likelihood, write_config

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="POSIX only")]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_config(tmp_path_factory.mktemp("config") / "a.toml", sampler={"name": "emcee"})


@pytest.fixture(scope="module")
def unbroken(config):
    setup = br.load_config(config)
    return br.sample(setup.likelihood, setup.priors, **setup.sampling)


def start(config, out, *options, before=""):
    script = f"{before}\nfrom bayesrsd.cli import main; main()"
    command = [sys.executable, "-B", "-c", script, "run", config, "--out", out, *options]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(process):
    errors = process.communicate(timeout=300)[1]
    assert "Traceback" not in errors, errors
    return process.returncode, errors


@contextlib.contextmanager
def under_way(config, out):
    """A run that has made some of its exact evaluations."""
    journal = out.with_name(f".{out.name}.partial") / "journal"
    with start(config, out) as process:
        try:
            while not (journal.exists() and journal.stat().st_size > 10_000):
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.005)
            yield process
        finally:
            process.kill()


def assert_same(out, unbroken):
    post = br.load(out)
    for name, draws in unbroken.draws.items():
        np.testing.assert_allclose(post.draws[name], draws, atol=1e-6)
    assert list(out.parent.iterdir()) == [out]
    return post


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_stopped_run_resumes_to_the_same_result(config, unbroken, tmp_path, name, status):
    out = tmp_path / "run"
    with under_way(config, out) as process:
        process.send_signal(getattr(signal, name))
        code, errors = finish(process)
    assert code == status and not out.exists()
    if name == "SIGKILL":
        with pytest.raises(br.InputError, match="other inputs: k_max"):
            br.sample(small_likelihood(k_max=0.09), out=out, resume=True)
    else:
        assert "--resume" in errors
    assert finish(start(config, out, "--resume"))[0] == 0
    assert assert_same(out, unbroken).summary["reused_evaluations"] > 0


def test_of_two_runs_aimed_at_one_folder_the_second_is_refused(config, unbroken, tmp_path):
    out = tmp_path / "run"
    with under_way(config, out) as first:
        first.send_signal(signal.SIGSTOP)
        code, errors = finish(start(config, out, "--overwrite", "--seed", "2"))
        assert code == 2 and "Another run is writing" in errors
        first.send_signal(signal.SIGCONT)
        assert finish(first)[0] == 0
    assert_same(out, unbroken)


def test_a_full_disk_leaves_a_finished_result_whole(config, unbroken, tmp_path):
    out = tmp_path / "run"
    unbroken.save(out)
    files = {path: path.read_bytes() for path in out.iterdir()}
    for size in (20_000, 300_000):  # The snapshot is cut short, and then the result.
        limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
        code, errors = finish(start(config, out, "--overwrite", "--resume", before=limit))
        assert code == 1 and f"Error: Cannot write {out}: File too large" in errors
        assert {path: path.read_bytes() for path in out.iterdir()} == files
