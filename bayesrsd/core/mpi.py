"""An executor over the ranks that mpiexec started."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import cast

from bayesrsd.core.errors import InputError
from bayesrsd.core.resources import share_node


@contextlib.contextmanager
def mpi_executor() -> Iterator[Executor | None]:
    """Yield an executor on rank 0. The other ranks work for it, and then yield None."""
    try:
        from mpi4py import MPI
        from mpi4py.futures import MPICommExecutor
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"--mpi needs mpi4py and an MPI library ({error}). Install them: pip install mpi4py, "
            "and pip install mpich where the system has no MPI."
        ) from error
    if MPI.COMM_WORLD.Get_size() < 2:
        # So it also is for each copy when mpiexec and mpi4py come from different MPI libraries.
        raise InputError(
            "--mpi found only one rank. Start it with `mpiexec -n 3 bayesrsd …`, using the mpiexec "
            "of the MPI library that mpi4py loads."
        )
    node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED)
    share_node(node.Get_size())
    node.Free()
    with MPICommExecutor() as executor:
        yield cast(Executor | None, executor)
