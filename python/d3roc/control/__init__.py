"""Costs, problems, solves and the controller."""

from d3roc.control.controller import Controller
from d3roc.control.costs import Cost, Obstacle, QuadraticCost, StateLimits
from d3roc.control.plan import Fallback, Plan, Status
from d3roc.control.problem import Problem
from d3roc.control.solver import solve
from d3roc.control.symbolic_cost import SymbolicCost

__all__ = [
    "Controller",
    "Cost",
    "Fallback",
    "Obstacle",
    "Plan",
    "Problem",
    "QuadraticCost",
    "StateLimits",
    "Status",
    "SymbolicCost",
    "solve",
]
