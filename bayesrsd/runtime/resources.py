"""The cores and memory that this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_CORE_VARIABLES = ("BAYESRSD_CORES", "SLURM_CPUS_PER_TASK", "NCPUS", "NSLOTS")


def cores() -> int:
    """The least of the CPU affinity, a container's quota and a scheduler's allocation."""
    affinity = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    limits = [len(affinity) if affinity else os.cpu_count() or 1]
    limits += [n for name in _CORE_VARIABLES if (n := _variable(name))]
    quotas = [values for values in _cgroup_values("", "cpu.max") if len(values) == 2]
    old = (_cgroup_values("cpu", f"cpu.cfs_{name}_us") for name in ("quota", "period"))
    quotas += [quota + period for quota, period in zip(*old, strict=False)]
    limits += [math.ceil(quota / period) for quota, period in quotas if quota > 0]
    return max(1, min(limits))


def memory() -> int:
    """Bytes: the least of the machine's memory and a container's, scheduler's or shell's limit."""
    limits = [psutil.virtual_memory().total]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        limits += [values[0] for values in _cgroup_values(controller, name)]
    megabytes = (
        _variable("BAYESRSD_MEMORY_MB"),
        _variable("SLURM_MEM_PER_NODE"),
        _variable("SLURM_MEM_PER_CPU") * (_variable("SLURM_CPUS_PER_TASK") or cores()),
    )
    limits += [2**20 * n for n in megabytes]
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _variable(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0


def _cgroup_values(controller: str, name: str) -> Iterator[list[int]]:
    """The numbers in a control file of this process's group and its ancestors; "max" is 0."""
    groups = {Path()}
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    for group in sorted(groups):
        with contextlib.suppress(OSError, ValueError):
            words = (_CGROUP / controller / group / name).read_text().split()
            if words:
                yield [0 if word == "max" else int(word) for word in words]
