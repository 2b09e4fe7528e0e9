"""What `tune` returns: the settings, the evidence for them, and its figure."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from d3roc._figures import COLORS, new_figure, saved
from d3roc._files import PathLike
from d3roc._tables import Rows, format_table
from d3roc.control import Controller, Problem
from d3roc.control.margins import ONLINE, Margin
from d3roc.evaluation.loop_margins import StabilityMargins
from d3roc.evaluation.replay_plot import Replayed, draw_replay
from d3roc.evaluation.statistics import Estimate

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Candidate:
    """Intervals are 95% ones, from a bootstrap over blocks of steps.

    Attributes:
        cost: Summed over the replay; infinite if a run failed.
        change: Of the cost from that at d = 0, on the same steps.
        diverges: The cost ran away towards the end of a replay, so its sum means little.
    """

    kl_bound: float
    noise_gradient: bool
    cost: Estimate
    change: Estimate
    diverges: bool = False


@dataclass(frozen=True)
class Tuning:
    """The settings that did best on replay. Print it for the evidence.

    Attributes:
        problem: The one that was given, or the variant of it that `notes` describes.
        kl_bound, noise_gradient: For `Controller`.
        online_margin: Whether `controller()` has `margin="online"`, as it does for chance
            constraints.
        margin: The least fixed margin that keeps their probability on replay, if you want that
            instead; None where the replay cannot vouch for any.
        full_bound: The d that covers the held-out noise, and that the guarantee needs. NaN if
            the log is too short to show it.
        best, candidates: What each setting cost.
        plain: iLQG on the bare model, which knows nothing of the noise. For a `Recording` it has
            the model from before the fit, and the raw readings.
        margins: The share of the steps against a constraint that broke it, for each fixed margin.
        online_breaches: The same for the online margin.
        margin_costs: The replay's cost under each of them.
        notes: What the figures do not say by themselves.
        shares: The cost as a share of plain iLQG's on each replay, by what its plant has.
        stability_margins: The gain and delay margins of the chosen loop, by control.
    """

    problem: Problem = field(repr=False)
    kl_bound: float
    noise_gradient: bool
    margin: float | None
    adapt: bool
    full_bound: float
    steps: int
    best: Candidate
    candidates: list[Candidate]
    plain: Candidate
    margins: dict[float, Estimate]
    notes: list[str]
    shares: dict[str, float] = field(default_factory=dict)
    online_margin: bool = False
    online_breaches: Estimate | None = None
    margin_costs: dict[Margin, float] | None = None
    stability_margins: Mapping[str, StabilityMargins] | None = field(default=None, compare=False)
    _replayed: Replayed | None = field(default=None, compare=False, repr=False)

    @property
    def share(self) -> Estimate:
        """The cost as a share of plain iLQG's, with its range over the stressed replays.

        It is NaN if plain iLQG diverges or fails.
        """
        if not self._has_baseline:
            return Estimate(math.nan, math.nan, math.nan)
        nominal = self.best.cost.value / (self.plain.cost.value or math.nan)
        known = [each for each in self.shares.values() if not math.isnan(each)]
        return Estimate(nominal, min(known, default=nominal), max(known, default=nominal))

    @property
    def _has_baseline(self) -> bool:
        return math.isfinite(self.plain.cost.value) and not self.plain.diverges

    def controller(self, **options: Any) -> Controller:
        """Returns a `Controller` with these settings. `options` are its arguments, and win."""
        chosen = {
            name: getattr(self, name) for name in ("kl_bound", "noise_gradient", "margin", "adapt")
        }
        if self.online_margin:
            chosen["margin"] = ONLINE
        return Controller(self.problem, **{"search": "bracket", **chosen, **options})

    def __str__(self) -> str:
        lines = [
            f"Replay of {self.steps:,} held-out steps, with 95% intervals",
            *format_table(candidate_rows(self)),
        ]
        for make in (chance_margin_rows, stress_rows, stability_rows):
            if len(rows := make(self)) > 1:
                lines += ["", *format_table(rows)]
        margin = "" if self.margin is None else f", margin={self.margin:.3g}"
        margin = ', margin="online"' if self.online_margin else margin
        riccati = ', Qf="riccati"' * self.problem.native.has_riccati_terminal_cost
        lines += [
            "",
            f"Chosen: kl_bound={self.kl_bound:.3g}, noise_gradient={self.noise_gradient}{margin}"
            + riccati,
        ]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])

    def plot_replay(self, path: PathLike | None = None) -> "Figure":
        """Draws the chosen closed loop beside plain iLQG's, on the longest stretch of the replay.

        Returns:
            The figure, which is also saved if `path` is given.

        Raises:
            ValueError: If this result is from a release that kept no replay.
        """
        if self._replayed is None:
            raise ValueError("this tuning has kept no replay: run `tune` again")
        return saved(draw_replay(self.problem.model, self._replayed), path)

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draws the cost against d, beside plain iLQG's, and its change from d = 0.

        Returns:
            The figure, which is also saved if `path` is given.
        """
        figure, (whole, paired) = new_figure(1, 2, (5.0, 3.8))
        bounds = [each.kl_bound for each in self.candidates if each.kl_bound > 0]
        for axis, name in [(whole, "cost"), (paired, "change")]:
            for gradient in sorted({each.noise_gradient for each in self.candidates}):
                shown = [
                    c
                    for c in self.candidates
                    if c.noise_gradient == gradient
                    and np.isfinite(c.cost.value)
                    and (c is self.best or not c.diverges)
                ]
                d, figures = (
                    [each.kl_bound for each in shown],
                    [getattr(each, name) for each in shown],
                )
                color, label = COLORS[1 + gradient], f"noise gradient {'on' if gradient else 'off'}"
                axis.plot(d, [each.value for each in figures], "o-", color=color, ms=4, label=label)
                axis.fill_between(
                    d,
                    [e.low for e in figures],
                    [e.high for e in figures],
                    color=color,
                    alpha=0.2,
                    lw=0,
                )
            axis.plot(self.kl_bound, getattr(self.best, name).value, "k*", ms=13, label="chosen")
            if not math.isnan(self.full_bound):
                axis.axvline(self.full_bound, color="grey", ls=":", label="the held-out bound")
            axis.set_xscale("symlog", linthresh=min(bounds, default=1.0), linscale=0.4)
            axis.set(xlabel="KL bound d", xlim=(-0.2 * min(bounds, default=1.0), None))
        if self._has_baseline:
            whole.axhline(self.plain.cost.value, color=COLORS[0], label="plain iLQG")
            whole.axhspan(
                self.plain.cost.low, self.plain.cost.high, color=COLORS[0], alpha=0.15, lw=0
            )
        if self.best.diverges:
            whole.set_title("The replay diverges under every setting")
        whole.set_ylabel(f"cost of {self.steps:,} replayed steps")
        whole.set_ylim(bottom=min(0.0, whole.get_ylim()[0]))
        paired.axhline(0, color="black", lw=0.7)
        paired.set_ylabel("change from d = 0, on the same steps")
        figure.legend(*whole.get_legend_handles_labels(), loc="outside upper center", ncols=5)
        return saved(figure, path)


