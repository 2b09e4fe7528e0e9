"""What the report of `d3roc tune` says."""

import argparse
import math

import d3roc
from d3roc._tables import format_table
from d3roc.cli.options import run_name, with_flags
from d3roc.cli.page import Part, page
from d3roc.cli.ways import Fitted

ROBOT = ("controller", "model", "length", "horizon", "deadline")
TASK = ("Q", "R", "change", "goal", "u_ref", "u_min", "u_max", "du_min", "du_max")


def report(
    options: argparse.Namespace, fitted: Fitted, tuning: d3roc.Tuning, cautions: list[str]
) -> bytes:
    caution = " Read the warnings below before you rely on it." if cautions else ""
    sections: dict[str, list[Part]] = {
        "Result": [_verdict(tuning.share) + caution, _settings(options, tuning)],
        f"Warnings ({len(cautions)})": ["\n".join(f"- {each}" for each in cautions) or "None."],
        "What was read": _reading(options.logs, fitted),
        "The fit": fitted.evidence(),
        "The forecast": [with_flags(str(tuning)), tuning.plot()],
    }
    runs = options.logs
    source = run_name(runs[0]) if len(runs) == 1 else f"{len(runs)} runs"
    return page(f"d3roc {d3roc.__version__}: a controller from {source}", sections)


def _verdict(share: d3roc.Estimate) -> str:
    if not 0 < share.value < math.inf:
        return "The replay of held-out rows gives no share of plain iLQG's cost: see the forecast."
    spread = f" ({share.low:.2g} to {share.high:.2g} under stress)" * (share.low < share.high)
    return (
        f"On a replay of held-out rows it costs {share.value:.2g} of what plain iLQG does{spread}."
    )


def _settings(options: argparse.Namespace, tuning: d3roc.Tuning) -> str:
    settings = {
        **{name: getattr(options, name) for name in ROBOT + TASK},
        "dt": tuning.problem.model.dt,
        "delay_steps": tuning.problem.delay_steps,
        **{name: getattr(tuning, name) for name in ("kl_bound", "noise_gradient", "adapt")},
        "Qf": "riccati" if tuning.problem.native.has_riccati_terminal_cost else None,
    }
    rows = [[name, _shown(value)] for name, value in settings.items() if value is not None]
    return "\n".join(format_table(rows))


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _reading(logs: list[str], fitted: Fitted) -> list[Part]:
    log, model, sensors = fitted.log, fitted.problem.model, fitted.problem.sensors
    names = [*(sensors.names if sensors else model.state_names), *model.control_names]
    counts = [[name, f"{(log.runs == i).sum():,}"] for i, name in enumerate(logs)]
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in log.dropped.items())
    return [
        [["log", "rows used"], *counts],
        [["in the model", "in the log"], *map(list, zip(names, fitted.columns, strict=True))],
        f"{fitted.split} Dropped: {dropped or 'nothing'}.",
        "\n".join(f"- {note}." for note in log.notes),
    ]
