"""What the commands share: a model, logs, the kind of fit, and where the results go."""

import argparse
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import d3roc

T = TypeVar("T")


def add_model_and_logs(parser: argparse.ArgumentParser, gap: str) -> "argparse._ArgumentGroup":
    """Returns the group of the columns' options."""
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="a run each; NAME=FILE,NAME=FILE joins files")

    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        required=True,
        help="car, ackermann, unicycle, or FILE.py:NAME for a model of your own",
    )
    add("--length", type=float, help="the car's wheelbase in metres")
    add("--dt", type=float, help="seconds a step, for a built-in model (default 0.1)")
    add(
        "--integrator",
        choices=["euler", "midpoint"],
        help="for unicycle and ackermann (default euler; from sensors, the one that the logs show)",
    )
    add("--noise-frame", choices=["world", "body"], help="for car (default world)")

    columns = parser.add_argument_group("columns", "Lists are separated by commas.")
    add_text_options(columns)
    add = columns.add_argument
    add("--control", type=names, help="in the model's order (default: its own names)")
    add("--max-gap", type=float, help=f"seconds that are not bridged (default {gap})")
    add("--delay", type=_delay, help="seconds after which a command acts, or auto")
    add("--outliers", choices=["drop", "keep"], default="drop", help="glitches (default drop)")
    add("--clock", choices=["auto", "header", "recorder"], default="auto", help="of a bag")
    return columns


def add_options(parser: argparse.ArgumentParser, *, memory: bool) -> None:
    add = add_model_and_logs(parser, "1.5 steps, for states").add_argument
    add("--state", type=names, help="in the model's order (default: its own names)")
    add("--keep-standstills", action="store_true", help="keep stops of 2 s and more")

    add = parser.add_argument_group("fit").add_argument
    add("--kind", choices=["gp", "stationary"], default="gp")
    add("--inputs", type=names, help="the model's states and controls that the noise depends on")
    add("--mean", action="store_true", help="also learn the bias")
    add(
        "--memory",
        action=argparse.BooleanOptionalAction,
        default=memory,
        help="learn how the noise persists",
    )
    add("--correlated", action=argparse.BooleanOptionalAction, help="between the components")
    add(
        "--horizon",
        type=int,
        default=10,
        help="steps of a plan, which the bound covers (default 10)",
    )
    add("--confidence", type=float, default=0.95, help="of the bound (default 0.95)")
    add("--seed", type=int, default=0, help="of the bound")
    add_output(parser, "noise.d3roc")


def add_output(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path(default),
        help=f"default {default}; the figure goes beside it",
    )
    add("--force", action="store_true", help="replace files that exist")


def add_text_options(parser: "argparse._ActionsContainer") -> None:
    add = parser.add_argument
    add("--time", default="t", help='default t; S+NS for two columns; "" if each row is one step')
    add("--time-unit", choices=["s", "ms", "us", "ns"], help="where the numbers do not tell")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where the numbers do not tell")
    add("--encoding", help="the code page, where the names are not found in UTF-8 or cp1252")
    add(
        "--definitions",
        type=Path,
        action="append",
        default=[],
        metavar="PATH",
        help="a .msg, .idl or .dbc file, or a folder of .msg files, for types that the log lacks",
    )


def time_columns(options: argparse.Namespace) -> tuple[str, ...]:
    pair = re.fullmatch(r"([\w./%]+)[+,]([\w./%]+)", options.time)
    return pair.groups() if pair else (options.time,) if options.time else ()


def _delay(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither seconds nor auto") from None


def _run_files(log: str) -> str | dict[str, str]:
    pairs = [part.partition("=") for part in log.split(",")]
    if Path(log).exists() or not all(name and file for name, _, file in pairs):
        return log
    return {name: file for name, _, file in pairs}


def _files_of(log: str) -> list[str]:
    run = _run_files(log)
    return [run] if isinstance(run, str) else list(run.values())


def run_name(log: str) -> str:
    return " + ".join(Path(file).absolute().name for file in _files_of(log))


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of numbers, such as 1,0.5"
        ) from None


def figure_beside(output: Path) -> Path:
    return output.with_name(f"{output.name}.png")


def output_paths(options: argparse.Namespace) -> tuple[Path, Path]:
    """Of the result and of the figure."""
    paths = options.output, figure_beside(options.output)
    check_outputs(options, [("--output", path) for path in paths])
    return paths


