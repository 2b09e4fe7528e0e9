"""Delimited text as people save it: any encoding and delimiter, with or without a title."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Sequence
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from d3roc._checks import Indices
from d3roc.data.formats import table as tables
from d3roc.data.formats.names import MissingColumn, count_matches, locate
from d3roc.data.formats.table import Table

BLOCK_BYTES = 2**17  # small enough to stay in the cache
DELIMITERS = ",;\t| "
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]

# What may fill a blank line. 0x1A is the mark that DOS programs put at the end of a file.
FILLERS = b" \t\x1a"
SPACE_AT_EDGES = re.compile(rb"^[ \t]+|[ \t]+$", re.MULTILINE)
SPACES = re.compile(rb"[ \t]+")
BLANK_OR_COMMENT = re.compile(
    rb"""^[ \t\x1a]*
    (\#
        (?![A-Z/0]+[!?,;\t])  # unless it starts a spreadsheet's error cell, as in #DIV/0! or #N/A
    .*)?$""",
    re.MULTILINE | re.VERBOSE,
)
# A file written in text mode twice ends its lines in \r\r\n.
REPEATED_RETURNS = re.compile(rb"\r+\n?")
DECIMAL_COMMA = re.compile(rb"\d,\d")
QUOTED_DECIMAL_COMMA = re.compile(rb'"[-+ .\d]*\d,\d')


def read_text(path: Path, wanted: Sequence[str], encoding: str | None) -> Table:
    content, is_guess = _as_utf8(path, encoding)
    tables.require_size(str(path), content.count(b"\n"), tables.MAX_ROWS, "lines")
    line, delimiter, header, offset = _find_header(content, wanted, str(path))
    try:
        positions = locate(header, wanted, f"{path}, line {line}")
    except MissingColumn as error:
        hint = ". The file is not UTF-8: name its code page with encoding=" if is_guess else ""
        raise MissingColumn(f"{error}{hint}", error.names) from None
    body = content[offset:]
    del content
    if delimiter == " ":
        body = SPACE_AT_EDGES.sub(b"", body)
        body = SPACES.sub(b" ", body)
    # Comments and blank lines are emptied, not removed, which keeps the line numbers.
    if b"#" in body or _has_indented_line(body):
        body = BLANK_OR_COMMENT.sub(b"", body)
    if b"\0" in body:
        place = line + 1 + body.count(b"\n", 0, body.index(b"\0"))
        raise ValueError(f"{path}, line {place}: the file holds zero bytes, so it is damaged")

    starts, counts = _count_fields(body, delimiter, f"{path}", line)
    if counts.max(initial=0) <= max(positions.values()):
        raise ValueError(f"{path}: there are no rows with the columns of the header on line {line}")
    typical = int(np.bincount(counts[counts > max(positions.values())]).argmax())
    width = len(header)
    long_rows = np.flatnonzero(counts > width)
    _refuse_extra_cells(body, delimiter, width, starts[long_rows], str(path), line)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        # A first row of the greatest width, so that pandas takes no column for an index.
        padding = delimiter.encode() * (int(counts.max()) - 1) + b"\n"
        frame = pd.read_csv(
            io.BytesIO(padding + body),
            sep=delimiter,
            header=None,
            usecols=sorted(set(positions.values())),
            skip_blank_lines=False,
            skipinitialspace=delimiter not in " \t",
            # Whether 1.234 is a fraction can be told only from its text.
            dtype=str if _may_have_decimal_commas(body, delimiter) else None,
        ).iloc[1:]
    result = Table(str(path), {key: frame[i] for key, i in positions.items()}, starts + line + 1)
    is_empty = counts == 0
    result.drop(is_empty, "empty or comment lines")
    # A short row's cells may have shifted, and its last number may be cut.
    result.drop(counts[~is_empty] < min(typical, width), "incomplete rows")
    return result


def _has_indented_line(body: bytes) -> bool:
    # A search for one byte is far faster than that for two, and mostly settles it.
    return any(
        filler in body and (body[0] == filler or b"\n%c" % filler in body) for filler in FILLERS
    )


def _as_utf8(path: Path, encoding: str | None) -> tuple[bytes, bool]:
    """With newlines for line ends. Also whether the code page was a guess."""
    content = path.read_bytes()
    encoding = next((name for mark, name in MARKS if content.startswith(mark)), encoding)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) // 3:
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    is_guess = False
    if encoding is not None or not content.isascii():
        try:
            content = content.decode(encoding or "utf-8").encode()
        except LookupError:
            raise ValueError(f"encoding must name a code page, not {encoding!r}") from None
        except UnicodeError as error:
            if encoding is not None:
                raise ValueError(f"{path} is not valid {encoding}: {error}") from None
            # Digits are the same in every code page, so a wrong guess can only hide a name.
            content, is_guess = content.decode("cp1252", "replace").encode(), True
    if b"\r" in content:
        content = REPEATED_RETURNS.sub(b"\n", content) if b"\r\r" in content else content
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content, is_guess


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.lstrip("#% \t").split())
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"), [])


def _find_header(
    content: bytes, wanted: Sequence[str], name: str
) -> tuple[int, str, list[str], int]:
    """The likeliest header: its line, delimiter and cells, and where the rows after it begin."""
    candidates = []
    offset = 0
    top = list(islice(io.BytesIO(content), tables.HEADER_SEARCH_LINES))
    lines = [raw[:100_000].decode(errors="replace").replace("\0", "").rstrip("\n") for raw in top]
    for number, (raw, line) in enumerate(zip(top, lines, strict=True), 1):
        offset += len(raw)
        following = next((each for each in lines[number:] if re.search(r"\d", each)), "")
        for delimiter in DELIMITERS:
            cells = _split(line, delimiter)
            matches = count_matches(cells, wanted)
            # Prose that lists the names loses to a delimited header, and a comment to a plain one.
            is_plain = matches > 0 and not line.lstrip().startswith("#")
            # With no name to go by, it is the line above numbers that have as many cells.
            is_above = not matches and _heads(cells, _split(following, delimiter))
            rank = (matches, is_above, delimiter != " " and len(cells) > 1, is_plain, -number)
            candidates.append((rank, (number, delimiter, cells, offset)))
    if not content or content.isspace():
        raise ValueError(f"{name} is empty")
    return max(candidates, key=lambda candidate: candidate[0])[1]


def _heads(cells: list[str], below: list[str]) -> bool:
    def numbers(row: list[str]) -> int:
        return sum(bool(re.fullmatch(r"\s*[-+]?[.,]?\d[-+\d.,:eETZ ]*", cell)) for cell in row)

    return 1 < len(cells) == len(below) and not numbers(cells) and 2 * numbers(below) >= len(below)


def _count_fields(body: bytes, delimiter: str, name: str, line: int) -> tuple[Indices, Indices]:
    """For each record, the line on which it starts, from zero, and its fields; zero if empty."""
    if b'"' not in body:
        counts = _count_unquoted_fields(body, delimiter)
        return np.arange(len(counts)), counts
    reader = csv.reader(
        io.StringIO(body.decode()),
        delimiter=delimiter,
        skipinitialspace=delimiter not in " \t",
    )
    ends, fields = [0], []
    try:
        for record in reader:
            # A quote left open swallows whole rows, which must not pass for one cell.
            if reader.line_num > ends[-1] + 1 and any(
                part.count(delimiter) >= max(len(record) - 1, 2)
                for cell in record
                for part in cell.split("\n")[1:]
            ):
                raise csv.Error
            ends.append(reader.line_num)
            fields.append(len(record))
    except csv.Error:
        raise ValueError(f"{name}, line {line + 1 + ends[-1]}: a quote is not closed") from None
    return np.array(ends[:-1], dtype=np.intp), np.array(fields, dtype=np.intp)


def _count_unquoted_fields(body: bytes, delimiter: str) -> Indices:
    blocks, start = [np.empty(0, dtype=np.intp)], 0
    while start < len(body):
        end = body.find(b"\n", start + BLOCK_BYTES) + 1 or len(body)
        codes = np.frombuffer(body[start:end].removesuffix(b"\n") + b"\n", np.uint8)
        stops = np.flatnonzero(codes == ord("\n"))
        marks = np.searchsorted(np.flatnonzero(codes == ord(delimiter)), stops)
        blocks.append(np.diff(marks, prepend=0) + (np.diff(stops, prepend=-1) > 1))
        start = end
    return np.concatenate(blocks)


def _refuse_extra_cells(
    body: bytes, delimiter: str, width: int, starts: Indices, name: str, line: int
) -> None:
    """Delimiters at a row's end are harmless. Anything else past the header shifts the columns."""
    lines = body.split(b"\n") if len(starts) else []
    for start in starts:
        cells = _split(lines[start].decode(), delimiter)
        if any(cell.strip() for cell in cells[width:]):
            raise ValueError(
                f"{name}, line {line + 1 + start}: this row has {len(cells)} cells, but the header "
                f"has {width}. If its numbers have decimal commas, save it with semicolons"
            )


def _may_have_decimal_commas(body: bytes, delimiter: str) -> bool:
    return (b'"' in body if delimiter == "," else b"," in body) and bool(
        (QUOTED_DECIMAL_COMMA if delimiter == "," else DECIMAL_COMMA).search(body)
    )
