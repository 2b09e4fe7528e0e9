"""What `evaluate` returns, and its file."""

import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from d3roc._checks import MAX_BYTES, Array, printable
from d3roc._figures import saved
from d3roc._files import PathLike, read_limited, write_json
from d3roc._tables import format_table
from d3roc.control.plan import Status
from d3roc.evaluation.plots import plot_evaluation
from d3roc.evaluation.statistics import (
    Estimate,
    Summary,
    breaches,
    clustered_share,
    share,
    summarize,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "d3roc-evaluation", 2


@dataclass(frozen=True, eq=False)
class Runs:
    """One controller's closed loops. What a failed run did not reach is NaN, or -1 for a status.

    Attributes:
        x, u: (runs, steps + 1, n) and (runs, steps, m).
        costs: (runs,), each run's stage costs plus the terminal cost.
        statuses: (runs, steps), the `value` of each plan's status.
        failures: The reason for each run that failed, by its number.
        excesses: (runs, steps + 1, constraints), each constraint's greatest h; None without any.
        margins: (runs, steps, constraints), each plan's `margins`; None without a probability.
    """

    x: Array = field(repr=False)
    u: Array = field(repr=False)
    costs: Array = field(repr=False)
    statuses: NDArray[np.int_] = field(repr=False)
    failures: dict[int, str]
    excesses: Array | None = field(default=None, repr=False)
    margins: Array | None = field(default=None, repr=False)

    @cached_property
    def cost(self) -> Summary:
        """Over the runs that did not fail, with 95% intervals."""
        return summarize(self.costs)

    @property
    def converged(self) -> float:
        """The share of the steps taken that ended CONVERGED."""
        taken = max(int(np.sum(self.statuses >= 0)), 1)
        return float(np.sum(self.statuses == Status.CONVERGED.value) / taken)

    @property
    def violated_steps(self) -> Estimate:
        """The share of steps that end outside a constraint, with its 95% interval."""
        is_outside = self._is_outside()
        return clustered_share(
            is_outside.sum(axis=1), np.full(len(is_outside), is_outside.shape[1])
        )

    @property
    def violated_runs(self) -> Estimate:
        """The share of runs with any such step. Like the above, over the runs that did not fail."""
        is_outside = self._is_outside()
        return share(int(is_outside.any(axis=1).sum()), len(is_outside))

    def _is_outside(self) -> NDArray[np.bool_]:
        excesses = np.empty((*self.x.shape[:2], 0)) if self.excesses is None else self.excesses
        return np.asarray(breaches(excesses[~np.isnan(self.costs)])[:, 1:].any(axis=2))


class Evaluation(Mapping[str, Runs]):
    """Each controller's `Runs`, by name. Run i of every controller met the same random numbers.

    Attributes:
        change_steps: The steps at which the world changed.
    """

    change_steps: tuple[int, ...] = ()

    def __init__(
        self,
        runs: Mapping[str, Runs],
        state_names: tuple[str, ...],
        seed: int,
        change_steps: Iterable[int] = (),
    ) -> None:
        self._runs, self.state_names, self.seed = dict(runs), state_names, seed
        self.change_steps = tuple(map(int, change_steps))

    def __getitem__(self, name: str) -> Runs:
        return self._runs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        rows = [["controller", "mean cost", "spread", "worst 10%", "converged", "failed runs"]]
        is_constrained = any(runs.excesses is not None for runs in self.values())
        rows[0] += ["violated steps", "violated runs"] * is_constrained
        notes = []
        for name, runs in self.items():
            figures = [f"{item}" for item in (runs.cost.mean, runs.cost.std, runs.cost.tail)]
            failed = f"{len(runs.failures)} of {len(runs.costs)}"
            rows.append([printable(name), *figures, f"{runs.converged:.1%}", failed])
            if is_constrained:
                rates = (runs.violated_steps, runs.violated_runs)
                rows[-1] += ["" if runs.excesses is None else f"{rate:.1%}" for rate in rates]
            notes += [
                printable(f"{name}, run {i}: {why}") for i, why in list(runs.failures.items())[:3]
            ]
        return "\n".join(format_table(rows) + notes)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draws the distribution of the cost, and each state over time.

        With constraints it adds the distance from them, their margins and the breaches so far.

        Returns:
            The figure, which is also saved if `path` is given.
        """
        return saved(plot_evaluation(self), path)

    def save(self, path: PathLike) -> None:
        """Writes JSON, atomically, for `load_evaluation`."""
        controllers = {
            name: {key: getattr(runs, key) for key in ("x", "u", "costs", "statuses", "failures")}
            for name, runs in self.items()
        }
        # Without constraints nothing of version 2 is needed, and earlier releases can read the
        # file.
        version = 1
        for name, runs in self.items():
            if runs.excesses is not None:
                controllers[name]["excesses"], version = (
                    np.maximum(runs.excesses, -sys.float_info.max),
                    VERSION,
                )
            if runs.margins is not None:
                controllers[name]["margins"] = runs.margins
        header = {"format": FORMAT, "version": version, "seed": self.seed}
        if self.change_steps:
            header["change_steps"] = self.change_steps
        write_json(path, {**header, "state_names": self.state_names, "controllers": controllers})


def load_evaluation(path: PathLike) -> Evaluation:
    """Opens what `Evaluation.save` wrote.

    Returns:
        Each controller's runs, by name.

    Raises:
        ValueError: If the file is damaged, or from a newer d3roc.
    """
    contents = read_limited(path, MAX_BYTES, b"", "evaluation")
    try:
        saved = json.loads(contents)
        if saved["format"] != FORMAT:
            raise KeyError("format")
        if saved["version"] <= VERSION:
            runs = {name: _read_runs(entry) for name, entry in saved["controllers"].items()}
            names = tuple(map(str, saved["state_names"]))
            if any(each.x.shape[-1] != len(names) for each in runs.values()):
                raise ValueError("its state names do not fit its states")
            return Evaluation(runs, names, int(saved["seed"]), saved.get("change_steps", ()))
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or no d3roc evaluation: {cause}") from None
    raise ValueError(f"{path} has format version {saved['version']}, from a newer d3roc; upgrade")


def _read_runs(entry: dict[str, Any]) -> Runs:
    x, u, costs = (np.array(entry[key], dtype=float) for key in ("x", "u", "costs"))
    statuses = np.array(entry["statuses"], dtype=int)
    runs, steps = statuses.shape
    if (x.shape[:-1], u.shape[:-1], costs.shape) != ((runs, steps + 1), (runs, steps), (runs,)):
        raise ValueError("its arrays do not fit together")
    if not ((statuses >= -1) & (statuses < len(Status))).all():
        raise ValueError("it has an unknown status")
    excesses = np.array(entry["excesses"], dtype=float) if "excesses" in entry else None
    if excesses is not None:
        if excesses.shape[:-1] != x.shape[:-1]:
            raise ValueError("its arrays do not fit together")
        excesses[excesses == -sys.float_info.max] = -np.inf
    margins = np.array(entry["margins"], dtype=float) if "margins" in entry else None
    if margins is not None and (excesses is None or margins.shape != excesses[:, 1:].shape):
        raise ValueError("its arrays do not fit together")
    failures = {int(i): why for i, why in entry["failures"].items()}
    return Runs(x, u, costs, statuses, failures, excesses, margins)
