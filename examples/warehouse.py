"""A rectangular robot follows a path among polygons, from a noisy position fix and a compass.

python examples/warehouse.py [warehouse.png]
"""

import sys

import numpy as np
from matplotlib.figure import Figure

import d3roc

LENGTH, WIDTH, STEPS = 0.9, 0.5, 250
SHELVES = [
    [(2.0, 0.45), (4.0, 0.45), (4.0, 2.4), (2.0, 2.4)],
    [(2.0, -0.45), (4.0, -0.45), (4.0, -1.4), (2.0, -1.4)],
    [(6.2, 1.1), (7.0, 1.3), (7.1, 2.0), (6.5, 2.3), (5.9, 1.8)],  # lies across the path
    [(2.2, 3.85), (3.8, 4.5), (1.8, 4.6)],
]

robot = d3roc.Unicycle(0.1)
sensors = d3roc.Sensors(robot, ["x", "y", "yaw"], sigma=[0.04, 0.04, 0.03])
noise = d3roc.StationaryNoise(np.square([0.004, 0.004, 0.006]))
footprint = d3roc.cover_rectangle(LENGTH, WIDTH, circles=4)
path = d3roc.Path([(0, 0), (5, 0), (6.6, 0.6), (6.6, 3), (5, 3.7), (0.3, 3.7)], speed=0.8)
problem = d3roc.Problem(
    robot,
    d3roc.QuadraticCost([5, 5, 1], [1, 1]) + d3roc.ChangeCost([2, 2]),
    noise,
    horizon=30,
    u_min=[-0.3, -1.5],
    u_max=[1.2, 1.5],
    sensors=sensors,
    constraints=[d3roc.Obstacle(polygon=each, footprint=footprint) for each in SHELVES],
    probability=0.99,
)


def drive(seed: int = 0) -> tuple[np.ndarray, np.ndarray, list[d3roc.Plan]]:
    """The true poses, the readings and the plans."""
    controller, rng = d3roc.Controller(problem, kl_bound=0.05), np.random.default_rng(seed)
    poses, readings, plans = [np.array([0, 0.6, 0.2])], [], []
    for _ in range(STEPS):
        readings.append(rng.normal(poses[-1], sensors.sigma))
        plans.append(plan := controller.step(measurement=readings[-1], reference=path))
        if not plan.ok:
            raise SystemExit(f"no safe plan: {plan.status.name}")
        poses.append(robot.step(poses[-1], plan.u[0]) + noise.sample(rng=rng))
    return np.array(poses), np.array(readings), plans


def outline(pose: np.ndarray) -> np.ndarray:
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    corners = np.array([(1, 1), (-1, 1), (-1, -1), (1, -1)]) * [LENGTH / 2, WIDTH / 2]
    return pose[:2] + corners @ [[cos, sin], [-sin, cos]]


def draw(poses: np.ndarray, readings: np.ndarray, plan: d3roc.Plan, file: str) -> None:
    figure = Figure(figsize=(7, 5.2), layout="constrained")
    axis = figure.subplots()
    for shelf in SHELVES:
        axis.fill(*np.transpose(shelf), color="#D55E00", alpha=0.5, lw=0)
    axis.plot(*path.waypoints.T, "--", color="gray", lw=1, label="path")
    axis.plot(*readings[:, :2].T, ".", color="#009E73", ms=3, label="readings")
    for pose in poses[::14]:
        (shape,) = axis.fill(*outline(pose).T, fill=False, ec="black", lw=0.7)
    shape.set_label("the robot, every 1.4 s")
    axis.plot(*plan.x[:, :2].T, color="#0072B2", lw=2.5, label="one plan")
    axis.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    poses, readings, plans = drive()
    output = sys.argv[1] if len(sys.argv) > 1 else "warehouse.png"
    draw(poses, readings, plans[80], output)
    spare = -problem.constraint_values(poses, np.zeros((STEPS, 2))).max()
    miss = np.hypot(*(poses[-1, :2] - path.waypoints[-1]))
    print(
        f"It keeps {spare:.3f} m clear, and stops {miss:.2f} m from the path's end. See {output}."
    )
