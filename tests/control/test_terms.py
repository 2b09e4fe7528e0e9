"""Functions as costs and constraints, with data and margins that change at each step."""

import copy
import pickle
import zlib
from pathlib import Path

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.stats import norm

import d3roc
from loops import CART, UNICYCLE, task

FIXTURE = Path(__file__).parents[1] / "fixtures" / "controller_v5.controller"
PUCK = d3roc.Linear(
    np.eye(2), 0.1 * np.eye(2), dt=0.1, state_names=["x", "y"], control_names=["vx", "vy"]
)
HOME = d3roc.QuadraticCost([1, 3], [0.1, 0.1])
GOAL = d3roc.QuadraticCost([1, 1, 0], [0.3, 0.3], goal=[3, 0, 0])
SQUARE = [(-0.3, -0.3), (0.3, -0.3), (0.3, 0.3), (-0.3, 0.3)]


@pytest.mark.parametrize("is_hard", [True, False])
def test_a_norm_limit_gives_the_optimum_that_scipy_finds(is_hard):
    speed, x0 = d3roc.NormLimit(["vx", "vy"], 1.0, center=[0.2, 0], weight=5), np.array([2.0, -1])
    problem = task(PUCK, HOME, speed, horizon=6) if is_hard else task(PUCK, HOME + speed, horizon=6)

    def room(u):
        return 1 - np.linalg.norm(u.reshape(-1, 2) - [0.2, 0], axis=1)

    def cost(u):
        x = np.vstack([x0, x0 + 0.1 * u.reshape(-1, 2).cumsum(axis=0)])
        return (np.sum(x**2 @ [1, 3]) + 0.1 * u @ u + 5 * np.sum(room(u).clip(max=0) ** 2)) / 2

    bounds = [{"type": "ineq", "fun": room}] * is_hard
    best = minimize(cost, np.zeros(12), method="SLSQP", constraints=bounds, tol=1e-13)
    plan = d3roc.solve(problem, x0)
    assert plan.status is d3roc.Status.CONVERGED
    assert plan.cost == pytest.approx(best.fun, rel=1e-6)
    np.testing.assert_allclose(plan.u.ravel(), best.x, atol=2e-3)


def test_a_norm_limit_keeps_its_probability_in_closed_loop():
    fence, noise = (
        d3roc.NormLimit(["x", "y"], 1.0, center=[2, 0]),
        d3roc.StationaryNoise([1e-4] * 2),
    )
    problem = task(PUCK, HOME, fence, horizon=8, noise=noise, probability=0.9)
    controllers = {"mpc": d3roc.Controller(problem, kl_bound=0)}
    runs = d3roc.evaluate(controllers, [1.05, 0], steps=300, runs=8, workers=1)["mpc"]
    outside = np.linalg.norm(runs.x[:, 20:] - [2, 0], axis=2) > 1
    assert outside.mean() == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize("equal", [False, True])
def test_a_symbolic_constraint_in_a_cost_is_its_square(equal):
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    h = ca.vertcat(x[0] + x[1] - 0.5, u[0] - u[1] + 1)
    soft = d3roc.SymbolicConstraint(ca.Function("h", [x, u], [h]), equal=equal, weight=4)
    squares = 2 * (h if equal else ca.fmax(h, 0)) ** 2
    written = d3roc.SymbolicCost(
        ca.Function("l", [x, u], [ca.sum1(squares)]), ca.Function("end", [x], [squares[0]])
    )
    ours, theirs = (
        d3roc.solve(task(PUCK, HOME + each), [2, 1], theta=[0, 1, 2]) for each in (soft, written)
    )
    for plan, expected in zip(ours, theirs, strict=True):
        assert plan.risk == pytest.approx(expected.risk, rel=1e-8)
        np.testing.assert_allclose(plan.u, expected.u, atol=1e-5)


