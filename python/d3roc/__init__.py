"""Data-driven distributionally robust optimal control: logs in, robust controller out."""

from d3roc import _core
from d3roc._core import instruction_set, instruction_sets, set_instruction_set
from d3roc.bound import kl_bound
from d3roc.controller import Controller
from d3roc.costs import Cost, Obstacle, QuadraticCost, StateLimits
from d3roc.data import NoiseData
from d3roc.divergence import knn_divergence
from d3roc.evaluation import evaluate
from d3roc.fitting import fit_noise
from d3roc.logs import read_log
from d3roc.models import CallbackModel, Car, Linear, Model, Unicycle
from d3roc.noise import KLBound, NoiseModel, StationaryNoise, load_bound, load_noise
from d3roc.plan import Fallback, Plan, Status
from d3roc.plots import plot_noise
from d3roc.problem import Problem
from d3roc.results import Evaluation, Runs, load_evaluation
from d3roc.solver import solve
from d3roc.statistics import Estimate, Summary, summarize
from d3roc.symbolic import SymbolicCost, SymbolicModel
from d3roc.worst_case import WorstCase, worst_case_noise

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
