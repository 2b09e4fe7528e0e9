"""The online margin, its bound on the breaches, and the warning about a fixed one."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import d3roc
import shifts
from shifts import breaches, gaussian, online

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLIDER, SIGMA = d3roc.Linear([[1]], [[1]]), 0.01
CART = d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]], dt=0.1)


def pressed(model=SLIDER, probability=0.95, **options):
    """Its goal lies beyond a wall at zero."""
    first = np.eye(model.n)[0]
    task = {"horizon": 10, "constraints": [d3roc.StateLimits(upper={0: 0})]}
    return d3roc.Problem(
        model,
        d3roc.QuadraticCost(0.1 + 10 * first, [0.1], goal=first),
        d3roc.StationaryNoise([SIGMA**2] * model.n),
        probability=probability,
        **task | options,
    )


def drive(controller, deviations, seed=0, x=None):
    """The states and the plans, under white noise with these deviations at each step."""
    rng, model = np.random.default_rng(seed), controller.problem.model
    states, plans = [-0.1 * np.eye(model.n)[0] if x is None else x], []
    for deviation in deviations:
        plans.append(shifts.ask(controller, states[-1], rng))
        states.append(model.step(states[-1], plans[-1].u[0]) + rng.normal(0, deviation, model.n))
    return np.array(states[1:]), plans


def rate_in_a_storm(controller, **options):
    """The noise is three times the fitted one from step 100 on."""
    system = controller.problem.system
    storm = d3roc.StationaryNoise([9 * SIGMA**2] * system.model.n)
    start = -0.1 * np.eye(system.model.n)[0]
    runs = d3roc.evaluate(
        {"": controller}, start, steps=1500, runs=1, changes={100: storm}, workers=1, **options
    )[""]
    assert not runs.failures
    return breaches(runs.excesses[0, 100:]).any(axis=1).mean()


# Each sees the plan, and gives the noise in the direction of the wall.
ADVERSARIES = {
    "just over the wall": lambda t, gap, size: gap + 1e-3 * size,
    "far over it": lambda t, gap, size: gap + size,
    "just short of it": lambda t, gap, size: 0.999 * gap,
    "lulling": lambda t, gap, size: 0.0,
    "a rare strike": lambda t, gap, size: (gap + size) * (t % 53 == 52),
    "pushing away": lambda t, gap, size: -size,
    "shaking": lambda t, gap, size: size * (-1) ** t,
}


@settings(max_examples=40)
@given(
    st.sampled_from([SLIDER, CART]),
    st.sampled_from([0.6, 0.9, 0.99, 0.999]),
    st.sampled_from([{}, {"u_min": -0.5, "u_max": 0.5}, {"du_max": 0.2}, {"drift": 1e-3}]),
    st.sampled_from(["online", "online", 2.0]),
    st.lists(
        st.tuples(st.sampled_from(list(ADVERSARIES)), st.integers(1, 150), st.floats(1e-3, 0.3)),
        min_size=1,
        max_size=6,
    ),
)
def test_no_noise_causes_more_breaches_than_the_bound(model, probability, options, margin, phases):
    controller = gaussian(pressed(model, probability, **options), margin=margin)
    first, count = np.eye(model.n)[0], 0
    x = -0.1 * first
    for name, steps, size in phases:
        for t in range(steps):
            x = model.step(x, controller.step(x).u[0])
            x = x + first * ADVERSARIES[name](t, np.clip(-x[0], 0, 1), size)
            count += breaches(x[0])
            assert count <= controller.breach_bound


@pytest.mark.parametrize("probability", [0.8, 0.95, 0.99])
@pytest.mark.parametrize("period", [1, 7, 60])
def test_the_bound_is_the_asked_share_and_a_logarithm(probability, period):
    """The noise strikes as often as this, as hard as it takes, up to 30 times the fitted one."""
    controller, x, count, steps = online(pressed(probability=probability)), -0.1, 0, 2000
    for t in range(steps):
        x += controller.step([x]).u[0, 0]
        x += (t % period == 0) * min(1e-3 - x, 30 * SIGMA)
        count += breaches(x)
    allowance = np.log(100 / norm.ppf(probability)) / 0.15 + 5 + 1
    assert 0 < count <= controller.breach_bound <= (1 - probability) * steps + allowance


def test_the_bound_starts_again_after_a_reset_and_needs_a_chance_constraint():
    controller = online(pressed())
    first = drive(controller, [5 * SIGMA] * 100)[0]
    assert controller.breach_bound > 5
    controller.reset()
    assert controller.breach_bound == 0
    np.testing.assert_array_equal(drive(controller, [5 * SIGMA] * 100)[0], first)
    assert gaussian(pressed(probability=None)).breach_bound is None


def test_with_sensors_the_bound_estimates_the_true_breaches():
    problem = pressed(probability=0.9, sensors=d3roc.Sensors(SLIDER, [0], sigma=SIGMA))
    controller = gaussian(problem)
    count = breaches(drive(controller, [SIGMA] * 4000)[0]).sum()
    assert controller.breach_bound == pytest.approx(count, abs=3 * np.sqrt(count))


def test_the_margin_starts_as_the_gaussian_one_and_sets_the_distance():
    limits = [d3roc.StateLimits(upper={0: 0}), d3roc.StateLimits(lower={0: -5})]
    plan = online(pressed(constraints=limits, probability=[0.99, None])).step([-0.1])
    np.testing.assert_allclose(plan.margins, [norm.ppf(0.99), 0], atol=1e-6)
    assert -plan.x[1, 0] == pytest.approx(norm.ppf(0.99) * SIGMA, abs=2e-5)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(plan)).margins, plan.margins)


def test_each_constraint_learns_its_own_margin():
    plane = d3roc.Linear(np.eye(2), np.eye(2))
    walls = [d3roc.StateLimits(upper={i: 0}) for i in range(2)]
    cost = d3roc.QuadraticCost([1, 1], [1, 1], goal=[1, 1])
    noise = d3roc.StationaryNoise([SIGMA**2] * 2)
    controller = online(
        d3roc.Problem(plane, cost, noise, horizon=5, constraints=walls, probability=0.99)
    )
    x, rng = np.full(2, -0.1), np.random.default_rng(0)
    for t in range(600):
        plan = controller.step(x)
        x = x + plan.u[0] + rng.normal(0, SIGMA, 2) + [0.1 * (t % 20 == 0), 0]
    assert plan.margins[0] > 1.5 * plan.margins[1]


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ({}, {}),
        ({"delay_steps": 2}, {}),
        ({"lags": 0.15}, {}),
        ({"drift": 1e-3}, {}),
        ({"du_max": 5}, {}),
        ({"sensors": d3roc.Sensors(CART, [0, 1], sigma=0.003)}, {}),
        ({"constraints": [d3roc.Obstacle([1], 1, states=[0])]}, {}),
        ({"constraints": [d3roc.NormLimit([0], 1, center=[-1])]}, {}),
        ({}, {"kl_bound": 0.5}),
        ({}, {"kl_bound": 0.5, "search": "cross-entropy"}),
        ({}, {"deadline": 1.0}),
    ],
    ids=lambda given: "+".join(given),
)
def test_the_probability_holds_when_the_noise_triples(task, options):
    problem = pressed(CART, **task)
    assert rate_in_a_storm(online(problem, **options)) <= 0.05
    assert rate_in_a_storm(gaussian(problem, **options, margin=norm.ppf(0.95))) > 0.1


def test_it_holds_in_an_uneven_loop():
    x, u = ca.SX.sym("x"), ca.SX.sym("u")
    model = d3roc.SymbolicModel(ca.Function("f", [x, u], [10 * u]), dt=0.1, integrator="rk4")
    periods = np.random.default_rng(0).uniform(0.07, 0.13, 1500)
    assert rate_in_a_storm(online(pressed(model)), elapsed=periods) <= 0.05


def test_an_obstacle_that_is_moved_is_no_prediction_error():
    problem = pressed(constraints=[d3roc.Obstacle([9], 1, states=[0], name="post")])

    def margins(jump):
        controller, x, seen = online(problem), np.zeros(1), []
        for t, w in enumerate(np.random.default_rng(0).normal(0, SIGMA, 200)):
            plan = controller.step(x, parameters={"post.center": [9 - jump * (t % 2)]})
            x = x + plan.u[0] + w
            seen.append(plan.margins[0])
        return seen

    np.testing.assert_allclose(margins(3), margins(0))


def test_steps_that_run_out_of_time_keep_the_bound():
    controller = gaussian(pressed(CART), margin="online", deadline=1e-9)
    states, plans = drive(controller, [3 * SIGMA] * 300)
    assert all(np.isfinite(plan.margins).all() for plan in plans)
    assert breaches(states[:, 0]).sum() <= controller.breach_bound


@pytest.mark.parametrize("weather", ["storm", "wet"])
def test_the_distance_comes_back_down_in_the_calm(weather):
    h = shifts.along_wall(online(shifts.wall()), weather, 0, steps=1500, end=500)
    usual = shifts.along_wall(online(shifts.wall()), "calm", 0, steps=1500)
    assert h[200:400].mean() / usual.mean() > 2
    assert h[-500:].mean() / usual[-500:].mean() < 1.2


@pytest.mark.parametrize("fault", ["outliers", "silent", "stuck", "jump"])
def test_a_sensors_fault_does_not_widen_the_margin(fault):
    sensors = d3roc.Sensors(CART, [0, 0, 1], sigma=0.003, names=["camera", "lidar", "speed"])
    problem = pressed(CART, 0.99, sensors=sensors)

    def margins(is_faulty):
        controller, rng = online(problem), np.random.default_rng(0)
        x, seen = np.array([-0.1, 0]), []
        for t in range(300):
            y = x[[0, 0, 1]] + rng.normal(0, 0.003, 3)
            if is_faulty and 100 <= t < 200:
                wrong = {"outliers": y[0] + (t % 5 == 0), "silent": np.nan, "stuck": 0.5}
                y[0] = wrong.get(fault, y[0] + 0.5)
            plan = controller.step(measurement=y)
            x = CART.step(x, plan.u[0]) + rng.normal(0, SIGMA, 2)
            seen.append(plan.margins[0])
        return np.mean(seen[100:])

    assert margins(True) < 1.1 * margins(False)


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
@pytest.mark.parametrize("sensors", [None, d3roc.Sensors(CART, [0, 1], sigma=0.003)])
def test_copies_carry_on_and_a_saved_one_starts_afresh(search, sensors, tmp_path):
    problem = pressed(CART, sensors=sensors, probability_steps=10)
    controller, storm = online(problem, kl_bound=0.1, search=search), [4 * SIGMA] * 60
    before = drive(controller, storm)[0]
    controller.save(tmp_path / "saved")
    twins = [copy.deepcopy(controller), pickle.loads(pickle.dumps(controller))]
    after = drive(controller, storm, 1, before[-1])[0]
    for twin in twins:
        np.testing.assert_allclose(drive(twin, storm, 1, before[-1])[0], after, atol=1e-9)
        assert twin.breach_bound == pytest.approx(controller.breach_bound)
    loaded = d3roc.load_controller(tmp_path / "saved")
    assert loaded.problem.probability_steps == 10
    np.testing.assert_allclose(drive(loaded, storm)[0], before, atol=1e-9)


def test_an_update_keeps_what_was_learned_and_a_step_can_override_it():
    controller = online(pressed())
    states = drive(controller, [SIGMA, SIGMA, 8 * SIGMA] * 50)[0]
    twin, bound = copy.deepcopy(controller), controller.breach_bound
    twin.update(problem=pressed(horizon=10, u_max=5))
    assert twin.breach_bound == bound
    assert twin.step(states[-1]).margins == controller.step(states[-1]).margins
    assert controller.step(states[-1], margin=0.5).margins[0] == 0.5
    controller.update(margin=1.0)
    assert controller.step(states[-1]).margins[0] == 1
    assert controller.breach_bound >= bound
    controller.update(margin="online")
    assert controller.step(states[-1]).margins[0] >= norm.ppf(0.95) - 1e-6


def test_a_fixed_margin_warns_once_when_it_is_missed_too_often():
    controller = d3roc.Controller(pressed(), kl_bound=0)
    x = drive(controller, [SIGMA] * 5000)[0][-1]
    with pytest.warns(UserWarning, match='too narrow.*5% of steps.*margin="online"') as caught:
        drive(controller, [3 * SIGMA] * 1000, x=x)
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("make", "error", "cause"),
    [
        (lambda: gaussian(pressed(), margin="auto"), ValueError, '"online" or a number'),
        (lambda: online(pressed(probability=None)), ValueError, "needs chance constraints"),
        (lambda: online(pressed()).step([0], margin="online"), TypeError, "to Controller"),
        (lambda: pressed(probability=None, probability_steps=5), ValueError, "a probability"),
        (lambda: pressed(probability_steps=0), ValueError, "probability_steps"),
        (lambda: pressed(probability_steps=2.5), (TypeError, ValueError), "probability_steps"),
    ],
)
def test_bad_input_names_its_cause(make, error, cause):
    with pytest.raises(error, match=cause):
        make()
