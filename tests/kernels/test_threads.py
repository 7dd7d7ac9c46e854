"""Tasks on threads neither wait for each other nor leave anything changed."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from synthetic import history
from threadpoolctl import threadpool_info, threadpool_limits

from xmmda.enkf import step
from xmmda.kernels.threads import cached_property


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.slow
@pytest.mark.parametrize("lazy", [False, True])
def test_blas_has_one_thread_in_each_task_and_its_own_number_afterwards(rng, monkeypatch, lazy):
    seen, prepare = [], step.debiased
    monkeypatch.setattr(step, "debiased", lambda *given: seen.append(blas_threads()) or prepare(*given))
    forecast = history(rng, times=4)[0]
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        (forecast.chunk(time=1) if lazy else forecast).mmda.combine().compute(scheduler="threads")
        assert seen == [{1}] * (4 if lazy else 1)
        assert blas_threads() == before


def test_two_objects_work_out_a_cached_property_at_once():
    meeting = threading.Barrier(2, timeout=20)

    class Tile:
        @cached_property
        def arrival(self):
            return meeting.wait()

    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(lambda tile: tile.arrival, [Tile(), Tile()])) == [0, 1]
