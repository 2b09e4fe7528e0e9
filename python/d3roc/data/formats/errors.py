"""Errors that name the file, whichever library read it."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from d3roc.data import table as tables


class Refusal(ValueError):
    """An error that is already worded for the user."""


def guarded(path: Path, load: Callable[..., Any], *arguments: Any) -> Any:
    """The libraries raise errors of many kinds on a damaged file, and none names it."""
    try:
        return load(path, *arguments)
    except (Refusal, ImportError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read; is it damaged or cut short? ({error})") from error


def limit(path: Path, size: int, most: int, unit: str) -> None:
    try:
        tables.require_size(str(path), size, most, unit)
    except ValueError as error:
        raise Refusal(error) from None
