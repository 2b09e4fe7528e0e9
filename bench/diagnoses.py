"""What `identify` finds in logs with and without flaws."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from loky import get_reusable_executor

import d3roc
import flawed_logs
from flawed_logs import PLANTS, Plant

LOGS, FIRST_SEED = 100, 3000


def _each(judge: Callable[[Plant, int], Any], count: int = LOGS) -> Iterator[tuple[str, int, Any]]:
    names = [list(PLANTS)[i % len(PLANTS)] for i in range(count)]
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    results = get_reusable_executor().map(
        lambda name, i: judge(flawed_logs.PLANTS[name], i), names, seeds
    )
    return zip(names, seeds, results, strict=True)


def _fit(plant: Plant, log: Any, seed: int) -> tuple[d3roc.Identification | None, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return flawed_logs.fit(plant, log, seed), [str(each.message) for each in caught]
        except ValueError as refusal:
            return None, [*(str(each.message) for each in caught), str(refusal)]


def _findings(fit: d3roc.Identification | None) -> list[str]:
    if fit is None:
        return ["no fit"]
    found = {
        "a latency": fit.sensors.latency.any(),
        "a rate limit": fit.rate_limits is not None,
        "a saturation": fit.saturation is not None,
        "different delays": not isinstance(fit.delay_steps, int),
    }
    return [name for name, is_found in found.items() if is_found]


def sound_logs() -> None:
    """Logs with no latency, rate limit or saturation: what is found, and what is warned of."""

    def judge(plant: Plant, seed: int) -> tuple[list[str], list[str]]:
        fit, said = _fit(plant, flawed_logs.record(plant, seed), seed)
        return _findings(fit), said

    results = list(_each(judge))
    for name, seed, (found, said) in results:
        if found or said:
            print(f"  {name}, seed {seed}: {', '.join([*found, *(each[:90] for each in said)])}")
    print(f"{sum(not found for *_, (found, _) in results)} of {LOGS} get none of them")
    print(f"{sum(not said for *_, (_, said) in results)} of {LOGS} get no warning")


def wrong_columns() -> None:
    """Logs with one wrong unit, sign or axis each: whether a warning names that column."""

    def judge(plant: Plant, seed: int) -> tuple[bool, str]:
        log, column, flaw = flawed_logs.with_wrong_column(
            plant, flawed_logs.record(plant, seed), seed
        )
        said = _fit(plant, log, seed)[1]
        is_named = any(f"'{column}'" in each for each in said)
        return is_named, f"{column} {flaw}: {[each[:110] for each in said[:2]]}"

    results = list(_each(judge))
    for name, seed, (is_named, words) in results:
        if not is_named:
            print(f"  {name}, seed {seed}, {words}")
    print(f"{sum(is_named for *_, (is_named, _) in results)} of {LOGS} name the column")


def _flaw(plant: Plant, seed: int) -> tuple[str, dict[str, Any]]:
    rng, log = np.random.default_rng([seed, 3]), flawed_logs.record(plant, seed)
    n, m = len(plant.start), len(log.columns) - len(plant.start) - 1
    is_own, commands = np.arange(m) == rng.integers(m), log.to_numpy()[:, -m:]
    kind = ["latency", "rate limit", "saturation", "delay"][
        seed // len(flawed_logs.PLANTS) % (3 + (m > 1))
    ]
    if kind == "latency":
        late = np.arange(n) < 2 if plant.has_axes else np.arange(n) == rng.integers(n)
        return kind, {"latency": late * rng.integers(6, 40) / 4}
    if kind == "rate limit":
        rates = np.quantile(np.abs(np.diff(commands, axis=0)), 0.8, axis=0) / plant.dt
        return kind, {
            "rate_limits": np.where(
                is_own, np.maximum(rates, commands.std(0) / plant.dt / 4), np.inf
            )
        }
    if kind == "saturation":
        low, high = np.quantile(commands, [0.12, 0.88], axis=0)
        return kind, {
            "saturation": (np.where(is_own, low, -np.inf), np.where(is_own, high, np.inf))
        }
    return kind, {"delays": 3 * (np.arange(m) == 0)}


def late_and_limited() -> None:
    """Logs with one latency, rate limit, saturation or extra delay: is it within 15%, unwarned?"""

    def judge(plant: Plant, seed: int) -> tuple[str, bool, str]:
        kind, flaw = _flaw(plant, seed)
        fit, said = _fit(plant, log := flawed_logs.record(plant, seed, **flaw), seed)
        ((name, true),) = flaw.items()
        if fit is None:
            return kind, False, said[-1]
        found = {
            "latency": fit.sensors.latency / plant.dt,
            "rate_limits": np.inf if fit.rate_limits is None else fit.rate_limits,
            "saturation": flawed_logs.FREE if fit.saturation is None else fit.saturation,
            "delays": fit.delay_steps,
        }[name]
        if name == "saturation":  # a limit that the commands hardly pass cannot be seen
            sent = log.to_numpy()[:, -fit.model.m :]
            missed, clipped = sent.clip(*found) - sent.clip(*true), sent - sent.clip(*true)
            is_right = bool(np.linalg.norm(missed) < 0.15 * np.linalg.norm(clipped))
        else:
            is_right = np.allclose(found, true, rtol=0.15)
        words = f"{np.round(found, 3).tolist()} for {np.round(true, 3).tolist()}"
        return kind, is_right and not said, f"{words} {[each[:60] for each in said]}"

    right, total = Counter[str](), Counter[str]()
    for name, seed, (kind, is_right, words) in _each(judge, 96):
        right[kind] += is_right
        total[kind] += 1
        if not is_right:
            print(f"  {name}, seed {seed}, {kind}: {words}")
    print(", ".join(f"{kind} {right[kind]} of {count}" for kind, count in total.items()))
