"""Fails if a C++ file includes a folder that comes after its own. Usage: include_order.py ROOT"""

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
    "kernels/passes",
    "kernels/ddp",
    "kernels/constraints",
    "kernels/single_theta",
    "kernels",
    "model",
    "noise",
    "estimation",
    "control",
    "divergence",
]
INCLUDE = re.compile(r'\s*#\s*include\s*["<]([^">]+)[">]')


def faults(root: Path) -> Iterator[str]:
    bases = [root / "include", root / "src"]
    for base in bases:
        for path in sorted(base.rglob("*.[ch]pp")):
            own = path.parent.relative_to(base).as_posix()
            if own not in ORDER:
                yield f"{path}: {own} has no place in {Path(__file__).name}"
                continue
            for number, line in enumerate(path.read_text().splitlines(), 1):
                other = _folder(match[1], path, bases) if (match := INCLUDE.match(line)) else None
                if other in ORDER[ORDER.index(own) + 1 :]:
                    yield f"{path}:{number}: {own} must not include {other}, which comes after it"


def _folder(name: str, includer: Path, bases: list[Path]) -> str | None:
    """None for a header that is not ours."""
    for header in ((start / name).resolve() for start in [includer.parent, *bases]):
        for base in (each.resolve() for each in bases):
            if header.is_file() and header.is_relative_to(base):
                return header.parent.relative_to(base).as_posix()
    return None


if __name__ == "__main__":
    sys.exit("\n".join(faults(Path(sys.argv[1]))) or None)
