"""From a robot's logs to the residuals of its model."""

from d3roc.data.logs import read_log
from d3roc.data.noise_data import NoiseData

__all__ = ["NoiseData", "read_log"]
