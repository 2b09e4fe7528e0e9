"""Robots that keep clear of a limit in a world that differs from their logs.

A run returns h at each step, which is positive beyond the limit.
"""

from functools import cache

import casadi as ca
import numpy as np
from scipy.signal import lfilter

import d3roc
import real_car
import real_cars

CAR = d3roc.Car(0.35, 0.1, noise_frame="body")
LIMITS, HORIZON = {"u_min": [-4, -0.5], "u_max": [3, 0.5]}, 10
CALM = np.array([0.003, 0.004, 0.004, 0.01])
WEATHERS = ["calm", "storm", "bursts", "tails", "crosswind", "wet"]
ONSET, TOLERANCE = 100, 1e-5  # the step of a change, and how far beyond a limit is no breach
HALF_LANE, ROAD = 0.12, 100.0


def online(problem, **options):
    return d3roc.Controller(problem, **{"kl_bound": 0, "margin": "online", **options})


def gaussian(problem, **options):
    return d3roc.Controller(problem, **{"kl_bound": 0, "warn_of_margin": False, **options})


def breaches(h):
    return np.asarray(h) > TOLERANCE


def moved(model, x, u, w):
    return model.step(x, u) + model.noise_map(x, u) @ w


def gusts(weather, seed, steps, end=np.inf):
    """Noise with a memory. A storm is three times the calm, and a burst four times, for 2 s."""
    rng, t = np.random.default_rng([seed, 0]), np.arange(steps)[:, None]
    white, is_changed = rng.standard_normal((steps, 4)), (t >= ONSET) & (t < end)
    if weather == "storm":
        white *= np.where(is_changed, 3, 1)
    if weather == "bursts":
        white *= np.where(rng.random(steps // 20 + 1) < 0.2, 4, 1)[t // 20]
    if weather == "tails":  # Student's t with three degrees of freedom, and the same variance
        white /= np.sqrt(rng.chisquare(3, (steps, 1)))
    wind = is_changed * [0, 0.03 * (weather == "crosswind"), 0, 0]
    return wind + lfilter([1, -0.5], [1, -0.9], white * CALM, axis=0)


def calm_log(seed, rows=3000):
    states, controls = np.tile([0, -0.05, 0, 2.0], (rows, 1)), np.zeros((rows, 2))
    return d3roc.NoiseData(states, gusts("calm", seed, rows), controls=controls, model=CAR)


@cache
def wall(probability=0.99):
    """A car at 2 m/s whose goal lies 0.3 m beyond a wall."""
    return d3roc.Problem(
        CAR,
        d3roc.QuadraticCost([0, 10, 5, 1], [0.1, 5], goal=[0, 0.3, 0, 2]),
        d3roc.fit_noise(calm_log(900), kind="stationary", memory=True),
        horizon=HORIZON,
        constraints=[d3roc.StateLimits(upper={"y": 0})],
        probability=probability,
        **LIMITS,
    )


def along_wall(controller, weather, seed, steps=600, end=np.inf, plans=None):
    """From the onset on. On a wet floor the wheels get 60% of the steering, and late."""
    x, wheel, h = np.array([0, -0.1, 0, 2.0]), 0.0, []
    for t, w in enumerate(gusts(weather, seed, steps, end)):
        plan = controller.step(x)
        a, steer = plan.u[0]
        wheel = 0.5 * wheel + 0.3 * steer if weather == "wet" and ONSET <= t < end else steer
        x = moved(CAR, x, [a, wheel], w)
        h.append(x[1])
        if plans is not None:
            plans.append(plan)
    return np.array(h[ONSET:])


def vibration(speed, rng):
    speed = np.asarray(speed)[..., None]
    return CALM * (0.3 + 0.2 * speed**2) * rng.standard_normal((*speed.shape[:-1], 4))


@cache
def lane():
    """A narrow lane to cruise down at 4 m/s. The noise grows with the square of the speed."""
    speeds = 2.5 + 2 * np.sin(np.arange(3000) / 50)
    log = d3roc.NoiseData(
        np.outer(speeds, [0, 0, 0, 1]),
        vibration(speeds, np.random.default_rng(902)),
        controls=np.zeros((3000, 2)),
        model=CAR,
    )
    return d3roc.Problem(
        CAR,
        d3roc.QuadraticCost([0, 100, 5, 1], [0.1, 5], goal=[0, 0, 0, 4]),
        d3roc.fit_noise(log, inputs=["v"]),
        horizon=HORIZON,
        constraints=[d3roc.StateLimits({"y": -HALF_LANE}, {"y": HALF_LANE})],
        probability=0.95,
        probability_steps=300,
        **LIMITS,
    )


def down_lane(controller, roughness, seed):
    """Also the mean speed. The ground has this `roughness` from 40 to 70 m, rising from 30."""
    rng, x, h = np.random.default_rng([seed, 1]), np.array([0, 0, 0, 2.0]), []
    while x[0] < ROAD and len(h) < 1000:
        ground = np.interp(x[0], [30, 40, 70, 71], [1, roughness, roughness, 1])
        x = moved(CAR, x, ask(controller, x, rng).u[0], ground * vibration(x[3], rng))
        h.append(abs(x[1]) - HALF_LANE)
    return np.array(h), x[0] / (CAR.dt * len(h))


def ask(controller, x, rng, **inputs):
    """A step from the state, or from readings of it if the controller has sensors."""
    if (sensors := controller.problem.sensors) is None:
        return controller.step(x, **inputs)
    readings = x[list(sensors.states)] + sensors.sigma * rng.standard_normal(sensors.k)
    return controller.step(measurement=readings, **inputs)


def moving_wall():
    """h = normal · position − level, with a (normal, level) for each stage."""
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 3)
    h = ca.Function("wall", [x, p], [ca.dot(p[:2], x[:2]) - p[2]])
    return d3roc.SymbolicConstraint(h, parameters={"wall": [0, 1, 1e3]})


def full_size_road(held_out):
    """The real car, fitted on its other two runs; and the held-out one."""
    problem, _, run = real_car.task(held_out, memory=True)
    return problem.replace(constraints=[moving_wall()], probability=0.99), run


@cache
def dart_road():
    """DART's small car, with guesses at what its commands do, fitted on the slow run."""
    model = d3roc.Car(0.1735, 0.1, noise_frame="body")
    slow, fast = (
        d3roc.read_log(run.assign(a=5 * run.throttle - 0.5 - run.v, steer=0.3 * run.steer), model)
        for run in real_cars.dart_runs()
    )
    noise = d3roc.fit_noise(slow, inputs=["v", "steer"], memory=True)
    return real_car.make_problem(model, noise, constraints=[moving_wall()], probability=0.99), fast


def along_road(make, problem, run, steps=1300):
    """The logged path is a wall, from each side in turn, and the goal lies 0.3 m beyond it.

    The noise is the run's own. The wall closes in over the first 3 s, which do not count.
    """
    path, h = run.states, []
    opening = np.clip(1 - np.arange(len(run)) / 30, 0, 1)[:, None]
    for side in (1, -1):
        normals = side * np.c_[-np.sin(path[:, 2]), np.cos(path[:, 2])]
        walls = np.c_[normals, np.sum(normals * path[:, :2], axis=1) + 0.5 * opening[:, 0]]
        goals = path + np.c_[0.3 * (1 - opening) * normals, 0 * normals]
        controller, x = make(problem), path[0]
        for t in range(min(steps, len(run) - HORIZON - 1)):
            if t >= 40:
                h.append(walls[t] @ [*x[:2], -1])
            plan = controller.step(
                x,
                reference=goals[t : t + HORIZON + 1],
                u_reference=run.controls[t : t + HORIZON],
                parameters={"wall": walls[t : t + HORIZON + 1]},
            )
            x = moved(run.model, x, plan.u[0], run.residuals[t])
    return np.array(h)


PILLARS = 1.5 * np.c_[np.cos(np.arange(6) * np.pi / 3), np.sin(np.arange(6) * np.pi / 3)]


def pillars(**options):
    """A unicycle whose circular path runs through six pillars."""
    return d3roc.Problem(
        d3roc.Unicycle(0.1),
        d3roc.QuadraticCost([10, 10, 0.1], [0.5, 0.1]),
        d3roc.StationaryNoise(np.square([0.004, 0.004, 0.01])),
        horizon=15,
        constraints=[d3roc.Obstacle(0.9 * center, 0.45) for center in PILLARS],
        probability=0.99,
        u_min=[-1.5, -3],
        u_max=[1.5, 3],
        **options,
    )


def among_pillars(controller, seed, steps=600):
    """From the onset on, at which the noise triples. h is that of the nearest pillar."""
    rng, model, h = np.random.default_rng([seed, 2]), controller.problem.model, []
    angles = np.pi / 6 + 0.03 * np.arange(steps + 16)
    circle = np.c_[1.5 * np.cos(angles), 1.5 * np.sin(angles), angles + np.pi / 2]
    x = circle[0]
    for t in range(steps):
        plan = ask(controller, x, rng, reference=circle[t : t + 16], u_reference=[0.45, 0.3])
        x = model.step(x, plan.u[0]) + rng.normal(0, [0.004, 0.004, 0.01]) * (1 + 2 * (t >= ONSET))
        h.append(0.45 - np.linalg.norm(x[:2] - 0.9 * PILLARS, axis=1).min())
    return np.array(h[ONSET:])


def ceiling(has_sensors):
    """The drone, with its motors' lag, whose goal lies 10 cm above a ceiling."""
    import sensed_drone as drone

    problem = drone.by_hand(constraints=[d3roc.StateLimits(upper={"z": 0})], probability=0.99)
    return problem if has_sensors else problem.replace(sensors=None, drift=None)


def under_ceiling(controller, seed, steps=600):
    """From the onset on, at which the noise of the model's own plant triples."""
    problem, start = controller.problem, np.eye(13)[3] - 0.05 * np.eye(13)[2]
    deviations = np.array([1e-4] * 7 + [0.01] * 3 + [0.02] * 3)
    runs = d3roc.evaluate(
        {"drone": controller},
        start,
        steps=steps,
        runs=1,
        reference=np.eye(13)[3] + 0.1 * np.eye(13)[2],
        changes={ONSET: problem.system.replace(noise=d3roc.StationaryNoise(9 * deviations**2))},
        seed=seed,
        workers=1,
    )["drone"]
    assert not runs.failures
    return runs.x[0, ONSET + 1 :, 2]
