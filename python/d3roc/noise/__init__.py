"""The reference noise: its model, its fit and its files."""

from d3roc.noise.files import MAX_FILE_BYTES, load_bound, load_noise
from d3roc.noise.fitting import fit_noise
from d3roc.noise.model import NoiseModel, StationaryNoise, _from_bytes, wrap_native
from d3roc.noise.plots import plot_noise
from d3roc.noise.record import KLBound

__all__ = [
    "MAX_FILE_BYTES",
    "KLBound",
    "NoiseModel",
    "StationaryNoise",
    "_from_bytes",
    "fit_noise",
    "load_bound",
    "load_noise",
    "plot_noise",
    "wrap_native",
]
