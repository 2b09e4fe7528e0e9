"""Run a saved controller as a ROS 2 node."""

import argparse
from pathlib import Path

from d3roc.cli.options import names, numbers, with_flags


def configure(parser: argparse.ArgumentParser) -> None:
    parser.set_defaults(run=run)
    add, unset = parser.add_argument, argparse.SUPPRESS
    add("controller", type=Path, metavar="FILE", help="from `d3roc tune --controller`")
    add(
        "--measurement",
        type=names,
        default=unset,
        help="fields to read (default: those of its bag)",
    )
    add("--control", type=names, default=unset, help="fields to write (likewise)")
    add("--speed", type=float, default=unset, help="along a path, and towards a goal (default 0.2)")
    add(
        "--safe",
        type=numbers,
        default=unset,
        help="the command that stops the robot (default zero)",
    )
    add(
        "--timeout",
        type=float,
        default=unset,
        help="seconds without a reading (default 2.5 periods)",
    )
    add("--states", type=names, default=unset, help="those that are a pose's x, y and perhaps z")
    add(
        "--footprint",
        type=numbers,
        default=unset,
        help="its length and width, to keep clear of obstacles",
    )
    add("--obstacles", type=names, default=unset, help="topics of scans or grids (default scan)")
    add("--ros-args", nargs=argparse.REMAINDER, default=unset, help="remappings and so on, last")


def run(options: argparse.Namespace) -> None:
    from d3roc.ros import spin

    given = {name: value for name, value in vars(options).items() if name != "run"}
    if len(given.get("safe", ())) == 1:
        given["safe"] = given["safe"][0]
    try:
        spin(**given)
    except ValueError as error:
        raise ValueError(with_flags(str(error))) from None