def candidate_rows(tuning: Tuning) -> Rows:
    rows = [["d", "noise gradient", "cost", "change from d = 0", ""]]
    for each in [tuning.plain, *tuning.candidates]:
        settings = [f"{each.kl_bound:.3g}", "on" if each.noise_gradient else "off"]
        if each.diverges:
            figures = ["diverges", ""]
        elif math.isfinite(each.cost.value):
            figures = [f"{each.cost}", f"{each.change:+.3g}"]
        else:
            figures = ["failed", ""]
        name = ["plain iLQG", ""] if each is tuning.plain else settings
        rows.append([*name, *figures, "chosen" * (each is tuning.best)])
    return rows


def chance_margin_rows(tuning: Tuning) -> Rows:
    rates: dict[Margin, Estimate] = {}
    if tuning.online_breaches and tuning.margins:
        rates[ONLINE] = tuning.online_breaches
    rates.update(tuning.margins.items())
    costs = tuning.margin_costs or {}
    rows = [["margin", "breaches, of the steps against a constraint", "cost", ""]]
    for margin, rate in rates.items():
        name, remark = "online", "chosen"
        if not isinstance(margin, str):
            name, remark = (
                f"{margin:.3g}",
                "the least fixed one that holds" * (margin == tuning.margin),
            )
        rows.append(
            [name, f"{rate:.1%}", f"{costs[margin]:.4g}" if margin in costs else "", remark]
        )
    return rows


def stress_rows(tuning: Tuning) -> Rows:
    shares = tuning.shares if len(tuning.shares) > 1 and not math.isnan(tuning.share.value) else {}
    rows = [[name, f"{share:.2g}"] for name, share in shares.items()]
    return [["if the robot has", "share of plain iLQG's cost"], *rows]


def stability_rows(tuning: Tuning) -> Rows:
    unit = "s" if tuning.problem.model.dt else "steps"
    rows = [["control", "stable for a gain of", "and for an extra delay of"]]
    for name, each in (tuning.stability_margins or {}).items():
        if math.isnan(each.delay):
            rows.append([name, "not known", "not known"])
            continue
        upper = f"{each.upper_gain:.3g}" if math.isfinite(each.upper_gain) else "over 100"
        delay = f"up to {each.delay:.2g} {unit}" if math.isfinite(each.delay) else "any length"
        rows.append([name, f"{each.lower_gain:.2g} to {upper}", delay])
    return rows
