import copy
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import d3roc
import oracles
from d3roc import Fallback, Status
from d3roc.studies import car

searches = pytest.mark.parametrize("search", ["cross-entropy", "bracket"])
ACCURACY = {"cross-entropy": 1e-2, "bracket": 1e-3}
NOISE = d3roc.StationaryNoise([2e-3, 2e-3, 1e-4, 2e-3])


def drive(controller, steps=car.STEPS, seed=0):
    rng, x, plans = np.random.default_rng(seed), car.START, []
    for _ in range(steps):
        plans.append(controller.step(x))
        x = car.MODEL.step(x, plans[-1].u[0]) + car.MIXTURES["b"](x, None, rng)
    return plans


@searches
@pytest.mark.parametrize("bound", [1e-3, 1, 100])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_meets_a_dense_scan_at_any_scale_of_cost(search, bound, seed):
    controls = []
    for scale in (1, 1e6, 1e-6):
        problem, x0 = oracles.random_lq(seed, 4, 2, scale=scale)
        plan = d3roc.Controller(problem, kl_bound=bound, search=search).step(x0)
        best = oracles.scanned_objective(problem, x0, bound, plan.theta)
        assert plan.objective <= best * (1 + ACCURACY[search])
        assert plan.objective == pytest.approx(plan.risk + bound / plan.theta)
        controls.append(plan.u)
    np.testing.assert_allclose(controls[1:], controls[:1] * 2, atol=1e-6)


@searches
def test_the_search_meets_a_dense_scan_along_the_car_study(isa, search, car_problem):
    gaps = []
    for plan in drive(d3roc.Controller(car_problem, kl_bound=1.5, search=search)):
        best = oracles.scanned_objective(car_problem, plan.x[0], 1.5, plan.theta, u_init=plan.u)
        gaps.append((plan.risk + 1.5 / plan.theta) / best - 1)
    assert max(gaps) <= ACCURACY[search]


@pytest.mark.slow
def test_both_searches_find_the_exact_optimum_of_200_linear_quadratic_problems():
    for seed in range(200):
        problem, x0, bound = oracles.random_search_case(seed)
        exact = oracles.lq_optimum(problem, x0, bound)
        for search in ("cross-entropy", "bracket"):
            plan = d3roc.Controller(problem, kl_bound=bound, search=search).step(x0)
            assert plan.objective == pytest.approx(exact, rel=2e-3), (seed, search)


def test_a_zero_bound_is_ilqg(car_problem):
    plan = d3roc.Controller(car_problem, kl_bound=0, tolerance=1e-10).step(car.START)
    oracles.assert_same_plan(plan, d3roc.solve(car_problem, car.START))
    assert plan.objective == plan.risk


@searches
def test_without_noise_the_robust_plan_is_the_nominal_one(search):
    problem = car.make_problem(d3roc.StationaryNoise(np.zeros(4)))
    plan = d3roc.Controller(problem, kl_bound=2, search=search).step(car.START)
    assert plan.objective == pytest.approx(d3roc.solve(problem, car.START).risk, rel=1e-3)


def test_the_seed_decides_the_result_and_reset_restores_it(car_problem):
    first, same, other = (d3roc.Controller(car_problem, kl_bound=3, seed=s) for s in (1, 1, 2))
    plans = drive(first, 5)
    kept = plans[0].u.copy()
    first.reset()
    for controller in (same, first):
        oracles.assert_same_plan(drive(controller, 5)[-1], plans[-1])
    assert drive(other, 5)[-1].theta != plans[-1].theta
    np.testing.assert_array_equal(plans[0].u, kept)


@searches
@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda c: pickle.loads(pickle.dumps(c))]
)
def test_a_copy_carries_on_from_the_same_warm_start(search, clone, car_problem):
    controller = d3roc.Controller(car_problem, kl_bound=3, search=search)
    x = drive(controller, 3)[-1].x[1]
    twin = clone(controller)
    oracles.assert_same_plan(twin.step(x), controller.step(x))


class Faulty:
    """The car, with switches that break it."""

    fault = None

    def step(self, x, u):
        if isinstance(self.fault, BaseException):
            raise self.fault
        return np.full(4, np.nan) if self.fault == "nan" else car.MODEL.step(x, u)

    def jacobians(self, x, u):
        a, b = np.eye(4), np.zeros((4, 2))
        a[:2, 2:] = 0.1 * np.array(
            [[-x[3] * np.sin(x[2]), np.cos(x[2])], [x[3] * np.cos(x[2]), np.sin(x[2])]]
        )
        a[2, 3], b[2, 1], b[3, 0] = np.tan(u[1]) / 3, x[3] / np.cos(u[1]) ** 2 / 3, 0.1
        return a * (np.nan if self.fault == "jacobian" else 1), b

    def controller(self, search):
        model = d3roc.CallbackModel(self.step, 4, 2, jacobians=self.jacobians)
        return d3roc.Controller(car.make_problem(NOISE, model=model), kl_bound=2, search=search)


