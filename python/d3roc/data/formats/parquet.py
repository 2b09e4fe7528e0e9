"""Parquet and Feather. A list's elements are `name[0]`, and a struct's fields `name/field`."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import limit
from d3roc.data.formats.names import below, count_matches, parts

MAX_LISTED = 64  # elements of a list; later ones can still be asked for
BATCH_ROWS = 2**16


def read_parquet(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        limit(path, file.metadata.num_rows, tables.MAX_ROWS, "rows")
        schema = file.schema_arrow
        return _frame(
            path, schema, wanted, file.iter_batches(BATCH_ROWS, columns=_chosen(schema, wanted))
        )


def read_feather(path: Path, wanted: Sequence[str]) -> pd.DataFrame:
    import pyarrow

    with pyarrow.OSFile(str(path)) as source:
        schema = pyarrow.ipc.open_file(source).schema
        chosen = set(_chosen(schema, wanted))
        fields = [i for i, name in enumerate(schema.names) if name in chosen] or [0]
        file = pyarrow.ipc.open_file(
            source, options=pyarrow.ipc.IpcReadOptions(included_fields=fields)
        )
        return _frame(path, schema, wanted, map(file.get_batch, range(file.num_record_batches)))


def _is_nested(kind: Any) -> bool:
    return bool(kind.num_fields)


def _chosen(schema: Any, wanted: Sequence[str]) -> list[str]:
    """If a name is in no column, the nested ones are read too, for an error or a listing."""

    def serves(name: str, key: str) -> bool:
        return bool(count_matches([name], [key]) or below(key, name))

    stored = [
        n for n in (schema.pandas_metadata or {}).get("index_columns", ()) if isinstance(n, str)
    ]
    is_lacking = not all(any(serves(name, key) for name in schema.names) for key in wanted)
    return [
        field.name
        for field in schema
        if field.name in stored
        or any(serves(field.name, key) for key in wanted)
        or (is_lacking and _is_nested(field.type))
    ]


def _leaves(name: str, values: Any, asked: set[int]) -> Iterator[tuple[str, Any]]:
    import pyarrow
    from pyarrow import compute

    if pyarrow.types.is_struct(values.type):
        for field, member in zip(values.type, values.flatten(), strict=True):
            yield from _leaves(f"{name}/{field.name}", member, asked)
    elif hasattr(values, "value_lengths") and not pyarrow.types.is_map(values.type):
        lengths = compute.list_value_length(values).fill_null(0).to_numpy()
        starts, elements = np.cumsum(lengths) - lengths, values.flatten()
        longest = int(lengths.max(initial=0))
        for i in sorted({*range(min(longest, MAX_LISTED)), *(i for i in asked if i < longest)}):
            positions = pyarrow.array(starts + i, mask=lengths <= i)
            yield from _leaves(f"{name}[{i}]", elements.take(positions), asked)
    else:
        yield name, values


def _frame(path: Path, schema: Any, wanted: Sequence[str], batches: Iterator[Any]) -> pd.DataFrame:
    import pyarrow

    asked = {int(step) for key in wanted for step in parts(key) if step.isdecimal()}
    pieces, others, rows, size = (
        [],
        dict.fromkeys(n.name for n in schema if not _is_nested(n.type)),
        0,
        0,
    )
    for batch in batches:
        batch.validate(full=True)
        limit(path, rows := rows + batch.num_rows, tables.MAX_ROWS, "rows")
        kept = {}
        for column, values in zip(batch.schema.names, batch.columns, strict=True):
            for name, leaf in _leaves(column, values, asked):
                others[name] = None
                if name == column or count_matches([name], wanted):
                    kept[name] = leaf
        limit(
            path,
            size := size + sum(each.nbytes for each in kept.values()),
            tables.MAX_BYTES,
            "bytes when unpacked",
        )
        pieces.append(pyarrow.table(kept))
    table = pyarrow.concat_tables(pieces or [pyarrow.table({})], promote_options="default")
    # The metadata brings back an index, even one that is stored only as its start and step.
    frame: pd.DataFrame = table.replace_schema_metadata(schema.metadata).to_pandas()
    # The other columns stay as empty ones, for an error to list.
    unread = [n for n in others if n not in [*frame, *frame.index.names] and not n.startswith("__")]
    return pd.concat([frame, pd.DataFrame(False, frame.index, unread[:1000])], axis=1)
