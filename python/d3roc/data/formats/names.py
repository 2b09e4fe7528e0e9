"""How a wanted name finds its column: by path, loosely spelt, or as an angle of a quaternion."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from d3roc._checks import Array

ANGLES = ("roll", "pitch", "yaw")


class MissingColumn(ValueError):
    """Carries the names that there are."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = list(names)


class AmbiguousName(ValueError):
    """Already worded for the user."""


def parts(name: object) -> tuple[str, ...]:
    """A path's steps, without case, spacing, quotes or a comment mark."""
    return _parts(str(name))


@lru_cache(maxsize=4096)
def _parts(name: str) -> tuple[str, ...]:
    text = unicodedata.normalize("NFKC", name).casefold()
    text = re.sub(r"[\s_\ufeff\u200b]+", "", text).lstrip("#%/").strip("\"'")
    steps = [re.sub(r"^0+(?=\d+$)", "", step) for step in re.split(r"[./\[\]]", text) if step]
    # `rostopic echo -p` starts every name with "field".
    return tuple(steps[1:] if len(steps) > 1 and steps[0] == "field" else steps)


def normalize(name: object) -> str:
    return "/".join(parts(name))


def _spelt(name: str) -> list[str]:
    """The same steps as they are written."""
    return [step for step in re.split(r"[./\[\]]", name) if step][-len(parts(name)) :]


def below(key: str, prefix: str) -> str | None:
    """The rest of the path `key`, if it starts with `prefix`."""
    steps, start = parts(key), parts(prefix)
    is_below = len(steps) > len(start) and steps[: len(start)] == start
    return "/".join(_spelt(key)[len(start) - len(steps) :]) if is_below else None


def closest(key: str, alike: Sequence[str], place: str) -> str:
    """Among names that are alike but for case and spacing, the one that is written like `key`."""
    steps = _spelt(key)
    for depth in range(1, len(steps) + 1):
        alike = [name for name in alike if _spelt(name)[-depth:][:1] == [steps[-depth]]] or alike
    if len(alike) > 1:
        raise AmbiguousName(f"{place}: {key!r} could be {' or '.join(alike[:5])}; write it exactly")
    return alike[0]


def count_matches(header: Iterable[object], wanted: Sequence[str]) -> int:
    present = {normalize(cell) for cell in header}
    return sum(normalize(name) in present for name in wanted)


def locate(header: Sequence[object], wanted: Sequence[str], place: str) -> dict[str, int]:
    """The position of each wanted column. An exact name wins over one that is merely alike."""
    names = [str(cell).strip() for cell in header]
    positions = {}
    for name in wanted:
        exact = [i for i, cell in enumerate(names) if cell == name]
        found = exact or [i for i, cell in enumerate(names) if normalize(cell) == normalize(name)]
        if len({names[i] for i in found}) > 1:
            chosen = closest(name, [names[i] for i in found], place)
            found = [i for i in found if names[i] == chosen]
        if len(found) > 1:
            raise ValueError(f"{place}: more than one column is called {name!r}; rename one")
        if not found:
            raise missing(name, names, place)
        positions[name] = found[0]
    return positions


def missing(name: str, names: Sequence[str], place: str, listing: str = "") -> MissingColumn:
    known = {normalize(each): each for each in [*names, *angles_among(names)]}
    close = [key for key in known if key.endswith(f"/{normalize(name)}")][:3]
    close = close or difflib.get_close_matches(normalize(name), known, n=3 if "/" in name else 1)
    hint = " or ".join(repr(known[key][:100]) for key in close)
    listed = ", ".join(repr(cell[:60]) for cell in names[:30]) or "none"
    return MissingColumn(
        f"{place}: there is no column {name!r}"
        + (f" (did you mean {hint}?)" if close else "")
        + f". {listing or f'The columns are {listed}'}; choose with time=, state= and control=",
        names,
    )


def quaternion_behind(key: str, names: Iterable[str], *, w_first: bool = False) -> list[str]:
    """The names of w, x, y and z, if `key` is an angle that a quaternion among `names` offers.

    An array of four counts only if its order is known.
    """
    *stem, last = parts(key) or [""]
    if last not in ANGLES:
        return []
    known = {parts(name): name for name in names}
    spellings: list[list[tuple[str, ...]]] = [
        [(f"q{axis}",) for axis in "wxyz"],
        [(axis,) for axis in "wxyz"],
    ]
    spellings += [[("q", axis) for axis in "wxyz"]]
    if w_first:
        spellings += [[(i,) for i in "0123"], [("q", i) for i in "0123"]]
    for spelling in spellings:
        if all((*stem, *end) in known for end in spelling):
            return [known[(*stem, *end)] for end in spelling]
    return []


def sources_of(
    keys: Iterable[str], names: Sequence[str], *, w_first: bool = False, place: str = "the log"
) -> dict[str, list[str]]:
    """For each key that `names` can serve, its own field or the four of a quaternion."""
    by_path: dict[str, list[str]] = {}
    for name in names:
        by_path.setdefault(normalize(name), []).append(name)
    found = {
        key: [closest(key, alike, place)]
        if (alike := by_path.get(normalize(key)))
        else quaternion_behind(key, names, w_first=w_first)
        for key in keys
    }
    return {key: own for key, own in found.items() if own}


def angles_among(names: Sequence[str], *, w_first: bool = False) -> list[str]:
    """The names of all the angles that quaternions offer."""
    stems = [
        match[1]
        for name in names
        if (match := re.fullmatch(r"(.*?)(?:q_?w|(?<=[./])w|(?<=q)\[0\])", name, re.IGNORECASE))
    ]
    angles = [stem + "/" * stem[-1:].isalnum() + angle for stem in stems for angle in ANGLES]
    return [angle for angle in angles if quaternion_behind(angle, names, w_first=w_first)]


def euler_angle(key: str, w: Array, x: Array, y: Array, z: Array) -> Array:
    """In the order yaw, pitch, roll, as ROS and PX4 use. NaN where the quaternion is zero."""
    norm = w * w + x * x + y * y + z * z
    norm = np.where(norm > 0, norm, np.nan)
    angle: Array
    if parts(key)[-1] == "pitch":
        angle = np.arcsin(np.clip(2 * (w * y - z * x) / norm, -1, 1))
    elif parts(key)[-1] == "roll":
        angle = np.arctan2(2 * (w * x + y * z), norm - 2 * (x * x + y * y))
    else:
        angle = np.arctan2(2 * (w * z + x * y), norm - 2 * (y * y + z * z))
    return angle
