import copy
import multiprocessing
import pickle
from functools import cached_property

from bayesrsd.core.sharing import SentOnce


class Heavy(SentOnce):
    _rebuilt = ("matrix",)

    def __init__(self, size):
        self.size, self.calls = size, 0

    @cached_property
    def matrix(self):
        return bytes(self.size)

    def work(self, _):
        self.calls += 1
        return self.calls, len(self.matrix)


def test_what_can_be_rebuilt_is_not_sent():
    heavy = Heavy(10**6)
    heavy.work(0)
    assert len(pickle.dumps(heavy)) < 1000
    for other in (pickle.loads(pickle.dumps(heavy)), copy.deepcopy(heavy)):
        assert other is not heavy and "matrix" not in vars(other)
        assert other.work(0) == (2, 10**6) and heavy.calls == 1


def test_a_changed_copy_is_not_mistaken_for_the_original():
    heavy = Heavy(1)
    sent = pickle.dumps(heavy)
    other = copy.copy(heavy)
    other.size = 2
    assert (pickle.loads(pickle.dumps(other)).size, pickle.loads(sent).size) == (2, 1)


def test_a_worker_keeps_the_object_between_tasks():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(Heavy(5).work, range(3), chunksize=1) == [(1, 5), (2, 5), (3, 5)]


def test_a_worker_keeps_two_objects_however_many_each_holds():
    first, second = Heavy(1), Heavy(2)
    first.parts, second.parts = [Heavy(0), Heavy(0)], [Heavy(0), Heavy(0)]
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        calls = [pool.apply(each.work, [0])[0] for each in (first, second, first, second)]
    assert calls == [1, 1, 2, 2]
