"""Learn the noise from logs, and choose the controller's robustness by replaying a held-out run."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import d3roc
from d3roc.cli.options import add_options, fitter, make_model, output_paths, read_logs
from d3roc.cli.output import say

# Of the rows, when there is only one log or the last ones are very short.
HELD_OUT_SHARE = 1 / 3
MIN_HELD_OUT_ROWS = 150


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add_options(parser, memory=True)
    add = parser.add_argument_group("task", "Lists are separated by commas.").add_argument
    add("--Q", "--q", type=_numbers, required=True, help="weights on the states' errors")
    add("--R", "--r", type=_numbers, required=True, help="weights on the controls")
    add("--u-min", type=_numbers, help="one number, or one for each control")
    add("--u-max", type=_numbers, help="likewise")
    add(
        "--goal",
        type=_numbers,
        help="go there from each run's start (default: follow the logged path)",
    )
    add("--adapt", action="store_true", help="follow the size of the noise online")
    add("--workers", type=int, help="processes (default: one for each core)")


def run(options: argparse.Namespace) -> None:
    output, figure = output_paths(options)
    model = make_model(options)
    cost = d3roc.QuadraticCost(options.Q, options.R, goal=options.goal)
    limits = {
        name: np.squeeze(value) for name in ("u_min", "u_max") if (value := getattr(options, name))
    }
    # Made once without the noise, so that a wrong weight or limit is named before the fit.
    bare = d3roc.Problem(
        model,
        cost,
        d3roc.StationaryNoise(np.zeros(model.noise_size)),
        horizon=options.horizon,
        **limits,
    )
    data = read_logs(options, model)
    is_held, held = _hold_out(data, [Path(log).name for log in options.logs])
    noise = fitter(options)(data[~is_held])
    bound = d3roc.kl_bound(
        data[is_held],
        noise,
        horizon=options.horizon,
        confidence=options.confidence,
        seed=options.seed,
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Even the best")  # the report says it
        tuning = d3roc.tune(
            bare.replace(noise=noise, delay_steps=round(data.delay / (model.dt or 1))),
            data[is_held],
            follow=options.goal is None,
            kl_bound=bound,
            adapt=options.adapt,
            workers=options.workers,
        )
    noise.save(output, bound=bound)
    tuning.plot(figure)
    for note in data.notes:
        say(f"{note}.")
    say(f"Fitted on {(~is_held).sum():,} transitions. Held out: {held}.", "", tuning)
    say(f"\nSaved the model and the held-out bound to {output}, and the figure to {figure}.")


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a list of numbers, such as 1,0.5"
        ) from None


def _hold_out(data: d3roc.NoiseData, names: list[str]) -> tuple[np.ndarray, str]:
    """The last runs, enough to be worth replaying and leaving enough to fit on; or else the last
    rows.
    """
    rows = np.arange(len(data))
    for first in range(len(names) - 1, 0, -1):
        is_held = data.runs >= first
        if is_held.sum() >= max(MIN_HELD_OUT_ROWS, 0.15 * len(data)) and is_held.mean() <= 0.7:
            return is_held, ", ".join(names[first:])
    return rows >= (1 - HELD_OUT_SHARE) * len(data), "the last third of the rows"
