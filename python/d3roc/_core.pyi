from collections.abc import Sequence
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from d3roc._checks import Array

# x, u, K, theta, risk, objective, iterations, status, ok, fallback, cost, violation, constraint,
# stage, inner, probability, margin_is_too_wide, sensing, pace
RawFaults: TypeAlias = list[tuple[int, int]] | None
RawPlan: TypeAlias = tuple[
    Array,
    Array,
    Array,
    float,
    float,
    float,
    int,
    int,
    bool,
    int,
    float,
    float,
    int,
    int,
    Array | None,
    float | None,
    bool,
    Any,
    tuple[int, float, float] | None,
    RawFaults,
]
# x, covariance, hidden, disturbance, readings, parameters, their errors, whether it is a guess
RawBeliefs: TypeAlias = tuple[Array, Array, Array, Array, Array, Array, Array, Array]

__version__: str

def lanes() -> int: ...
def instruction_sets() -> list[str]: ...
def instruction_set() -> str: ...
def set_instruction_set(name: str) -> None: ...

class Tape:
    def __init__(
        self,
        instructions: Sequence[tuple[Any, ...]],
        registers: int,
        input_sizes: Sequence[int],
        output_sizes: Sequence[int],
        table: Sequence[float],
        /,
    ) -> None: ...
    def attach(self, lanes: int, address: int, /) -> None: ...

class Parameters:
    names: list[str]
    values: list[float]
    def __init__(self, names: Sequence[str], values: Sequence[float], /) -> None: ...

def operation_names() -> list[str]: ...

class ModelShape:
    def __init__(
        self,
        n: int,
        m: int,
        map_columns: int,
        angles: Sequence[int],
        quaternions: Sequence[Sequence[int]],
        /,
    ) -> None: ...
    def difference(self, x: Array, anchor: Array, /) -> Array: ...
    def continuous(self, x: Array, /) -> Array: ...

def wrap_angle(angle: Array, /) -> Array: ...

class Model:
    parameters: Parameters
    constants: Parameters
    def with_constants(self, values: Array, /) -> Model: ...
    def residual(self, x: Array, u: Array, x_next: Array, /) -> Array: ...
    @property
    def continuous_dynamics(self) -> ContinuousDynamics | None: ...
    def with_substeps(self, substeps: int, /) -> Model: ...
    def step(self, x: Array, u: Array, share: float = ..., /) -> Array: ...
    def noise_map(self, x: Array, u: Array, /) -> Array: ...

class ContinuousDynamics:
    def __init__(self, rates: Model, dt: float, rule: int, substeps: int, /) -> None: ...
    @property
    def scheme(self) -> tuple[float, int, int]: ...

def car(length: float, dt: float | None, body_frame_noise: bool, /) -> Model: ...
def unicycle(dt: float | None, /) -> Model: ...
def linear(n: int, m: int, a: Array, b: Array, /) -> Model: ...
def tape_model(
    shape: ModelShape,
    step: Tape,
    jacobians: Tape,
    noise_map: Tape,
    map_jacobian: Tape,
    parameters: Parameters,
    dynamics: ContinuousDynamics | None,
    /,
) -> Model: ...
def implicit_model(rates: Model, dt: float, substeps: int, /) -> Model: ...
def python_model(
    shape: ModelShape,
    step: object,
    jacobians: object,
    noise_map: object,
    dynamics: ContinuousDynamics | None,
    /,
) -> Model: ...

class GaussianProcess:
    offset: float
    prior_variance: float
    length_scales: list[float]
    centers: list[float]
    weights: list[float]
    projection: list[float]
    def __init__(
        self,
        offset: float,
        prior_variance: float,
        length_scales: Array,
        centers: Array,
        weights: Array,
        projection: Array,
        /,
    ) -> None: ...

class NoiseChannel:
    inputs: list[int]
    periodic: list[int]
    is_log: bool
    memory: tuple[float, float]
    def with_memory(self, rho: float, kappa: float, /) -> NoiseChannel: ...
    spread: GaussianProcess
    def __init__(
        self,
        inputs: Sequence[int],
        periodic: Sequence[bool],
        is_log: bool,
        floor: float,
        spread: GaussianProcess,
        mean: GaussianProcess | None,
        /,
    ) -> None: ...

class NoiseLabels:
    states: int
    controls: int
    names: list[str]
    frame: str
    dt: float
    def __init__(self, n: int, m: int, names: Sequence[str], frame: str, dt: float, /) -> None: ...

class KlBound:
    value: float
    horizon: int
    method: str
    details: dict[str, float]
    def __init__(
        self, value: float, horizon: int, method: str, details: dict[str, float], /
    ) -> None: ...

