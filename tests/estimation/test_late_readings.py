"""Readings that arrive late, or bring their own sigma."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import d3roc

pytestmark = pytest.mark.filterwarnings("error")
DT, ROWS = 0.1, 40
CART = d3roc.Linear([[1, DT], [-0.1, 0.95]], [[0], [DT]], dt=DT, state_names=["p", "v"])
SHAKE, SIGMA, START = np.array([0.01, 0.03]), np.array([0.02, 0.1]), np.diag([0.5, 0.2])
CAR = d3roc.Car(1.0, DT)
CAR_SHAKE, CAR_SIGMA = np.array([0.005, 0.005, 0.003, 0.01]), np.array([0.05, 0.05, 0.01, 0.05])


def cart(**options):
    sensors = d3roc.Sensors(CART, ["p", "v"], sigma=SIGMA, gate=None, **options)
    return d3roc.System(CART, d3roc.StationaryNoise(SHAKE**2), sensors=sensors)


def joint_gaussian(commands):
    """Of all the states, as their mean and the matrix by which standard normals move them."""
    means, roots = [np.zeros(2)], [np.zeros((2, 2 * ROWS))]
    roots[0][:, :2] = np.sqrt(START)
    for t, u in enumerate(commands[:-1], 1):
        means.append(CART.step(means[-1], u))
        roots.append(CART.A @ roots[-1])
        roots[-1][:, 2 * t : 2 * t + 2] = np.diag(SHAKE)
    return np.ravel(means), np.vstack(roots)


class CartLog:
    """Each reading is of the states around its time, by interpolation. `ages` are in steps."""

    def __init__(self, ages, sigma=SIGMA):
        rng = np.random.default_rng(0)
        self.u, self.sigma = rng.normal(size=(ROWS, 1)), np.broadcast_to(sigma, (ROWS, 2))
        self.mean, self.root = joint_gaussian(self.u)
        self.times = np.arange(ROWS)[:, None] - np.broadcast_to(ages, (ROWS, 2))
        weights = np.maximum(1 - np.abs(self.times[..., None] - np.arange(ROWS)), 0)
        self.slopes = (weights[..., None] * np.eye(2)[:, None]).reshape(ROWS, 2, -1)
        true = self.mean + self.root @ rng.normal(size=2 * ROWS)
        self.y = self.slopes @ true + self.sigma * rng.normal(size=(ROWS, 2))

    def posterior(self, row, is_used):
        slopes, prior = self.slopes[is_used], self.root @ self.root.T
        spread = slopes @ prior @ slopes.T + np.diag(self.sigma[is_used] ** 2)
        gain, own = np.linalg.solve(spread, slopes @ prior).T, slice(2 * row, 2 * row + 2)
        mean = self.mean + gain @ (self.y[is_used] - slopes @ self.mean)
        return mean[own], (prior - gain @ slopes @ prior)[own, own]

    def check_filter(self, system, **each):
        (estimator := d3roc.Estimator(system)).reset(state=[0, 0], covariance=START)
        for t in range(ROWS):
            given = {name: rows[t] for name, rows in each.items()}
            belief = estimator.update(self.y[t], applied=self.u[t - 1] if t else None, **given)
            mean, covariance = self.posterior(
                t, (self.times >= 0) & (np.arange(ROWS) <= t)[:, None]
            )
            assert belief.x == pytest.approx(mean, abs=1e-9)
            assert belief.covariance == pytest.approx(covariance, abs=1e-11)


@pytest.mark.parametrize("ages", [[3, 0], [0, 1], [2.5, 0.3], [12, 12]])
def test_a_fixed_latency_gives_the_exact_posterior(isa, ages):
    CartLog(ages).check_filter(cart(latency=DT * np.array(ages)))


def test_each_readings_own_latency_and_sigma_give_the_exact_posterior():
    rng = np.random.default_rng(1)
    ages, sigma = rng.uniform(0, 6, (ROWS, 2)), SIGMA * rng.uniform(0.2, 5, (ROWS, 2))
    CartLog(ages, sigma).check_filter(cart(max_latency=0.6), latency=DT * ages, sigma=sigma)


def test_the_filter_makes_room_for_a_latency_that_only_the_steps_give():
    CartLog([4, 0]).check_filter(cart(), latency=[[0.4, None]] * ROWS)


@pytest.mark.parametrize("ages", [[3, 0], [2.5, 0.3]])
def test_the_smoother_gives_the_exact_posterior(ages):
    log = CartLog(ages, SIGMA * np.random.default_rng(1).uniform(0.2, 5, (ROWS, 2)))
    estimator = d3roc.Estimator(cart(latency=DT * np.array(ages)))
    estimator.reset(state=[0, 0], covariance=START)
    found = estimator.smooth(d3roc.Recording(DT * np.arange(ROWS), log.y, log.u, sigma=log.sigma))
    is_used = (log.times > 0) | (np.array(ages) == 0)
    assert (np.isfinite(found.whitened) == is_used).all()
    for t in range(ROWS):
        mean, covariance = log.posterior(t, is_used)
        assert found.x[t] == pytest.approx(mean, abs=1e-9)
        assert found.covariance[t] == pytest.approx(covariance, abs=1e-11)


def car(states=("x", "y", "yaw", "v"), latency=0.5, **options):
    places = [CAR.state_names.index(each) for each in states]
    late = [latency * (each in ("x", "y")) for each in states]
    sensors = d3roc.Sensors(CAR, places, sigma=CAR_SIGMA[places], latency=late)
    return d3roc.System(CAR, d3roc.StationaryNoise(CAR_SHAKE**2), sensors=sensors, **options)


def drive(system, spoil=lambda t, y: y, periods=(1,), seed=0, rows=150):
    """A car that has long been at 3 m/s. Returns the errors of its position, and the faults."""
    rng, estimator, sensors = np.random.default_rng(seed), d3roc.Estimator(system), system.sensors
    past, errors, faults, u = [np.array([40.0, -20, 2, 3])], [], [], np.zeros(2)
    fine = d3roc.Car(1.0, DT / 10)
    for t in range(-10, rows):
        period = periods[t % len(periods)]
        for _ in range(round(10 * period)):
            past.append(fine.step(past[-1], u) + CAR_SHAKE / 10**0.5 * rng.normal(size=4))
        if t < 0:
            continue
        y = [
            past[-1 - round(age / fine.dt)][i]
            for age, i in zip(sensors.latency, sensors.states, strict=True)
        ]
        y = spoil(t, y + sensors.sigma * rng.normal(size=sensors.k))
        belief = estimator.update(y, applied=u, elapsed=DT * period)
        errors.append(belief.x[:2] - past[-1][:2])
        faults.append({each.kind for each in estimator.faults})
        u = np.array([0.3 * np.cos(t / 9), 0.05 * np.sin(t / 7)])
    return np.array(errors), faults


# A fix that is taken as prompt leaves the estimate 1.5 m behind. Its own noise is 0.07 m.
@pytest.mark.parametrize("states", [("x", "y", "yaw", "v"), ("x", "y", "v"), ("x", "y")])
@pytest.mark.parametrize("periods", [(1,), (0.7, 1.2, 1.5, 0.6)])
def test_a_moving_car_is_found_from_late_fixes_without_a_false_alarm(states, periods):
    for seed in range(3):
        errors, faults = drive(car(states, drift=[1e-3, 1e-4]), periods=periods, seed=seed)
        assert np.hypot(*errors[40:].T).max() < 0.3
        assert not any(faults)


def test_a_late_outlier_is_rejected_and_a_late_jump_is_followed():
    errors, faults = drive(
        car(), lambda t, y: y + np.array([9 * (t == 50) + 5 * (t >= 80), 0, 0, 0])
    )
    assert faults[50] == {d3roc.FaultKind.OUTLIER}
    assert np.abs(errors[20:80]).max() < 0.2
    assert np.abs(errors[100:] - [5, 0]).max() < 0.2


def lane_keeper(system, **options):
    cost = d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 1])
    problem = system.problem(cost, horizon=15, u_min=[-3, -0.5], u_max=[3, 0.5])
    return d3roc.Controller(problem, **{"kl_bound": 0.1, **options})


LANE = np.c_[0.3 * np.arange(120), np.zeros((120, 2)), np.full(120, 3)]


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_evaluate_delays_the_readings_and_a_controller_that_knows_keeps_its_place(search):
    both = {"told": lane_keeper(car(), search=search), "not": lane_keeper(car(latency=0))}
    found = d3roc.evaluate(both, LANE[0], plant=car(), reference=LANE, steps=80, runs=2, workers=1)
    assert np.abs(found["told"].x[:, -1, 0] - LANE[80, 0]).max() < 0.2
    assert found["not"].x[:, -1, 0] - LANE[80, 0] == pytest.approx(1.5, abs=0.2)


def steps_of(controller, rows, **options):
    readings = (
        LANE - [1.5, 0, 0, 0] + 0.5 * CAR_SIGMA * np.random.default_rng(0).normal(size=(120, 4))
    )
    plans = [
        controller.step(measurement=readings[t], reference=LANE[t : t + 16], **options)
        for t in rows
    ]
    return np.array([plan.u[0] for plan in plans])


@pytest.mark.parametrize("first", [2, 20])
def test_copies_and_pickles_carry_on_with_the_history(first):
    steps_of(controller := lane_keeper(car()), range(first))
    twins = copy.copy(controller), pickle.loads(pickle.dumps(controller))
    expected = steps_of(controller, range(first, 40))
    for twin in twins:
        assert steps_of(twin, range(first, 40)) == pytest.approx(expected, abs=1e-9)


def test_a_saved_controller_keeps_its_latency_and_its_room(tmp_path):
    system = car()
    controller = lane_keeper(system.replace(sensors=system.sensors.replace(max_latency=0.8)))
    controller.save(tmp_path / "late.controller")
    loaded = d3roc.load_controller(tmp_path / "late.controller")
    assert loaded.problem.sensors.latency == pytest.approx([0.5, 0.5, 0, 0])
    assert loaded.problem.sensors.max_latency == pytest.approx([0.8] * 4)
    assert steps_of(loaded, range(20)) == pytest.approx(steps_of(controller, range(20)), abs=1e-9)


def test_a_steps_latency_does_what_the_sensors_own_does():
    """At d = 0, since a risk-sensitive plan expects later readings as the sensors describe them."""
    told, own = (lane_keeper(car(latency=each), kl_bound=0) for each in (0, 0.5))
    given = steps_of(told, range(30), latency=[0.5, 0.5, 0, 0])
    assert given == pytest.approx(steps_of(own, range(30)), abs=1e-6)


def test_more_room_in_mid_run_keeps_the_estimate():
    steps_of(controller := lane_keeper(car()), range(30))
    plan = controller.step(measurement=LANE[22], reference=LANE[30:46], latency=[0.8, 0.8, 0, 0])
    assert controller.problem.sensors.max_latency[0] >= 0.8
    assert plan.x[0] == pytest.approx(LANE[30], abs=0.15)
    assert not plan.faults


def test_a_reading_that_is_far_too_old_is_left_out_with_a_warning():
    estimator = d3roc.Estimator(cart())
    with pytest.warns(UserWarning, match="a reading of p is over 5 s old.*max_latency"):
        belief = estimator.update([1, 2], latency=[1.7e9, 0])
    assert belief.x[1] == pytest.approx(2)
    assert not estimator.system.sensors.max_latency.any()


@pytest.mark.parametrize("name", ["sigma", "latency"])
@pytest.mark.parametrize("value", [-1, np.inf, [1, 2, 3]])
def test_a_bad_sigma_or_latency_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        d3roc.Estimator(cart()).update([0, 0], **{name: value})
    with pytest.raises(ValueError, match=name):
        d3roc.Sensors(CART, ["p", "v"], **{name: value})
    with pytest.raises(TypeError, match="those of a measurement"):
        lane_keeper(car()).step(LANE[0], **{name: 0.1})


def test_a_logs_column_gives_each_readings_sigma():
    rng, x, rows = np.random.default_rng(0), np.zeros(2), []
    for t in range(600):
        u, sigma = rng.normal(), 1.0 if t % 50 == 7 else 0.02
        p = x[0] + sigma * rng.normal()
        rows.append([t * DT, p, x[1] + SIGMA[1] * rng.normal(), u, -1 if t == 3 else sigma])
        x = CART.step(x, [u]) + SHAKE * rng.normal(size=2)
    log = pd.DataFrame(rows, columns=["t", "p", "v", "u0", "eph"])
    recording = d3roc.read_recording(log, d3roc.Sensors(CART, ["p", "v"]), sigma={"p": "eph"})
    np.testing.assert_array_equal(recording.sigma[:, 0], log.eph.where(log.eph > 0))
    assert np.isfinite(recording.measurements).all()

    fit = d3roc.identify(recording, threads=1, progress=False)
    assert fit.sensors.sigma == pytest.approx(SIGMA, rel=0.15)
    assert not any("outlier" in each for each in fit.notes)
    with pytest.raises(ValueError, match=r"sigma.*'q'"):
        d3roc.read_recording(log, recording.sensors, sigma={"q": "eph"})
