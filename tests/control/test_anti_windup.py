"""Robots that are held, jammed or overridden, and real loads that must still be learned."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import d3roc
import fault_campaign
from d3roc import Fault, FaultKind
from fault_plants import fitted_problem
from loops import UNICYCLE, task

SPEED, ONSET, WHITE = 0.5, 30, d3roc.StationaryNoise([4e-6] * 3)
PATH, DRIFT = d3roc.Path([(0, 0), (100, 0)], SPEED), [1.2e-3, 1.6e-3]
SENSORS = d3roc.Sensors(UNICYCLE, [0, 1, 2], sigma=0.01)
MEMORY = d3roc.StationaryNoise([4e-6] * 3, rho=0.98, kappa=0.5)
# What integrates, and how much noise the readings have.
ROBOTS = {
    "noisy sensors": ({"sensors": SENSORS, "drift": DRIFT}, 0.01),
    "sensors without noise": ({"sensors": SENSORS, "drift": DRIFT}, 0),
    "sensors and memory": ({"sensors": SENSORS, "drift": DRIFT, "noise": MEMORY}, 0.01),
    "lags and a delay": ({"sensors": SENSORS, "drift": DRIFT, "lags": 0.2, "delay_steps": 1}, 0.01),
    "exact states": ({"drift": DRIFT}, 0),
    "exact states and memory": ({"noise": MEMORY}, 0),
}
FAULTS = {
    "held": lambda t, u: [0, 0],
    "jammed": lambda t, u: [0.2, u[1]],
    "saturated": lambda t, u: [min(u[0], SPEED / 2), u[1]],
    "overridden": lambda t, u: [0.2 * np.sin(t / 10), 0.3 * np.cos(t / 7)],
}


class Loop:
    def __init__(self, robot, fault, length, *constraints, settings=None, **options):
        own, self.sigma = ROBOTS[robot]
        cost = d3roc.QuadraticCost([10, 10, 1], [1, 1])
        problem = task(UNICYCLE, cost, *constraints, **{"noise": WHITE, **own, **options})
        self.controller = d3roc.Controller(problem, **{"kl_bound": 0, **(settings or {})})
        self.fault, self.end, self.rng = fault, ONSET + length, np.random.default_rng(0)
        self.x, self.plans, self.sent, self.wheels = [np.zeros(3)], [], np.zeros(2), np.zeros(2)

    def run(self, steps):
        problem = self.controller.problem
        for _ in range(steps):
            t, seen = len(self.plans), self.x[-1] + self.sigma * self.rng.normal(size=3)
            given = {"measurement" if problem.sensors else "x": seen}
            self.plans.append(self.controller.step(**given, reference=PATH))
            u = self.plans[-1].u[0]
            if problem.delay_steps:  # and a lag of two steps
                u, self.sent = self.sent, u
                gap = self.wheels - u
                u, self.wheels = u + 2 * (1 - np.exp(-0.5)) * gap, u + np.exp(-0.5) * gap
            acting = FAULTS[self.fault](t, u) if ONSET <= t < self.end else u
            self.x.append(UNICYCLE.step(self.x[-1], acting))
        return self


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("robot", ROBOTS)
def test_commands_without_effect_are_named_and_the_robot_does_not_race(robot, fault):
    loop = Loop(robot, fault, 250).run(ONSET + 400)
    during, after = loop.plans[ONSET + 100 : loop.end], loop.plans[loop.end :]
    assert not any(plan.faults for plan in loop.plans[:ONSET] + after[-50:])
    named = {
        Fault(FaultKind.NO_EFFECT, name)
        for name in ["v", "yaw_rate"][: 1 + (fault == "overridden")]
    }
    assert np.mean([bool(named.intersection(plan.faults)) for plan in during]) > 0.9
    assert max(plan.u[0, 0] for plan in during + after) < 2 * SPEED
    assert after[-1].u[0, 0] == pytest.approx(SPEED, rel=0.1)


@pytest.mark.parametrize("length", [3, 8, 15, 25, 40, 100, 310, 340])
@pytest.mark.parametrize("robot", ["noisy sensors", "sensors without noise"])
def test_a_robot_that_is_let_go_keeps_its_constraints(robot, length):
    wall = d3roc.StateLimits(upper={"x": 2.0})
    loop = Loop(robot, "held", length, wall, probability=0.99, u_min=-2, u_max=2)
    assert np.max(loop.run(loop.end + 70).x, axis=0)[0] < 2 + SENSORS.sigma[0]


@pytest.mark.parametrize("settings", [{"search": "cross-entropy"}, {"deadline": 1e-9}])
def test_it_works_with_either_search_and_a_deadline(settings):
    loop = Loop("noisy sensors", "held", 100, settings={"kl_bound": 0.3, **settings}).run(130)
    assert Fault(FaultKind.NO_EFFECT, "v") in loop.plans[-1].faults
    assert abs(loop.plans[-1].belief.offsets[0]) < 0.02


@pytest.mark.parametrize("at", [45, 90])
@pytest.mark.parametrize("robot", ["sensors and memory", "exact states and memory"])
def test_copies_and_updates_carry_on_while_it_is_held(robot, at):
    loop = Loop(robot, "held", 100).run(at)
    twins = [copy.deepcopy(loop) for _ in range(3)]
    twins[1].controller = pickle.loads(pickle.dumps(loop.controller))
    twins[2].controller.update(problem=loop.controller.problem.replace())
    expected = loop.run(100)
    for twin in twins:
        assert [plan.faults for plan in twin.run(100).plans] == [p.faults for p in expected.plans]
        assert_allclose(twin.x, expected.x, atol=1e-4)


@pytest.mark.parametrize("has_sensors", [True, False])
@pytest.mark.parametrize("load", [0.1, 2, -50])
def test_a_real_load_is_learned_however_sudden_and_large(load, has_sensors):
    heater, rng, x = d3roc.Linear([[0.95]], [[0.05]], dt=1), np.random.default_rng(0), np.zeros(1)
    sensors = d3roc.Sensors(heater, [0], sigma=0.01) if has_sensors else None
    cost, noise = d3roc.QuadraticCost([1], [0.01]), d3roc.StationaryNoise([1e-6])
    problem = task(heater, cost, noise=noise, sensors=sensors, drift=1e-3)
    controller, kinds = d3roc.Controller(problem, kl_bound=0), set()
    for t in range(250):
        given = {"measurement": x + 0.01 * rng.normal()} if has_sensors else {"x": x}
        plan = controller.step(**given)
        kinds.update(fault.kind for fault in plan.faults)
        x = heater.step(x, plan.u[0] + load * (t > 100)) + 1e-3 * rng.normal()
    assert plan.belief.offsets[0] == pytest.approx(load, rel=0.01, abs=0.03)
    assert FaultKind.NO_EFFECT not in kinds
    assert plan.faults == ()


def test_an_offset_stays_within_what_the_commands_could_cancel():
    heater, x = d3roc.Linear([[0.95]], [[0.05]], dt=1), np.zeros(1)
    problem = task(heater, d3roc.QuadraticCost([1], [0.01]), drift=0.5, u_min=0, u_max=1, gains=2)
    controller = d3roc.Controller(problem, kl_bound=0)
    for _ in range(100):
        plan = controller.step(x)
        x = heater.step(x, 2 * plan.u[0] + 5)
    assert plan.belief.offsets[0] == 2


def test_a_storm_is_not_taken_for_commands_without_effect():
    problem, rng = Loop("noisy sensors", "held", 0).controller.problem, np.random.default_rng(0)
    controller, x, kinds = d3roc.Controller(problem, kl_bound=0), np.zeros(3), set()
    for t in range(600):
        plan = controller.step(measurement=x + 0.01 * rng.normal(size=3), reference=PATH)
        kinds.update(fault.kind for fault in plan.faults)
        x = UNICYCLE.step(x, plan.u[0]) + (0.01 if t > 100 else 0.002) * rng.normal(size=3)
    assert FaultKind.NO_EFFECT not in kinds


def test_a_command_that_was_constant_in_the_log_still_has_its_drift():
    rng, x, rows = np.random.default_rng(0), np.zeros(3), []
    for t in range(300):
        rows.append([*(x + 0.01 * rng.normal(size=3)), 0.5 + 0.2 * np.sin(t / 9), 0.2])
        x = UNICYCLE.step(x, rows[-1][3:]) + 0.002 * rng.normal(size=3)
    recording = d3roc.Recording(np.arange(300) / 10, *np.hsplit(np.array(rows), [3]))
    estimator = d3roc.identify(recording, sensors=SENSORS, progress=False).estimator()
    for _ in range(150):
        belief = estimator.update(x + 0.01 * rng.normal(size=3), applied=[0.5, 0.2])
        x = UNICYCLE.step(x, [0.5, 0.28])
    assert belief.offsets[1] == pytest.approx(0.08, abs=0.02)


@pytest.mark.parametrize("fault", fault_campaign.FAULTS)
@pytest.mark.parametrize("robot", ["car", "car_without_compass", "differential_drive", "tanks"])
def test_a_fitted_robot_recovers_where_one_that_is_told_does(robot, fault):
    """Three of each fault's 18 trials for a seed. `bench/` runs them all, and the drone."""
    for trial in fault_campaign.trials(robot, [0], [fault])[1::8]:
        outcome = fault_campaign.run(fitted_problem(robot), trial)
        assert outcome.told_recovers
        assert outcome.recovers
        assert not fault_campaign.without_fault(fitted_problem(robot), trial).flags.any()
