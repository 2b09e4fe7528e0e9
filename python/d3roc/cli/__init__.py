"""The `d3roc` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import d3roc
from d3roc._checks import printable
from d3roc.cli import demo, fit


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="d3roc", description=d3roc.__doc__)
    parser.add_argument("--version", action="version", version=d3roc.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo.configure(commands.add_parser("demo", help=demo.__doc__, description=demo.__doc__))
    fit.configure(commands.add_parser("fit", help=fit.__doc__, description=fit.__doc__))
    cmake = commands.add_parser("cmake-dir", help="Print d3roc_DIR, for find_package(d3roc).")
    cmake.set_defaults(run=lambda _: print(Path(d3roc.__file__).parent / "lib" / "cmake" / "d3roc"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a report is worth more than its ± signs
    options = parser.parse_args(arguments)
    try:
        options.run(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"d3roc: {printable(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
