"""Decompression that stops at a limit, and gives what it can of a stream that is cut short."""

import bz2
import sys
from pathlib import Path
from typing import Any

from d3roc.data.formats import table as tables
from d3roc.data.formats.errors import Refusal, limit

ZSTD_MARK = b"\x28\xb5\x2f\xfd"
# Bags are read a chunk at a time, and recorders write chunks of about 1 MiB.
MAX_CHUNK_BYTES = 128 * 2**20
# No sensor's data compresses as well as this.
MAX_RATIO = 100


def zstd() -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd as module
    else:
        from backports import zstd as module
    return module


class Unpacker:
    """For one file, whose total it counts too."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.most = max(tables.MAX_BYTES, MAX_RATIO * path.stat().st_size)
        self.total = 0

    def require_room(self, size: int) -> None:
        limit(self.path, size, MAX_CHUNK_BYTES, "bytes or more in one chunk")

    def count(self, size: int) -> None:
        self.total += size
        limit(self.path, self.total, self.most, "bytes or more when unpacked")

    def unpack(self, packed: bytes, method: str) -> bytes:
        if method in ("", "none"):
            return packed
        from lz4.frame import LZ4FrameDecompressor

        makers = {"lz4": LZ4FrameDecompressor, "bz2": bz2.BZ2Decompressor}
        if method not in (*makers, "zstd"):
            raise Refusal(f"{self.path}: the compression {method!r:.20} is not known")
        blocks, size = [], 0
        while packed:  # a frame at a time
            stream = makers[method]() if method in makers else zstd().ZstdDecompressor()
            while not stream.eof:
                blocks.append(stream.decompress(packed, 2**21))
                self.count(len(blocks[-1]))
                self.require_room(size := size + len(blocks[-1]))
                packed = b""
                if not blocks[-1]:
                    break
            packed = (stream.unused_data or b"") if stream.eof else b""
        return b"".join(blocks)
