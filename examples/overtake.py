"""A car keeps to the road and passes a slower one, each with a probability of 99% at every step.

python examples/overtake.py [overtake.gif]
"""

import sys

import numpy as np

import d3roc

HORIZON, STEPS, DT = 25, 90, 0.1
ROAD, CLEARANCE = (-1.0, 4.5), 2.5  # for the car's centre, in metres
START, GOAL = np.array([0, 0, 0, 10.0]), [0, 0, 0, 10]

car = d3roc.Car(2.7, DT, noise_frame="body")
cost = d3roc.QuadraticCost([0, 0.5, 2, 1], [0.1, 5], goal=GOAL) + d3roc.ChangeCost([0.1, 20])
noise = d3roc.StationaryNoise(np.square([0.03, 0.03, 0.004, 0.05]))
road = d3roc.StateLimits(lower={"y": ROAD[0]}, upper={"y": ROAD[1]})


def other_car(steps: np.ndarray) -> np.ndarray:
    return np.column_stack([22 + 5 * DT * steps, np.full(len(steps), -0.2)])


def problem_at(step: int) -> d3roc.Problem:
    ahead = d3roc.Obstacle(other_car(step + np.arange(HORIZON + 1)), CLEARANCE)
    return d3roc.Problem(
        car,
        cost,
        noise,
        horizon=HORIZON,
        u_min=[-6, -0.4],
        u_max=[3, 0.4],
        du_max=[2, 0.06],
        constraints=[road, ahead],
        probability=0.99,
    )


def drive() -> list[tuple[d3roc.Problem, d3roc.Plan]]:
    controller = d3roc.Controller(problem_at(0), kl_bound=0.05)
    rng, x, history = np.random.default_rng(0), START, []
    for step in range(STEPS):
        controller.update(problem=problem_at(step))
        plan = controller.step(x)
        if not plan.ok:
            raise SystemExit(f"no safe plan: {plan.status.name}")
        history.append((controller.problem, plan))
        x = car.step(x, plan.u[0]) + car.noise_map(x, plan.u[0]) @ noise.sample(rng=rng)
    return history


def animate(history: list[tuple[d3roc.Problem, d3roc.Plan]], path: str) -> None:
    from matplotlib.animation import PillowWriter
    from matplotlib.figure import Figure

    figure, writer = Figure(figsize=(9, 3.2)), PillowWriter(fps=5)
    axis, driven = figure.subplots(), np.array([plan.x[0] for _, plan in history])
    with writer.saving(figure, path, dpi=90):
        for step in range(0, STEPS, 2):
            axis.clear()
            axis.set(xlim=(driven[step, 0] - 6, driven[step, 0] + 30), ylim=(-3.5, 6))
            axis.plot(*driven[: step + 1, :2].T, color="grey")
            d3roc.plot_plan(*history[step], deviations=4, axis=axis)
            writer.grab_frame()


if __name__ == "__main__":
    history = drive()
    driven = np.array([plan.x[0, :2] for _, plan in history])
    gap = np.linalg.norm(driven - other_car(np.arange(STEPS)), axis=1).min() - CLEARANCE
    output = sys.argv[1] if len(sys.argv) > 1 else "overtake.gif"
    animate(history, output)
    print(
        f"It passes with {gap:.2f} m to spare, and ends {abs(driven[-1, 1]):.2f} m from its "
        f"lane's middle. See {output}."
    )
