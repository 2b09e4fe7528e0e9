"""The tree of ROS's /tf and /tf_static, for bags and for the node alike."""

import bisect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from d3roc._checks import Array
from d3roc.data.formats.messages import transforms_in
from d3roc.data.formats.names import below

# In seconds: how long a link is remembered, as in tf2, and by default how long it stays fresh.
HISTORY, TIMEOUT = 10.0, 1.0


class Transform(NamedTuple):
    """A child frame's pose in its parent's. Plain floats are ten times faster here than NumPy."""

    translation: tuple[float, ...] = (0.0, 0.0, 0.0)
    rotation: tuple[float, ...] = (1.0, 0.0, 0.0, 0.0)  # w, x, y, z

    @classmethod
    def of(cls, point: Any, turn: Any) -> "Transform":
        """From a message's two parts. A quaternion of zeros gives NaN."""
        return cls((point.x, point.y, point.z), _unit((turn.w, turn.x, turn.y, turn.z)))

    def __matmul__(self, inner: "Transform") -> "Transform":
        moved = _product(
            _product(self.rotation, (0, *inner.translation)), _conjugate(self.rotation)
        )
        return Transform(
            tuple(a + b for a, b in zip(self.translation, moved[1:], strict=True)),
            _product(self.rotation, inner.rotation),
        )

    def inverse(self) -> "Transform":
        back = Transform(tuple(-each for each in self.translation))
        return Transform(rotation=_conjugate(self.rotation)) @ back

    def toward(self, other: "Transform", share: float) -> "Transform":
        is_near = sum(a * b for a, b in zip(self.rotation, other.rotation, strict=True)) >= 0
        turn = other.rotation if is_near else tuple(-each for each in other.rotation)
        return Transform(
            _mixed(self.translation, other.translation, share),
            _unit(_mixed(self.rotation, turn, share)),
        )

    def turned(self, vectors: Array) -> Array:
        """Rows of x, y and z, in the parent's axes."""
        axes = [
            (Transform(rotation=self.rotation) @ Transform(tuple(each)))[0] for each in np.eye(3)
        ]
        return np.asarray(vectors @ np.array(axes))

    def moved(self, points: Array) -> Array:
        return np.asarray(self.turned(points) + self.translation)


def _unit(turn: Sequence[float]) -> tuple[float, ...]:
    size = math.hypot(*turn) or math.nan
    return tuple(each / size for each in turn)


def _mixed(first: Sequence[float], second: Sequence[float], share: float) -> tuple[float, ...]:
    return tuple(a + share * (b - a) for a, b in zip(first, second, strict=True))


def _conjugate(turn: Sequence[float]) -> tuple[float, ...]:
    return turn[0], -turn[1], -turn[2], -turn[3]


def _product(first: Sequence[float], second: Sequence[float]) -> tuple[float, ...]:
    (a, b, c, d), (e, f, g, h) = first, second
    return (
        a * e - b * f - c * g - d * h,
        a * f + b * e + c * h - d * g,
        a * g - b * h + c * e + d * f,
        a * h + b * g - c * f + d * e,
    )


@dataclass
class _Link:
    parent: str
    child: str
    is_static: bool
    heard: float = -math.inf  # when its stamp last changed, on the listener's clock
    stamps: list[float] = field(default_factory=list)
    transforms: list[Transform] = field(default_factory=list)

    def add(self, stamp: float, transform: Transform, now: float) -> None:
        newest = self.stamps[-1] if self.stamps else -math.inf
        if stamp < newest - HISTORY or now < self.heard or self.is_static:  # a clock was set back
            self.stamps, self.transforms, newest = [], [], -math.inf
        if stamp > newest or not stamp:
            self.heard = now
        place, end = (find(self.stamps, stamp) for find in (bisect.bisect_left, bisect.bisect))
        self.stamps[place:end], self.transforms[place:end] = [stamp], [transform]
        old = bisect.bisect_left(self.stamps, stamp - HISTORY)
        del self.stamps[:old], self.transforms[:old]

    def at(self, stamp: float) -> Transform:
        after = bisect.bisect(self.stamps, stamp)
        if after in (0, len(self.stamps)):
            return self.transforms[after and -1]
        share = (stamp - self.stamps[after - 1]) / (self.stamps[after] - self.stamps[after - 1])
        return self.transforms[after - 1].toward(self.transforms[after], share)


