"""Fails if a C++ file includes a folder that comes after its own, or if estimation can see a cost.

Usage: include_order.py ROOT
"""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

ORDER = [
    "d3roc",  # the public headers
    "support",
    "boundary",
    "kernels/simd",
    "kernels/model",
    "kernels/noise",
    "kernels/neighbors",
    "kernels/filter",
    "kernels/passes",
    "kernels/ddp",
    "kernels/constraints",
    "kernels/single_theta",
    "kernels",
    "model",
    "noise",
    "estimation",
    "functions",
    "control/path",
    "control",
    "compat",
    "files",
    "divergence",
]
COSTS = "term.hpp"  # every header of costs leads to this one
INCLUDE = re.compile(r'\s*#\s*include\s*["<]([^">]+)[">]')


def faults(root: Path) -> Iterator[str]:
    bases = [(root / "include").resolve(), (root / "src").resolve()]
    for base in bases:
        for path in sorted(base.rglob("*.[ch]pp")):
            own = _folder(path, bases)
            if own not in ORDER:
                yield f"{path}: {own} has no place in {Path(__file__).name}"
                continue
            for number, header in _includes(path, bases):
                if (other := _folder(header, bases)) in ORDER[ORDER.index(own) + 1 :]:
                    yield f"{path}:{number}: {own} must not include {other}, which comes after it"
                if own == "estimation" and _reaches_costs(header, bases):
                    yield f"{path}:{number}: estimation must not see the costs of {header.name}"


def _includes(path: Path, bases: list[Path]) -> Iterator[tuple[int, Path]]:
    """Our own headers that it includes, with the numbers of their lines."""
    for number, line in enumerate(path.read_text().splitlines(), 1):
        if match := INCLUDE.match(line):
            places = ((start / match[1]).resolve() for start in [path.parent, *bases])
            if header := next((each for each in places if each.is_file()), None):
                yield number, header


def _reaches_costs(header: Path, bases: list[Path]) -> bool:
    seen, pending = set(), [header]
    while pending:
        if (path := pending.pop()) not in seen:
            seen.add(path)
            pending += [each for _, each in _includes(path, bases)]
    return any(path.name == COSTS for path in seen)


def _folder(path: Path, bases: list[Path]) -> str:
    base = next(each for each in bases if path.is_relative_to(each))
    return path.parent.relative_to(base).as_posix().removesuffix("/compat")


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
