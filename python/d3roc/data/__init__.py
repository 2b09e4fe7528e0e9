"""From a robot's logs to the residuals of its model."""

from d3roc.data.logs import read_log
from d3roc.data.noise_data import LogWarning, NoiseData

__all__ = ["LogWarning", "NoiseData", "read_log"]
