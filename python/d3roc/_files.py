"""Writing files so that an interruption cannot damage what was there, and reading them back."""

import dataclasses
import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, contents: bytes) -> None:
    if Path(path).exists() and not Path(path).is_file() and not Path(path).is_dir():
        _write_through(path, contents)
        return
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {target.parent} does not exist")
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise _naming(path, error) from None
    finally:
        temporary.unlink(missing_ok=True)


def _write_through(path: PathLike, contents: bytes) -> None:
    """A pipe or a device holds nothing to protect, and must not be replaced by a file."""
    try:
        # Without waiting, since a pipe that nobody reads would block for ever.
        descriptor = os.open(path, os.O_WRONLY | getattr(os, "O_NONBLOCK", 0))
    except OSError as error:
        raise OSError(
            f"cannot write {path}: it is not a regular file, and nothing takes what is written to "
            f"it ({error.strerror})"
        ) from None
    try:
        with open(descriptor, "wb") as file:
            os.set_blocking(descriptor, True)
            file.write(contents)
    except OSError as error:
        raise _naming(path, error) from None


def _naming(path: PathLike, error: OSError) -> OSError:
    """The system's own error names no file, or the temporary one."""
    return error if error.errno is None else OSError(error.errno, error.strerror, os.fspath(path))


def read_limited(path: PathLike, limit: int, start: bytes, kind: str) -> bytes:
    """A whole file. One that does not begin with `start` is refused before the rest is read."""
    with open(path, "rb") as file:
        blocks = [file.read(2**20)]
        if not blocks[0].lstrip().startswith(start):
            raise ValueError(f"{path}: this is not a d3roc {kind}, or it is damaged")
        while blocks[-1]:
            if max(os.fstat(file.fileno()).st_size, (len(blocks) - 1) * 2**20) > limit:
                raise ValueError(f"{path} is over {limit >> 20} MiB, too large for a {kind}")
            blocks.append(file.read(2**20))
    return b"".join(blocks)


def write_json(path: PathLike, value: Any, indent: int | None = None) -> None:
    write_atomically(path, (to_json(value, indent) + "\n").encode())


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON: arrays become lists, data classes objects, and NaN or infinity null."""

    def plain(item: Any) -> Any:
        if isinstance(item, float):
            return item if math.isfinite(item) else None
        if dataclasses.is_dataclass(item) and not isinstance(item, type):
            item = dataclasses.asdict(item)
        if isinstance(item, dict):
            return {str(key): plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return plain(item.tolist()) if hasattr(item, "tolist") else item

    return json.dumps(plain(value), indent=indent, allow_nan=False)
