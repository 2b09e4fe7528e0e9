"""Discrete-time models x' = f(x, u) + g(x, u) w."""

from d3roc.models.base import Model
from d3roc.models.black_box import BlackBox
from d3roc.models.builtin import Ackermann, Car, Linear, Unicycle
from d3roc.models.callback import CallbackModel, ModelFunction
from d3roc.models.integration import Integrator, State, check_integrator, integrate
from d3roc.models.sensors import Sensors
from d3roc.models.symbolic import SymbolicModel

__all__ = [
    "Ackermann",
    "BlackBox",
    "CallbackModel",
    "Car",
    "Integrator",
    "Linear",
    "Model",
    "ModelFunction",
    "Sensors",
    "State",
    "SymbolicModel",
    "Unicycle",
    "check_integrator",
    "integrate",
]
