"""A car that is commanded in speed. Its equations are a tape, so it needs no CasADi."""

from collections.abc import Callable, Sequence
from typing import Any

from d3roc import _checks, _core
from d3roc._checks import Array
from d3roc.models.base import Model
from d3roc.models.tape import Tape


class Ackermann(Model):
    """A kinematic bicycle of wheelbase `length`, commanded in speed and steering angle.

    That is what ROS's `AckermannDrive` holds. The states are x, y and yaw, of the rear axle, and
    the controls are v and steer. It takes Euler steps of `dt` seconds. `length` is its parameter.

    Raises:
        ValueError: If `length` or `dt` is not positive.

    Examples:
        >>> d3roc.Ackermann(length=2, dt=0.5).step([0, 0, 0], [4, np.pi / 4]).round(9)
        array([2., 0., 1.])
    """

    _positive_parameters = ("length",)

    def __init__(self, length: float = 0.3, dt: float = 0.1) -> None:
        self._period = _checks.number(dt, "dt")
        super().__init__(
            3,
            2,
            dt=self._period,
            state_names=("x", "y", "yaw"),
            control_names=("v", "steer"),
            angles=["yaw"],
        )
        self.length = _checks.number(length, "length")

    def _compile(self) -> _core.Model:
        step, jacobians = (_record(self._period, part) for part in (_step, _jacobians))
        none, parameters = Tape().compile(), _core.Parameters(["length"], [self.length])
        return _core.tape_model(self._shape(), step, jacobians, none, none, parameters, None)

    def _attributes_for(self, constants: Array) -> dict[str, Any]:
        return {"length": _checks.number(float(constants[0]), "length")}


class _Recorder:
    """Each call is one instruction, and returns the register of its result."""

    def __init__(self, dt: float) -> None:
        self.instructions: list[tuple[str, int, int, int, float]] = []
        self.x, self.y, self.yaw = (self("input", 0, i) for i in range(3))
        self.dt, speed = self("const", constant=dt), self("input", 1, 0)
        self.distance = self("mul", self.dt, speed)
        self.cos, self.sin = self("cos", self.yaw), self("sin", self.yaw)
        self.tangent, self.length = self("tan", self("input", 1, 1)), self("input", 2, 0)
        self.curvature = self("div", self.tangent, self.length)

    def __call__(self, name: str, first: int = 0, second: int = 0, constant: float = 0.0) -> int:
        self.instructions.append((name, len(self.instructions), first, second, constant))
        return len(self.instructions) - 1


def _step(op: _Recorder) -> list[list[int]]:
    pairs = (op.x, op.cos), (op.y, op.sin), (op.yaw, op.curvature)
    return [[op("add", state, op("mul", op.distance, slope)) for state, slope in pairs]]


def _jacobians(op: _Recorder) -> list[list[int]]:
    zero, one = op("const"), op("const", constant=1.0)
    x_by_yaw, y_by_yaw = op("neg", op("mul", op.distance, op.sin)), op("mul", op.distance, op.cos)
    by_speed = [op("mul", op.dt, each) for each in (op.cos, op.sin, op.curvature)]
    by_steer = op("div", op("mul", op.distance, op("add", one, op("sq", op.tangent))), op.length)
    return [
        [one, zero, x_by_yaw, zero, one, y_by_yaw, zero, zero, one],
        [by_speed[0], zero, by_speed[1], zero, by_speed[2], by_steer],
    ]


def _record(dt: float, equations: Callable[[_Recorder], Sequence[Sequence[int]]]) -> _core.Tape:
    outputs = equations(recorder := _Recorder(dt))
    writes = [
        ("output", i, register, j, 0.0)
        for i, output in enumerate(outputs)
        for j, register in enumerate(output)
    ]
    steps = recorder.instructions
    return Tape((*steps, *writes), len(steps), (3, 2, 1), tuple(map(len, outputs))).compile()
