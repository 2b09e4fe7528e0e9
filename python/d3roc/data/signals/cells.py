"""From cells to numbers. What could be read in two ways is refused, not guessed."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from d3roc._checks import Array
from d3roc.data.formats.names import normalize
from d3roc.data.formats.table import Table

MISSING = ["", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "-nan", "nat", "null", "none"]
MISSING += ["<na>", "#n/a", "#div/0!", "#num!", "#value!"]
GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+" for mark in ",."}
NUMERIC = r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?"
# Beyond this a number stands for infinity or is damage, and its square would overflow.
LARGEST = 1e100


def is_text(column: "pd.Series[Any]") -> bool:
    return column.dtype.kind not in "biufcmM"


def clean_text(column: "pd.Series[Any]") -> "pd.Series[Any]":
    """The cells that are text, trimmed; missing where they say so or are no text."""
    cells = column.astype(object)
    text = cells.where(_is_string(cells), "").astype(str).str.strip()
    return text.mask(text.str.casefold().isin(MISSING))


def _is_string(cells: "pd.Series[Any]") -> NDArray[np.bool_]:
    return np.array([isinstance(cell, str) for cell in cells], dtype=bool)


def drop_labels(table: Table) -> None:
    """Drops headers that come again, as in joined files, and a row of units below the header."""
    if not len(table.lines) or not all(map(is_text, table.columns.values())):
        return
    cells = {key: column.astype(str).fillna("") for key, column in table.columns.items()}
    key, first = next(iter(cells.items()))
    is_label = ~first.str.contains(r"\d").to_numpy(dtype=bool)
    repeats = is_label.copy()
    repeats[is_label] = [normalize(cell) == normalize(key) for cell in first[is_label]]
    top = [column.iloc[0].strip() for column in cells.values()]
    repeats[0] |= not any(
        cell.lstrip("+-.")[:1].isdigit() and "/" not in cell for cell in top
    ) and (any(cell.casefold() not in MISSING for cell in top))
    table.drop(repeats, "rows of names or units")


def parse_numbers(table: Table, keys: list[str], decimal: str | None) -> dict[str, Array]:
    """Missing and infinite cells become NaN."""
    texts = {}
    for key in keys:
        if table.columns[key].dtype.kind in "cmM":
            raise ValueError(f"{table.name}: the column {key!r} does not hold real numbers")
        if is_text(table.columns[key]):
            text = clean_text(table.columns[key]).str.replace("−", "-").str.lstrip("'")
            texts[key] = text.str.replace(
                "(?<=\\d)[ \u00a0\u202f'\u2019](\\d{3})", "\\1", regex=True
            )
    decimal = decimal or _find_decimal_mark(table, texts)
    numbers = {}
    for key in keys:
        column = table.columns[key]
        if key in texts:
            column = _convert(table, key, texts[key], decimal)
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        values[np.abs(values) > LARGEST] = np.nan
        numbers[key] = values
    return numbers


def _find_decimal_mark(table: Table, texts: dict[str, "pd.Series[Any]"]) -> str:
    proof: dict[str, str] = {}
    ambiguity = None
    for key, text in texts.items():
        is_number = text.str.fullmatch(NUMERIC, na=False)
        for mark in ",.":
            is_last = is_number & text.str.contains(rf"[{mark}][^.,]*$", na=False)
            is_sure = (is_last & ~text.str.fullmatch(GROUPED[mark], na=False)).to_numpy(dtype=bool)
            if is_sure.any():
                proof.setdefault(mark, _describe(table, key, int(is_sure.argmax())))
            elif mark == "," and is_last.any():
                ambiguity = ambiguity or _describe(table, key, int(is_last.to_numpy().argmax()))
    if len(proof) == 2:
        raise ValueError(f"{proof[',']} has a decimal comma, but {proof['.']} has a decimal point")
    if ambiguity and not proof:
        raise ValueError(f'{ambiguity} could be a fraction or thousands: give decimal="," or "."')
    return next(iter(proof), ".")


def _convert(table: Table, key: str, text: "pd.Series[Any]", decimal: str) -> "pd.Series[Any]":
    group = "," if decimal == "." else "."
    is_grouped = text.str.fullmatch(rf"{GROUPED[group]}(?:[{decimal}]\d*)?", na=False)
    plain = text.mask(is_grouped, text.str.replace(group, "", regex=False))
    plain = plain.mask(plain.str.contains(group, regex=False, na=False), "invalid")
    values = pd.to_numeric(plain.str.replace(decimal, ".", regex=False), errors="coerce")
    cells = table.columns[key].astype(object)
    others = cells.mask(_is_string(cells))
    values = values.astype(float).fillna(pd.to_numeric(others, errors="coerce").astype(float))
    is_bad = (values.isna() & (text.notna() | others.notna())).to_numpy(dtype=bool)
    if is_bad.any():
        raise ValueError(f"{_describe(table, key, int(is_bad.argmax()))} is not a number")
    return values


def _describe(table: Table, key: str, row: int) -> str:
    return f"{table.place(row)}: {table.columns[key].iloc[row]!r:.50} in the column {key!r}"