SHAPES = {
    "circle": {"radius": 0.4},
    "polygon": {"radius": 0.05, "polygon": SQUARE},
    "footprint": {"radius": 0.3, "footprint": [(0.1, 0, 0.1), (-0.1, 0, 0.1)]},
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
@pytest.mark.parametrize("is_hard", [True, False])
@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_an_obstacle_that_a_step_moves_is_one_that_was_made_there(shape, is_hard, search, tmp_path):
    def controller(obstacle):
        parts = (GOAL, obstacle) if is_hard else (GOAL + obstacle,)
        return d3roc.Controller(
            task(UNICYCLE, *parts, u_min=-2, u_max=2), kl_bound=0.1, search=search
        )

    path = np.linspace([1.5, -0.2], [1.5, 0.3], 21)
    named = controller(d3roc.Obstacle([9, 9], **shape | {"radius": 0.01}, name="walker"))
    named.save(tmp_path / "saved")
    expected = controller(d3roc.Obstacle(path, **shape)).step([0, 0, 0])
    assert np.abs(expected.x[:, 1]).max() > 0.1
    for each in (
        d3roc.load_controller(tmp_path / "saved"),
        pickle.loads(pickle.dumps(named)),
        named,
    ):
        given = {"walker.center": path, "walker.radius": shape["radius"]}
        plan = each.step([0, 0, 0], parameters=given)
        assert plan.cost == pytest.approx(expected.cost, rel=1e-4)
    outlines = d3roc.plot_plan(named.problem, plan).axes[0].lines
    assert max(line.get_xdata().max() for line in outlines) < 4  # and not at its default


PATH = np.linspace([1.5, -0.25], [1.5, 1.0], 21)


@pytest.mark.parametrize(
    ("center", "radius"),
    [
        (PATH, 0.5),
        (np.asfortranarray(PATH), np.full(21, 0.5)),
        (np.c_[PATH, PATH][::-1, 2:], [0.5] * 21),
        (PATH[:20], np.float64(0.5)),
        (PATH.astype(np.float32), np.array([0.5])),
        (PATH.astype(">f8"), np.array(0.5)),
        (PATH[0], [0.5]),
        (PATH[:2, 0], 1),
        ([2, 0.25], (0.5,)),
        (np.array([2, 1]), np.linspace(0.5, 1, 42)[::2]),
    ],
)
def test_a_step_reads_its_parameters_in_any_form(center, radius):
    walker = d3roc.Obstacle([9, 9], 0.1, name="walker")
    given = {"walker.center": center, "walker.radius": radius}
    plan = d3roc.Controller(task(UNICYCLE, GOAL, walker), kl_bound=0).step(
        [0] * 3, parameters=given
    )
    for name, width in [("walker.center", 2), ("walker.radius", 1)]:
        rows = np.array(given[name], float).reshape(-1, width)
        np.testing.assert_array_equal(
            plan.step_parameters[name], rows.take(range(21), 0, mode="clip")
        )


@pytest.mark.parametrize(
    "center", [1.0, [1, None], [1, np.nan], [1, 2, 3], PATH[:5], PATH + np.inf, ["a", 1]]
)
def test_a_bad_parameter_is_named(center):
    problem = task(UNICYCLE, GOAL, d3roc.Obstacle([9, 9], 0.1, name="walker"))
    with pytest.raises((ValueError, TypeError), match=r"walker\.center"):
        d3roc.Controller(problem, kl_bound=0).step([0] * 3, parameters={"walker.center": center})


def beside_a_wall(**options):
    walls = d3roc.StateLimits(upper={"x": 0}), d3roc.StateLimits(upper={"y": 0})
    cost, noise = (
        d3roc.QuadraticCost([1, 1], [0.1, 0.1], goal=[1, 1]),
        d3roc.StationaryNoise([1e-4] * 2),
    )
    return task(PUCK, cost, *walls, horizon=5, noise=noise, **options)


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_a_steps_margins_hold_for_that_step_alone(search):
    problem = beside_a_wall(probability=[0.9, None])
    controller = d3roc.Controller(problem, kl_bound=1e-9, search=search)
    nominal = norm.ppf(0.9)
    cases = [
        (None, [nominal, 0]),
        (3.0, [3, 0]),
        ([None, 2], [nominal, 2]),
        (np.array([1, 2]), [1, 2]),
        (np.float32(1), [1, 0]),
        (0, [0, 0]),
        (None, [nominal, 0]),
    ]
    for margin, deviations in cases:
        plan = copy.copy(controller).step([0, 0], margin=margin)
        np.testing.assert_allclose(plan.x[1], -0.01 * np.array(deviations), atol=5e-5)
        np.testing.assert_allclose(controller.step([0, 0], margin=margin).x, plan.x, atol=5e-5)
    controller.update(margin=2.0)
    assert controller.step([0, 0]).probability == pytest.approx(norm.cdf(2), abs=1e-3)


@pytest.mark.parametrize("margin", [-1.0, np.inf, np.nan, [1], [1, -1], [1, np.inf], "wide"])
def test_a_bad_margin_is_named(margin):
    with pytest.raises((ValueError, TypeError), match="margin"):
        d3roc.Controller(beside_a_wall(), kl_bound=0).step([0, 0], margin=margin)


def with_every_section():
    """The fixture is this."""
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    curve = d3roc.SymbolicConstraint(ca.Function("h", [x], [x[0] + 0.2 * x[1] ** 2 - 0.1]))
    cost = (
        d3roc.QuadraticCost([5, 1], 0.1, Qf="riccati")
        + d3roc.ChangeCost([0.1])
        + d3roc.SymbolicCost(ca.Function("l", [x, u], [0.01 * u**4]))
        + d3roc.Obstacle([-0.5, 2], 0.1, polygon=SQUARE, name="box")
        + curve
    )
    system = d3roc.System(
        CART,
        d3roc.StationaryNoise([1e-5] * 2),
        sensors=d3roc.Sensors(CART, [0], sigma=0.01),
        varying={"B[1,0]": 1e-4},
        nominal_command=0.2,
    )
    limits = [
        d3roc.NormLimit([1, 2], 2, name="effort"),
        d3roc.Obstacle([2, 2], 0.5),
        d3roc.StateLimits({1: -1}),
    ]
    return d3roc.Controller(system.problem(cost, horizon=8, constraints=limits), kl_bound=0.1)


def test_version_5_opens_whole(tmp_path):
    made, loaded = with_every_section(), d3roc.load_controller(FIXTURE)
    given = {"effort.limit": 1.5, "box.center": [-0.9, 0.5]}
    for y in np.linspace(-1, -0.9, 5):
        plan, expected = (each.step(measurement=[y], parameters=given) for each in (loaded, made))
        np.testing.assert_allclose(plan.u, expected.u, atol=1e-6)
    loaded.save(tmp_path / "again")
    again = d3roc.load_controller(tmp_path / "again").step(measurement=[-1])
    np.testing.assert_array_equal(again.u, d3roc.load_controller(FIXTURE).step(measurement=[-1]).u)


@pytest.mark.parametrize(
    ("known", "newer", "cause"),
    [
        (b"norm_limit", b"cone_limit", "lacks the kind of function 'cone_limit': upgrade"),
        (b"change_cost", b"future_cost", "section 'future_cost', which this d3roc lacks"),
        (
            b"nominal_command",
            b"command_latency",
            "field 'command_latency', which this d3roc does not",
        ),
    ],
)
def test_what_a_newer_release_wrote_is_refused_by_name(known, newer, cause, tmp_path):
    content = FIXTURE.read_bytes()[:-4].replace(known, newer)
    (tmp_path / "newer").write_bytes(content + zlib.crc32(content).to_bytes(4, "little"))
    with pytest.raises(ValueError, match=cause):
        d3roc.load_controller(tmp_path / "newer")


def test_what_an_earlier_release_can_hold_is_written_for_it(tmp_path):
    d3roc.Controller(beside_a_wall(), kl_bound=0).save(tmp_path / "plain")
    assert ((tmp_path / "plain").read_bytes()[8], FIXTURE.read_bytes()[8]) == (1, 5)
