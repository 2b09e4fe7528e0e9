"""Parquet files."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from d3roc.data import table as tables
from d3roc.data.formats.errors import limit


def read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise ImportError(f"reading {path} needs pyarrow: pip install pyarrow") from None
    with parquet.ParquetFile(path) as file:
        limit(path, file.metadata.num_rows, tables.MAX_ROWS, "rows")
        names = file.schema_arrow.names
        chosen = [name for name in names if tables.count_matches([name], wanted)]
        is_complete = tables.count_matches(chosen, wanted) == len(wanted)
        frame: pd.DataFrame = file.read(chosen if is_complete else None).to_pandas()
    return frame
