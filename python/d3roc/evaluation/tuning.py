"""What `tune` returns: the settings, the evidence for them, and its figure."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from d3roc._figures import COLORS, new_figure, saved
from d3roc._files import PathLike
from d3roc._tables import format_table
from d3roc.control import Controller, Problem
from d3roc.control.margins import ONLINE, Margin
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
        rows = [["d", "noise gradient", "cost", "change from d = 0", ""]]
        for each in [self.plain, *self.candidates]:
            settings = [f"{each.kl_bound:.3g}", "on" if each.noise_gradient else "off"]
            figures = (
                ["diverges", ""]
                if each.diverges
                else [f"{each.cost}", f"{each.change:+.3g}"]
                if np.isfinite(each.cost.value)
                else ["failed", ""]
            )
            rows.append(
                [
                    *(["plain iLQG", ""] if each is self.plain else settings),
                    *figures,
                    "chosen" * (each is self.best),
                ]
            )
        lines = [
            f"Replay of {self.steps:,} held-out steps, with 95% intervals",
            *format_table(rows),
        ]
        if self.margins:
            lines += ["", *self._margin_table()]
        if len(self.shares) > 1 and self._has_baseline:
            rows = [[name, f"{share:.2g}"] for name, share in self.shares.items()]
            lines += [
                "",
                *format_table([["if the robot has", "share of plain iLQG's cost"], *rows]),
            ]
        margin = "" if self.margin is None else f", margin={self.margin:.3g}"
        margin = ', margin="online"' if self.online_margin else margin
        riccati = ', Qf="riccati"' * self.problem.native.has_riccati_terminal_cost
        lines += [
            "",
            f"Chosen: kl_bound={self.kl_bound:.3g}, noise_gradient={self.noise_gradient}{margin}"
            + riccati,
        ]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])

    def _margin_table(self) -> list[str]:
        rates: dict[Margin, Estimate] = (
            {ONLINE: self.online_breaches} if self.online_breaches else {}
        )
        rates.update(self.margins.items())
        costs, rows = self.margin_costs or {}, []
        for margin, rate in rates.items():
            is_online = isinstance(margin, str)
            rows.append(
                [
                    "online" if is_online else f"{margin:.3g}",
                    f"{rate:.1%}",
                    f"{costs[margin]:.4g}" if margin in costs else "",
                    "chosen"
                    if is_online
                    else "the least fixed one that holds" * (margin == self.margin),
                ]
            )
        return format_table(
            [["margin", "breaches, of the steps against a constraint", "cost", ""], *rows]
        )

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
