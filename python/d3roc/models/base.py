"""What every model offers."""

import copy
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.hidden import with_hidden
from d3roc.models.integration import Scheme, interpolation_error
from d3roc.models.stages import ParameterValues, Stages, stem

Quaternions = Sequence[Sequence[str | int]]
SomeModel = TypeVar("SomeModel", bound="Model")

# Of a step: a clock's jitter below this does no harm.
LEAST_PART = 0.02
# At which an implicit step is checked. A plan's first stages move most.
MOST_STAGES = 10


class Model(_checks.Frozen):
    """The base class of the models x' = f(x, u, p) + g(x, u, p) w.

    Attributes:
        n, m: The state and control sizes.
        noise_size: The length of w; n unless a noise map has fewer columns.
        noise_frame: "world" where g is the identity, else "body" or "custom".
        dt: Seconds a step, or None.
        state_names, control_names: Used by `inputs=`, cost terms, logs and plots.
        angles: Positions of the states that are angles.
        quaternions: The four positions of each quaternion, the scalar part first.
        hidden_states: How many of the last states costs and references may leave out. Only a
            fitted `BlackBox` has any.
    """

    hidden_states = 0
    quaternions: tuple[tuple[int, ...], ...] = ()
    _is_compiled = False
    _positive_parameters: tuple[str, ...] = ()
    _scheme: Scheme | None = None
    _constants: Array | None = None  # in place of those that it was made with
    _step_parameters: tuple[str, ...] = ()  # of a built-in model, which starts with none

    def __init__(
        self,
        n: int,
        m: int,
        *,
        dt: float | None = None,
        state_names: Sequence[str] | None = None,
        control_names: Sequence[str] | None = None,
        angles: Sequence[str | int] = (),
        quaternions: Quaternions = (),
        noise_frame: str = "world",
        noise_size: int | None = None,
    ) -> None:
        self.n = _checks.whole(n, "n", 1, 1000)
        self.m = _checks.whole(m, "m", 1, 1000)
        self.dt = None if dt is None else _checks.number(dt, "dt")
        self.state_names = _checks.names(state_names, "state_names", "x", self.n)
        self.control_names = _checks.names(control_names, "control_names", "u", self.m)
        if len({*self.state_names, *self.control_names}) < self.n + self.m:
            raise ValueError("state_names and control_names must all differ")
        self.angles = _checks.positions(angles, "angles", self.state_names, self.n)
        self.quaternions = locate_quaternions(quaternions, self.state_names, self.angles)
        self.noise_frame = noise_frame
        self.noise_size = (
            self.n if noise_size is None else _checks.whole(noise_size, "noise_size", 1, self.n)
        )

    def step(
        self, x: ArrayLike, u: ArrayLike, *, parameters: ParameterValues | None = None
    ) -> Array:
        """Returns the next state without noise, for one (x, u) or for a stack of them.

        Args:
            parameters: Values by name, in place of the defaults: one for all rows, or one for each.

        Raises:
            ValueError: If a shape does not fit the model, or it lacks one of the parameters.
        """
        states, controls = self._points(x, u)
        native, rows = native_with_rows(self, parameters, states.size // self.n)
        return native.step(states, controls, 1.0, rows).reshape(states.shape)

    def noise_map(
        self, x: ArrayLike, u: ArrayLike, *, parameters: ParameterValues | None = None
    ) -> Array:
        """Returns g(x, u), of shape (n, noise_size). The arguments are those of `step`."""
        states, controls = self._points(x, u)
        shape = (*states.shape, self.noise_size)
        if self.noise_frame == "world":
            return np.broadcast_to(np.eye(self.n), shape).copy()
        native, rows = native_with_rows(self, parameters, states.size // self.n)
        return native.noise_map(states, controls, rows).reshape(shape)

    def residual(
        self,
        x: ArrayLike,
        u: ArrayLike,
        x_next: ArrayLike,
        *,
        parameters: ParameterValues | None = None,
    ) -> Array:
        """Returns the noise w that best explains a transition, or each of a stack of them."""
        states, controls = self._points(x, u)
        after = _checks.shaped(x_next, "x_next", states.shape)
        native, rows = native_with_rows(self, parameters, states.size // self.n)
        return native.residual(states, controls, after, rows).reshape(
            *states.shape[:-1], self.noise_size
        )

    def difference(self, x: ArrayLike, anchor: ArrayLike) -> Array:
        """Returns x − anchor, with angles and quaternions in their form nearest to the anchor."""
        states, anchors = np.broadcast_arrays(np.asarray(x, float), np.asarray(anchor, float))
        if states.shape[-1:] != (self.n,):
            raise ValueError(f"x and anchor must have {self.n} columns, not shape {states.shape}")
        return self._shape().difference(states, anchors).reshape(states.shape)

    def parameter_values(self) -> dict[str, float]:
        """Returns an entry for each number: "mass", "wind[2]", or a `Linear`'s "A[0,1]"."""
        own = self.native.all_parameters
        return dict(zip(own.names, own.values, strict=True))

    def with_parameters(self: SomeModel, values: Mapping[str, ArrayLike]) -> SomeModel:
        """Returns a copy with other default values of its parameters.

        Args:
            values: A name is that of one number, or of a whole vector or matrix.

        Raises:
            ValueError: If the model lacks a name, or a value has the wrong size.
        """
        known = self.parameter_values()
        for name, value in values.items():
            names = [name] if name in known else entries_named(name, known)
            label = f"the parameter {name!r}"
            if (given := _checks.real_array(value, label).ravel()).size != len(names):
                raise ValueError(f"{label} has {len(names)} number(s), not {given.size}")
            known.update(zip(names, given.tolist(), strict=True))
        twin, constants = copy.copy(self), np.array(list(known.values()))
        constants.flags.writeable = False
        native = self.native_with(constants)
        vars(twin).update(self._attributes_for(constants), _constants=constants, native=native)
        return twin

    @property
    def is_compiled(self) -> bool:
        """Whether its functions run as machine code."""
        return self._is_compiled

    def __repr__(self) -> str:
        states, controls = ", ".join(self.state_names), ", ".join(self.control_names)
        return f"<{type(self).__name__}: states {states}; controls {controls}; dt {self.dt}>"

    @cached_property
    def native(self) -> _core.Model:
        """The core's copy. Its type is private, as it is wherever this name appears."""
        made = self._compile()
        made = made if self._constants is None else made.with_values(self._constants.tolist())
        return made.with_step_parameters(self._step_parameters)

    def native_with(self, constants: Array) -> _core.Model:
        """The core's copy, with these values of all the parameters."""
        return self.native.with_values(constants.tolist())

    def _attributes_for(self, constants: Array) -> dict[str, Any]:
        """Those that show the parameters."""
        return {}

    def _compile(self) -> _core.Model:
        raise TypeError("Model is only a base: use SymbolicModel or CallbackModel for your own")

    @property
    def _is_implicit(self) -> bool:
        return self._scheme is not None and self._scheme.integrator == "implicit"

    def _stepped(self, native: _core.Model) -> _core.Model:
        """With an implicit scheme, `native` gives dx/dt."""
        if self._scheme is None or not self._is_implicit:
            return native
        return _core.implicit_model(native, self._scheme.dt, self._scheme.substeps)

    def _rates(self, x: Array, u: Array) -> Array:
        """dx/dt at a stack of points, for a model that has a scheme."""
        raise NotImplementedError

    def check_stiffness(self, x: Array, u: Array, stacklevel: int) -> None:
        """Warns if the integrator needs more substeps along the states x and the controls u."""
        if problem := self._inaccuracy(x, u) if self._is_implicit else self.stiffness(x, u):
            warnings.warn(problem, stacklevel=stacklevel)

    def stiffness(self, x: Array, u: Array) -> str | None:
        """Returns advice if the integrator's step is too long on a path, and else None."""
        if self._scheme is None or self._is_implicit:
            return None
        stages = [t for t in {0, len(u) // 2, len(u) - 1} if np.isfinite([*x[t], *u[t]]).all()]
        if not stages:
            return None
        with np.errstate(all="ignore"):
            return self._scheme.stiffness(self._slopes(self._rates, x[stages], u[stages]))

    def check_period(self, x: Array, u: Array, steps: float, stacklevel: int) -> bool:
        """Warns if parts of a step cannot be trusted. Returns whether `steps` had such a part."""
        if abs(steps - round(steps)) < LEAST_PART:
            return False
        if self.native.continuous_dynamics is None and np.isfinite(x).all():
            with np.errstate(all="ignore"):
                problem = interpolation_error(self._slopes(self.step, x[None], u[None])[0])
            if problem:
                warnings.warn(problem, stacklevel=stacklevel)
        return True

    def _inaccuracy(self, x: Array, u: Array) -> str | None:
        """What to do if an implicit step is too long along a path."""
        assert self._scheme is not None
        is_finite = np.isfinite(np.hstack([x, u])).all(axis=1)
        x, u = x[is_finite][:MOST_STAGES], u[is_finite][:MOST_STAGES]

        def moves(substeps: int) -> Array:
            return self.difference(self.native.with_substeps(substeps).step(x, u), x)

        return self._scheme.inaccuracy(moves, x, self.state_names) if len(x) else None

    def _slopes(self, function: Callable[[Array, Array], Array], x: Array, u: Array) -> Array:
        """The transposed Jacobians by x at a stack of points, by central differences."""
        steps = 1e-6 * (1 + np.abs(x[:, :, None]))
        probes = np.stack([x[:, None] + side * steps * np.eye(self.n) for side in (1, -1)])
        controls = np.broadcast_to(u[:, None], (*probes.shape[:-1], self.m))
        above, below = function(probes.reshape(-1, self.n), controls.reshape(-1, self.m)).reshape(
            probes.shape
        )
        slopes: Array = (above - below) / (2 * steps)
        return slopes

    def _shape(self) -> _core.ModelShape:
        columns = 0 if self.noise_frame == "world" else self.noise_size
        return _core.ModelShape(self.n, self.m, columns, self.angles, self.quaternions)

    def _points(self, x: ArrayLike, u: ArrayLike) -> tuple[Array, Array]:
        states, controls = _checks.rows(x, "x", self.n), _checks.rows(u, "u", self.m)
        if states.shape[:-1] != controls.shape[:-1]:
            raise ValueError(f"x and u must have as many rows: {states.shape}, {controls.shape}")
        return states, controls


def find_entries(name: str, known: Iterable[str]) -> list[str]:
    """The one number of that name, or all those of a vector or a matrix; perhaps none."""
    wanted = {name, str(name).replace(", ", ",")}
    return [each for each in known if {each, stem(each)} & wanted]


def entries_named(name: str, known: Iterable[str]) -> list[str]:
    """The same, but there must be one."""
    if found := find_entries(name, entries := list(known)):
        return found
    listed = ", ".join(dict.fromkeys(map(stem, entries)))
    raise ValueError(
        f"the model has no parameter {name!r}. "
        + (f"It has {listed}" if listed else "Declare some, with the model's parameters=")
    )


def own_parameters(model: Model, series: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the series that belong to the model, and not to a cost or a constraint."""
    known = model.parameter_values() if series else {}
    return {name: rows for name, rows in series.items() if find_entries(name, known)}


def with_step_parameters(model: SomeModel, names: Collection[str]) -> SomeModel:
    """The model, or a copy of it, to which a step may give these.

    A built-in model takes none until it is asked to, since it is faster without.
    """
    given = model.native.step_parameters.names if names else []
    if all(name in given for name in names):
        return model
    known = model.parameter_values()
    entries = dict.fromkeys(each for name in names for each in entries_named(name, known))
    if not (new := [each for each in entries if each not in given]):
        return model
    twin = copy.copy(model)
    native = model.native.with_step_parameters(new)
    vars(twin).update(_step_parameters=(*given, *new), native=native)
    return twin


def padded_states(model: Model, value: Any, fill: float = 0.0) -> Any:
    return with_hidden(value, model.n, model.hidden_states, fill)


def stages_of(model: Model, horizon: int, parameters: _core.Parameters) -> Stages:
    return Stages(
        model.n, model.m, horizon, parameters, positive_parameters(model), model.hidden_states
    )


def positive_parameters(model: Model) -> tuple[str, ...]:
    """Those without which the equations make no sense."""
    is_car = model.native.is_car and model.native.step_parameters.names
    return ("length",) if is_car else model._positive_parameters  # noqa: SLF001


def native_with_rows(
    model: Model, given: ParameterValues | None, count: int
) -> tuple[_core.Model, Array | None]:
    """A copy in the core that takes the given parameters, and so many rows of all it takes."""
    if given is None:
        return model.native, None
    model = with_step_parameters(model, given if isinstance(given, Mapping) else ())
    return model.native, stages_of(model, 0, model.native.step_parameters).parameters(
        given, count - 1
    )


def locate_quaternions(
    quaternions: Quaternions, names: Sequence[str], angles: Sequence[int]
) -> tuple[tuple[int, ...], ...]:
    form = 'quaternions must hold lists of four states, such as [["qw", "qx", "qy", "qz"]]'
    try:
        groups = [list(group) for group in quaternions if not isinstance(group, str)]
    except TypeError:
        raise ValueError(form) from None
    if len(groups) != len(quaternions) or any(len(group) != 4 for group in groups):
        raise ValueError(form)
    keys = [key for group in groups for key in group]
    found = _checks.positions(keys, "quaternions", names, len(names))
    if set(found) & set(angles):
        raise ValueError("quaternions and angles must not share a state")
    return tuple(found[first : first + 4] for first in range(0, len(found), 4))
