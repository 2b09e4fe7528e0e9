"""Data-driven distributionally robust optimal control: logs in, robust controller out."""

from d3roc import _aliases, _core
from d3roc._core import instruction_set, instruction_sets, set_instruction_set
from d3roc.bound import kl_bound, knn_divergence
from d3roc.control import (
    Controller,
    Cost,
    Fallback,
    Obstacle,
    Plan,
    Problem,
    QuadraticCost,
    StateLimits,
    Status,
    SymbolicCost,
    solve,
)
from d3roc.data import NoiseData, read_log
from d3roc.evaluation import (
    Estimate,
    Evaluation,
    Runs,
    Summary,
    WorstCase,
    evaluate,
    load_evaluation,
    summarize,
    worst_case_noise,
)
from d3roc.models import CallbackModel, Car, Linear, Model, SymbolicModel, Unicycle
from d3roc.noise import (
    KLBound,
    NoiseModel,
    StationaryNoise,
    fit_noise,
    load_bound,
    load_noise,
    plot_noise,
)

_aliases.install()

__version__: str = _core.__version__
__all__ = [
    "CallbackModel",
    "Car",
    "Controller",
    "Cost",
    "Estimate",
    "Evaluation",
    "Fallback",
    "KLBound",
    "Linear",
    "Model",
    "NoiseData",
    "NoiseModel",
    "Obstacle",
    "Plan",
    "Problem",
    "QuadraticCost",
    "Runs",
    "StateLimits",
    "StationaryNoise",
    "Status",
    "Summary",
    "SymbolicCost",
    "SymbolicModel",
    "Unicycle",
    "WorstCase",
    "evaluate",
    "fit_noise",
    "instruction_set",
    "instruction_sets",
    "kl_bound",
    "knn_divergence",
    "load_bound",
    "load_evaluation",
    "load_noise",
    "plot_noise",
    "read_log",
    "set_instruction_set",
    "solve",
    "summarize",
    "worst_case_noise",
]
