"""Parquet files."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import limit
from d3roc.data.formats.names import count_matches


def read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ImportError(f"reading {path} needs pyarrow: pip install pyarrow") from None
    with parquet.ParquetFile(path) as file:
        limit(path, file.metadata.num_rows, tables.MAX_ROWS, "rows")
        names = file.schema_arrow.names
        chosen = [name for name in names if count_matches([name], wanted)]
        # The metadata brings back an index, even one that is stored only as its start and step.
        frame: pd.DataFrame = file.read(chosen, use_pandas_metadata=True).to_pandas()
    # The other columns stay as empty ones, for an error to list.
    for name in names[:100]:
        if name not in [*chosen, *frame.index.names] and not name.startswith("__"):
            frame[name] = False
    return frame
