"""What a user gives for a model's visible states, completed for its hidden ones."""

from typing import Any

import numpy as np


def with_hidden(value: Any, n: int, hidden: int, fill: float = 0.0) -> Any:
    """A vector or rows of them. What has another size is left for the caller to refuse."""
    if not (missing := _missing(value, n, hidden)):
        return value
    widths = [(0, 0)] * (np.ndim(value) - 1) + [(0, missing)]
    return np.pad(np.asarray(value, dtype=float), widths, constant_values=fill)


def square_with_hidden(matrix: Any, n: int, hidden: int, diagonal: float = 0.0) -> Any:
    """The same for a square matrix, or a stack of them."""
    if not (missing := _missing(matrix, n, hidden)):
        return matrix
    padded = np.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, missing)] * 2)
    return padded + diagonal * np.diag(np.arange(n) >= n - missing)


def _missing(value: Any, n: int, hidden: int) -> int:
    try:
        size = np.asarray(value, dtype=float).shape[-1] if hidden and value is not None else n
    except (TypeError, ValueError, IndexError):
        return 0
    return n - size if n - hidden <= size < n else 0
