"""From a rough model and noisy logs to parameters, actuators and a filter."""

from d3roc.identification.fitting import identify
from d3roc.identification.learning.terms import LearnedTerm
from d3roc.identification.result import Identification, load_identification
from d3roc.identification.validation import Validation

__all__ = ["Identification", "LearnedTerm", "Validation", "identify", "load_identification"]
