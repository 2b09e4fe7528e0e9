"""NumPy's archives."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from d3roc.data import table as tables
from d3roc.data.formats.errors import Refusal


def read_npz(path: Path, wanted: Sequence[str]) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                if tables.count_matches([name], wanted):
                    raise Refusal(f"{path}: {name!r} is pickled; save it as numbers") from None
    return arrays
