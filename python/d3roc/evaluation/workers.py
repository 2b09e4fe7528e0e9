"""Spreading closed loops over processes, so that a worker that dies loses only its own run."""

import pickle
from collections.abc import Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from functools import lru_cache
from typing import Any

from d3roc import _checks
from d3roc.evaluation.closed_loop import Run, Scenario

# Local workers wait this long for the next study, which spares starting them again.
IDLE_SECONDS = 120
Batch = tuple[range, list[dict[str, Run]]]


def dispatch(
    scenario: Scenario, tasks: list[range], workers: int | None, executor: Executor | None
) -> Generator[Batch, None, None]:
    # Unlike the standard library's pool, loky needs no `__main__` guard and can send lambdas.
    import cloudpickle
    import loky

    count = loky.cpu_count() if workers is None else _checks.whole(workers, "workers", 1)
    if executor is None and min(count, len(tasks)) == 1:
        yield from ((numbers, scenario.simulate(numbers)) for numbers in tasks)
        return
    try:
        payload = (
            scenario if isinstance(executor, ThreadPoolExecutor) else cloudpickle.dumps(scenario)
        )
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(f"the study cannot be sent to workers ({error}); pass workers=1") from error

    def submit(numbers: range) -> "Future[list[dict[str, Run]]]":
        pool = executor or loky.get_reusable_executor(max_workers=count, timeout=IDLE_SECONDS)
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
        for future in futures:
            future.cancel()
    # A worker that dies takes others' runs with it. Alone, a run can only lose itself.
    for number in sorted(lost):
        alone = range(number, number + 1)
        try:
            results = submit(alone).result()
        except Exception as error:
            run = scenario.blank_run(number, f"the worker failed: {type(error).__name__}: {error}")
            results = [dict.fromkeys(scenario.controllers, run)]
        yield alone, results


def _simulate(payload: Scenario | bytes, numbers: range) -> list[dict[str, Run]]:
    return (_unpack(payload) if isinstance(payload, bytes) else payload).simulate(numbers)


@lru_cache(maxsize=1)
def _unpack(payload: bytes) -> Scenario:
    """Once in each worker, since rebuilding a noise model can take longer than a task."""
    scenario: Scenario = pickle.loads(payload)
    return scenario
