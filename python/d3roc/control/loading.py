"""Loads a controller that `Controller.save` wrote."""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np

from d3roc import _checks, _core
from d3roc._files import PathLike, read_limited
from d3roc.control.controller import Controller
from d3roc.control.costs import Cost, _Sum
from d3roc.control.limits import StateLimits
from d3roc.control.obstacles import Obstacle
from d3roc.control.point_obstacles import PointObstacles
from d3roc.control.problem import Problem
from d3roc.control.terms import Constraint
from d3roc.estimation import Varying
from d3roc.models import Model, Sensors
from d3roc.models.correction import correction_from
from d3roc.models.delays import shared_if_alike
from d3roc.models.integration import RULES, Scheme
from d3roc.noise.model import _from_bytes
from d3roc.system import System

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
        self.sigma, self.every = self.per_reading(own.sigma, "sigma"), tuple(own.every)
        if any(file.parts["longest_latency"]):
            self._latency, self._max_latency = (
                np.multiply(file.parts[name], model.dt or 1.0)
                for name in ("latency", "longest_latency")
            )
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

    def native_costs(self, model: Model) -> list["_core.AnyCost"]:
        terms = self._file.parts["costs"]
        return [each for each in terms if not (self._leaves_obstacles and _is_kept_in_python(each))]


class SavedConstraint(Constraint):
    def __init__(self, file: _File, names: dict[int, str]) -> None:
        self._file, self._names = file, names
        self.equal = file.parts["constraints"][min(names)].is_equal

    def native_terms(self, model: Model) -> list[tuple[str, _core.Term]]:
        return [(name, self._file.parts["constraints"][i]) for i, name in self._names.items()]


