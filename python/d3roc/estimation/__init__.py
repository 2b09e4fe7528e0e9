"""From measurements to the state."""

from d3roc.estimation.belief import Belief
from d3roc.estimation.estimator import Estimator

__all__ = ["Belief", "Estimator"]