@searches
def test_a_failed_step_leaves_no_trace(search):
    plant = Faulty()
    troubled, calm = plant.controller(search), Faulty().controller(search)
    x = troubled.step(car.START).x[1]
    calm.step(car.START)

    for bad, name in [([np.nan, 0, 0, 0], "x"), (np.full(4, np.inf), "x"), ([1, 2], "x")]:
        with pytest.raises(ValueError, match=f"^{name} must"):
            troubled.step(bad)
    with pytest.raises(ValueError, match=r"^reference"):
        troubled.step(x, reference=np.zeros((3, 4)))
    for plant.fault in (KeyError("mine"), KeyboardInterrupt()):
        with pytest.raises(type(plant.fault)) as caught:
            troubled.step(x)
        assert caught.value is plant.fault
    plant.fault = "nan"
    failed = troubled.step(x)
    assert (failed.ok, failed.status) == (False, Status.NUMERICAL_ERROR)
    plant.fault = None
    assert not troubled.step(np.full(4, 1e200)).ok
    oracles.assert_same_plan(troubled.step(x), calm.step(x))


@searches
def test_when_no_solve_works_the_last_policy_is_followed(search):
    plant = Faulty()
    controller = plant.controller(search)
    last = controller.step(car.START)
    plant.fault, x = "jacobian", last.x[1] + 0.01
    plan = controller.step(x)
    assert (plan.ok, plan.fallback, plan.status) == (
        True,
        Fallback.PREVIOUS_PLAN,
        Status.NUMERICAL_ERROR,
    )
    np.testing.assert_allclose(plan.u[0], last.u[1] + last.K[1] @ (x - last.x[1]))
    oracles.assert_true_rollout(controller.problem, x, plan)
    plant.fault = None
    assert controller.step(plan.x[1]).fallback is Fallback.NONE


def test_when_the_search_fails_a_smaller_theta_is_tried(car_problem):
    native = d3roc.Controller(car_problem, kl_bound=2)._native
    native.step(car.START, None)
    native.begin(car.START, None)
    assert native.evaluate([500.0, 900.0]) == [np.inf, np.inf]
    plan = d3roc.plan.to_plan(native.finish())
    assert (plan.ok, plan.fallback) == (True, Fallback.SMALLER_THETA)
    assert 0 < plan.theta < 500


@searches
def test_an_impossible_deadline_still_gives_safe_plans(search, car_problem):
    for plan in drive(d3roc.Controller(car_problem, kl_bound=3, search=search, deadline=1e-9)):
        assert (plan.ok, plan.status) == (True, Status.DEADLINE)
        oracles.assert_true_rollout(car_problem, plan.x[0], plan)


@searches
def test_a_short_deadline_does_not_leave_the_controller_risk_neutral(search, car_problem):
    plans = drive(d3roc.Controller(car_problem, kl_bound=1, search=search, deadline=1e-9))
    assert plans[0].theta == 0
    assert plans[-1].theta > 0


@searches
def test_a_distant_deadline_changes_nothing(search, car_problem):
    controllers = [
        d3roc.Controller(car_problem, kl_bound=3, search=search, deadline=d) for d in (None, 1e3)
    ]
    oracles.assert_same_plan(*(drive(controller)[-1] for controller in controllers))


@searches
def test_one_controller_on_two_threads_is_an_error(search):
    inside, release, threads = threading.Event(), threading.Event(), set()

    def waiting(x, u):
        threads.add(threading.get_ident())
        inside.set()
        assert release.wait(30)
        return x + u

    problem = d3roc.Problem(
        d3roc.CallbackModel(waiting, 1, 1),
        d3roc.QuadraticCost(1, 1),
        d3roc.StationaryNoise(0.1),
        horizon=2,
    )
    controller = d3roc.Controller(problem, kl_bound=1, search=search)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(controller.step, [1])
        assert inside.wait(30)
        for call in (controller.reset, lambda: controller.step([1]), controller._native.reset):
            with pytest.raises(RuntimeError, match="in use"):
                call()
        release.set()
        assert running.result().ok
    assert len(threads) == 1


def test_separate_controllers_share_a_problem_across_threads(car_problem):
    def last_plan(_):
        return drive(d3roc.Controller(car_problem, kl_bound=3))[-1]

    with ThreadPoolExecutor(4) as pool:
        for plan in pool.map(last_plan, range(8)):
            oracles.assert_same_plan(plan, last_plan(None))


@pytest.mark.parametrize("wraps", [False, True])
def test_tracking_through_a_yaw_of_pi_does_not_turn_round(wraps):
    control, path = np.array([0, 0.1]), [np.array([0, 0, 2.5, 2.0])]
    for _ in range(40):
        path.append(car.MODEL.step(path[-1], control))
    path = np.array(path)
    logged = path.copy()
    logged[:, 2] = np.angle(np.exp(1j * path[:, 2]))
    assert np.ptp(logged[:, 2]) > 6
    cost = d3roc.QuadraticCost([5, 5, 5, 1], [0.1, 0.1])
    problem = d3roc.Problem(car.MODEL, cost, NOISE, horizon=10, u_min=[-5, -0.6], u_max=[5, 0.6])
    controller, x = d3roc.Controller(problem, kl_bound=1), path[0]
    for t in range(30):
        measured = x - [0, 0, 2 * np.pi * (wraps and x[2] > np.pi), 0]
        plan = controller.step(measured, reference=logged[t : t + 11])
        x = car.MODEL.step(x, plan.u[0])
        np.testing.assert_allclose(x, path[t + 1], atol=0.03)


def test_the_bracket_is_the_default_unless_a_seed_is_given(car_problem, tmp_path):
    def first_plan(**options):
        d3roc.Controller(car_problem, kl_bound=2, **options).save(tmp_path / "saved")
        return d3roc.load_controller(tmp_path / "saved").step([-5, 1, 0, 2])

    assert first_plan().theta == first_plan(search="bracket", seed=3).theta
    assert (
        first_plan(seed=0).theta == first_plan(search="cross-entropy").theta != first_plan().theta
    )
