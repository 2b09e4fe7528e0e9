"""MAT-files, up to version 7."""

from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data import table as tables
from d3roc.data.formats.errors import limit


def read_mat(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat

    numbers = sum(int(np.prod(shape, dtype=float)) for _, shape, _ in whosmat(path))
    limit(path, 8 * numbers, tables.MAX_BYTES, "bytes when unpacked")
    variables = loadmat(path, simplify_cells=True)
    return {name: value for name, value in variables.items() if not name.startswith("__")}
