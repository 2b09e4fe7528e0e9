"""Fit a model's parameters, its actuators and its filter to noisy logs."""

import argparse
import re
import warnings
from functools import partial

import d3roc
from d3roc.cli.options import (
    add_model_and_logs,
    add_output,
    check_outputs,
    make_model,
    make_model_or_sensors,
    names,
    output_paths,
    read_with,
)
from d3roc.cli.output import say
from d3roc.identification.arcs import follows_arcs
from d3roc.models.base import entries_named


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    columns, fit = add_model_and_logs(parser, "10 s"), parser.add_argument_group("fit")
    add_sensing(columns, fit)
    fit.add_argument(
        "--inputs", type=names, help="the model's states and controls that the noise depends on"
    )
    add_output(parser, "robot.fit")


def add_sensing(columns: "argparse._ArgumentGroup", fit: "argparse._ArgumentGroup") -> None:
    add = columns.add_argument
    add(
        "--sensors",
        type=names,
        help="the states that are read (default all); or let --model name a Sensors",
    )
    add("--measurement", type=names, help="their columns (default: the same names)")
    add(
        "--parameters",
        type=_logged,
        default={},
        help="the model's measured inputs, to read by row: each NAME or NAME=COLUMN",
    )
    add(
        "--sigma",
        type=_logged,
        default={},
        help="where readings bring their own standard deviation: each SENSOR=COLUMN",
    )
    add = fit.add_argument
    add("--unknown", type=_unknown, default={}, help="parameters, each NAME or NAME=LOW:HIGH")
    add(
        "--actuators",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="try lags, gains, offsets, delays, rate limits and saturation",
    )
    add("--learn", action="store_true", help="add terms for what the model's form leaves out")
    add("--ahead", type=_ahead, default="auto", help="steps at which to judge, free, or auto")


def run(options: argparse.Namespace) -> None:
    output, figure = output_paths(options)
    terms = output.with_name(f"{output.name}.terms.png")
    check_outputs(options, [("--output", terms)] * options.learn)
    recording = read_measurements(options, make_model_or_sensors(options))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        fit = fit_robot(options, recording)
    for each in caught:
        if str(each.message) not in fit.warnings:  # the report says those
            warnings.warn(each.message, stacklevel=1)
    say(*(f"{note}." for note in recording.notes), fit)
    fit.plot(figure)
    fit.save(output)
    say(f"\nSaved the fit to {output}, and the figure to {figure}.")
    if fit.terms:
        fit.plot_terms(terms)
        say(f"Saved the figure of the learned terms to {terms}.")


def read_measurements(
    options: argparse.Namespace, sensors: d3roc.Model | d3roc.Sensors
) -> d3roc.Recording:
    if isinstance(sensors, d3roc.Model):
        columns = options.measurement or sensors.state_names
        if not options.sensors and len(columns) != sensors.n:
            raise ValueError(
                f"--measurement must name {sensors.n} columns, for {', '.join(sensors.state_names)}"
                ". If only some of those are read, say which with --sensors"
            )
        sensors = d3roc.Sensors(sensors, options.sensors or sensors.state_names)
    elif options.sensors:
        raise ValueError(f"--sensors does not apply: {options.model} has its own")
    for name in options.parameters:
        entries_named(name, sensors.model.parameter_values())  # a command's cost takes none
    recording = read_with(
        partial(
            d3roc.read_recording,
            sensors=sensors,
            measurement=options.measurement,
            parameters=options.parameters,
            sigma=options.sigma,
        ),
        options,
    )
    is_open = options.model in ("unicycle", "ackermann") and options.integrator is None
    if not (is_open and follows_arcs(recording)):
        return recording
    say("The robot turns during each step, so the model takes --integrator midpoint.")
    options.integrator = "midpoint"
    return recording.replace(sensors=d3roc.Sensors(make_model(options), sensors.states))


def fit_robot(options: argparse.Namespace, recording: d3roc.Recording) -> d3roc.Identification:
    chosen = {
        name: getattr(options, name)
        for name in ("unknown", "actuators", "ahead", "inputs", "learn")
    }
    return d3roc.identify(recording, **chosen)


def _entries(text: str) -> list[str]:
    return re.split(r",(?![^\[]*\])", text)  # but for the comma in A[0,1]


def _logged(text: str) -> dict[str, str]:
    pairs = [entry.partition("=") for entry in _entries(text)]
    return {name.strip(): (column or name).strip() for name, _, column in pairs}


def _unknown(text: str) -> dict[str, tuple[float | None, ...]]:
    bounds = {}
    for entry in _entries(text):
        name, _, ends = entry.partition("=")
        try:
            low, high = (float(end) if end else None for end in (ends or ":").split(":"))
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"{entry!r} is neither NAME nor NAME=LOW:HIGH"
            ) from None
        bounds[name.strip()] = low, high
    return dict(bounds)


def _ahead(text: str) -> int | str | None:
    if not text.isdecimal() and text not in ("auto", "free"):
        raise argparse.ArgumentTypeError(f"{text!r} is neither steps, free nor auto")
    return int(text) if text.isdecimal() else None if text == "free" else text
