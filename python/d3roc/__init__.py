"""Data-driven distributionally robust optimal control: logs in, robust controller out."""

from d3roc._core import instruction_set, instruction_sets, set_instruction_set
from d3roc.bound import kl_bound
from d3roc.controller import Controller
from d3roc.costs import Cost, Obstacle, QuadraticCost, StateLimits
from d3roc.data import NoiseData
from d3roc.divergence import knn_divergence
from d3roc.fitting import fit_noise
from d3roc.models import CallbackModel, Car, Linear, Model, Unicycle
from d3roc.noise import KLBound, NoiseModel, StationaryNoise, load_bound, load_noise
from d3roc.plan import Fallback, Plan, Status
from d3roc.problem import Problem
from d3roc.solver import solve
from d3roc.symbolic import SymbolicCost, SymbolicModel
