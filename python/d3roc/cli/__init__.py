"""The `d3roc` command."""

import io
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import d3roc
from d3roc._checks import printable
from d3roc.cli import demo, fit, identify, inspect, ros, tune
from d3roc.cli.arguments import Parser
from d3roc.cli.output import warn


def main(arguments: Sequence[str] | None = None) -> int:
    parser = Parser(prog="d3roc", description=d3roc.__doc__)
    parser.add_argument("--version", action="version", version=d3roc.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, inspect, identify, fit, tune, ros):
        name, summary = command.__name__.rpartition(".")[2], command.__doc__
        command.configure(commands.add_parser(name, help=summary, description=summary))
    commands.choices["tune"].accept_config()
    cmake = commands.add_parser("cmake-dir", help="Print d3roc_DIR, for find_package(d3roc).")
    cmake.set_defaults(run=lambda _: print(Path(d3roc.__file__).parent / "lib" / "cmake" / "d3roc"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a report is worth more than its ± signs
    try:
        options = parser.parse_args(arguments)
        with warnings.catch_warnings():
            warnings.showwarning = warn
            options.run(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"d3roc: {printable(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
