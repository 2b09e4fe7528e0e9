"""Learn a noise model and a KL bound from logs, report on them, and save them."""

import argparse
import dataclasses
from pathlib import Path

import d3roc
from d3roc._files import to_json
from d3roc.cli.options import add_options, fitter, make_model, output_paths, read_logs, with_flags
from d3roc.cli.output import print_table, say
from d3roc.evaluation.fit_report import FitReport, fit_and_report


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add_options(parser, memory=False)
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(options: argparse.Namespace) -> None:
    output, figure = output_paths(options)
    data, fit = read_logs(options, make_model(options)), fitter(options)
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
        say(f"\nSaved the model and the held-out bound to {output}, and the figure to {figure}.")


def _print(report: FitReport) -> None:
    dropped = ", ".join(f"{count:,} {cause}" for cause, count in report.dropped.items())
    print(f"Used {report.transitions:,} transitions. Dropped: {dropped or 'nothing'}.")
    for note in report.notes:
        say(f"{note}.")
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
        f"\nKL bound over {bound.horizon} steps, at {bound.confidence:.0%} confidence"
        f"\n  on the fitted rows: {report.fitted_bound.value:.2f}"
        f"\n  on held-out rows:   {bound.value:.2f} = moments {bound.moments:.2f} + shape "
        f"{bound.shape:.2f} + "
        f"correlation {bound.correlation:.2f} + margin {bound.margin:.2f}"
    )
    if report.advice:
        say("\nWhat to try", *(f"- {with_flags(line)}" for line in report.advice))
