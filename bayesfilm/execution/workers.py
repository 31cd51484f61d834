"""Local worker processes that share one large object."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor, as_completed
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from bayesfilm.errors import InputError

Result = TypeVar("Result")

# A forked worker starts at once, with everything imported. Elsewhere forking is unsafe or
# missing, and loky starts the workers: it can send them lambdas and a notebook's functions.
_FORKS = sys.platform == "linux"
_MOST_ON_WINDOWS = 60  # it waits on at most 63 handles, and a pool needs three of its own
_shared_in_worker: Any = None


def keep_freed_memory() -> None:
    """glibc hands large arrays back to the system, and faults in the next ones page by page.

    It stops doing so for those up to the size of the largest that has been freed, to 32 MB.
    """
    np.empty(30_000_000, np.uint8)


def worker_count(requested: int | None, useful: int | None = None) -> int:
    """The number asked for, or else the cores at hand, up to the `useful` number."""
    if requested is None:
        affinity = getattr(os, "sched_getaffinity", None)
        requested = len(affinity(0)) if affinity else os.cpu_count() or 1
    if requested < 1:
        raise InputError(f"workers must be 1 or more, not {requested}.")
    return min(requested, useful or requested)


class Workers:
    """Runs function(shared, *task). One worker means this process itself.

    BLAS is held to one thread throughout, so that results do not depend on the worker count.
    """

    def __init__(self, count: int, shared: Any) -> None:
        self.shared = shared
        self.count = min(count, _MOST_ON_WINDOWS) if sys.platform == "win32" else count
        if self.count > 1 and not _can_have_workers(shared):
            self.count = 1
        self._pool: _Pool | None = None

    def __enter__(self) -> Self:
        self._limits = threadpool_limits(1)
        return self

    def __exit__(self, error_type: type[BaseException] | None, *details: object) -> None:
        self.stop()
        self._limits.restore_original_limits()

    def stop(self) -> None:
        """End the processes, and any task that still runs. Further tasks start new ones."""
        if self._pool is not None:
            self._pool.close()
            self._pool = None

    def map(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> list[Result]:
        results = dict(self.as_finished(function, tasks))
        return [results[index] for index in range(len(results))]

    def as_finished(
        self, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[tuple[int, Result]]:
        """Each task's index and result, in the order in which they finish."""
        if self.count == 1:
            for index, task in enumerate(tasks):
                yield index, function(self.shared, *task)
            return
        if self._pool is None:
            self._pool = _Pool(self.count, self.shared)
        with warnings.catch_warnings():
            # Python warns of forking beside any thread; the workers touch no other thread's locks.
            warnings.filterwarnings("ignore", ".*fork.*")
            futures = {self._pool.submit(function, task): i for i, task in enumerate(tasks)}
        for future in as_completed(futures):
            yield futures[future], future.result()


class _Pool:
    """Processes that leave when a word comes down their lifeline, or when this one dies."""

    def __init__(self, count: int, shared: Any) -> None:
        self._listening, self._lifeline = multiprocessing.Pipe(duplex=False)
        start = (shared, self._listening)
        self._unfinished: set[Future[Any]] = set()
        self._executor: Executor
        if _FORKS:
            context = multiprocessing.get_context("fork")
            self._executor = ProcessPoolExecutor(count, context, _start_worker, start)
        else:
            import loky

            self._executor = loky.ProcessPoolExecutor(
                count, initializer=_start_worker, initargs=start
            )

    def submit(self, function: Callable[..., Result], task: tuple[Any, ...]) -> Future[Result]:
        future = self._executor.submit(_call, function, task)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def close(self) -> None:
        if any(not future.done() for future in list(self._unfinished)):
            self._lifeline.send_bytes(b"leave")
        self._executor.shutdown()
        self._lifeline.close()
        self._listening.close()


def _can_have_workers(shared: Any) -> bool:
    """A worker of the caller's own pool may have none, and what cannot be sent stays here."""
    if multiprocessing.current_process().daemon:
        return False
    if _FORKS:
        return True
    import cloudpickle  # which comes with loky

    try:
        cloudpickle.dumps(shared)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _start_worker(shared: Any, lifeline: Connection) -> None:
    global _shared_in_worker
    _shared_in_worker = shared
    threadpool_limits(1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    parent = multiprocessing.parent_process()
    watched = (lifeline, parent.pid if parent and _FORKS else None)
    threading.Thread(target=_leave_when_cut_off, args=watched, daemon=True).start()


def _leave_when_cut_off(lifeline: Connection, forked_from: int | None) -> None:
    """After kill -9 a worker would otherwise wait for ever, holding the folder's lock.

    The lifeline breaks when the parent dies, except in a forked worker, which has both its ends.
    """
    with suppress(OSError):
        while not lifeline.poll(0.1) and forked_from in (None, os.getppid()):
            pass
    os._exit(1)


def _call(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    return function(_shared_in_worker, *task)
