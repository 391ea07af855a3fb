import os
import subprocess
import sys
from types import SimpleNamespace

import psutil
import pytest

from bayesrsd.core import resources
from bayesrsd.core.errors import InputError
from tests.helpers import mpiexec

GB = 2**30


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Set up 64 cores and 256 GB, under the given control files and variables."""

    def build(membership="0::/", files=(), **variables):
        (tmp_path / "membership").write_text(membership)
        for name, text in dict(files).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        monkeypatch.setattr(os, "environ", variables)
        return resources.cores(), resources.memory() / GB

    monkeypatch.setattr(resources, "_CGROUP", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=256 * GB))
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (-1, -1), raising=False)
    return build


@pytest.mark.parametrize(
    ("cpu", "memory", "expected"),
    [("max 100000", "max", (64, 256)), ("250000 100000", 4 * GB, (3, 4)), ("", "", (64, 256))],
)
def test_a_container(machine, cpu, memory, expected):
    assert machine(files={"cpu.max": cpu, "memory.max": memory}) == expected


def test_the_tightest_of_a_groups_ancestors_holds(machine):
    files = {
        "job/memory.max": 8 * GB,
        "job/step/memory.max": "max",
        "job/cpu.max": "800000 100000",
        "job/step/cpu.max": "50000 100000",
        "other/memory.max": GB,
    }
    assert machine("0::/job/step", files) == (1, 8)


def test_version_1_groups(machine):
    files = {
        "cpu/cpu.cfs_quota_us": -1,
        "cpu/cpu.cfs_period_us": 100000,
        "cpu/job/cpu.cfs_quota_us": 200000,
        "cpu/job/cpu.cfs_period_us": 50000,
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/job/memory.limit_in_bytes": 2 * GB,
    }
    assert machine("4:cpu,cpuacct:/job\n7:memory:/job", files) == (4, 2)


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_MEM_PER_CPU": "2048"}, (4, 8)),
        ({"SLURM_CPUS_PER_TASK": "128", "SLURM_MEM_PER_NODE": "16384"}, (64, 16)),
        ({"SLURM_MEM_PER_NODE": "0", "NCPUS": "many", "NSLOTS": ""}, (64, 256)),
        ({"BAYESRSD_CORES": "2", "NSLOTS": "8", "BAYESRSD_MEMORY_MB": "512"}, (2, 0.5)),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "2G"}, (4, 8)),
        ({"SLURM_CPUS_ON_NODE": "4", "SLURM_MEM_PER_CPU": "2048", "BAYESRSD_CORES": "1"}, (1, 8)),
        ({"LSB_DJOB_NUMPROC": "6", "SLURM_MEM_PER_NODE": "16G"}, (6, 16)),
        ({"BAYESRSD_CORES": " 3 ", "BAYESRSD_MEMORY_MB": ""}, (3, 256)),
    ],
)
def test_a_scheduler(machine, variables, expected):
    assert machine(**variables) == expected


@pytest.mark.parametrize(
    "size", ["1536", "1536.0", "1536M", "1.5G", "1.5 gb", "1.5GiB", "1572864k"]
)
def test_memory_may_have_a_unit(machine, size):
    assert machine(BAYESRSD_MEMORY_MB=size) == (64, 1.5)


@pytest.mark.parametrize(
    ("name", "value"),
    [("BAYESRSD_CORES", value) for value in ("two", "0", "-1", "1.5", "2G")]
    + [("BAYESRSD_MEMORY_MB", value) for value in ("lots", "0", "0G", "-1", "2X", "2,000", "nan")],
)
def test_our_own_variables_are_understood_or_refused(machine, name, value):
    with pytest.raises(InputError, match=f"{name} is '{value}'. Set it to"):
        machine(**{name: value})


def test_a_schedulers_unreadable_variable_is_reported_once(machine, caplog):
    for _ in range(2):
        assert machine(NSLOTS="several", SLURM_MEM_PER_NODE="0") == (64, 256)
    assert [message.split(",")[0] for message in caplog.messages] == ["Ignoring NSLOTS=several"]


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, 32),
        ({"files": {"memory.max": 16 * GB}}, 2),
        ({"SLURM_MEM_PER_NODE": "8192"}, 1),
        ({"SLURM_MEM_PER_CPU": "3072", "SLURM_CPUS_ON_NODE": "8"}, 3),
        ({"BAYESRSD_MEMORY_MB": "4096"}, 4),
    ],
)
def test_ranks_divide_only_the_limits_that_they_share(machine, monkeypatch, limits, expected):
    monkeypatch.setattr(resources, "_ranks", 8)
    assert machine(**limits) == (1, expected)


@pytest.mark.slow
def test_mpi_ranks_find_how_many_share_their_node():
    script = """
from bayesrsd.core.parallel import mpi_executor
from bayesrsd.core.resources import cores, memory
with mpi_executor() as executor:
    print(memory(), executor.submit(memory).result(), executor.submit(cores).result())
"""
    command = [*mpiexec(2), sys.executable, "-c", script]
    environment = os.environ | {"SLURM_MEM_PER_NODE": "512"}
    output = subprocess.check_output(command, env=environment, text=True, timeout=200)
    assert output.split() == [str(GB // 4), str(GB // 4), "1"]
