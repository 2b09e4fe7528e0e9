"""What the estimator finds wrong with the sensors, the actuators and the model."""

from enum import Enum
from typing import NamedTuple

from d3roc.system import System


class FaultKind(Enum):
    """What the filter can find wrong. Later releases may add kinds, but the numbers stay."""

    OUTLIER = 1
    """The sensor's last reading was too far from its prediction, and was left out."""
    JUMP = 2
    """Its readings have moved to a new level, and the estimate has followed them."""
    STUCK = 3
    """It repeats one value that the prediction has left. It is left out until it moves."""
    CONTRADICTION = 4
    """It contradicts the other sensors. It is left out until it agrees with them."""
    SILENT = 5
    """It has missed more than three readings."""
    NO_EFFECT = 6
    """The control does not move the robot, so no offset, disturbance or parameter is learned."""
    MODEL_MISMATCH = 7
    """The robot does not move as the model predicts, so the estimate follows the sensors."""


_SENTENCES = {
    FaultKind.OUTLIER: "a reading of {} is an outlier",
    FaultKind.JUMP: "the readings of {} have jumped",
    FaultKind.STUCK: "the sensor {} is stuck",
    FaultKind.CONTRADICTION: "the sensor {} contradicts the others",
    FaultKind.SILENT: "the sensor {} is silent",
    FaultKind.NO_EFFECT: "the command {} has no effect",
    FaultKind.MODEL_MISMATCH: "the robot does not move as its {} predicts",
}


class Fault(NamedTuple):
    """One finding of a step. `str(fault)` is a sentence for a log."""

    kind: FaultKind
    name: str
    """Of the sensor or the control; or "model"."""

    def __str__(self) -> str:
        return _SENTENCES[self.kind].format(self.name)


def to_faults(raw: list[tuple[int, int]] | None, system: System) -> tuple[Fault, ...]:
    names = {FaultKind.NO_EFFECT: system.model.control_names, FaultKind.MODEL_MISMATCH: ("model",)}
    sensors = system.sensors.names if system.sensors else ()
    kinds = [(FaultKind(number), position) for number, position in raw or ()]
    return tuple(Fault(kind, names.get(kind, sensors)[position]) for kind, position in kinds)
