"""Opening saved noise models."""

import math
from dataclasses import fields
from typing import Any

from d3roc import _core
from d3roc._files import PathLike, read_limited
from d3roc.noise.model import NoiseModel, wrap_native
from d3roc.noise.record import KLBound

MAX_FILE_BYTES = 256 * 2**20


def load_noise(path: PathLike) -> NoiseModel:
    """Opens what `NoiseModel.save` wrote.

    Returns:
        The noise model.

    Raises:
        ValueError: If the file is damaged, or from a newer d3roc.
    """
    return wrap_native(_read(path)[0])


def load_bound(path: PathLike) -> KLBound:
    """Opens the KL bound that was saved with a noise model.

    Returns:
        The bound.

    Raises:
        ValueError: If the file has none, is damaged, or is from a newer d3roc.
    """
    native = _read(path)[1]
    if native is None:
        raise ValueError(f"{path} holds no bound: save one with noise.save(path, bound=bound)")
    details: dict[str, Any] = {"estimate": native.value, "regions": 1, **native.details}
    unknown = set(details) - {field.name for field in fields(KLBound)[3:]}
    is_sound = all(map(math.isfinite, [native.value, *details.values()]))
    if unknown or not is_sound or native.value < 0 or native.horizon < 1:
        cause = f"an unknown detail, {min(unknown)!r}" if unknown else "an impossible number"
        raise ValueError(f"{path} is damaged: its bound has {cause}")
    details["regions"] = int(details["regions"])
    return KLBound(value=native.value, horizon=native.horizon, method=native.method, **details)


def _read(path: PathLike) -> tuple[_core.Noise, _core.KlBound | None]:
    contents = read_limited(path, MAX_FILE_BYTES, b"D3ROCNM\n", "noise model")
    try:
        return _core.decode_noise(contents)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
