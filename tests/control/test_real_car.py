"""On the real car, whose learned noise grows sixfold once it steers."""

import numpy as np
import pytest

import d3roc
import oracles
import real_car

pytestmark = pytest.mark.usefixtures("real_logs")


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("held_out", "horizon", "mean", "control_reference"),
    [("rfs_path2", 10, False, True), ("rfs_path2", 10, True, True), ("rfs_path1", 7, False, False)],
)
def test_at_the_fitted_bound_the_noise_gradient_costs_little(
    held_out, horizon, mean, control_reference
):
    problem, bound, run = real_car.task(held_out, horizon=horizon, mean=mean)
    seeking, frozen = (
        real_car.replay(
            d3roc.Controller(problem, kl_bound=bound, search="bracket", noise_gradient=gradient),
            run,
            control_reference,
        )
        for gradient in (True, False)
    )
    assert seeking.cost < 1.2 * frozen.cost
    assert seeking.errors.max() < 0.6
    assert np.mean([plan.status is d3roc.Status.CONVERGED for plan in seeking.plans]) >= 0.99


@pytest.mark.slow
def test_bfgs_gains_little_on_a_converged_plan():
    problem, bound, run = real_car.task("rfs_path2", mean=True)
    controller, gains = d3roc.Controller(problem, kl_bound=bound, search="bracket"), []
    for t, plan in list(enumerate(real_car.replay(controller, run, True).plans))[20::30]:
        given = {"reference": run.states[t : t + 11], "u_reference": run.controls[t : t + 10]}
        gains.append(oracles.gain_by_bfgs(problem, plan, **given))
    assert np.median(gains) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
def test_only_a_step_that_used_its_iterations_says_so(search):
    problem, bound, run = real_car.task("rfs_path2", mean=False)
    controller = d3roc.Controller(problem, kl_bound=bound, search=search, max_iterations=6)
    plans = real_car.replay(controller, run[:200]).plans
    assert {p.iterations for p in plans if p.status is d3roc.Status.MAX_ITERATIONS} == {6}


@pytest.mark.slow
@pytest.mark.parametrize("deadline", [2e-4, 1e-3])
def test_under_a_deadline_the_car_stays_on_the_road(deadline):
    problem, bound, run = real_car.task("rfs_path2", "body", mean=False)
    controller = d3roc.Controller(problem, kl_bound=bound, search="bracket", deadline=deadline)
    assert real_car.replay(controller, run).errors.max() < 0.6


@pytest.mark.slow
@pytest.mark.parametrize("held_out", ["rfs_path1", "rfs_path2"])
def test_with_a_control_reference_robustness_pays(held_out):
    problem, _, run = real_car.task(held_out, "body", mean=False)
    neutral, robust = (
        real_car.replay(d3roc.Controller(problem, kl_bound=d, noise_gradient=False), run, True).cost
        for d in (0, 5)
    )
    assert robust < neutral
