"""Plain-text tables, for the reports that objects print."""

Rows = list[list[str]]


def format_table(rows: Rows) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