def load_controller(path: PathLike) -> Controller:
    """Reads what `Controller.save` wrote. The file is data: no code in it is run.

    Returns:
        A controller that starts afresh. A model that was compiled is interpreted.

    Raises:
        ValueError: If the file is damaged, or needs something that only a newer d3roc has.
        OSError: If it cannot be read.
    """
    content = read_limited(path, MAX_BYTES, b"D3ROCCT\n", "controller")
    try:
        file = _File(content)
        default: dict[str, Any] = {"search": "bracket", "seed": 0, "columns": None}
        options = {name: file.about.get(name, value) for name, value in default.items()}
        controller = Controller(_assemble(file), **options, **file.parts["settings"])
        if file.parts["online_margin"]:  # its constraints may all have been taken away
            controller.update(margin="online")
        return controller
    except (ValueError, TypeError, LookupError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def decode_system(content: bytes) -> System:
    return _system(_File(content))


def _is_kept_in_python(term: object) -> bool:
    """Python moves these along their paths, and draws them."""
    if not isinstance(term, _core.Term) or term.is_equal:
        return False
    if term.function.tag == "state_limit":
        return (
            "lower_name" in term.function.fields and not term.parameters.names
        )  # or those are lost
    return term.function.tag in ("ball", "polygon", "points")


def _limits(terms: list[_core.Term], n: int) -> StateLimits:
    """They are on different states."""
    weights, lower, upper = np.zeros(n), {}, {}
    for term in terms:
        fields = term.function.fields
        state = int(fields["state"][0])
        weights[state], lower[state], upper[state] = term.weight, fields["lower"], fields["upper"]
    return StateLimits(lower, upper, weight=weights)


def _obstacle(term: _core.Term) -> Obstacle:
    fields = term.function.fields
    states = [int(each) for each in fields["states"]]
    size = len(states) if term.function.tag == "ball" else 2
    count = int(fields.get("corner_count", [1])[0])
    centers = np.reshape(fields.get("center", [0] * size), (-1, size))
    corners = np.reshape(fields.get("corners", [0] * size), (-1, count, size))
    shape: dict[str, Any] = {"center": centers + corners[:, 0] * (count == 1), "polygon": corners}
    shape = {name: rows if len(rows) > 1 else rows[0] for name, rows in shape.items()}
    if count == 1:
        del shape["polygon"]
    if fields.get("footprint") or (term.function.tag == "polygon" and count == 1):
        shape["footprint"] = np.reshape(fields.get("footprint") or [0, 0, 0], (-1, 3))
    name = next(iter(fields.get("name", [])), "") or None
    # As a constraint it has no use for a weight, and C++ may have left that at zero.
    weight = term.weight or 1e-300
    return Obstacle(radius=fields["radius"][0], weight=weight, states=states, name=name, **shape)


def _point_obstacles(term: _core.Term) -> PointObstacles:
    fields = term.function.fields
    tables = {"footprint": 3, "points": 2}
    return PointObstacles(
        fields["radius"][0],
        weight=term.weight or 1e-300,
        states=[int(each) for each in fields["states"]],
        capacity=int(fields["capacity"][0]),
        **{name: np.reshape(fields[name], (-1, k)) for name, k in tables.items() if name in fields},
    )


def _region(terms: list[_core.Term], n: int) -> Obstacle | PointObstacles | StateLimits:
    tag = terms[0].function.tag
    if tag == "state_limit":
        return _limits(terms, n)
    return _point_obstacles(terms[0]) if tag == "points" else _obstacle(terms[0])


def _constraint(file: _File, names: dict[int, str], n: int) -> Constraint:
    terms = [file.parts["constraints"][i] for i in names]
    is_whole = len(terms) == 1 or all(term.function.tag == "state_limit" for term in terms)
    if is_whole and all(map(_is_kept_in_python, terms)):
        return _region(terms, n)
    return SavedConstraint(file, names)


def _task(
    du_min: list[float], du_max: list[float], probability_steps: int, **rest: Any
) -> dict[str, Any]:
    """In the short forms that `Problem` has for them, where those will do."""
    return {
        **rest,
        "probability_steps": probability_steps or None,
        "du_min": None if du_min == [-most for most in du_max] else du_min,
        "du_max": None if np.isinf(du_max).all() else du_max,
    }


def _actuators(parts: dict[str, Any], model: Model) -> dict[str, Any]:
    own, dt = parts["actuators"], model.dt or 1.0
    found: dict[str, tuple[Any, Any]] = {
        "lags": (np.multiply(own.lags, dt), 0),
        "drift": (own.drift, 0),
        "gains": (own.gains, 1),
        "offsets": (own.offsets, 0),
        "rate_limits": (np.divide(parts["rate_limits"], dt), np.inf),
        "saturation": (parts["saturation"], [[-np.inf], [np.inf]]),
    }
    return {
        name: part for name, (part, default) in found.items() if np.any(np.not_equal(part, default))
    }


def _system(file: _File) -> System:
    parts, about = file.parts, file.about
    (n, m, noise_size), names, delays = parts["sizes"], parts["names"], parts["delays"]
    # A file from C++ may name no step, and then has its lags in steps.
    labels = {"dt": parts["dt"] or (1.0 if any(parts["actuators"].lags) else None)}
    labels |= {"state_names": names[:n], "control_names": names[n:]} if names else {}
    model = SavedModel(
        file, {**labels, **about.get("model", {}), "n": n, "m": m, "noise_size": noise_size}
    )
    model.hidden_states = _checks.whole(about.get("hidden_states", 0), "hidden_states", 0, n - 1)
    return System(
        model,
        _from_bytes(parts["noise"]),
        sensors=SavedSensors(file, model, about.get("sensors")) if parts["sensors"].sigma else None,
        delay_steps=shared_if_alike(delays),
        varying={name: Varying(*how) for name, how in parts["varying"].items()},
        measured_inputs=about.get("measured_inputs", ()),
        state_ranges={
            name: (low, high)
            for name, low, high in zip(model.state_names, *parts["state_ranges"], strict=True)
            if math.isfinite(low) or math.isfinite(high)
        },
        nominal_command=parts["nominal_command"] or None,
        correction=correction_from(parts["correction"]),
        **_actuators(parts, model),
    )


def _assemble(file: _File) -> Problem:
    parts, system = file.parts, _system(file)
    listed = file.about.get(
        "constraints", [(i, "a constraint") for i, _ in enumerate(parts["constraints"])]
    )
    groups: dict[int, dict[int, str]] = {}
    for i, ((owner, name), _) in enumerate(zip(listed, parts["constraints"], strict=True)):
        groups.setdefault(owner, {})[i] = str(name)
    n = system.model.n
    regions = [_region([term], n) for term in parts["costs"] if _is_kept_in_python(term)]
    return system.problem(
        _Sum(SavedCost(file), *regions) if regions else SavedCost(file),
        constraints=[_constraint(file, names, n) for names in groups.values()],
        probability=[
            parts["constraints"][min(names)].probability or None for names in groups.values()
        ]
        or None,
        **_task(**parts["problem"]),
    )
