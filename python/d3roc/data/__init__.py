"""From a robot's logs to recordings, and to the residuals of its model."""

from d3roc.data.logs import read_log, read_recording
from d3roc.data.noise_data import NoiseData
from d3roc.data.recording import Recording
from d3roc.data.warning import LogWarning

__all__ = ["LogWarning", "NoiseData", "Recording", "read_log", "read_recording"]
