"""The cores and memory that this process may use."""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

from bayesrsd.core.errors import InputError, logger

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
_CORE_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NCPUS",  # PBS
    "NSLOTS",  # Grid Engine
    "LSB_DJOB_NUMPROC",  # LSF
)
_warn_once = cache(logger.warning)
_ranks = 0


def share_node(ranks: int) -> None:
    """Make this process one of so many on its node, each with a core and a share of the memory."""
    global _ranks
    _ranks = ranks


def cores() -> int:
    """The least of the CPU affinity, a container's quota and a scheduler's allocation."""
    return min(_variable("BAYESRSD_CORES") or 2**30, _allotted_cores())


def _allotted_cores() -> int:
    if _ranks:
        return 1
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
    shared = [psutil.virtual_memory().total, _variable("SLURM_MEM_PER_NODE")]
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        shared += [values[0] for values in _cgroup_values(controller, name)]
    limits = [limit // (_ranks or 1) for limit in shared] + [_variable("BAYESRSD_MEMORY_MB")]
    if each := _variable("SLURM_MEM_PER_CPU"):
        limits.append(each * (_variable("SLURM_CPUS_PER_TASK") or _allotted_cores()))
    if hasattr(psutil, "RLIMIT_AS"):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def _variable(name: str) -> int:
    """A count of cores, or memory in bytes; 0 for no limit."""
    text, value = os.environ.get(name, "").strip(), None
    if "_MEM" in name:
        wanted = "a positive number of megabytes, or a size such as 512M or 2G"
        if size := re.fullmatch(r"(\d*\.?\d+) ?(?:([KMGT])(?:I?B)?)?", text.upper()):
            value = int(float(size[1]) * 1024 ** " KMGT".index(size[2] or "M"))
    else:
        wanted = "a whole number of cores, 1 or more"
        value = int(text) if text.isdecimal() else None
    if text and not value and name.startswith("BAYESRSD_"):
        raise InputError(f"{name} is {text!r}. Set it to {wanted}, or unset it.")
    if text and value is None:  # The user may have no say in a scheduler's variable.
        _warn_once(f"Ignoring {name}={text}, which is not {wanted}.")
    return value or 0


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
