"""One self-contained HTML page. All text is escaped, and it may neither run nor load a thing."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape
from itertools import groupby
from typing import TYPE_CHECKING, Union

from d3roc._checks import printable
from d3roc._figures import saved

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Text as the library prints it, a table's rows, or a figure.
Part = Union[str, list[list[str]], "Figure"]

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem }
pre { background: #f4f4f4; padding: .7rem 1rem; overflow-x: auto; font-size: 14px }
table { margin: 1rem 0 }
th, td { text-align: left; padding: .15rem 1.5rem .15rem 0; vertical-align: top }
img { max-width: 100% }
"""


def page(title: str, sections: Mapping[str, Sequence[Part]]) -> bytes:
    lines = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"{_tag('title', title)}<style>{STYLE}</style></head><body>{_tag('h1', title)}",
    ]
    for heading, parts in sections.items():
        lines += [_tag("h2", heading), *(_render(part, heading) for part in parts)]
    return "\n".join([*lines, "</body></html>\n"]).encode()


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(printable(text))}</{name}>"


def _render(part: Part, heading: str) -> str:
    if isinstance(part, str):
        return "".join(
            _block(kind, list(lines)) for kind, lines in groupby(part.split("\n"), _kind)
        )
    if isinstance(part, list):
        rows = (
            "".join(_tag("td" if i else "th", cell) for cell in row) for i, row in enumerate(part)
        )
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
    saved(part, image := io.BytesIO())  # type: ignore[arg-type]
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(heading)}, as a figure" src="data:image/png;base64,{source}">'


def _kind(line: str) -> str:
    """Only the columns of a printed table are two spaces apart."""
    return "ul" if line.startswith("- ") else "pre" if "  " in line else "p"


def _block(kind: str, lines: list[str]) -> str:
    if kind == "ul":
        return f"<ul>{''.join(_tag('li', line[2:]) for line in lines)}</ul>"
    return (
        _tag("pre", "\n".join(lines))
        if kind == "pre"
        else "".join(_tag("p", line) for line in lines if line)
    )
