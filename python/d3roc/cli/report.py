"""What the report of `d3roc tune` says."""

import argparse
import math

import d3roc
from d3roc._tables import Rows
from d3roc.cli.options import run_name, with_flags
from d3roc.cli.page import Bullets, Part, Verdict, page
from d3roc.cli.ways import Fitted
from d3roc.evaluation.tuning import candidate_rows, stability_rows, stress_rows

CONTROLLER = ("controller", "model", "horizon", "deadline")
TASK = ("Q", "R", "change", "goal", "u_ref", "u_min", "u_max", "du_min", "du_max")


def report(
    options: argparse.Namespace, fitted: Fitted, tuning: d3roc.Tuning, cautions: list[str]
) -> bytes:
    values, evidence = fitted.evidence()
    notes = [note for note in map(with_flags, tuning.notes) if note not in cautions]
    sections: dict[str, list[Part]] = {
        "Result": [_verdict(tuning.share, bool(cautions)), Bullets(cautions), *values],
        "The closed loop": [
            "The tuned controller and plain iLQG on the fitted model, with the noise of the "
            "held-out rows. Plain iLQG knows nothing of what was fitted.",
            tuning.plot_replay(),
            "The gain and delay margins of the tuned loop, for one control at a time:",
            stability_rows(tuning),
            stress_rows(tuning),
        ],
        "The fit": evidence,
        "The choice of the robustness d": [
            f"The costs of {tuning.steps:,} replayed steps, with 95% intervals:",
            candidate_rows(tuning),
            Bullets(notes),
            tuning.plot(),
        ],
        "Settings": [_settings(options, tuning)],
        "What was read": _reading(options.logs, fitted),
    }
    runs = options.logs
    source = run_name(runs[0]) if len(runs) == 1 else f"{len(runs)} runs"
    return page(f"d3roc {d3roc.__version__}: a controller from {source}", sections)


def _verdict(share: d3roc.Estimate, has_warnings: bool) -> Verdict:
    spread = f" ({share.low:.2g} to {share.high:.2g} under stress)" * (share.low < share.high)
    cost = (
        f"On a replay of held-out rows it costs {share.value:.2g} of what plain iLQG does{spread}."
        if 0 < share.value < math.inf
        else "The replay of held-out rows gives no share of plain iLQG's cost."
    )
    if not has_warnings:
        return Verdict(f"Nothing speaks against this controller. {cost}", is_good=True)
    return Verdict(
        f"Read the warnings below before you rely on this controller. {cost}", is_good=False
    )


def _settings(options: argparse.Namespace, tuning: d3roc.Tuning) -> Rows:
    model = tuning.problem.model
    settings = {
        **{name: getattr(options, name) for name in CONTROLLER + TASK},
        "length": model.length if isinstance(model, d3roc.Car | d3roc.Ackermann) else None,
        "dt": model.dt,
        "integrator": options.integrator,
        "delay_steps": tuning.problem.delay_steps,
        **{name: getattr(tuning, name) for name in ("kl_bound", "noise_gradient", "adapt")},
        "Qf": "riccati" if tuning.problem.native.has_riccati_terminal_cost else None,
    }
    rows = [[name, _shown(value)] for name, value in settings.items() if value is not None]
    return [["setting", "value"], *rows]


def _shown(value: object) -> str:
    if isinstance(value, list | tuple):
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
        Bullets([f"{note}." for note in log.notes]),
    ]
