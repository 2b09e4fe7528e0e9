"""What the filter makes of bursts, jumps, and sensors that stick or contradict each other."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import d3roc
from d3roc import Fault, FaultKind
from loops import task
from sensed_plants import simulate

CAR, ROWS = d3roc.Car(1.0, 0.1), 400
NOISE = d3roc.StationaryNoise(np.square([0.005, 0.005, 0.003, 0.01]), rho=0.8, kappa=0.2)
COST = d3roc.QuadraticCost([1] * 4, [1, 1])


def car(seen=("x", "y", "yaw", "v"), drift=(3e-3, 1e-3), noise=NOISE, **options):
    sensors = d3roc.Sensors(CAR, seen, **{"sigma": 0.03, **options})
    return task(CAR, COST, noise=noise, sensors=sensors, drift=drift)


def road(problem, origin=0.0, rows=ROWS):
    """The readings, the commands and the true states of a car that weaves at about 3 m/s."""
    commands = np.c_[0.8 * np.cos(np.arange(rows) / 12), 0.15 * np.sin(np.arange(rows) / 20)]
    recording, true = simulate(problem, [origin, origin, 0.7, 3], commands)
    return recording.measurements.copy(), commands, true


def follow(estimator, readings, commands, rows=None):
    """The beliefs, and the faults."""
    found = []
    for t in rows or range(len(readings)):
        belief = estimator.update(readings[t], applied=commands[max(t - 1, 0)])
        found.append((belief, estimator.faults))
    return tuple(zip(*found, strict=True))


def errors(beliefs, true):
    return np.hypot(*([belief.x for belief in beliefs] - true)[:, :2].T)


def slow_states(beliefs):
    return np.array([[*belief.offsets, *belief.disturbance] for belief in beliefs])


BURSTS = {
    "zeros": lambda y, rng: 0 * y,
    "noisy zeros": lambda y, rng: rng.normal(0, 0.03, y.shape),
    "a huge constant": lambda y, rng: 0 * y + 1e30,
    "a huge shift": lambda y, rng: y + 1e6,
    "garbage": lambda y, rng: y + rng.choice([-1, 1], y.shape) * rng.uniform(3, 1e3, y.shape),
}


@pytest.mark.parametrize("origin", [0, 5e6])
@pytest.mark.parametrize("length", [1, 3, 6, 25])
@pytest.mark.parametrize("burst", BURSTS)
def test_a_burst_of_outliers_is_as_good_as_no_readings(burst, length, origin):
    problem, rows = car(), slice(200, 200 + length)
    readings, commands, _ = road(problem, origin)
    missing = readings.copy()
    missing[rows, :2] = np.nan
    readings[rows, :2] = BURSTS[burst](readings[rows, :2], np.random.default_rng(0))
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    expected = follow(d3roc.Estimator(problem), missing, commands)[0]
    assert all(belief.rejected.tolist() == [1, 1, 0, 0] for belief in beliefs[rows])
    assert all({fault.name for fault in each} == {"x", "y"} for each in faults[rows])
    assert not any(faults[:200] + faults[rows.stop :])
    assert_allclose([b.x for b in beliefs], [b.x for b in expected], rtol=0, atol=0.03)
    assert abs(slow_states(beliefs)).max() <= abs(slow_states(expected)).max() + 1e-9


@pytest.mark.parametrize("every", [1, 5])
@pytest.mark.parametrize("size", [1, 30])
def test_a_real_jump_is_followed_and_moves_no_slow_state(size, every):
    problem = car(every=[every, every, 1, 1])
    readings, commands, true = road(problem)
    calm = follow(d3roc.Estimator(problem), readings, commands)[0]
    readings[200:, 1] += size
    true[200:, 1] += size
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    assert errors(beliefs, true)[250:].max() < 0.15
    assert {fault for each in faults for fault in each} == {
        Fault(FaultKind.OUTLIER, "y"),
        Fault(FaultKind.JUMP, "y"),
    }
    assert abs(slow_states(beliefs) - slow_states(calm)).max() < abs(slow_states(calm)).max() / 2


def test_a_burst_moves_no_parameter():
    x, u, mass = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("mass")
    rate = ca.Function("f", [x, u, mass], [ca.vertcat(x[1], u / mass)])
    model = d3roc.SymbolicModel(rate, dt=0.1, integrator="rk4", parameters={"mass": 1.0})
    sensors, cost = d3roc.Sensors(model, [0], sigma=0.01), d3roc.QuadraticCost([1, 1], [1])
    problem = task(model, cost, sensors=sensors, varying=["mass"])
    commands = np.sin(np.arange(200) / 5)[:, None]
    readings = simulate(problem, [100, 1], commands)[0].measurements.copy()
    readings[100:110] = 0
    masses = [b.parameters["mass"] for b in follow(d3roc.Estimator(problem), readings, commands)[0]]
    assert abs(np.subtract(masses[99:], 1)).max() < 0.1


@pytest.mark.parametrize("is_zero", [True, False])
@pytest.mark.parametrize("sensor", ["x", "yaw", "v"])
def test_a_stuck_sensor_is_named_and_taken_back(sensor, is_zero):
    problem, column = car(), CAR.state_names.index(sensor)
    readings, commands, true = road(problem)
    readings[200:230, column] = 0 if is_zero else readings[199, column]
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    # A plausible value shows only once the car has left it well behind.
    assert all(
        Fault(FaultKind.STUCK, sensor) in each for each in faults[202 if is_zero else 225 : 230]
    )
    assert not any(faults[245:])
    assert errors(beliefs, true)[250:].max() < 0.1
    assert abs(slow_states(beliefs)[225:, :2]).max() < 0.1


def test_an_encoder_at_rest_is_not_stuck():
    drive = d3roc.Linear([[1]], [[0.1]], dt=0.1)
    sensors = d3roc.Sensors(drive, [0], sigma=0.002)
    problem = task(drive, d3roc.QuadraticCost([1], [1]), sensors=sensors, drift=2e-3)
    commands = np.repeat([0.5, 0, -0.3, 0], 100)[:, None]
    readings = np.round(0.1 * np.cumsum(commands, axis=0) - 0.1 * commands, 3)
    assert not any(follow(d3roc.Estimator(problem), readings, commands)[1])


@pytest.mark.parametrize(("sensor", "bias"), [("v", 1.0), ("yaw", 0.5)])
def test_a_sensor_that_contradicts_the_others_is_left_out_until_it_agrees(sensor, bias):
    problem = car()
    readings, commands, true = road(problem)
    readings[150:300, CAR.state_names.index(sensor)] += bias
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    assert set(faults[165:300]) == {(Fault(FaultKind.CONTRADICTION, sensor),)}
    assert str(faults[200][0]) == f"the sensor {sensor} contradicts the others"
    assert not any(faults[305:])
    assert errors(beliefs, true)[165:].max() < 0.1


@pytest.mark.parametrize("rate", [0.003, 0.03])
def test_odometry_that_drifts_from_the_fixes_is_left_out(rate):
    names, white = ["fix x", "fix y", "odometry x", "odometry y", "v"], np.diag(NOISE.covariance())
    noise = d3roc.StationaryNoise(white)
    problem = car([0, 1, 0, 1, 3], None, noise, names=names, every=[5, 5, 1, 1, 1], sigma=0.05)
    readings, commands, true = road(problem, rows=600)
    readings[:, 2] += rate * np.arange(600)
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    assert set(faults[400:]) == {(Fault(FaultKind.CONTRADICTION, "odometry x"),)}
    assert errors(beliefs, true)[400:].max() < 0.2


def test_of_three_sensors_the_odd_one_is_left_out():
    problem = car([0, 0, 0, 1, 3], names=[*"abc", "y", "v"])
    readings, commands, true = road(problem)
    readings[100:, 0] += 0.01 * np.arange(300)
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    assert set(faults[200:]) == {(Fault(FaultKind.CONTRADICTION, "a"),)}
    assert errors(beliefs, true)[200:].max() < 0.1


@pytest.mark.parametrize("scale", [0.7, 1.3])
def test_a_speedometer_that_is_out_of_scale_never_silences_the_position(scale):
    problem = car(noise=d3roc.StationaryNoise(NOISE.covariance()))
    readings, commands, true = road(problem)
    readings[:, 3] *= np.interp(np.arange(ROWS), [50, 150], [1, scale])
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    assert {f.name for each in faults for f in each if f.kind is FaultKind.CONTRADICTION} <= {"v"}
    assert errors(beliefs, true)[200:].mean() < 0.2
    assert any(faults[150:])


def test_a_kick_that_no_sensor_reads_is_caught_up_with():
    problem = car(["x", "y"])
    readings, commands, true = road(problem)
    later, after = simulate(problem, true[200] + [0, 0, 1.5, -1], commands[200:])
    readings[200:], true[200:] = later.measurements, after
    beliefs, faults = follow(d3roc.Estimator(problem), readings, commands)
    assert any(Fault(FaultKind.MODEL_MISMATCH, "model") in each for each in faults[200:210])
    assert errors(beliefs, true)[215:].max() < 0.2
    assert not any(faults[260:])


@pytest.mark.parametrize("every", [1, 5])
def test_a_silent_sensor_is_named_after_three_missed_readings(every):
    problem = car(every=[every, every, 1, 1])
    readings, commands, _ = road(problem)
    readings[201:260, 0] = np.nan
    faults = follow(d3roc.Estimator(problem), readings, commands)[1]
    assert np.flatnonzero(list(map(len, faults))).tolist() == [*range(200 + 4 * every, 260)]
    assert faults[259] == (Fault(FaultKind.SILENT, "x"),)


def test_without_a_gate_every_reading_is_used():
    problem = car(gate=None)
    readings, commands, _ = road(problem)
    readings[200:210, 3] = 0
    beliefs = follow(d3roc.Estimator(problem), readings, commands)[0]
    assert not np.any([belief.rejected for belief in beliefs])


@pytest.mark.parametrize("at", [151, 154, 170, 195, 301])
def test_a_copy_carries_on_in_the_middle_of_a_fault(at):
    problem = car()
    readings, commands, _ = road(problem)
    readings[150:300, 3] += 1
    readings[160:200, 0] = readings[159, 0]
    estimator = d3roc.Estimator(problem)
    follow(estimator, readings, commands, range(at))
    twins = [copy.copy(estimator), pickle.loads(pickle.dumps(estimator)), estimator]
    runs = [follow(each, readings, commands, range(at, ROWS)) for each in twins]
    assert runs[0][1] == runs[1][1] == runs[2][1]
    assert_array_equal([run[0][-1].x for run in runs], [runs[2][0][-1].x] * 3)


@pytest.mark.parametrize("units", [[1e3, 1e3], [1e-3, 1e6], [1e6, 1e-3]])
def test_the_start_does_not_depend_on_units(units):
    def beliefs(scale):
        A, B = np.array([[1, 0.1], [0, 1]]) * np.outer(scale, 1 / scale), [[0], [0.1 * scale[1]]]
        cart = d3roc.Linear(A, B, dt=0.1)
        noise = d3roc.StationaryNoise(np.square([1e-3, 1e-2] * scale))
        sensors = d3roc.Sensors(cart, [0], sigma=0.01 * scale[0])
        cost = d3roc.QuadraticCost([1, 1], [1])
        estimator = d3roc.Estimator(task(cart, cost, noise=noise, sensors=sensors))
        found = [estimator.update([(7 + 0.1 * t) * scale[0]]) for t in range(3)]
        return np.array([[b.x, np.sqrt(np.diag(b.covariance))] for b in found]) / scale

    assert_allclose(beliefs(np.array(units)), beliefs(np.ones(2)), rtol=1e-6, atol=1e-9)
    assert beliefs(np.array(units))[-1, 0, 1] == pytest.approx(1, abs=1e-6)
