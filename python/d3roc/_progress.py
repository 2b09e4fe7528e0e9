"""A progress bar that shows on a terminal only, and leaves nothing behind."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol


class Update(Protocol):
    def __call__(
        self, *, description: str = ..., advance: float = ..., total: float = ...
    ) -> Any: ...


@contextmanager
def progress_bar(description: str, total: float | None, is_wanted: bool) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    is_shown = is_wanted and console.is_terminal
    with Progress(console=console, transient=True, disable=not is_shown) as bar:
        yield partial(bar.update, bar.add_task(description, total=total))
