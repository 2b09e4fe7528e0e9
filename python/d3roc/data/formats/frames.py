"""Files that are a row of small frames, as ArduPilot and MAVLink write them.

They are walked a block at a time. `pymavlink` knows the messages, but its own readers index or
decode all of a file, and may end in silence at damage.
"""

from collections.abc import Callable
from pathlib import Path

from d3roc.data.formats.errors import warn_of_damage

BLOCK_BYTES = 2**18
# A frame and the start of the next are shorter than this.
MARGIN = 600

# (block, where a frame should start) -> its size, once it is taken; zero if there is none
Take = Callable[[bytes, int], int]


def walk(path: Path, take: Take, padding: int = 0) -> None:
    """A frame that runs past the block is cut short, and must only be measured. The file may end in
    `padding` bytes of anything.
    """
    block, at, skipped, since_frame, is_last = b"", 0, 0, 0, False
    with path.open("rb") as file:
        while not is_last:
            more = file.read(BLOCK_BYTES)
            block, at, is_last = block[at:] + more, 0, not more
            end = len(block) - (0 if is_last else MARGIN)
            while at < end:
                if size := take(block, at):
                    at, skipped, since_frame = at + size, skipped + since_frame, 0
                else:
                    at, since_frame = at + 1, since_frame + 1
    warn_of_damage(path, skipped, at > len(block) or since_frame > padding)
