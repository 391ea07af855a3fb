import os
from types import SimpleNamespace

import psutil
import pytest

from bayesrsd.runtime import resources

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
    ],
)
def test_a_scheduler(machine, variables, expected):
    assert machine(**variables) == expected