class Noise:
    size: int
    channels: list[NoiseChannel]
    mixing: list[float]
    mixing_factor: list[float]
    labels: NoiseLabels
    has_mean: bool
    has_memory: bool
    def __init__(
        self, channels: Sequence[NoiseChannel], mixing: Sequence[float], labels: NoiseLabels, /
    ) -> None: ...
    @staticmethod
    def stationary(
        size: int, covariance: Sequence[float], mean: Sequence[float], labels: NoiseLabels, /
    ) -> Noise: ...
    def evaluate(self, z: Array, /) -> tuple[Array, Array]: ...
    def encode(self, bound: KlBound | None, /) -> bytes: ...

def innovations(
    values: Array, deviations: Array, follows: ArrayLike, rho: float, kappa: float, /
) -> tuple[Array, float]: ...
def decode_noise(contents: bytes, /) -> tuple[Noise, KlBound | None]: ...

class QuadraticCost:
    def __init__(
        self, n: int, m: int, q: Array, r: Array, qf: Array, goal: Array, u_ref: Array, /
    ) -> None: ...

class StateLimit:
    def __init__(self, state: int, lower: float, upper: float, weight: float, /) -> None: ...

class Obstacle:
    def __init__(
        self, states: Sequence[int], center: Sequence[float], radius: float, weight: float, /
    ) -> None: ...
    states: list[int]
    center: list[float]
    radius: float
    weight: float

class TapeCost:
    def __init__(
        self, tapes: Sequence[Tape], goal: Sequence[float], parameters: Parameters, /
    ) -> None: ...

class ChangeCost:
    def __init__(self, weights: Sequence[float], /) -> None: ...

class TapeConstraint:
    def __init__(
        self,
        rows: int,
        value: Tape,
        jacobian: Tape,
        curvature: Tape,
        only_at_end: bool,
        parameters: Parameters,
        /,
    ) -> None: ...

class Equality:
    def __init__(self, h: TapeConstraint, /) -> None: ...

class StageLimit:
    parts: tuple[int, list[float], list[float], float, str, str]
    def __init__(
        self,
        state: int,
        lower: Sequence[float],
        upper: Sequence[float],
        weight: float,
        lower_name: str,
        upper_name: str,
        /,
    ) -> None: ...

class Polygon:
    parts: tuple[list[int], int, list[float], float, list[float], float]
    def __init__(
        self,
        states: Sequence[int],
        count: int,
        corners: Sequence[float],
        radius: float,
        footprint: Sequence[float],
        weight: float,
        /,
    ) -> None: ...

def require_convex(corners: Array, count: int, /) -> None: ...

Region: TypeAlias = StateLimit | StageLimit | Obstacle | Polygon

class Varying:
    def __init__(
        self, name: str, drift: float | None, error: float | None, lower: float, upper: float, /
    ) -> None: ...

class Constraint:
    def __init__(self, term: Region | TapeConstraint | Equality, probability: float, /) -> None: ...

class ProblemOptions:
    def __init__(
        self,
        constraints: Sequence[Constraint],
        du_min: Sequence[float],
        du_max: Sequence[float],
        delays: Sequence[int],
        varying: Sequence[Varying],
        /,
    ) -> None: ...

class Cost:
    def add(self, term: QuadraticCost | Region | TapeCost | ChangeCost, /) -> None: ...

class Problem:
    parameters: Parameters
    commands: int
    def __init__(
        self,
        model: Model,
        cost: Cost,
        noise: Noise,
        horizon: int,
        u_min: Sequence[float],
        u_max: Sequence[float],
        options: ProblemOptions,
        /,
    ) -> None: ...
    def with_sensors(self, sensors: Sensors, /) -> Problem: ...
    @property
    def has_riccati_terminal_cost(self) -> bool: ...
    def with_riccati_terminal_cost(self) -> Problem: ...
    def with_steady_u_ref(self) -> Problem: ...
    def with_actuators(self, actuators: Actuators, /) -> Problem: ...
    def assumed_commands(self, count: int, applied: Array | None, /) -> Array: ...
    def constraint_values(self, x: Array, acting: Array, parameters: Array, /) -> Array: ...
    def stage_costs(
        self,
        x: Array,
        u: Array,
        reference: Array | None,
        u_reference: Array | None,
        parameters: Array | None,
        /,
    ) -> Array: ...

class Route:
    def __init__(
        self,
        problem: Problem,
        states: Sequence[int],
        waypoints: Array,
        speeds: ArrayLike,
        heading: int,
        is_closed: bool,
        braking: float,
        /,
    ) -> None: ...
    def track(
        self, problem: Problem, x: Array, stages: int, first: float | None, /
    ) -> tuple[Array, Array, Array]: ...

def usual_point(problem: Problem, /) -> list[float]: ...

class Sensors:
    states: list[int]
    value: Tape
    jacobian: Tape
    sigma: list[float]
    angles: list[int]
    quaternions: list[list[int]]
    every: list[int]
    gate: float
    def __init__(
        self,
        states: Sequence[int],
        value: Tape,
        jacobian: Tape,
        sigma: Sequence[float],
        angles: Sequence[int],
        quaternions: Sequence[Sequence[int]],
        every: Sequence[int],
        gate: float,
        /,
    ) -> None: ...
    def measure(self, model: Model, points: Array, parameters: ArrayLike, /) -> Array: ...

class Actuators:
    lags: list[float]
    drift: list[float]
    gains: list[float]
    offsets: list[float]
    def __init__(
        self,
        lags: Sequence[float],
        drift: Sequence[float],
        gains: Sequence[float],
        offsets: Sequence[float],
        /,
    ) -> None: ...

def actuate(
    problem: Problem, hidden: Array, command: Array, share: float, /
) -> tuple[Array, Array, Array]: ...
def foretell(
    problems: Sequence[Problem],
    stretches: Sequence[tuple[Array, Array, Array | None, Array | None]],
    lead: tuple[int, int] | None,
    has_deviations: bool,
    threads: int,
    /,
) -> Array: ...

class Estimator:
    def __init__(self, problem: Problem, /) -> None: ...
    def faults(self) -> RawFaults: ...
    def update(
        self, measurement: Array, applied: Array | None, parameters: Array | None, steps: float, /
    ) -> RawBeliefs: ...
    def reset(self, state: Array | None, covariance: Array | None, /) -> None: ...
    def smooth(
        self, measurements: Array, controls: Array, state: Array | None, covariance: Array | None, /
    ) -> RawBeliefs: ...
    def snapshot(self) -> dict[str, Any]: ...
    def recall(self, snapshot: dict[str, Any], /) -> None: ...

class SolverSettings:
    def __init__(
        self,
        max_iterations: int,
        tolerance: float,
        noise_gradient: bool,
        margin: float | None = ...,
        /,
    ) -> None: ...

def solve(
    problem: Problem,
    x0: Array,
    reference: Array | None,
    u: Array | None,
    thetas: Sequence[float],
    settings: SolverSettings,
    threads: int,
    u_reference: Array | None,
    x_init: Array | None,
    commands: Array | None,
    parameters: Array | None,
    history_capacity: int,
    /,
) -> tuple[list[RawPlan], list[Array]]: ...
def expand(
    problem: Problem, x0: Array, reference: Array | None, u: Array, theta: float, /
) -> dict[str, Any]: ...
def expand_plan(
    problem: Problem, plan: RawPlan, reference: Array | None, u_reference: Array | None, /
) -> dict[str, Any]: ...
def forecast(problem: Problem, plan: RawPlan, /) -> tuple[Array, Array]: ...
def chance_margin(probability: float, kl_bound: float, /) -> float: ...
def repeat(
    problem: Problem,
    x0: Array,
    thetas: Sequence[float],
    settings: SolverSettings,
    solves: int,
    backward_passes: int,
    /,
) -> int: ...

class ControllerSettings:
    def __init__(
        self, kl_bound: float, deadline: float, solver: SolverSettings, adapt: bool, /
    ) -> None: ...

class Controller:
    def __init__(self, problem: Problem, settings: ControllerSettings, /) -> None: ...
    # x, reference, u_reference, applied, parameters, measurement and covariance; then perhaps the
    # route and the elapsed steps.
    def step(self, *inputs: ArrayLike | Route | None) -> RawPlan: ...
    def start_at(self, state: Array, covariance: Array | None, /) -> None: ...
    def begin(self, *inputs: ArrayLike | Route | None) -> float: ...
    def evaluate(self, thetas: list[float], /) -> list[float] | None: ...
    def refine(self) -> None: ...
    def snapshot(self) -> dict[str, Any]: ...
    def recall(self, snapshot: dict[str, Any], /) -> None: ...
    def keep_history(self, capacity: int, /) -> None: ...
    def history(self) -> Array: ...
    def finish(self, refine: bool = ...) -> RawPlan: ...
    def reset(self, u_init: Array | None = ..., x_init: Array | None = ...) -> None: ...
    def update(self, problem: Problem, settings: ControllerSettings, /) -> None: ...
    def closed_loop_radius(self) -> float: ...
    def last_plan(self) -> RawPlan: ...
    def restore(self, plan: RawPlan, /) -> None: ...

def knn_divergence(p: Array, q: Array, k: int, search: int, threads: int, /) -> float: ...
def log_neighbor_distances(points: Array, k: int, threads: int, /) -> Array: ...
def window_divergences(
    residuals: Array, references: Array, k: int, threads: int, /
) -> list[float]: ...
def spread_ties(points: Array, /) -> Array: ...
def encode_controller(problem: Problem, settings: ControllerSettings, text: str) -> bytes: ...
def decode_controller(content: bytes) -> dict[str, Any]: ...