class TransformTree:
    """Freshness is judged by when a link arrived, since its stamps may be on another clock."""

    def __init__(self, timeout: float = TIMEOUT) -> None:
        self.timeout = timeout
        self.frames: dict[str, None] = {}
        self._links: dict[str, _Link] = {}  # by child

    def add(self, message: Any, now: float, *, is_static: bool = False) -> None:
        for parent, child, part in transforms_in(message):
            try:
                transform = Transform.of(part.translation, part.rotation)
            except (AttributeError, TypeError):  # as JSON may lack a part
                continue
            if parent == child or not math.isfinite(sum(transform[0]) + sum(transform[1])):
                continue
            link = self._links.get(child)
            if link is None or (link.parent, link.is_static) != (parent, is_static):
                link = self._links[child] = _Link(parent, child, is_static)
                self.frames |= {parent: None, child: None}
            link.add(seconds_of(part.header), transform, now)

    def lookup(self, target: str, source: str, now: float, stamp: float = math.inf) -> Transform:
        """The pose of `source` in `target`, by default from the newest of each link.

        Raises:
            LookupError: If the two are not connected, or a link between them is stale.
        """
        poses = []
        for side in self._sides(target, source):
            poses.append(Transform())
            for link in side:
                if not link.is_static and not 0 <= now - link.heard <= self.timeout:
                    raise LookupError(
                        f"the transform from {link.parent} to {link.child} is stale: none has come "
                        f"for over {self.timeout:g} s"
                    )
                poses[-1] = link.at(stamp) @ poses[-1]
        return poses[0].inverse() @ poses[1]

    def leading_link(self, target: str, source: str) -> tuple[str, str] | None:
        """The moving link between them that is farthest from the root, as odometry's is."""
        links = [link for side in self._sides(target, source) for link in side]
        moving = [link for link in links if not link.is_static]
        leader = max(moving, key=lambda link: len(self._way_up(link.child)), default=None)
        return None if leader is None else (leader.parent, leader.child)

    def _way_up(self, frame: str) -> list[_Link]:
        links: list[_Link] = []
        while frame in self._links and len(links) < len(self._links):  # there may be a loop
            links.append(self._links[frame])
            frame = links[-1].parent
        return links

    def _sides(self, target: str, source: str) -> tuple[list[_Link], list[_Link]]:
        """From each of them up to the frame in which they meet."""
        first, second = self._way_up(target), self._way_up(source)
        if (first[-1].parent if first else target) != (second[-1].parent if second else source):
            raise LookupError(f"there is no transform from {target} to {source} on /tf")
        while first and second and first[-1] is second[-1]:
            del first[-1], second[-1]
        return first, second


class Chains:
    """The transforms that keys such as "map/base_link/translation/x" name, and no message holds.

    Each is made whenever its leading link comes, from the newest of the others.
    """

    def __init__(self, tree: TransformTree, keys: Sequence[str]) -> None:
        self._tree, self._keys = tree, keys
        self._pairs: list[tuple[str, str]] = []
        self._frames_seen = 0
        self.fault = ""  # why the last one could not be made

    def parts(self, message: Any, now: float) -> Iterator[tuple[str, Any]]:
        """Adds the message to the tree, and yields as `named_parts` does."""
        self._tree.add(message, now)
        headers = {(parent, child): part.header for parent, child, part in transforms_in(message)}
        for pair in self._wanted():
            try:
                if (leader := self._tree.leading_link(*pair)) == pair or leader not in headers:
                    continue
                (x, y, z), turn = self._tree.lookup(*pair, now)
                self.fault = ""
            except LookupError as reason:
                self.fault = str(reason)
                continue
            yield (
                "/".join(pair),
                SimpleNamespace(
                    header=SimpleNamespace(stamp=headers[leader].stamp, frame_id=pair[0]),
                    translation=SimpleNamespace(x=x, y=y, z=z),
                    rotation=SimpleNamespace(**dict(zip("wxyz", turn, strict=True))),
                ),
            )

    def _wanted(self) -> list[tuple[str, str]]:
        frames = self._tree.frames
        if len(frames) != self._frames_seen:
            self._frames_seen = len(frames)
            found = (
                (target, source)
                for key in self._keys
                for target in frames
                if below(key, target)
                for source in frames
                if below(key, f"{target}/{source}")
            )
            self._pairs = list(dict.fromkeys(found))
        return self._pairs


def frame_of(header: Any) -> str:
    return str(header.frame_id).strip("/")


def seconds_of(header: Any) -> float:
    stamp = header.stamp
    return float(stamp.sec + 1e-9 * getattr(stamp, "nanosec", getattr(stamp, "nsec", 0)))
