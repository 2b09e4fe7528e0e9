"""Paths and corridors for the skid-steer robot."""

import numpy as np
from scipy.ndimage import binary_erosion

import d3roc
from paths import distances
from skid_steer import LENGTH, WIDTH, Robot, compose, inverse

CELL, DT = 0.05, 0.1
FOOTPRINT = d3roc.cover_rectangle(LENGTH, WIDTH, circles=2)


def densify(points, spacing=CELL):
    points = np.asarray(points, float)
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
    steps = np.linspace(0, along[-1], max(2, round(along[-1] / spacing) + 1))
    return np.column_stack([np.interp(steps, along, column) for column in points.T])


def on_grid(points):
    """The cells that a planner would take along a line, with eight neighbours each."""
    cells = [np.round(np.asarray(points[0]) / CELL)]
    for point in densify(points, CELL / 20) / CELL:
        if np.abs(point - cells[-1]).max() >= 1:
            cells.append(np.round(point))
    return CELL * np.array(cells)


_X = np.linspace(0, 8, 161)
S_CURVE = np.c_[_X, 0.8 * (1 - np.cos(np.pi * _X / 2))]
RIGHT_ANGLES = np.array([(0, 0), (3, 0), (3, 3), (6, 3), (6, 0)], float)
SLANT = np.array([(0, 0), (6, 2), (8, 5)], float)


def replanned(pose):
    """From the robot's own cell back to the S-curve, and along that."""
    nearest = np.linalg.norm(S_CURVE - pose[:2], axis=1).argmin()
    return on_grid(np.vstack([pose[:2], S_CURVE[min(nearest + 10, len(S_CURVE) - 1) :]]))


# What the robot should follow, and what the planner gives it: waypoints, or a function of its pose.
COURSES = {
    "S-curve": (S_CURVE, S_CURVE),
    "right angles": (RIGHT_ANGLES, RIGHT_ANGLES),
    "grid path": (SLANT, on_grid(SLANT)),
    "replanned each second": (S_CURVE, replanned),
}


class Follower:
    """A d3roc controller, with the interface of the baselines."""

    def __init__(self, controller, speed):
        self.controller, self.speed = controller, speed
        controller.restart()

    def take(self, waypoints):
        self.path = d3roc.Path(waypoints, self.speed)

    def __call__(self, pose, points=None):
        return self.controller.step(measurement=pose, reference=self.path, points=points).u[0]


def race(policy, course, seed, seconds=60):
    """The RMS distance from the line, and the seconds until it is within 0.1 m of the end."""
    (line, planned), robot, poses = COURSES[course], Robot(seed), []
    for step in range(round(seconds / DT)):
        if step == 0 or (callable(planned) and step % round(1 / DT) == 0):
            policy.take(planned(robot.odom) if callable(planned) else planned)
        robot.run(policy(robot.odom), DT)
        poses.append(robot.odom[:2])
        if np.hypot(*(poses[-1] - line[-1])) < 0.1:
            break
    return np.sqrt(np.mean(distances(np.array(poses), line) ** 2)), robot.time


def corridor(seed):
    """The cells on the edges of two walls, and of three boxes or pillars that lie on the path."""
    rng = np.random.default_rng(seed)
    x, y = np.meshgrid(np.arange(-1.5, 9.5, CELL), np.arange(-3, 3, CELL))
    taken = abs(y) > 1.6
    for along in (2, 4, 6):
        a, b = along + rng.uniform(-0.2, 0.2), rng.uniform(-0.35, 0.35)
        half = rng.uniform(0.1, 0.3, 2)
        box = (abs(x - a) < half[0]) & (abs(y - b) < half[1])
        taken |= box if rng.random() < 0.5 else np.hypot(x - a, y - b) < half[0] + CELL
    edge = taken & ~binary_erosion(taken, border_value=1)
    return np.c_[x[edge], y[edge]]


def clearance(pose, points):
    """Of the robot's rectangle, along its own axes. It is negative if a point is inside."""
    seen = compose(inverse(pose), np.c_[points, np.zeros(len(points))])[:, :2]
    return (abs(seen) - [LENGTH / 2, WIDTH / 2]).max(1).min()


def through_corridor(policy, seed, scan=lambda points: points, seconds=30):
    """Whether it gets to the end, and its least clearance. `scan` makes each step's points."""
    robot, points, least = Robot(seed), corridor(seed), np.inf
    policy.take([(0, 0), (8, 0)])
    while robot.odom[0] < 7.7 and robot.time < seconds:
        robot.run(policy(robot.odom, scan(points)), DT)
        least = min(least, clearance(robot.odom, points))
    return robot.odom[0] >= 7.7, least
