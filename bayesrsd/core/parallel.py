"""Work side by side.

Local work runs in threads, which share the matrices and need no ``__main__`` guard. Each BLAS
call keeps to one thread, so cores are not oversubscribed and a result does not depend on how
many there are.
"""

import contextlib
import pickle
import sys
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor, as_completed
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)
from threadpoolctl import ThreadpoolController

from bayesrsd.core.errors import InputError, RunError
from bayesrsd.core.resources import cores, memory, share_node

T = TypeVar("T")
R = TypeVar("R")

_state = threading.local()
_lock = threading.Lock()
_inside: list[int] = []  # a thread's id for each block that it is in
_limits: defaultdict[int | None, contextlib.ExitStack] = defaultdict(contextlib.ExitStack)
_controller = cache(ThreadpoolController)


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread in this block, whichever other threads enter or leave theirs.

    A limit binds the whole process in some libraries, and only its own thread in others (MKL, and
    those built on OpenMP). So each thread sets its own, inside one that lasts until all have left.
    """
    me = threading.get_ident()
    with _lock:
        if not _inside:
            _aside(lambda: _limits[None].callback(_limit().restore_original_limits))
        if me not in _inside:
            _limits[me].enter_context(_limit())
        _inside.append(me)
    try:
        yield
    finally:
        with _lock:
            _inside.remove(me)
            if me not in _inside:
                _limits.pop(me).close()
            if not _inside:
                _aside(_limits.pop(None).close)


def _limit() -> Any:
    return _controller().limit(limits=1, user_api="blas")


def _aside(action: Callable[[], object]) -> None:
    # From a passing thread, only limits on the whole process have a lasting effect. Besides,
    # threadpoolctl lets no other thread change OpenBLAS's limit while the one that set it lives.
    thread = threading.Thread(target=action)
    thread.start()
    thread.join()


def thread_map(function: Callable[[T], R], items: Iterable[T], bytes_each: float = 0) -> list[R]:
    """``function`` of each item, in order, using the local cores."""
    return [result for _, result in sorted(completed(function, list(items), bytes_each=bytes_each))]


def completed(
    function: Callable[[T], R],
    items: Sequence[T],
    executor: Executor | None = None,
    bytes_each: float = 0,
) -> Iterator[tuple[int, R]]:
    """Yield each item's index and result as it finishes.

    Without an executor, threads are limited so that tasks needing ``bytes_each`` fit in a third
    of the memory. Work that a task itself spreads out stays on that task's core.
    """
    with serial_blas(), contextlib.ExitStack() as stack:
        if executor is None:
            workers = 1
            if len(items) > 1 and not getattr(_state, "in_task", False):
                workers = min(cores(), len(items), int(memory() / 3 / max(bytes_each, 1)))
            if workers <= 1:
                yield from enumerate(map(function, items))
                return
            executor = ThreadPoolExecutor(workers)
            stack.callback(executor.shutdown, wait=False)
        elif not isinstance(executor, ThreadPoolExecutor):
            _require_pickles(items[:1])
        try:
            futures = {executor.submit(_task, function, item): i for i, item in enumerate(items)}
            stack.callback(lambda: [future.cancel() for future in futures])
            for future in as_completed(list(futures)):
                yield futures.pop(future), future.result()
        except BrokenExecutor as error:
            raise RunError(
                "A worker died, perhaps for lack of memory. Finished work is kept if the run has "
                "an output folder: resume it, with fewer workers or more memory."
            ) from error


def _require_pickles(item: object) -> None:
    try:
        pickle.dumps(item)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"The work cannot be sent to a worker: {error}. Define your spectrum in a module that "
            "the workers can import."
        ) from error


def _task(function: Callable[[T], R], item: T) -> R:
    _state.in_task = True
    try:
        with serial_blas():
            return function(item)
    finally:
        _state.in_task = False


@contextlib.contextmanager
def mpi_executor() -> Iterator[Any]:
    """Yield an executor on rank 0. The other ranks work for it, and then exit."""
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
        if executor is not None:
            yield executor
            return
    sys.exit()  # Within the block, it would be swallowed.
