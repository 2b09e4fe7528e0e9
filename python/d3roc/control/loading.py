"""Loads a controller that `Controller.save` wrote."""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np

from d3roc import _checks, _core
from d3roc._files import PathLike, read_limited
from d3roc.control.constraints import Constraint
from d3roc.control.controller import Controller
from d3roc.control.costs import Cost, _Sum
from d3roc.control.limits import StateLimits
from d3roc.control.obstacles import Obstacle
from d3roc.control.problem import Problem
from d3roc.estimation import Varying
from d3roc.models import Model, Sensors
from d3roc.models.integration import RULES, Scheme
from d3roc.noise.model import _from_bytes

MAX_BYTES = 2**28


class _File:
    """Its parts pickle as its bytes."""

    def __init__(self, content: bytes) -> None:
        self.content, self.parts = content, _core.decode_controller(content)
        self.about = json.loads(self.parts["description"] or "{}")

    def __reduce__(self) -> tuple[Any, ...]:
        return _File, (self.content,)


class SavedModel(Model):
    def __init__(self, file: _File, fields: dict[str, Any]) -> None:
        super().__init__(**fields)
        self._file = file
        if dynamics := self.native.continuous_dynamics:
            dt, rule, substeps = dynamics.scheme
            if RULES[rule] == "implicit":  # whose accuracy is checked without the rates
                self._scheme = Scheme(dt, "implicit", substeps)

    def _compile(self) -> _core.Model:
        model: _core.Model = self._file.parts["model"]
        return model


class SavedSensors(Sensors):
    def __init__(self, file: _File, model: Model, names: list[str] | None) -> None:
        own = file.parts["sensors"]
        self._file, self.model, self.k, self.states = file, model, len(own.sigma), tuple(own.states)
        self.names = _checks.names(names, "names", "y", self.k)
        self.angles, self.quaternions = tuple(own.angles), tuple(map(tuple, own.quaternions))
        self.sigma, self.every = self._sigma(own.sigma), tuple(own.every)
        self.gate = None if math.isinf(own.gate) else own.gate

    @cached_property
    def _native_tapes(self) -> list[_core.Tape]:
        return [self._file.parts["sensors"].value, self._file.parts["sensors"].jacobian]


class SavedCost(Cost):
    """The terms that only the core needs to know."""

    _leaves_obstacles = False  # as in pickles from before they were taken out

    def __init__(self, file: _File) -> None:
        self._file, self._leaves_obstacles = file, True
        self.has_riccati_terminal_cost = file.parts["has_riccati_terminal_cost"]
        self.has_steady_u_ref = file.parts["has_steady_u_ref"]

    def add_to(self, cost: _core.Cost, model: Model) -> None:
        for term in self._file.parts["costs"]:
            if not (self._leaves_obstacles and _is_kept_in_python(term)):
                cost.add(term)


class SavedConstraint(Constraint):
    def __init__(self, file: _File, names: dict[int, str]) -> None:
        self._file, self._names = file, names
        self.equal = isinstance(file.parts["constraints"][min(names)][0], _core.Equality)

    def native_terms(self, model: Model) -> list[tuple[str, Any]]:
        return [(name, self._file.parts["constraints"][i][0]) for i, name in self._names.items()]


def load_controller(path: PathLike) -> Controller:
    """Reads what `Controller.save` wrote. The file is data: no code in it is run.

    The controller starts afresh, and a model that was compiled is interpreted.
    """
    content = read_limited(path, MAX_BYTES, b"D3ROCCT\n", "controller")
    try:
        file = _File(content)
        usual: dict[str, Any] = {"search": "bracket", "seed": 0, "columns": None}
        options = {name: file.about.get(name, value) for name, value in usual.items()}
        return Controller(_assemble(file), **options, **file.parts["settings"])
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def decode_problem(content: bytes) -> Problem:
    return _assemble(_File(content))


