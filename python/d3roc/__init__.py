"""Data-driven distributionally robust optimal control: logs in, robust controller out."""

from d3roc import _aliases, _core
from d3roc._core import instruction_set, instruction_sets, set_instruction_set
from d3roc.bound import kl_bound, knn_divergence
from d3roc.control import (
    Breach,
    ChangeCost,
    Constraint,
    Controller,
    Cost,
    Fallback,
    Obstacle,
    Plan,
    Problem,
    QuadraticCost,
    StateLimits,
    Status,
    SymbolicConstraint,
    SymbolicCost,
    plot_plan,
    solve,
)
from d3roc.control.loading import load_controller
from d3roc.data import LogWarning, NoiseData, read_log
from d3roc.evaluation import (
    Estimate,
    Evaluation,
    Runs,
    Summary,
    Tuning,
    WorstCase,
    evaluate,
    load_evaluation,
    summarize,
    tune,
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
    "Breach",
    "CallbackModel",
    "Car",
    "ChangeCost",
    "Constraint",
    "Controller",
    "Cost",
    "Estimate",
    "Evaluation",
    "Fallback",
    "KLBound",
    "Linear",
    "LogWarning",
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
    "SymbolicConstraint",
    "SymbolicCost",
    "SymbolicModel",
    "Tuning",
    "Unicycle",
    "WorstCase",
    "evaluate",
    "fit_noise",
    "instruction_set",
    "instruction_sets",
    "kl_bound",
    "knn_divergence",
    "load_bound",
    "load_controller",
    "load_evaluation",
    "load_noise",
    "plot_noise",
    "plot_plan",
    "read_log",
    "set_instruction_set",
    "solve",
    "summarize",
    "tune",
    "worst_case_noise",
]
