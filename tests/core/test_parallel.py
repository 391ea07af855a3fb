import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

from bayesrsd.core import parallel
from bayesrsd.core.parallel import completed, serial_blas, thread_map


class Library:
    """A BLAS of three threads, whose limit is kept in ``store``."""

    user_api, prefix, filepath = "blas", "fake", "fake"

    def __init__(self, store):
        self.store = store

    @property
    def num_threads(self):
        return getattr(self.store, "limit", 3)

    def set_num_threads(self, limit):
        self.store.limit = limit

    def info(self, **options):
        return {n: getattr(self, n) for n in ("user_api", "prefix", "filepath", "num_threads")}


@pytest.fixture(params=["thread", "process", "installed"])
def threads(request, monkeypatch):
    """A function that gives the numbers of threads that BLAS would use for its caller."""
    controller = ThreadpoolController().select(user_api="blas")
    if request.param != "installed":
        store = threading.local() if request.param == "thread" else SimpleNamespace()
        controller.lib_controllers = [Library(store)]
    monkeypatch.setattr(parallel, "_controller", lambda: controller)
    monkeypatch.setattr(parallel, "cores", lambda: 2)

    def count(*_):
        return {library.num_threads for library in controller.lib_controllers}

    with ExitStack() as stack:
        if count() == {1}:  # as when pytest's workers share out the cores
            parallel._aside(lambda: stack.enter_context(controller.limit(limits=2)))
        if count() <= {1}:
            pytest.skip("This BLAS cannot have two threads")
        yield count
        parallel._aside(stack.close)


def test_every_worker_has_one_blas_thread(threads):
    before = threads()
    assert thread_map(threads, range(4)) == [{1}] * 4
    with ThreadPoolExecutor(1) as executor:
        assert dict(completed(threads, range(2), executor)) == {0: {1}, 1: {1}}
        assert executor.submit(threads).result() == threads() == before


def test_the_limit_outlasts_the_thread_that_entered_first(threads):
    before, block = threads(), serial_blas()
    with ThreadPoolExecutor(1) as other:
        with serial_blas():
            other.submit(block.__enter__).result()
        during = other.submit(threads).result()
        other.submit(block.__exit__, None, None, None).result()
        assert during == {1}
        assert other.submit(threads).result() == threads() == before


def test_blocks_of_one_thread_may_end_in_any_order(threads):
    before = threads()
    first, second = (completed(threads, [0]) for _ in range(2))
    assert next(first) == next(second) == (0, {1})
    first.close()
    during = threads()
    second.close()
    assert (during, threads()) == ({1}, before)