def check_outputs(options: argparse.Namespace, outputs: Sequence[tuple[str, Path]]) -> None:
    """Each with its flag, before any work is done."""
    logs = [file for log in options.logs for file in _files_of(log)]
    taken = {Path(log).resolve(): "one of the logs" for log in logs}
    taken |= (
        {Path(options.model.rpartition(":")[0]).resolve(): "the model's file"}
        if ":" in options.model
        else {}
    )
    if config := getattr(options, "config", None):
        taken[config.resolve()] = "the configuration"
    for flag, path in outputs:
        if other := taken.get(path.resolve()):
            raise ValueError(f"{path} is {other}: choose another {flag}")
        if path.is_dir():
            raise IsADirectoryError(f"{path} is a folder: choose another {flag}")
        if path.exists() and not options.force:
            raise FileExistsError(f"{path} exists: choose another {flag}, or add --force")
        if not path.parent.is_dir():
            raise FileNotFoundError(f"{flag}: the folder {path.parent} does not exist")
        taken[path.resolve()] = f"written for {flag}"


def fitter(options: argparse.Namespace) -> Callable[[d3roc.NoiseData], d3roc.NoiseModel]:
    chosen = {
        name: getattr(options, name) for name in ("kind", "inputs", "mean", "correlated", "memory")
    }
    return partial(d3roc.fit_noise, **chosen)


def read_logs(options: argparse.Namespace, model: d3roc.Model) -> d3roc.NoiseData:
    kept: dict[str, Any] = {"max_standstill": None} if options.keep_standstills else {}
    return read_with(partial(d3roc.read_log, model=model, state=options.state, **kept), options)


def read_with(read: Callable[..., T], options: argparse.Namespace) -> T:
    shared = (
        "control",
        "time_unit",
        "max_gap",
        "decimal",
        "encoding",
        "delay",
        "outliers",
        "clock",
        "definitions",
    )
    try:
        return read(
            [_run_files(log) for log in options.logs],
            time=time_columns(options) or None,
            **{name: getattr(options, name) for name in shared},
        )
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def with_flags(message: str) -> str:
    """Speaks of `--time-unit` where the library's message says `time_unit=`, and so on."""
    flags = (
        "time|state|measurement|control|time_unit|decimal|encoding|delay|outliers|clock|"
        "definitions|parameters"
    )
    message = re.sub(
        r"`read_recording`(?:,? and (?:fit with )?`identify`)?(, which fit)?",
        lambda m: "`d3roc tune --measurement`" + (", which fits" if m[1] else ""),
        message,
    )
    message = message.replace("`identify(learn=True)`", "--learn")
    pattern = rf"\b({flags})=(?=(\S?))"
    return re.sub(
        pattern, lambda m: f"--{m[1].replace('_', '-')}{' ' * (m[2] == chr(34))}", message
    )


def make_model(options: argparse.Namespace) -> d3roc.Model:
    made = make_model_or_sensors(options)
    return made.model if isinstance(made, d3roc.Sensors) else made


def make_model_or_sensors(options: argparse.Namespace) -> d3roc.Model | d3roc.Sensors:
    built_in = {
        "car": ["length", "dt", "noise_frame"],
        "ackermann": ["length", "dt", "integrator"],
        "unicycle": ["dt", "integrator"],
    }
    file, _, name = options.model.rpartition(":")
    if options.model not in built_in and not file.endswith(".py"):
        raise ValueError(
            f"--model must be car, ackermann, unicycle or FILE.py:NAME, not {options.model!r}"
        )
    usable = built_in.get(options.model, [])
    given = {name: getattr(options, name) for name in ("length", "dt", "noise_frame", "integrator")}
    given = {name: value for name, value in given.items() if value is not None}
    if extra := [name for name in given if name not in usable]:
        raise ValueError(
            f"--{extra[0].replace('_', '-')} does not apply to --model {options.model}"
        )
    if "length" in usable:
        if options.length is None:
            raise ValueError(f"--model {options.model} needs --length, the wheelbase in metres")
        return d3roc.Car(**given) if options.model == "car" else d3roc.Ackermann(**given)
    if options.model == "unicycle":
        return d3roc.Unicycle(**given)
    model = _run_file(file).get(name)
    if not isinstance(model, d3roc.Model | d3roc.Sensors):
        raise ValueError(f"--model: {file} defines no d3roc model called {name!r}")
    return model


def _run_file(file: str) -> dict[str, Any]:
    """As `python FILE` would, so that it can import its neighbours."""
    if not Path(file).is_file():
        raise FileNotFoundError(f"--model: {file} does not exist")
    sys.path.insert(0, folder := str(Path(file).resolve().parent))
    try:
        return runpy.run_path(file)
    except Exception as error:
        frames = [
            each for each in traceback.extract_tb(error.__traceback__) if each.filename == file
        ]
        place = f"{file}, line {frames[-1].lineno}" if frames else file
        raise ValueError(f"--model: {place}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
