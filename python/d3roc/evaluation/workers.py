"""Spreading numbered runs over processes, so that a worker that dies loses only its own run."""

import multiprocessing
import os
import pickle
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, Protocol, TypeVar

from d3roc import _checks

# Local workers wait this long for the next study, which spares starting them again.
IDLE_SECONDS = 120

Result = TypeVar("Result")
Batch = tuple[range, list[Result]]


class Job(Protocol[Result]):
    is_abandoned: bool  # set when nobody waits for the results any more

    def simulate(self, numbers: range) -> list[Result]: ...
    def lost(self, number: int, reason: str) -> Result: ...


class _LocalPool:
    """Unlike the standard library's pool, loky's needs no `__main__` guard and can send lambdas."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._executor: Any = None

    def submit(self, *call: Any) -> "Future[Any]":
        import loky

        future: Future[Any]
        if self._executor is not None:
            try:
                future = self._executor.submit(*call)
            except RuntimeError:  # a worker died, and broke the pool
                self.close()
        if self._executor is None:
            self._executor = loky.ProcessPoolExecutor(self.size, timeout=IDLE_SECONDS)
            future = self._executor.submit(*call)
        return future

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        self._executor = None


# By process, since a forked child inherits a pool but not the thread that serves it.
_idle: dict[int, _LocalPool] = {}
_FIRST_PROCESS = os.getpid()


@contextmanager
def _local_pool(size: int) -> Iterator[_LocalPool]:
    pool = _idle.pop(os.getpid(), None) or _LocalPool(size)
    if pool.size != size:
        pool.close()
        pool = _LocalPool(size)
    try:
        yield pool
        # A child process would wait for its idle workers before it exits.
        if os.getpid() == _FIRST_PROCESS and multiprocessing.parent_process() is None:
            _idle.setdefault(os.getpid(), pool)
    finally:
        if _idle.get(os.getpid()) is not pool:
            pool.close()


def dispatch(
    job: Job[Result], tasks: list[range], workers: int | None, executor: Executor | None
) -> Generator[Batch[Result], None, None]:
    import cloudpickle
    import loky

    if workers is not None and executor is not None:
        raise ValueError("give workers or executor, not both")
    count = loky.cpu_count() if workers is None else _checks.whole(workers, "workers", 1)
    # A worker of multiprocessing's own pools may not start processes.
    is_alone = min(count, len(tasks)) == 1 or multiprocessing.current_process().daemon
    if executor is None and is_alone:
        yield from ((numbers, job.simulate(numbers)) for numbers in tasks)
        return
    try:
        payload = job if isinstance(executor, ThreadPoolExecutor) else cloudpickle.dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"the study cannot be sent to workers ({error}); pass workers=1") from error
    try:
        if executor is not None:
            yield from _gather(executor, job, payload, tasks)
        else:
            with _local_pool(count) as pool:
                yield from _gather(pool, job, payload, tasks)
    finally:
        job.is_abandoned = True


def _gather(
    pool: Executor | _LocalPool, job: Job[Result], payload: object, tasks: list[range]
) -> Iterator[Batch[Result]]:
    def submit(numbers: range) -> "Future[list[Result]]":
        try:
            return pool.submit(_simulate, payload, numbers)
        except RuntimeError as error:  # the pool broke, or was shut down
            future: Future[Any] = Future()
            future.set_exception(error)
            return future

    futures = {submit(numbers): numbers for numbers in tasks}
    lost: list[int] = []
    try:
        for future in as_completed(futures):
            if future.cancelled() or future.exception() is not None:
                lost += futures[future]
            else:
                yield futures[future], future.result()
    finally:
        # Local workers are killed instead, and loky cannot do that to cancelled work.
        for future in futures if isinstance(pool, Executor) else []:
            future.cancel()
    # A worker that dies takes others' runs with it. Alone, a run can only lose itself.
    for number in sorted(lost):
        alone = range(number, number + 1)
        try:
            results = submit(alone).result()
        except Exception as error:
            results = [job.lost(number, f"the worker failed: {type(error).__name__}: {error}")]
        yield alone, results


def _simulate(payload: Any, numbers: range) -> list[Any]:
    job: Job[Any] = _unpack(payload) if isinstance(payload, bytes) else payload
    return job.simulate(numbers)


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Any:
    """Once in each worker, since rebuilding a noise model can take longer than a task."""
    return pickle.loads(payload)
