"""Writes a whole controller to one file, which C++ reads too."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from d3roc import _core
from d3roc._files import PathLike, write_atomically
from d3roc.control.costs import _Sum
from d3roc.control.problem import Problem
from d3roc.control.solver import solver_settings
from d3roc.models import CallbackModel
from d3roc.models.delays import longest
from d3roc.system import System

MODEL_FIELDS = (
    "n",
    "m",
    "dt",
    "state_names",
    "control_names",
    "angles",
    "quaternions",
    "noise_frame",
)


def save_controller(
    path: PathLike,
    problem: Problem,
    settings: _core.ControllerSettings,
    search: str,
    seed: int,
    columns: Sequence[str] | None = None,
) -> None:
    about = {"search": search, "seed": seed, **({"columns": columns} if columns else {})}
    write_atomically(Path(path), _encode(problem, settings, about))


def encode_system(system: System) -> bytes:
    """As the file of a controller that has no cost."""
    problem = system.problem(_Sum(), horizon=longest(system.delay_steps) + 1)
    settings = _core.ControllerSettings(
        0.0, math.inf, solver_settings(50, 1e-5, True), False, False
    )
    return _encode(problem, settings, {"search": "bracket", "seed": 0})


def _encode(problem: Problem, settings: _core.ControllerSettings, about: dict[str, Any]) -> bytes:
    if isinstance(problem.model, CallbackModel):
        raise ValueError(
            "a CallbackModel is Python code, and cannot be saved: write it as a SymbolicModel"
        )
    description = {
        "model": {name: getattr(problem.model, name) for name in MODEL_FIELDS},
        "constraints": problem.constraint_names,
        **about,
    }
    if problem.model.hidden_states:
        description["hidden_states"] = problem.model.hidden_states
    if problem.sensors is not None:
        description["sensors"] = problem.sensors.names
    if problem.system.measured_inputs:
        description["measured_inputs"] = problem.system.measured_inputs
    text = json.dumps(description, default=list)
    return _core.encode_controller(problem.native, settings, text)
