"""What all figures share. They use no global state and need no display."""

import io
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from d3roc._checks import printable
from d3roc._files import PathLike, write_atomically

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLORS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def new_figure(rows: int, columns: int, size: tuple[float, float]) -> tuple["Figure", list["Axes"]]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def literal(name: str) -> str:
    """A user's name as a label, which Matplotlib would otherwise take for a formula."""
    return printable(name).replace("$", r"\$")


def add_legend(figure: "Figure", handles: Sequence["Artist"], names: Sequence[str]) -> None:
    # The texts are set afterwards, since Matplotlib hides a label that starts with an underscore.
    legend = figure.legend(handles, ["-"] * len(names), loc="outside upper center", ncols=4)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(literal(name))


def saved(figure: "Figure", path: PathLike | None) -> "Figure":
    """Drawn in memory first, so that a failure leaves the old file whole."""
    if isinstance(path, str | os.PathLike):
        target = Path(path) if Path(path).suffix or Path(path).exists() else Path(f"{path}.png")
        image = io.BytesIO()
        figure.savefig(image, format=target.suffix[1:] or "png", dpi=110, bbox_inches="tight")
        write_atomically(target, image.getvalue())
    elif path is not None:  # an open file
        figure.savefig(path, dpi=110, bbox_inches="tight")
    return figure
