"""The README's recipe on a reactor with a late analyser, and on a drive that ramps its commands."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import d3roc

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]


def reactor(**values):
    """The exothermic stirred tank of the textbooks, in seconds. It ignites above about 335 K."""
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("jacket"), ca.SX.sym("p", 4)
    reaction = p[0] * ca.exp(p[1] * (1 / 325 - 1 / x[1])) * x[0]
    rate = ca.vertcat(1 - x[0] - reaction, 350 - x[1] + p[2] * reaction + p[3] * (u - x[1])) / 60
    return d3roc.SymbolicModel(
        ca.Function("f", [x, u, p], [rate]),
        dt=3.0,
        integrator="rk4",
        state_names=["Ca", "T"],
        parameters={"k": 0.146, "E": 8750.0, "heat": 209.0, "cool": 2.09} | values,
    )


def run_reactor(act, seed, late, true=reactor()):  # noqa: B008
    """The analyser reports every tenth step. Returns the log, and the RMS error of Ca."""
    rng, states, rows = np.random.default_rng(seed), [np.array([0.877, 324.5])], []
    goals = rng.uniform(0.85, 0.91, 4).repeat(75)
    for t, goal in enumerate(goals):
        y = [np.nan if t % 10 else states[max(t - late, 0)][0], states[t][1]]
        y += rng.normal(0, [0.002, 0.1])
        rows.append([3.0 * t, *y, u := np.clip(act(y, goal, rng), 280, 315)])
        states.append(true.step(states[t], [u]) + rng.normal(0, [2e-4, 0.05]))
        assert states[-1][1] < 345, "it ignites"
    error = np.sqrt(np.mean((np.array(states)[:-1, 0] - goals) ** 2))
    return pd.DataFrame(rows, columns=["t", "Ca", "T", "u0"]), error


def test_an_analyser_that_is_a_minute_late_costs_little():
    def operator(y, goal, rng):
        return 299 + 2 * (324.5 - 190 * (goal - 0.877) - y[1]) + rng.normal(0, 0.5)

    errors = {}
    for late in (0, 20):
        sensors = d3roc.Sensors(reactor(k=0.1, E=8000.0, heat=180.0, cool=2.5), ["Ca", "T"])
        logs = d3roc.read_recording([run_reactor(operator, i, late)[0] for i in range(5)], sensors)
        fit = d3roc.identify(logs[logs.runs < 4], ["k", "E", "heat", "cool"], progress=False)
        assert fit.sensors.latency == pytest.approx([3 * late, 0], rel=0.15)
        cost = d3roc.QuadraticCost([1e4, 0], [1e-4], u_ref=[300]) + d3roc.ChangeCost([0.3])
        problem = fit.problem(cost, horizon=30, u_min=280, u_max=315)
        controller = d3roc.tune(problem, logs[logs.runs == 4], workers=1).controller()

        def act(y, goal, rng, controller=controller):
            return controller.step(measurement=y, reference=[goal, 325]).u[0, 0]

        errors[late] = 0
        for seed in (10, 11, 12):
            controller.reset()
            errors[late] += run_reactor(act, seed, late)[1]
    assert errors[20] < 1.25 * errors[0]


class RampingDrive:
    """Its driver takes 40 ms, and limits the acceleration. Its odometry is precise."""

    def __init__(self, acceleration, seed):
        self.pose, self.speed, self.queue = np.zeros(3), np.zeros(2), [np.zeros(2)] * 2
        self.most, self.rng = 0.02 * np.array([acceleration, 3]), np.random.default_rng(seed)

    def run(self, command):
        for _ in range(5):
            self.queue.append(command)
            self.speed = self.speed + np.clip(self.queue.pop(0) - self.speed, -self.most, self.most)
            slip = 1 + self.rng.normal(0, 0.02, 2)
            self.pose = d3roc.Unicycle(0.02).step(self.pose, self.speed * slip * [1, 0.85])
        return self.pose + self.rng.normal(0, 1e-4, 3)


@pytest.mark.parametrize("acceleration", [0.5, 1.0, 2.0])
def test_a_drive_that_ramps_its_commands_comes_to_rest(acceleration):
    drive, rng, rows = RampingDrive(acceleration, 0), np.random.default_rng(1), []
    pose, stick, aim = np.zeros(3), np.zeros(2), np.zeros(2)
    for _ in range(1500):
        aim = rng.uniform([-0.5, -1.5], [1, 1.5]) if rng.random() < 0.07 else aim
        stick = stick + 0.5 * (aim - stick)
        rows.append([*pose, *stick])
        pose = drive.run(stick)
    sensors = d3roc.Sensors(d3roc.Unicycle(0.1), [0, 1, 2])
    log = d3roc.Recording(np.arange(1500) / 10, *np.hsplit(np.array(rows), [3]), sensors=sensors)
    fit = d3roc.identify(log[:1000], progress=False)
    assert fit.rate_limits == pytest.approx([acceleration, 3], rel=0.15)

    cost = d3roc.QuadraticCost([10, 10, 1], [1, 1])
    problem = fit.problem(cost, horizon=25, u_min=[-0.5, -1.5], u_max=[1, 1.5])
    controller = d3roc.tune(problem, log[1000:], workers=1).controller()
    drive, pose, sent = RampingDrive(acceleration, 1), np.zeros(3), []
    for _ in range(200):
        sent.append(
            controller.step(measurement=pose, reference=d3roc.Path([(0, 0), (3, 0)], 0.3)).u[0]
        )
        pose = drive.run(sent[-1])
    assert np.ptp(sent[-50:], axis=0).max() < 0.03
    assert pose[:2] == pytest.approx([3, 0], abs=0.02)
