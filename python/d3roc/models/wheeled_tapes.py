"""The equations of a robot on wheels as tapes, which need neither CasADi nor code in the core."""

from collections.abc import Callable

from d3roc import _core
from d3roc.models.tape import Parameters, Tape


def wheeled_model(
    shape: _core.ModelShape, dt: float, integrator: str, length: float | None = None
) -> _core.Model:
    """Its second control is a steering angle if it has a length, and else the yaw rate."""
    step, jacobians = (
        _Recorder(dt, integrator, length is not None).tape(part) for part in (_step, _jacobians)
    )
    parameters = Parameters(None if length is None else {"length": length}).native()
    none = Tape().compile()
    return _core.tape_model(shape, step, jacobians, none, none, parameters, None)


class _Recorder:
    """Each call is one instruction, and returns the register of its result."""

    def __init__(self, dt: float, integrator: str, is_steered: bool) -> None:
        self._instructions: list[tuple[str, int, int, int, float]] = []
        self._input_sizes = (3, 2, 1) if is_steered else (3, 2)
        self.zero, self.one, self.dt = (self("const", constant=each) for each in (0.0, 1.0, dt))
        self.x, self.y, self.yaw = (self("input", 0, i) for i in range(3))
        self.distance, second = self("mul", self.dt, self("input", 1, 0)), self("input", 1, 1)
        # The turn in a step, and its slopes by the two controls.
        self.turn, self.turn_slopes = self("mul", self.dt, second), [self.zero, self.dt]
        if is_steered:
            tangent, length = self("tan", second), self("input", 2, 0)
            lengths = self("div", self.distance, length)
            self.turn = self("mul", lengths, tangent)
            self.turn_slopes = [
                self("mul", self.dt, self("div", tangent, length)),
                self("mul", lengths, self("add", self.one, self("sq", tangent))),
            ]
        self.lead = self("const", constant=0.5 * (integrator == "midpoint"))
        bearing = self("add", self.yaw, self("mul", self.lead, self.turn))
        self.cos, self.sin = self("cos", bearing), self("sin", bearing)

    def __call__(self, name: str, first: int = 0, second: int = 0, constant: float = 0.0) -> int:
        self._instructions.append((name, len(self._instructions), first, second, constant))
        return len(self._instructions) - 1

    def tape(self, equations: Callable[["_Recorder"], list[list[int]]]) -> _core.Tape:
        outputs, steps = equations(self), self._instructions
        writes = [
            ("output", i, register, j, 0.0)
            for i, output in enumerate(outputs)
            for j, register in enumerate(output)
        ]
        sizes = tuple(map(len, outputs))
        return Tape((*steps, *writes), len(steps), self._input_sizes, sizes).compile()


def _step(op: _Recorder) -> list[list[int]]:
    moves = op("mul", op.distance, op.cos), op("mul", op.distance, op.sin), op.turn
    return [[op("add", *pair) for pair in zip((op.x, op.y, op.yaw), moves, strict=True)]]


def _jacobians(op: _Recorder) -> list[list[int]]:
    by_yaw = op("neg", op("mul", op.distance, op.sin)), op("mul", op.distance, op.cos)
    by_controls = []
    for sideways, along in zip(by_yaw, (op.cos, op.sin), strict=True):
        first, second = (op("mul", sideways, op("mul", op.lead, each)) for each in op.turn_slopes)
        by_controls += [op("add", first, op("mul", op.dt, along)), second]
    zero, one = op.zero, op.one
    by_states = [one, zero, by_yaw[0], zero, one, by_yaw[1], zero, zero, one]
    return [by_states, by_controls + op.turn_slopes]
