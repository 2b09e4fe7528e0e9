"""Rate limits and saturation that belong to the plant, and not to the task."""

import numpy as np
import pytest

import d3roc

pytestmark = pytest.mark.filterwarnings("error")
SLIDE = d3roc.Linear([[1]], [[0.1]], dt=0.1)
COST = d3roc.QuadraticCost([10], [0.1])


def slide(**options):
    sensors = d3roc.Sensors(SLIDE, [0], sigma=0.01)
    return d3roc.System(SLIDE, d3roc.StationaryNoise([1e-8]), sensors=sensors, **options)


LIMITED = slide(rate_limits=2, saturation=(-1, 0.5))


def ramped(commands, first=0.0):
    passed = [first]
    for u in np.clip(commands, -1, 0.5):
        passed.append(np.clip(u, passed[-1] - 0.2, passed[-1] + 0.2))
    return np.array(passed[1:])


def test_a_plan_keeps_to_the_tighter_of_the_plants_limits_and_its_own():
    own = LIMITED.problem(COST, horizon=20, u_min=-0.8, u_max=3, du_max=1)
    same = slide().problem(COST, horizon=20, u_min=-0.8, u_max=0.5, du_max=0.2)
    for x in (-3, 3):
        assert d3roc.solve(own, [x]).u == pytest.approx(d3roc.solve(same, [x]).u)
    free = own.replace(rate_limits=None, saturation=None)
    assert d3roc.solve(free, [-3]).u[0] == pytest.approx(1)


def test_the_filter_and_the_smoother_follow_commands_as_far_as_they_pass():
    commands = np.r_[0, np.random.default_rng(0).uniform(-2, 2, 6).repeat(8)]
    true = 0.1 * np.r_[0, np.cumsum(ramped(commands))]
    (estimator := d3roc.Estimator(LIMITED)).reset(state=[0])
    estimator.update([np.nan])
    found = [estimator.update([np.nan], applied=[u]).x[0] for u in commands]
    assert found == pytest.approx(true[1:], abs=1e-12)

    estimator.reset(state=[0])
    blind = d3roc.Recording(np.arange(49) / 10, np.full((49, 1), np.nan), commands[:, None])
    assert estimator.smooth(blind).x[:, 0] == pytest.approx(true[:-1], abs=1e-12)


def test_evaluate_limits_a_controller_that_does_not_know():
    naive = d3roc.Controller(slide().problem(COST, horizon=20), kl_bound=0)
    run = d3roc.evaluate(
        {"naive": naive},
        [2],
        plant=LIMITED,
        noise=lambda x, u, rng: [0],
        steps=30,
        runs=1,
        workers=1,
    )["naive"]
    assert np.diff(run.x[0, :, 0]) == pytest.approx(0.1 * ramped(run.u[0, :, 0]))


def test_a_saved_controller_keeps_them(tmp_path):
    system = LIMITED.replace(state_ranges={"x0": (-4, 4)})
    d3roc.Controller(system.problem(COST, horizon=5), kl_bound=0).save(tmp_path / "a.controller")
    loaded = d3roc.load_controller(tmp_path / "a.controller").problem.system
    assert loaded.rate_limits == pytest.approx([2])
    assert loaded.saturation.tolist() == [[-1], [0.5]]
    assert loaded.state_ranges == {"x0": (-4, 4)}


@pytest.mark.parametrize(
    "options",
    [
        {"rate_limits": 0},
        {"rate_limits": [1, 2]},
        {"saturation": 1},
        {"saturation": (1, -1)},
        {"state_ranges": {"y": (0, 1)}},
        {"state_ranges": {"x0": (1, 0)}},
    ],
    ids=str,
)
def test_bad_ones_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        slide(**options)


def test_limits_outside_the_saturation_are_refused():
    with pytest.raises(ValueError, match="outside the saturation"):
        LIMITED.problem(COST, horizon=5, u_min=1)


def test_the_feed_forward_keeps_the_whole_of_a_turn_that_exceeds_its_limit():
    system = d3roc.System(
        d3roc.Unicycle(0.1), d3roc.StationaryNoise([1e-6] * 3), saturation=(-1, 1)
    )
    # With no weight on the states, the plan is the feed-forward.
    problem = system.problem(d3roc.QuadraticCost([0, 0, 0], [1, 1]), horizon=36)
    path = d3roc.Path([(0, 0), (1.5, 0), (1.5, 9)], 0.9, braking=5)
    turning = d3roc.solve(problem, [0, 0, 0], reference=path).u[:, 1]
    assert turning.max() == pytest.approx(1)
    assert 0.1 * turning.sum() == pytest.approx(np.pi / 2, rel=0.01)


@pytest.mark.parametrize("closed", [False, True])
def test_a_path_is_slower_only_in_bends_that_the_actuators_cannot_take(closed):
    robot, cost = d3roc.Unicycle(0.1), d3roc.QuadraticCost([10, 10, 1], [1, 1])
    system = d3roc.System(robot, d3roc.StationaryNoise([1e-6] * 3), rate_limits=[1, 3])
    limited = system.problem(cost, horizon=25, u_min=[-0.5, -1.3], u_max=[1, 1.3])
    path = d3roc.Path([(0, 0), (6, 0), (6, 6), (0, 6)], 0.9, closed=closed)

    def follow(problem):
        controller, x, rows = d3roc.Controller(problem, kl_bound=0), np.array([1.0, 0, 0]), []
        while x[1] < 3:
            rows.append([*x[:2], *(u := controller.step(x, reference=path).u[0])])
            x = robot.step(x, u)
        x, y, speed, _ = np.transpose(rows)
        return np.minimum(np.abs(y), np.abs(6 - x)).max(), np.interp(3.5, x, speed)

    cut, on_straight = follow(limited)
    assert on_straight == pytest.approx(0.9, abs=0.03)
    assert cut < 0.1
    assert cut == pytest.approx(follow(limited.replace(rate_limits=None, du_max=[0.1, 0.3]))[0])
