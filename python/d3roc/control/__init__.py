"""Costs, problems, solves and the controller."""

from d3roc.control.constraints import SymbolicConstraint
from d3roc.control.controller import Controller
from d3roc.control.costs import ChangeCost, Cost, QuadraticCost
from d3roc.control.history import History, Iteration, Safeguard
from d3roc.control.limits import StateLimits
from d3roc.control.norm_limit import NormLimit
from d3roc.control.obstacles import Obstacle, cover_rectangle
from d3roc.control.path import Path
from d3roc.control.plan import Breach, Fallback, Plan, Status
from d3roc.control.plots import plot_plan
from d3roc.control.point_obstacles import PointObstacles
from d3roc.control.problem import Problem
from d3roc.control.solver import solve
from d3roc.control.symbolic_cost import SymbolicCost
from d3roc.control.terms import Constraint

__all__ = [
    "Breach",
    "ChangeCost",
    "Constraint",
    "Controller",
    "Cost",
    "Fallback",
    "History",
    "Iteration",
    "NormLimit",
    "Obstacle",
    "Path",
    "Plan",
    "PointObstacles",
    "Problem",
    "QuadraticCost",
    "Safeguard",
    "StateLimits",
    "Status",
    "SymbolicConstraint",
    "SymbolicCost",
    "cover_rectangle",
    "plot_plan",
    "solve",
]
