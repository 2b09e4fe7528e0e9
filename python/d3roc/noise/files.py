"""Opening saved noise models."""

from pathlib import Path
from typing import Any

from d3roc import _core
from d3roc._files import PathLike
from d3roc.noise.model import NoiseModel, wrap_native
from d3roc.noise.record import KLBound

MAX_FILE_BYTES = 256 * 2**20


def load_noise(path: PathLike) -> NoiseModel:
    """Opens what `NoiseModel.save` wrote. A damaged or newer file raises ValueError."""
    return wrap_native(_read(path)[0])


def load_bound(path: PathLike) -> KLBound:
    """The bound that was saved with a noise model."""
    native = _read(path)[1]
    if native is None:
        raise ValueError(f"{path} holds no bound: save one with noise.save(path, bound=bound)")
    details: dict[str, Any] = {**native.details, "regions": int(native.details.get("regions", 1))}
    return KLBound(value=native.value, horizon=native.horizon, method=native.method, **details)


def _read(path: PathLike) -> tuple[_core.Noise, _core.KlBound | None]:
    if Path(path).stat().st_size > MAX_FILE_BYTES:
        raise ValueError(f"{path} is over {MAX_FILE_BYTES >> 20} MiB, too large for a noise model")
    try:
        return _core.decode_noise(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
