"""The `d3roc` command."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import d3roc
from d3roc._checks import printable
from d3roc.cli import demo, fit, identify, inspect, tune
from d3roc.cli.options import with_flags


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="d3roc", description=d3roc.__doc__)
    parser.add_argument("--version", action="version", version=d3roc.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for command in (demo, inspect, identify, fit, tune):
        name, summary = command.__name__.rpartition(".")[2], command.__doc__
        command.configure(commands.add_parser(name, help=summary, description=summary))
    cmake = commands.add_parser("cmake-dir", help="Print d3roc_DIR, for find_package(d3roc).")
    cmake.set_defaults(run=lambda _: print(Path(d3roc.__file__).parent / "lib" / "cmake" / "d3roc"))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a report is worth more than its ± signs
    options = parser.parse_args(
        _join_negative_lists(sys.argv[1:] if arguments is None else arguments)
    )
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            options.run(options)
    except (ValueError, TypeError, OSError, ImportError) as error:
        print(f"d3roc: {printable(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"d3roc: warning: {printable(with_flags(str(message)))}", file=sys.stderr)


def _join_negative_lists(arguments: Sequence[str]) -> list[str]:
    """argparse takes the value in `--u-min -4,-0.5` for an option, unless it is joined by `=`."""
    joined: list[str] = []
    for argument in arguments:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-(\.?\d|inf)", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined
