from collections.abc import Sequence
from typing import Any, TypeAlias, TypedDict

from numpy.typing import ArrayLike

from d3roc._checks import Array

RawFaults: TypeAlias = list[tuple[int, int]] | None  # each is a kind and a position

class RawBeliefs(TypedDict):  # each array has a row for each belief
    x: Array
    covariance: Array
    hidden: Array
    disturbance: Array
    readings: Array  # innovation, whitened, deviation, rejected, silence and scale; then the rows
    parameters: Array  # these two only if some vary
    parameter_errors: Array
    is_guess: Array

class _PlanDetails(TypedDict, total=False):  # what only some plans have
    inner: Array  # the conditions and the further gains, packed
    probability: float
    margins: bytes  # a double for each of the core's constraints
    margin_is_too_wide: bool
    narrow_margin: int  # a constraint whose fixed margin is missed too often
    breach: tuple[int, int]  # the constraint and the stage
    place: tuple[int, float]  # the route and the progress on it
    detour: tuple[Array, Array]  # the flat references of x and u, where obstacles changed them
    elapsed: float
    faults: RawFaults
    packed_belief: Array
    corrections: Array  # these two are left out if they are to be predicted when they are read
    error_covariance: Array
    has_shifted_outlook: bool  # these two only in `last_plan`
    next_theta: float
    is_uncertain: bool
    adapts: bool

# The first fields of a Plan, and then its details.
PlanFields: TypeAlias = tuple[
    Array, Array, Array, float, float, float, int, int, bool, int, float, float, _PlanDetails
]

class RawPlan(_PlanDetails):  # as the core takes it back
    x: Array
    u: Array
    K: Array
    theta: float
    risk: float
    objective: float
    iterations: int
    status: int
    ok: bool
    fallback: int
    cost: float
    violation: float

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
    step_parameters: Parameters
    all_parameters: Parameters
    is_car: bool
    def with_values(self, values: Sequence[float], /) -> Model: ...
    def with_step_parameters(self, names: Sequence[str], /) -> Model: ...
    def residual(self, x: Array, u: Array, x_next: Array, p: Array | None, /) -> Array: ...
    @property
    def continuous_dynamics(self) -> ContinuousDynamics | None: ...
    def with_substeps(self, substeps: int, /) -> Model: ...
    def step(self, x: Array, u: Array, share: float = ..., p: Array | None = ..., /) -> Array: ...
    def noise_map(self, x: Array, u: Array, p: Array | None, /) -> Array: ...

class ContinuousDynamics:
    def __init__(self, rates: Model, dt: float, rule: int, substeps: int, /) -> None: ...
    @property
    def scheme(self) -> tuple[float, int, int]: ...

def car(length: float, dt: float | None, body_frame_noise: bool, /) -> Model: ...
def unicycle(dt: float | None, /) -> Model: ...
def linear(n: int, m: int, a: Array, b: Array, center: Array, /) -> Model: ...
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
    parameters: Parameters,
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

class TapeCost:
    def __init__(
        self, tapes: Sequence[Tape], goal: Sequence[float], parameters: Parameters, /
    ) -> None: ...

class ChangeCost:
    def __init__(self, weights: Sequence[float], /) -> None: ...

class Function:
    tag: str
    fields: dict[str, list[Any]]
    def __init__(self, tag: str, fields: dict[str, Any], shape: ModelShape, /) -> None: ...

class Term:
    function: Function
    is_equal: bool
    weight: float
    probability: float
    parameters: Parameters
    def __init__(self, h: Function, is_hard: bool, is_equal: bool, weight: float, /) -> None: ...
    def with_probability(self, probability: float, /) -> Term: ...

def require_convex(corners: Array, count: int, /) -> None: ...

AnyCost: TypeAlias = QuadraticCost | TapeCost | ChangeCost | Term

class Varying:
    def __init__(
        self, name: str, drift: float | None, error: float | None, lower: float, upper: float, /
    ) -> None: ...

class Correction:
    def __init__(self, fields: dict[str, Any], /) -> None: ...
    def with_weights(self, weights: Array, /) -> Correction: ...
    def sums(self, model: Model, points: Array, /) -> Array: ...

class System:
    def __init__(self, model: Model, noise: Noise, /) -> None: ...
    def with_correction(self, correction: Correction, /) -> System: ...
    def with_sensors(self, sensors: Sensors, /) -> System: ...
    def with_actuators(self, actuators: Actuators, /) -> System: ...
    def with_latency(self, steps: Sequence[float], longest: Sequence[int], /) -> System: ...
    def with_saturation(self, lower: Sequence[float], upper: Sequence[float], /) -> System: ...
    def with_rate_limits(self, most: Sequence[float], /) -> System: ...
    def with_state_ranges(self, lower: Sequence[float], upper: Sequence[float], /) -> System: ...
    def limit_command(self, before: Array | None, steps: float, command: Array, /) -> Array: ...
    def with_delays(self, delays: Sequence[int], /) -> System: ...
    def with_varying(self, parameters: Sequence[Varying], /) -> System: ...
    def with_nominal_command(self, command: Sequence[float], /) -> System: ...
    def with_dt(self, dt: float, /) -> System: ...
    def with_names(self, names: Sequence[str], /) -> System: ...
    def actuate(
        self, hidden: Array, command: Array, share: float, /
    ) -> tuple[Array, Array, Array]: ...

