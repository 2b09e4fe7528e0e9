"""Pure pursuit and MPPI for the skid-steer robot, in NumPy. Call each with a pose."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import distance_transform_edt

from driving_courses import CELL, DT, FOOTPRINT, densify
from skid_steer import ACCELERATION, HIGH, LOW, compose, inverse


class Pursuit:
    """It slows in bends and at the end, and turns on the spot."""

    def __init__(self, speed: float, look_ahead: float = 0.45) -> None:
        self.speed, self.look_ahead = speed, look_ahead

    def take(self, waypoints: np.ndarray) -> None:
        self.points, self.at = densify(waypoints), 0

    def ahead(self, pose: np.ndarray) -> np.ndarray:
        self.at += np.linalg.norm(self.points[self.at : self.at + 15] - pose[:2], axis=1).argmin()
        return self.points[self.at :]

    def __call__(self, pose: np.ndarray) -> np.ndarray:
        rest = self.ahead(pose)
        aim = rest[min(round(self.look_ahead / CELL), len(rest) - 1)]
        x, y, _ = compose(inverse(pose), [*aim, 0])
        if abs(bearing := np.arctan2(y, x)) > np.pi / 4:
            return np.array([0, np.sign(bearing) * HIGH[1]])
        bend, left = 2 * y / (x * x + y * y), max(CELL * (len(rest) - 1), np.hypot(x, y))
        speed = min(self.speed / max(1, 0.9 * abs(bend)), 0.05 + left)
        return np.clip([speed, speed * bend], LOW, HIGH)


class Mppi(Pursuit):
    """It samples 300 plans of 25 steps, on a unicycle with the robot's true ramps.

    Of 18 settings, on two other seeds, the defaults had the least error among those that took at
    most a tenth longer than pure pursuit.
    """

    def __init__(
        self,
        speed: float,
        seed: int = 0,
        *,
        path_weight: float = 16,
        temperature: float = 0.05,
        spread: tuple[float, float] = (0.2, 0.5),
    ) -> None:
        super().__init__(speed)
        self.path_weight, self.temperature, self.spread = path_weight, temperature, spread
        self.rng, self.plan, self.sent = np.random.default_rng(seed), np.zeros((25, 2)), np.zeros(2)

    def __call__(self, pose: np.ndarray, clearance: Callable | None = None) -> np.ndarray:
        """`clearance` maps poses to metres."""
        rest, most = self.ahead(pose), DT * ACCELERATION
        u = self.plan + self.rng.normal(0, self.spread, (300, 25, 2))
        u = np.clip(u, LOW, [self.speed, HIGH[1]])
        acts, now = np.empty_like(u), self.sent
        for t in range(25):
            acts[:, t] = now = now + np.clip(u[:, t] - now, -most, most)
        yaw = pose[2] + DT * (np.cumsum(acts[..., 1], 1) - acts[..., 1] / 2)
        xy = pose[:2] + DT * np.cumsum(acts[..., :1] * np.stack([np.cos(yaw), np.sin(yaw)], -1), 1)
        due = np.minimum(np.arange(1, 26) * self.speed * DT / CELL, len(rest) - 1).astype(int)
        near, gaps = rest[: due[-1] + 2 : 2], np.linalg.norm(xy - rest[due], axis=-1)
        off = np.linalg.norm(xy[:, ::3, None] - near, axis=-1).min(-1)
        cost = self.path_weight * off.mean(1) + 4 * gaps.mean(1)
        if clearance:
            if (clearance(np.c_[near, np.full(len(near), pose[2])]) < 0.1).any():
                beyond = rest[min(due[-1] + 20, len(rest) - 1)]
                cost = 5 * np.linalg.norm(xy[:, -1] - beyond, axis=-1)
            free = clearance(np.dstack([xy, yaw]))
            cost += 100 * (free < 0.02).any(1) + 10 * np.maximum(0.1 - free, 0).mean(1)
        cost += 10 * np.maximum(-acts[..., 0], 0).mean(1)
        weights = np.exp((cost.min() - cost) / self.temperature)
        plan = np.tensordot(weights / weights.sum(), u, 1)
        self.sent = self.sent + np.clip(plan[0] - self.sent, -most, most)
        self.plan = np.r_[plan[1:], plan[-1:]]
        return self.sent


def distance_map(points: np.ndarray) -> Callable:
    """The footprint's clearance at any poses, from a table such as a costmap keeps."""
    corner = points.min(0) - 2
    cells = np.round((points - corner) / CELL).astype(int)
    is_free = np.ones(cells.max(0) + 40, bool)
    is_free[tuple(cells.T)] = False
    table = CELL * distance_transform_edt(is_free)

    def clearance(poses: np.ndarray) -> np.ndarray:
        facing = np.stack([np.cos(poses[..., 2]), np.sin(poses[..., 2])], -1)
        least = np.inf
        for ahead, _, radius in FOOTPRINT:
            cell = ((poses[..., :2] + ahead * facing - corner) / CELL + 0.5).astype(int)
            cell = np.clip(cell, 0, np.subtract(table.shape, 1))
            least = np.minimum(least, table[cell[..., 0], cell[..., 1]] - radius)
        return least

    return clearance
