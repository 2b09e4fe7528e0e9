"""Paths, robots that follow them, and a check of polygons that shares nothing with the core."""

import casadi as ca
import numpy as np

import d3roc
from loops import CAR, LIMITS, UNICYCLE, task

LENGTH, WIDTH = 1.0, 0.5  # of the rectangular robot
FOOTPRINT = d3roc.cover_rectangle(LENGTH, WIDTH, circles=7)
BOUNDING_CIRCLE = [(0, 0, np.hypot(LENGTH, WIDTH) / 2)]
AISLE, ROBOT_COST = d3roc.Path([[0, 0], [7, 0]], 1.0), d3roc.QuadraticCost([5, 5, 1], [1, 1])


def figure_of_eight(count=200):
    angle = np.linspace(0, 2 * np.pi, count)
    return np.c_[6 * np.sin(angle), 3 * np.sin(2 * angle)]


def hairpin(radius=0.9):
    """Its straights have two waypoints each, and its bend has forty."""
    angle = np.linspace(-np.pi / 2, np.pi / 2, 40)
    bend = np.c_[8 + radius * np.cos(angle), radius * (1 + np.sin(angle))]
    return np.vstack([[0, 0], [8, 0], bend, [0, 2 * radius]])


def car(*constraints, **options):
    return task(CAR, d3roc.QuadraticCost([5, 5, 1, 1], [0.1, 1]), *constraints, **LIMITS, **options)


def follow(controller, path, x0, steps, held=(), plant=None):
    """The states and the plans. During the steps in `held`, the robot cannot move."""
    x, plans = [np.array(x0, float)], []
    for t in range(steps):
        plans.append(controller.step(x[-1], reference=path))
        assert plans[-1].ok
        after = (plant or controller.problem.model).step(x[-1], plans[-1].u[0])
        x.append(np.r_[x[-1][:3], np.zeros(len(after) - 3)] if t in held else after)
    return np.array(x), plans


def distances(points, waypoints):
    start, along = waypoints[:-1], np.diff(waypoints, axis=0)
    offsets = points[:, None] - start
    shares = (offsets * along).sum(-1) / np.maximum((along**2).sum(-1), 1e-300)
    return np.linalg.norm(offsets - shares.clip(0, 1)[..., None] * along, axis=-1).min(axis=1)


def box(left, bottom, right, top):
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]], float)


def body(pose):
    cos, sin = np.cos(pose[2]), np.sin(pose[2])
    return pose[:2] + box(-LENGTH, -WIDTH, LENGTH, WIDTH) / 2 @ [[cos, sin], [-sin, cos]]


def separation(first, second):
    """By separating axes: positive if two convex polygons do not overlap."""
    edges = np.vstack([each - np.roll(each, 1, axis=0) for each in (first, second)])
    normals = edges @ [[0, 1], [-1, 0]] / np.linalg.norm(edges, axis=1, keepdims=True)
    a, b = first @ normals.T, second @ normals.T
    return np.maximum(a.min(0) - b.max(0), b.min(0) - a.max(0)).max()


def doorway(gap=1.1 * WIDTH):
    return [box(3, gap / 2, 3.6, 6), box(3, -6, 3.6, -gap / 2)]


def robot(*obstacles, cost=ROBOT_COST, **options):
    return task(UNICYCLE, cost, *obstacles, u_min=[-0.5, -2], u_max=[1.5, 2], **options)


def through_the_door(footprint):
    walls = [d3roc.Obstacle(polygon=each, footprint=footprint) for each in doorway()]
    return follow(d3roc.Controller(robot(*walls), kl_bound=0.1), AISLE, [0, 0.6, 0.3], 120)[0]


def symbolic(rate, n, m, **options):
    x, u = ca.SX.sym("x", n), ca.SX.sym("u", m)
    f = ca.Function("f", [x, u], [ca.vertcat(*rate(ca.vertsplit(x), ca.vertsplit(u)))])
    return d3roc.SymbolicModel(f, **{"dt": 0.1, "integrator": "rk4", **options})
