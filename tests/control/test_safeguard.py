"""On the real car, whose learned noise grows sixfold once it steers."""

import pytest

import d3roc
import real_car

pytestmark = pytest.mark.usefixtures("real_logs")


@pytest.mark.parametrize(
    ("held_out", "frame", "mean", "search", "bound"),
    [
        ("rfs_path2", "body", False, "bracket", None),
        ("rfs_path2", "body", False, "cross-entropy", 5),
        ("rfs_path2", "world", False, "cross-entropy", None),
        ("rfs_path1", "world", True, "bracket", 20),
        ("cpg_fast_lap", "body", False, "bracket", None),
    ],
)
def test_the_car_stays_on_the_road(held_out, frame, mean, search, bound):
    problem, fitted, run = real_car.task(held_out, frame, mean=mean)
    controller = d3roc.Controller(problem, kl_bound=bound or fitted, search=search)
    assert real_car.replay(controller, run).errors.max() < 0.5


def test_the_plan_says_when_the_safeguard_chose_it():
    problem, bound, run = real_car.task("rfs_path2", "body", mean=False)
    plans = real_car.replay(d3roc.Controller(problem, kl_bound=bound, search="bracket"), run).plans
    chosen = [plan for plan in plans if plan.fallback is d3roc.Fallback.SAFEGUARD]
    assert 0 < len(chosen) < 0.1 * len(plans)
    assert all(plan.theta > 0 for plan in chosen)


@pytest.mark.parametrize("deadline", [2e-4, 1e-3])
def test_a_deadline_does_not_switch_the_safeguard_off(deadline):
    problem, bound, run = real_car.task("rfs_path2", "body", mean=False)
    controller = d3roc.Controller(problem, kl_bound=bound, search="bracket", deadline=deadline)
    # Without the safeguard the error is 290 m. This limit leaves room for a busy machine.
    assert real_car.replay(controller, run).errors[-100:].max() < 5


@pytest.mark.parametrize("held_out", ["rfs_path1", "rfs_path2"])
def test_with_a_control_reference_robustness_pays(held_out):
    problem, _, run = real_car.task(held_out, "body", mean=False)
    neutral, robust = (
        real_car.replay(d3roc.Controller(problem, kl_bound=d, noise_gradient=False), run, True).cost
        for d in (0, 5)
    )
    assert robust < neutral
