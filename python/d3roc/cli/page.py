"""One self-contained HTML page. All text is escaped, and it may neither run nor load a thing."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Union

from d3roc._checks import printable
from d3roc._figures import saved
from d3roc._tables import Rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]


@dataclass(frozen=True)
class Verdict:
    text: str
    is_good: bool


# A string is a paragraph. A table with no rows under its heading is left out.
Part = Union[str, Rows, Bullets, Verdict, "Figure"]

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem;
       color: #1c1c1c; background: white; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem }
.good, .caution { font-size: 1.15rem; padding: .8rem 1rem; border-left: .4rem solid }
.good { background: #eaf5ec; border-color: #2a7d3c }
.caution { background: #fdf3e0; border-color: #c77700 }
.table { margin: 1.2rem 0; overflow-x: auto }
table { border-collapse: collapse; overflow-wrap: normal; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .25rem 1.5rem .25rem 0; border-bottom: 1px solid #e2e2e2 }
th { border-color: #888 }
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


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(printable(text))}</{name}>"


def _render(part: Part, heading: str) -> str:
    if isinstance(part, str):
        return _tag("p", part)
    if isinstance(part, Verdict):
        return _tag("p", part.text, ' class="good"' if part.is_good else ' class="caution"')
    if isinstance(part, Bullets):
        return f"<ul>{''.join(_tag('li', each) for each in part.items)}</ul>" * bool(part.items)
    if isinstance(part, list):
        cells = [[_tag("td" if i else "th", cell) for cell in row] for i, row in enumerate(part)]
        rows = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
        return f'<div class="table"><table>{rows}</table></div>' * (len(part) > 1)
    saved(part, image := io.BytesIO())  # type: ignore[arg-type]
    source = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(heading)}, as a figure" src="data:image/png;base64,{source}">'
