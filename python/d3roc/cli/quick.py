"""`d3roc demo --quick`: the whole way, from a simulated car's logs to its laps, and a wall."""

from pathlib import Path

import numpy as np

import d3roc
from d3roc._checks import Array
from d3roc._files import write_atomically
from d3roc.cli import tune
from d3roc.cli.arguments import Parser
from d3roc.cli.output import print_table, say
from d3roc.studies import small_car as car

RUNS = 10
CONFIG = f"""\
logs = ["run1.csv", "run2.csv"]
controller = "car.controller"
report = "report.html"

[robot]
model = "car"
length = {car.GUESS}  # a guess
noise-frame = "body"
measurement = ["x", "y", "yaw", "v"]
control = ["a", "steer"]
unknown = ["length"]

[task]
Q = {car.Q}
R = {car.R}
change = {car.CHANGE}
u-min = {car.U_MIN}
u-max = {car.U_MAX}
"""


def run(folder: Path, seed: int) -> None:
    car.write_logs(folder)
    write_atomically(config := folder / "car.toml", CONFIG.encode())
    say(
        f"A simulated car has left its logs in {folder}. Its wheelbase is {car.WHEELBASE} m, and "
        f"its steering lags by {car.SERVO} s and is {car.OFFSET} rad off.",
        f"\n$ d3roc tune --config {config} --force",
    )
    tune.configure(parser := Parser())
    parser.accept_config()
    tune.run(parser.parse_args(["--config", str(config), "--force"]))

    controllers = {
        "plain iLQG": car.plain_controller(),
        "d3roc": d3roc.load_controller(folder / "car.controller"),
    }
    runs = {
        name: [car.laps(controller, seed + 100 + i) for i in range(RUNS)]
        for name, controller in controllers.items()
    }
    errors = {name: 100 * car.errors(np.vstack(own)) for name, own in runs.items()}
    print_table(
        f"Distance from a figure of eight in cm, over {RUNS} new runs of the simulated car",
        ["controller", "RMS", "greatest"],
        [
            [name, f"{np.sqrt(np.mean(own**2)):.1f}", f"{own.max():.1f}"]
            for name, own in errors.items()
        ],
    )
    walls = {
        name: np.array([car.beside_wall(controller, seed + 200 + i) for i in range(RUNS)])
        for name, controller in car.wall_controllers(controllers["d3roc"]).items()
    }
    _print_walls(walls)
    car.plot_laps({name: own[0] for name, own in runs.items()}, folder / "laps.png", walls)
    say(f"\nSee {folder / 'laps.png'} and {folder / 'report.html'}.")


def _print_walls(walls: dict[str, Array]) -> None:
    begins, ends = (round(seconds / car.DT) for seconds in car.WIND_RISES)
    print_table(
        f"Beside a wall, with gusts that grow to {car.GALE:g} times those of the logs",
        ["controller", "runs that cross", "cm away: least", "in the calm", "in the wind"],
        [
            [
                name,
                f"{np.sum(own.min(axis=1) < 0)} of {RUNS}",
                f"{100 * own.min():.2f}",
                f"{100 * own[:, begins // 2 : begins].mean():.1f}",
                f"{100 * own[:, ends:].mean():.1f}",
            ]
            for name, own in walls.items()
        ],
    )