class Problem:
    parameters: Parameters
    commands: int
    has_riccati_terminal_cost: bool
    def __init__(self, system: System, horizon: int, terms: list[AnyCost], /) -> None: ...
    def with_limits(self, u_min: Sequence[float], u_max: Sequence[float], /) -> Problem: ...
    def with_rate_limits(self, du_min: Sequence[float], du_max: Sequence[float], /) -> Problem: ...
    def with_riccati_terminal_cost(self) -> Problem: ...
    def with_steady_u_ref(self) -> Problem: ...
    def with_probability_steps(self, steps: int, /) -> Problem: ...
    def step_probability(self, constraint: int, /) -> float: ...
    def with_shared_values(self, values: Parameters, /) -> Problem: ...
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
        headings: Array,
        /,
    ) -> None: ...
    def track(
        self, problem: Problem, x: Array, stages: int, first: float | None, /
    ) -> tuple[Array, Array, Array]: ...

def route_settings(problem: Problem, /) -> list[list[float]]: ...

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
    def measure(self, model: Model, points: Array, parameters: Array | None, /) -> Array: ...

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

def predict(
    systems: Sequence[System],
    # The measurements, the controls, the logged parameters, the start, its covariance, and sigma.
    stretches: Sequence[tuple[Array, Array, Array, Array | None, Array | None, Array | None]],
    places: Sequence[int],
    lead: tuple[int, int] | None,
    has_deviations: bool,
    threads: int,
    /,
) -> Array: ...

class Estimator:
    parameters: Parameters
    def __init__(self, subject: System | Problem, /) -> None: ...
    def faults(self) -> RawFaults: ...
    def update(
        self,
        measurement: Array,
        applied: Array | None,
        parameters: Array | None,
        steps: float,
        sigma: Array | None,
        latency: Array | None,
        /,
    ) -> RawBeliefs: ...
    def take_over(self, other: Estimator, /) -> None: ...
    def reset(self, state: Array | None, covariance: Array | None, /) -> None: ...
    def smooth(
        self,
        measurements: Array,
        controls: Array,
        parameters: Array | None,
        state: Array | None,
        covariance: Array | None,
        sigma: Array | None,
        /,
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
) -> tuple[list[PlanFields], list[Array]]: ...
def expand(
    problem: Problem, x0: Array, reference: Array | None, u: Array, theta: float, /
) -> dict[str, Any]: ...
def expand_plan(
    problem: Problem, plan: RawPlan, reference: Array | None, u_reference: Array | None, /
) -> dict[str, Any]: ...
def unpack_belief(problem: Problem, packed: Array) -> RawBeliefs: ...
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
        self, kl_bound: float, deadline: float, solver: SolverSettings, adapt: bool, online: bool, /
    ) -> None: ...

class Controller:
    def __init__(self, problem: Problem, settings: ControllerSettings, /) -> None: ...
    # x, reference, u_reference, applied, parameters, measurement and covariance; then perhaps the
    # route, the elapsed steps, the parameters, the margins, their table and the points.
    # This and `begin` do nothing, and return None, if the parameters or margins are not plain.
    def step(self, *inputs: object) -> PlanFields | None: ...
    def start_at(self, state: Array, covariance: Array | None, /) -> None: ...
    def begin(self, *inputs: object) -> float | None: ...
    def evaluate(self, thetas: list[float], /) -> list[float] | None: ...
    def refine(self) -> None: ...
    def snapshot(self) -> dict[str, Any]: ...
    def recall(self, snapshot: dict[str, Any], /) -> None: ...
    def keep_history(self, capacity: int, /) -> None: ...
    def history(self) -> Array: ...
    def finish(self, refine: bool = ...) -> PlanFields: ...
    def reset(self, u_init: Array | None = ..., x_init: Array | None = ...) -> None: ...
    def update(self, problem: Problem, settings: ControllerSettings, /) -> None: ...
    def closed_loop_radius(self) -> float: ...
    def breach_bound(self) -> float: ...
    def last_plan(self) -> PlanFields: ...
    def restore(self, plan: RawPlan, /) -> None: ...

def knn_divergence(p: Array, q: Array, k: int, search: int, threads: int, /) -> float: ...
def log_neighbor_distances(points: Array, k: int, threads: int, /) -> Array: ...
def window_divergences(
    residuals: Array, references: Array, k: int, threads: int, /
) -> list[float]: ...
def spread_ties(points: Array, /) -> Array: ...
def encode_controller(problem: Problem, settings: ControllerSettings, text: str) -> bytes: ...
def decode_controller(content: bytes) -> dict[str, Any]: ...
