"""Learn a noise model and a KL bound from logs, report on them, and save them."""

import argparse
import dataclasses
import re
import runpy
from functools import partial
from pathlib import Path

import d3roc
from d3roc._files import to_json
from d3roc.cli.output import print_table, say
from d3roc.evaluation.fit_report import FitReport, fit_and_report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add = parser.add_argument
    add("logs", nargs="+", metavar="LOG", help="CSV, TSV, xlsx, Parquet, .mat or .npz; a run each")

    add = parser.add_argument_group("model").add_argument
    add("--model", required=True, help="car, unicycle, or FILE.py:NAME for a model of your own")
    add("--length", type=float, help="the car's wheelbase in metres")
    add("--dt", type=float, help="seconds a step, for car and unicycle (default 0.1)")
    add("--noise-frame", choices=["world", "body"], help="for car (default world)")

    add = parser.add_argument_group("columns", "Lists are separated by commas.").add_argument
    add("--time", default="t", help='default t; "" if each row is one step')
    add("--state", type=_names, help="in the model's order (default: its own names)")
    add("--control", type=_names, help="likewise")
    add("--time-unit", choices=["s", "ms", "us", "ns"], help="where the numbers do not tell")
    add("--max-gap", type=float, help="seconds that are not bridged (default 1.5 steps)")
    add("--keep-standstills", action="store_true", help="keep stops of 2 s and more")
    add("--decimal", choices=[".", ","], metavar="MARK", help="where the numbers do not tell")
    add("--encoding", help="the code page, where the names are not found in UTF-8 or cp1252")

    add = parser.add_argument_group("fit").add_argument
    add("--kind", choices=["gp", "stationary"], default="gp")
    add("--inputs", type=_names, help="the model's states and controls that the noise depends on")
    add("--mean", action="store_true", help="also learn the bias")
    add("--correlated", action=argparse.BooleanOptionalAction, help="between the components")
    add("--horizon", type=int, default=10, help="steps that the bound covers (default 10)")
    add("--confidence", type=float, default=0.95, help="of the bound (default 0.95)")
    add("--seed", type=int, default=0, help="of the bound")

    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("noise.d3roc"),
        help="default noise.d3roc; the figure goes beside it",
    )
    add("--force", action="store_true", help="replace an existing model and figure")
    add("--json", action="store_true", help="print the report as JSON")


def run(options: argparse.Namespace) -> None:
    output: Path = options.output
    figure = output.with_name(f"{output.name}.png")
    for path in (output, figure):
        if any(path.resolve() == Path(log).resolve() for log in options.logs):
            raise ValueError(f"{path} is one of the logs: choose another --output")
        if path.exists() and not options.force:
            raise FileExistsError(f"{path} exists: choose another --output, or add --force")
    if not output.parent.is_dir():
        raise FileNotFoundError(f"--output: the folder {output.parent} does not exist")
    model = _make_model(options)
    fit = partial(
        d3roc.fit_noise,
        kind=options.kind,
        inputs=options.inputs,
        mean=options.mean,
        correlated=options.correlated,
    )
    try:
        data = d3roc.read_log(
            options.logs,
            model,
            time=options.time or None,
            state=options.state,
            control=options.control,
            time_unit=options.time_unit,
            max_gap=options.max_gap,
            decimal=options.decimal,
            encoding=options.encoding,
            **({"max_standstill": None} if options.keep_standstills else {}),
        )
    except ValueError as error:
        raise ValueError(_with_flags(str(error))) from None
    names = [Path(log).name for log in options.logs]
    noise, report = fit_and_report(
        data, names, fit, options.horizon, options.confidence, options.seed
    )
    noise.save(output, bound=report.bound)
    d3roc.plot_noise(noise, data, figure)
    if options.json:
        files = {"model": str(output), "figure": str(figure)}
        print(
            to_json({"format": "d3roc-fit", "version": 1, **dataclasses.asdict(report), **files}, 2)
        )
    else:
        _print(report)
        say(f"\nSaved the model and the bound to {output}, and the figure to {figure}.")


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _with_flags(message: str) -> str:
    """Speaks of `--time-unit` where the library's message says `time_unit=`."""
    pattern = r"\b(time|state|control|time_unit|decimal|encoding)=(?=(\S?))"
    return re.sub(
        pattern, lambda m: f"--{m[1].replace('_', '-')}{' ' * (m[2] == chr(34))}", message
    )


def _make_model(options: argparse.Namespace) -> d3roc.Model:
    usable = {"car": ["length", "dt", "noise_frame"], "unicycle": ["dt"]}.get(options.model, [])
    given = {name: getattr(options, name) for name in ("length", "dt", "noise_frame")}
    given = {name: value for name, value in given.items() if value is not None}
    if extra := [name for name in given if name not in usable]:
        raise ValueError(
            f"--{extra[0].replace('_', '-')} does not apply to --model {options.model}"
        )
    if options.model == "car":
        if options.length is None:
            raise ValueError("--model car needs --length, the wheelbase in metres")
        return d3roc.Car(**given)
    if options.model == "unicycle":
        return d3roc.Unicycle(**given)
    file, _, name = options.model.rpartition(":")
    if not file.endswith(".py"):
        raise ValueError(f"--model must be car, unicycle or FILE.py:NAME, not {options.model!r}")
    model = runpy.run_path(file).get(name)
    if not isinstance(model, d3roc.Model):
        raise ValueError(f"--model: {file} defines no d3roc model called {name!r}")
    return model


def _print(report: FitReport) -> None:
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in report.dropped.items())
    print(f"Used {report.transitions:,} transitions. Dropped: {dropped or 'nothing'}.")
    print_table(
        "Held-out log-likelihood, in nats a transition",
        ["run", "transitions", "fitted", "stationary", "gain", "in 95% band"],
        [
            [
                run.name,
                f"{run.transitions:,}",
                f"{run.log_likelihood:.2f}",
                f"{run.stationary_log_likelihood:.2f}",
                f"{run.gain:+.2f}",
                f"{run.coverage:.1%}",
            ]
            for run in report.held_out
        ],
    )
    print_table(
        "Held-out residuals",
        ["noise in", "RMS", "in 95% band", "bias (std)", "autocorrelation"],
        [
            [
                c.name,
                f"{c.rms:.3g}",
                f"{c.coverage:.1%}",
                f"{c.bias:+.2f}",
                f"{c.autocorrelation:.2f}",
            ]
            for c in report.components
        ],
    )
    bound = report.bound
    print(
        f"\nKL bound over {bound.horizon} steps, at {bound.confidence:.0%} confidence: "
        f"{bound.value:.2f}\n  = moments {bound.moments:.2f} + shape {bound.shape:.2f} + "
        f"correlation {bound.correlation:.2f} + margin {bound.margin:.2f}"
    )
    if report.advice:
        say("\nWhat to try", *(f"- {line}" for line in report.advice))
