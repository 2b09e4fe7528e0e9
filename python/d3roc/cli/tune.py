"""From logs to a controller: fit the robot, and choose the robustness on a held-out run."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import d3roc
from d3roc._files import write_atomically
from d3roc.cli.identify import add_sensing
from d3roc.cli.options import (
    add_options,
    check_outputs,
    figure_beside,
    make_model_or_sensors,
    numbers,
    with_flags,
)
from d3roc.cli.output import say, warn
from d3roc.cli.report import report
from d3roc.cli.ways import HELD_OUT_SHARE as HELD_OUT_SHARE
from d3roc.cli.ways import MIN_HELD_OUT_ROWS as MIN_HELD_OUT_ROWS
from d3roc.cli.ways import from_sensors, from_states

# What only one of the two ways takes, with the value that says nothing.
FOR_STATES = {
    "state": None,
    "keep_standstills": False,
    "kind": "gp",
    "mean": False,
    "memory": True,
    "correlated": None,
}
FOR_SENSORS: dict[str, object] = {
    "measurement": None,
    "sensors": None,
    "parameters": {},
    "sigma": {},
    "unknown": {},
    "actuators": True,
    "ahead": "auto",
    "learn": False,
}
LIMITS = ("u_min", "u_max", "du_min", "du_max")


def configure(parser: argparse.ArgumentParser) -> None:
    add_options(parser, memory=True)
    parser.set_defaults(run=run, output=None)
    sensing = parser.add_argument_group(
        "from sensors",
        "With any of these in place of --state, it goes by way of `identify`, and -o saves that fit"
        " (default robot.fit).",
    )
    add_sensing(sensing, sensing)
    add = parser.add_argument_group("task", "Lists are separated by commas.").add_argument
    add("--Q", "--q", type=numbers, required=True, help="weights on the states' errors")
    add("--R", "--r", type=numbers, required=True, help="weights on the controls")
    add(
        "--u-ref",
        type=lambda text: text if text == "steady" else numbers(text),
        help="the controls that cost nothing, such as a hover's (default 0); or `steady`, for those"
        " that hold the reference under the estimated offsets",
    )
    add("--change", type=numbers, help="weights on their changes in a step")
    add("--u-min", type=numbers, help="one number, or one for each control")
    add("--u-max", type=numbers, help="likewise")
    add("--du-max", type=numbers, help="likewise: the most that a command changes in a step")
    add("--du-min", type=numbers, help="likewise, and negative, where it may fall at another rate")
    add(
        "--goal",
        type=numbers,
        help="go there from each run's start (default: follow the logged path)",
    )
    add(
        "--no-preview",
        dest="preview",
        action="store_false",
        help="the loop learns of each set-point only as it comes",
    )
    add("--adapt", action="store_true", help="follow the size of the noise online")
    add("--workers", type=int, help="processes (default: one for each core)")
    add = parser.add_argument_group("controller").add_argument
    add("--controller", type=Path, metavar="FILE", help="save it; -o then has no default")
    add("--deadline", type=float, metavar="SECONDS", help="that each of its steps may take")
    add("--report", type=Path, metavar="FILE.html", help="a page with all that was found")


def run(options: argparse.Namespace) -> None:
    has_sensors = _has_sensors(options)
    if options.output is None and options.controller is None:
        options.output = Path("robot.fit" if has_sensors else "noise.d3roc")
    outputs = [(f"--{name}", getattr(options, name)) for name in ("controller", "report", "output")]
    outputs.append(("--output", options.output and figure_beside(options.output)))
    check_outputs(options, [(flag, path) for flag, path in outputs if path])
    cautions: list[str] = []

    def keep(message: Warning | str, *_: object, **__: object) -> None:
        if (text := with_flags(str(message))) not in cautions:
            cautions.append(text)
            warn(text)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = keep
        robot = make_model_or_sensors(options)
        bare = _bare_problem(options, robot.model if isinstance(robot, d3roc.Sensors) else robot)
        fitted = from_sensors(options, bare, robot) if has_sensors else from_states(options, bare)
        tuning = d3roc.tune(
            fitted.problem,
            fitted.held_out,
            follow=options.goal is None,
            preview=options.preview,
            kl_bound=fitted.bound,
            adapt=options.adapt,
            workers=options.workers,
        )
        controller = tuning.controller(deadline=options.deadline, columns=fitted.columns)
    notes = [f"{note}." for note in fitted.log.notes]
    say(*notes, fitted.split, fitted.summary, with_flags(str(tuning)), "")
    if options.controller:
        controller.save(options.controller)
        say(f"Saved the controller to {options.controller}.")
    if options.output:
        fitted.save(options.output)
        tuning.plot(figure := figure_beside(options.output))
        bound = " and the held-out bound" * (fitted.bound is not None)
        kind = "the fit" if has_sensors else f"the model{bound}"
        say(f"Saved {kind} to {options.output}, and the figure to {figure}.")
    if options.report:
        write_atomically(options.report, report(options, fitted, tuning, cautions))
        say(f"Saved the report to {options.report}.")


def _has_sensors(options: argparse.Namespace) -> bool:
    states, sensors = (
        [
            name.replace("_", "-")
            for name, default in own.items()
            if getattr(options, name) != default
        ]
        for own in (FOR_STATES, FOR_SENSORS)
    )
    if states and sensors:
        raise ValueError(
            f"--{states[0]} is for states that are known exactly, and --{sensors[0]} for sensors: "
            "leave one of them out"
        )
    return bool(sensors)


def _bare_problem(options: argparse.Namespace, model: d3roc.Model) -> d3roc.Problem:
    """Without the noise, so that a wrong weight or limit is named before the fit."""
    if options.controller and isinstance(model, d3roc.CallbackModel):
        raise ValueError("--controller cannot hold a CallbackModel: write it as a SymbolicModel")
    if options.deadline is not None and not (options.controller and 0 < options.deadline < np.inf):
        raise ValueError("--deadline must be a positive number of seconds, and needs --controller")
    cost: d3roc.Cost = d3roc.QuadraticCost(
        options.Q, options.R, goal=options.goal, u_ref=options.u_ref
    )
    if options.change:
        cost += d3roc.ChangeCost(options.change)
    limits = {name: np.squeeze(value) for name in LIMITS if (value := getattr(options, name))}
    noise = d3roc.StationaryNoise(np.zeros(model.noise_size))
    return d3roc.Problem(model, cost, noise, horizon=options.horizon, **limits)
