"""From measurements to the state."""

from d3roc.estimation.belief import Belief
from d3roc.estimation.estimator import Estimator
from d3roc.estimation.faults import Fault, FaultKind
from d3roc.models.varying import Varying

__all__ = ["Belief", "Estimator", "Fault", "FaultKind", "Varying"]
