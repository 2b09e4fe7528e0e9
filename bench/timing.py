"""Interleaved timing, and how results are printed."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
pause = 0.0  # seconds; the command line sets it


def rest() -> None:
    """Lets the core and its caches go cold, if a pause was asked for."""
    if pause:
        time.sleep(pause)


def interleave(
    contenders: Mapping[str, Callable[[], object]], rounds: int, in_a_row: int = 1
) -> dict[str, Array]:
    """Seconds for each call. Taking turns spreads the machine's own drift evenly.

    Many contenders would push each other out of the cache, unless each has some calls in a row.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds // in_a_row):
        for name, work in contenders.items():
            for _ in range(in_a_row):
                start = time.perf_counter()
                work()
                times[name].append(time.perf_counter() - start)
    return {name: np.array(values) for name, values in times.items()}


@contextmanager
def on_one_thread() -> Iterator[None]:
    """Fails if the work inside keeps more than one core busy, as a peer's thread pool would."""
    wall, busy = time.perf_counter(), time.process_time()
    yield
    cores = (time.process_time() - busy) / (time.perf_counter() - wall)
    if cores > 1.05:
        raise RuntimeError(f"the contenders used {cores:.2f} cores, so the comparison is unfair")


def duration(seconds: float) -> str:
    scale, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * scale:.3g} {unit}"


def statistics(times: Array) -> Array:
    return np.array([np.median(times), times.mean(), np.quantile(times, 0.99)])


def show(name: str, times: Array, note: str = "") -> None:
    median, mean, tail = map(duration, statistics(times))
    print(f"  {name:<46} median {median:>9}  mean {mean:>9}  p99 {tail:>9}  {note}")


def compare(name: str, ours: Array, theirs: Array) -> None:
    median, mean, tail = statistics(theirs) / statistics(ours)
    print(f"  {name:<46} {median:.2f} times as fast (mean {mean:.2f}, p99 {tail:.2f})")
