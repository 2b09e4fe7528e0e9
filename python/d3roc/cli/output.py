"""What commands print. Names from files and users are shown, never obeyed by the terminal."""

import sys
from collections.abc import Iterable, Sequence

from d3roc._checks import printable
from d3roc.cli.options import with_flags


def say(*lines: object) -> None:
    print(*map(printable, lines), sep="\n")


def warn(message: Warning | str, *_: object, **__: object) -> None:
    """Takes the place of `warnings.showwarning`."""
    print(f"d3roc: warning: {printable(with_flags(str(message)))}", file=sys.stderr)


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console()
    if not console.is_terminal:
        console.width = 200
    console.print(Text(f"\n{printable(title)}", style="bold"), soft_wrap=True)
    console.print(table)
