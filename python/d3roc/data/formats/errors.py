"""Errors that name the file, whichever library read it."""

import importlib.util
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from d3roc.data.formats import table as tables
from d3roc.data.formats.names import AmbiguousName, MissingColumn
from d3roc.data.warning import LogWarning

T = TypeVar("T")


class Refusal(ValueError):
    """An error that is already worded for the user."""


def guarded(path: Path, load: Callable[..., T], *arguments: Any) -> T:
    """The libraries raise errors of many kinds on a damaged file, and none names it."""
    try:
        return load(path, *arguments)
    except (Refusal, MissingColumn, AmbiguousName, ImportError, LogWarning):
        raise
    except MemoryError:
        raise ValueError(f"{path} does not fit in memory; is it damaged? Else split it") from None
    except Exception as error:
        raise ValueError(f"{path} cannot be read; is it damaged or cut short? ({error})") from error


@contextmanager
def worded() -> Iterator[None]:
    """The ValueErrors inside are our own, and pass through `guarded` as they are."""
    try:
        yield
    except MissingColumn:
        raise
    except ValueError as error:
        raise Refusal(error) from None


def limit(path: Path, size: int, most: int, unit: str) -> None:
    if size > most:  # this runs for every message, so the usual case must be quick
        with worded():
            tables.require_size(str(path), size, most, unit)


def require_library(module: str, path: Path, what: str, extra: str = "logs") -> None:
    if importlib.util.find_spec(module) is None:
        raise ImportError(
            f"{path} is {what}, and reading it needs {module}: pip install 'd3roc[{extra}]'"
        )


def warn_cut_short(path: Path) -> None:
    message = f"{path} is cut short, as by a power loss. What is whole in it was read"
    warnings.warn(message, LogWarning, stacklevel=2)


def warn_of_damage(path: Path, skipped: int, is_cut: bool) -> None:
    """For a file in which `skipped` bytes made no message."""
    if skipped:
        message = f"{path} is damaged: {skipped:,} bytes were skipped. The rest was read"
        warnings.warn(message, LogWarning, stacklevel=2)
    elif is_cut:
        warn_cut_short(path)