def _is_kept_in_python(term: object) -> bool:
    """Python moves these along their paths, and draws them."""
    if isinstance(term, _core.StageLimit):
        return not any(term.parts[4:])  # a name would be lost
    return isinstance(term, _core.Obstacle | _core.Polygon)


def _region(terms: list[Any]) -> Obstacle | StateLimits:
    """One obstacle, or limits on different states."""
    first = terms[0]
    if isinstance(first, _core.StageLimit):
        parts = [term.parts for term in terms]
        lower, upper = ({own[0]: own[side] for own in parts} for side in (1, 2))
        return StateLimits(lower, upper, weight=parts[0][3])
    if isinstance(first, _core.Obstacle):
        states, count, flat, radius = first.states, 1, first.center, first.radius
        shape: dict[str, Any] = {}
        corners, weight = np.reshape(flat, (-1, 1, len(states))), first.weight
    else:
        states, count, flat, radius, circles, weight = first.parts
        corners, shape = (
            np.reshape(flat, (-1, count, 2)),
            {"footprint": np.reshape(circles, (-1, 3))},
        )
    path = corners if len(corners) > 1 else corners[0]
    shape.update({"polygon": path} if count > 1 else {"center": path[..., 0, :]})
    # As a constraint it has no use for a weight, and C++ may have left that at zero.
    return Obstacle(radius=radius, weight=weight or 1e-300, states=states, **shape)


def _constraint(file: _File, names: dict[int, str]) -> Constraint:
    terms = [file.parts["constraints"][i][0] for i in names]
    is_whole = len(terms) == 1 or all(isinstance(term, _core.StageLimit) for term in terms)
    if is_whole and all(map(_is_kept_in_python, terms)):
        return _region(terms)
    return SavedConstraint(file, names)


def _options(
    du_min: list[float],
    du_max: list[float],
    delay_steps: list[int],
    varying: dict[str, tuple[float, ...]],
    **rest: Any,
) -> dict[str, Any]:
    """In the short forms that `Problem` has for them, where those will do."""
    return {
        **rest,
        "du_min": None if du_min == [-most for most in du_max] else du_min,
        "du_max": None if np.isinf(du_max).all() else du_max,
        "delay_steps": delay_steps if len(set(delay_steps)) > 1 else delay_steps[0],
        "varying": {name: Varying(*how) for name, how in varying.items()},
    }


def _actuators(own: _core.Actuators, model: Model) -> dict[str, Any]:
    lags = np.multiply(own.lags, model.dt or 1.0)
    parts = {
        "lags": (lags, 0),
        "drift": (own.drift, 0),
        "gains": (own.gains, 1),
        "offsets": (own.offsets, 0),
    }
    return {
        name: part for name, (part, usual) in parts.items() if np.any(np.not_equal(part, usual))
    }


def _assemble(file: _File) -> Problem:
    parts, about = file.parts, file.about
    n, m, noise_size = parts["sizes"]
    # A file from C++ names no step, and has its lags in steps.
    step = {"dt": 1.0} if any(parts["actuators"].lags) else {}
    model = SavedModel(
        file, {**step, **about.get("model", {}), "n": n, "m": m, "noise_size": noise_size}
    )
    listed = about.get(
        "constraints", [(i, "a constraint") for i, _ in enumerate(parts["constraints"])]
    )
    groups: dict[int, dict[int, str]] = {}
    for i, ((owner, name), _) in enumerate(zip(listed, parts["constraints"], strict=True)):
        groups.setdefault(owner, {})[i] = str(name)
    regions = [_region([term]) for term in parts["costs"] if _is_kept_in_python(term)]
    return Problem(
        model,
        _Sum(SavedCost(file), *regions) if regions else SavedCost(file),
        _from_bytes(parts["noise"]),
        constraints=[_constraint(file, names) for names in groups.values()],
        probability=[parts["constraints"][min(names)][1] or None for names in groups.values()]
        or None,
        sensors=SavedSensors(file, model, about.get("sensors")) if parts["sensors"].sigma else None,
        **_actuators(parts["actuators"], model),
        **_options(**parts["problem"]),
    )
