"""Steps across sizes, and beside acados as its users tune it."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import repeat

import casadi as ca
import numpy as np
from matplotlib.figure import Figure

import acados_peer
import d3roc
import quadrotor
import sensed_car as car
import sensed_drone as drone
from control import Guessing, closed_loops
from d3roc import _core
from loops import Listening
from peers import BUILD
from timing import Array, compare, interleave, show

Case = tuple[str, d3roc.Problem, ca.Function, Array]
SWEEP_STEPS = 200


def pendulums(count: int, driven: int) -> Case:
    """A row of them, joined by springs. The first few have a motor."""
    x, u = ca.SX.sym("x", 2 * count), ca.SX.sym("u", driven)
    springs = 4 * (np.eye(count, k=1) + np.eye(count, k=-1) - 2 * np.eye(count))

    def rate(state: ca.SX) -> ca.SX:
        angle, spin = state[:count], state[count:]
        return ca.vertcat(
            spin,
            ca.DM(springs) @ angle
            - 5 * ca.sin(angle)
            - 0.2 * spin
            + ca.DM(np.eye(count, driven)) @ u,
        )

    step = ca.Function("f", [x, u], [d3roc.models.integrate(rate, x, 0.05, "rk4")])
    cost = d3roc.QuadraticCost([10] * count + [1] * count, [0.1] * driven)
    noise = d3roc.StationaryNoise([1e-6] * count + [4e-4] * count)
    problem = d3roc.Problem(
        d3roc.SymbolicModel(step, dt=0.05, compile=True), cost, noise, horizon=25, u_min=-4, u_max=4
    )
    return (
        f"{2 * count} × {driven}",
        problem,
        step,
        np.r_[np.linspace(1, -0.5, count), np.zeros(count)],
    )


def cases() -> Iterator[Case]:
    yield pendulums(3, 2)
    yield pendulums(5, 3)
    x, u = quadrotor.x, quadrotor.thrusts
    after = d3roc.models.integrate(lambda state: quadrotor.rate(state, u), x, quadrotor.DT, "rk4")
    step, gust = ca.Function("f", [x, u], [after]), ca.Function("g", [x, u], [quadrotor.gust])
    model = d3roc.SymbolicModel(step, dt=quadrotor.DT, noise_map=gust, compile=True)
    problem = d3roc.Problem(
        model, quadrotor.tracking, quadrotor.problem.noise, horizon=25, u_min=0, u_max=6
    )
    yield "the quadrotor", problem, step, quadrotor.START


def tuned_acados() -> None:
    """Compiled robust steps at d = 2, with control limits and a horizon of 25"""
    for name, problem, step, start in cases():
        first = d3roc.solve(problem, start)
        peers = acados_peer.tuned(problem, step, first)
        controllers = {**peers, name: Guessing(problem, first.u, kl_bound=2.0)}
        times = closed_loops(problem, controllers, start, problem.noise.sample, 20, 60)
        if peers:
            best = min(peers, key=lambda each: np.median(times[each]))
            compare(f"{name} / {best}", times[name], times[best])


def _linear_steps(n: int, seed: int) -> Callable[[], object]:
    """Each call takes the next step of a closed loop that was driven before."""
    rng = np.random.default_rng(seed)
    model = d3roc.Linear(
        0.98 * np.linalg.qr(rng.normal(size=(n, n)))[0], 0.1 * rng.normal(size=(n, 2))
    )
    cost, noise = d3roc.QuadraticCost(np.ones(n), np.ones(2)), d3roc.StationaryNoise([1e-4] * n)
    controller = d3roc.Controller(d3roc.Problem(model, cost, noise, horizon=25), kl_bound=2)
    states, x = [], np.ones(n)
    for _ in range(SWEEP_STEPS):
        states.append(x)
        x = controller.step(x).x[1] + noise.sample(rng=rng)
    controller.reset()
    rest = iter(states)
    return lambda: controller.step(next(rest))


def sweep() -> None:
    """Robust steps of linear systems with two controls, horizon 25"""
    sizes, seeds = np.arange(2, 33), range(8)
    # Systems differ in how many iterations they need, so each size has several.
    times = [
        interleave({str(n): _linear_steps(n, seed) for n in sizes}, SWEEP_STEPS, in_a_row=20)
        for seed in seeds
    ]
    medians = np.array([np.median([each[str(n)] for each in times]) for n in sizes]) * 1e6
    print("  µs:", ", ".join(f"{n}: {t:.0f}" for n, t in zip(sizes, medians, strict=True)))
    excess = medians / np.minimum.accumulate(medians[::-1])[::-1] - 1
    print(
        f"  5 states take {medians[3] / medians[2]:.2f} times what 4 do; the most that a size "
        f"exceeds a larger one by is {excess.max():.0%}, at {sizes[excess.argmax()]}"
    )
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(sizes, medians, "o-", markersize=4)
    axes.set(xlabel="states", ylabel="median step, µs", ylim=0, xticks=range(4, 33, 4))
    axes.set_title("A robust linear step: two controls, horizon 25")
    axes.grid(alpha=0.3)
    BUILD.mkdir(parents=True, exist_ok=True)
    figure.savefig(BUILD / "sizes.png", dpi=110)
    print(f"  drawn in {BUILD / 'sizes.png'}")


def measured_steps() -> None:
    """Steps from measurements at d = 2, and the filter alone on the same measurements"""
    for name, problem, drive in [
        ("car", car.by_hand("b"), lambda each: car.episode(car.sensing(each, 200, "b"), 200, "b")),
        ("drone", drone.by_hand(), lambda each: drone.episode(drone.sensing(each), 200)),
    ]:
        listener = Listening(problem, kl_bound=2)
        drive(listener)
        controller, estimator = d3roc.Controller(problem, kl_bound=2), d3roc.Estimator(problem)
        # A step runs this one. `Estimator.update` also checks its arguments and builds a Belief.
        core = _core.Estimator(problem.native)
        readings, sent, nothing = listener.readings, [None, *listener.sent], repeat(None)
        calls = {
            "step": (controller.step(**given) for given in listener.heard),
            "filter": map(core.update, readings, sent, nothing, repeat(1.0), nothing, nothing),
            "Estimator.update": (
                estimator.update(y, applied=u) for y, u in zip(readings, sent, strict=False)
            ),
        }
        times = interleave(
            {what: partial(next, each) for what, each in calls.items()}, len(readings)
        )
        for what, own in times.items():
            show(
                f"{name}: {what}",
                own,
                f"{np.median(own) / np.median(times['step']):.0%} of the step",
            )
