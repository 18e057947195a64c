"""A thread pool for kernels that release the GIL.

numba's own ``parallel=True`` is not used: depending on the libraries that it finds, it aborts the
process when two Python threads call it at once, or after a fork.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from queue import SimpleQueue
from typing import Any, TypeVar

from odl_nid._base.cgroups import cpu_quotas
from odl_nid._base.validate import whole

Item = TypeVar("Item")
Output = TypeVar("Output")

_WORTH_A_THREAD = 1 << 18
_chosen: int | None = None
_jobs: SimpleQueue["_Batch"] = SimpleQueue()
_workers: list[threading.Thread] = []
_serial_lock, _serial_users = threading.Lock(), 0
_serial_limit: Any = None
_own = threading.local()


def _forget_workers() -> None:
    global _jobs
    _jobs = SimpleQueue()
    _workers.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_workers)


def get_num_threads() -> int:
    """Return the number of threads that the kernels use."""
    global _chosen
    if _chosen is None:
        if text := os.environ.get("ODL_NID_THREADS") or os.environ.get("NUMBA_NUM_THREADS"):
            _chosen = whole("ODL_NID_THREADS", int(text) if text.isdigit() else text, 1)
        else:
            cores = (
                len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
            )
            _chosen = min([cores or 1, *cpu_quotas()])
    return _chosen


def set_num_threads(count: int) -> None:
    """Set the number of threads that the kernels use, for the whole process.

    The default is the variable ``ODL_NID_THREADS``, then ``NUMBA_NUM_THREADS``, then every core
    that the process and its control group may use.
    """
    global _chosen
    _chosen = whole("the thread count", count, 1)


def threads_for(size: int) -> int:
    """Return the threads that are worth waking for one pass over ``size`` values."""
    return max(min(get_num_threads(), size // _WORTH_A_THREAD), 1)


class _Batch:
    """Tasks that the caller and any idle worker take one at a time."""

    def __init__(self, task: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self.task = task
        self.waiting = iter(list(enumerate(items)))
        self.done: SimpleQueue[tuple[int, Any, Exception | None]] = SimpleQueue()

    def work(self) -> None:
        for index, item in self.waiting:
            self.do(index, item)

    def do(self, index: int, item: Any) -> None:
        try:
            self.done.put((index, self.task(item), None))
        except Exception as error:
            self.done.put((index, None, error))


def _serve(jobs: SimpleQueue[_Batch]) -> None:
    while True:
        jobs.get().work()


def parallel(task: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
    """Return ``[task(item) for item in items]``, computed on the pool.

    The caller works too, from the first item on, so a busy pool delays a call but never blocks it.
    """
    helpers = min(get_num_threads(), len(items)) - 1
    if helpers < 1 or vars(_own).get("is_alone"):
        return [task(item) for item in items]
    while len(_workers) < helpers:
        worker = threading.Thread(target=_serve, args=(_jobs,), name="odl_nid", daemon=True)
        worker.start()
        _workers.append(worker)
    job = _Batch(task, items)
    first = next(job.waiting)
    for _ in range(helpers):
        _jobs.put(job)
    job.do(*first)
    job.work()
    outcomes = sorted([job.done.get() for _ in items])
    del job.task  # A busy worker finds the job only later, and it must not hold arrays till then.
    for _, _, error in outcomes:
        if error is not None:
            raise error
    return [output for _, output, _ in outcomes]


def work_alone() -> None:
    """Let this thread do all its tasks itself, since the other cores have work of their own."""
    _own.is_alone = True


def together(*jobs: Callable[[], Any]) -> list[Any]:
    """Return the results of jobs that run side by side. The longest should come first.

    A worker that has finished a shorter one then helps with the longest one's own tasks.
    """
    return parallel(lambda job: job(), jobs)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  Its library must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to the calling thread. Its own threads would go on spinning, in the way of ours."""
    global _serial_users, _serial_limit
    with _serial_lock:
        if not _serial_users:
            _serial_limit = _blas().limit(limits=1, user_api="blas")
        _serial_users += 1
    try:
        yield
    finally:
        with _serial_lock:
            _serial_users -= 1
            if not _serial_users:
                _serial_limit.restore_original_limits()


def spans(count: int, parts: int) -> list[tuple[int, int]]:
    """Cut ``range(count)`` into at most ``parts`` runs of nearly equal length."""
    parts = max(1, min(parts, count))
    return [(count * k // parts, count * (k + 1) // parts) for k in range(parts)]
