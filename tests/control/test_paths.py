import numpy as np
import pytest

import d3roc
from loops import CAR, UNICYCLE, task
from paths import car, distances, figure_of_eight, follow, hairpin, symbolic

SPEED = 2.0
LINE = d3roc.Path([[0, 0], [20, 0]], SPEED)


def progress(plans):
    return np.array([plan.progress for plan in plans])


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
@pytest.mark.parametrize(
    ("waypoints", "x0"), [(figure_of_eight(), [0.707, -0.707, 0.8, 0]), (hairpin(), [0, -1, 0, 0])]
)
def test_a_car_follows_from_a_metre_off_and_stops_at_the_end(waypoints, x0, search):
    path = d3roc.Path(waypoints, SPEED)
    controller = d3roc.Controller(car(), kl_bound=0.1, search=search)
    x, plans = follow(controller, path, x0, int(path.length / SPEED * 10) + 60)
    moves = np.diff(progress(plans))
    assert moves.min() >= 0
    assert moves.max() < 1.1 * SPEED * CAR.dt
    assert distances(x[25:, :2], waypoints).max() < 0.1
    assert plans[-1].progress == pytest.approx(path.length)
    np.testing.assert_allclose(x[-1, [0, 1, 3]], [*waypoints[-1], 0], atol=0.05)


def test_progress_counts_on_from_lap_to_lap():
    path = d3roc.Path(figure_of_eight(), SPEED, closed=True)
    x, plans = follow(d3roc.Controller(car(), kl_bound=0), path, [0, 0, 0.8, SPEED], 450)
    np.testing.assert_allclose(np.diff(progress(plans)), SPEED * CAR.dt, rtol=0.05)
    assert plans[-1].progress > 2 * path.length
    assert distances(x[:, :2], path.waypoints).max() < 0.05


def test_a_car_that_was_held_does_not_race():
    controller = d3roc.Controller(car(), kl_bound=0.1)
    x, _ = follow(controller, LINE, [0, 0, 0, SPEED], 100, held=range(20, 50))
    assert 0.99 * SPEED < x[50:, 3].max() < 1.1 * SPEED


def test_repeated_and_uneven_waypoints_change_nothing():
    uneven = d3roc.Path(np.c_[[0, 0, 1e-9, 0.01, 7, 7, 7, 19.9, 20, 20], np.zeros(10)], SPEED)
    first, second = (
        follow(d3roc.Controller(car(), kl_bound=0), path, [0, 0.5, 0, 0], 130)[0]
        for path in (LINE, uneven)
    )
    np.testing.assert_allclose(first, second, atol=1e-5)


def test_the_references_on_a_circle_are_the_closed_forms():
    angle = np.linspace(0, 2 * np.pi, 2000)
    path = d3roc.Path(4 * np.c_[np.cos(angle), np.sin(angle)], SPEED, closed=True)
    track = path.track(car(), [[0, 4, np.pi, SPEED]])
    assert track.progress[0] == pytest.approx(2 * np.pi, rel=1e-3)
    assert track.reference[0, 3] == pytest.approx(SPEED, rel=1e-2)
    np.testing.assert_allclose(track.u_reference[0], [0, np.arctan(0.3 / 4)], atol=2e-3)


@pytest.mark.parametrize(
    ("model", "weights"),
    [
        (UNICYCLE, [5, 5, 1]),
        (symbolic(lambda x, u: (x[2], x[3], u[0] - x[2], u[1] - 2), 4, 2), [5, 5, 1, 1]),
    ],
)
def test_other_robots_get_the_controls_that_they_need(model, weights):
    problem, path = task(model, d3roc.QuadraticCost(weights, [1, 1])), d3roc.Path(hairpin(), 1.0)
    x, _ = follow(d3roc.Controller(problem, kl_bound=0.1), path, np.zeros(model.n), 250)
    assert distances(x[:, :2], hairpin()).max() < 0.08
    np.testing.assert_allclose(x[-1, :2], hairpin()[-1], atol=0.05)


def test_a_new_path_is_found_afresh_and_an_equal_one_is_carried_on():
    controller = d3roc.Controller(car(), kl_bound=0)
    assert controller.step([5, 0, 0, SPEED], reference=LINE).progress == pytest.approx(5)
    near, far = [5.9, 0, 0, SPEED], [15, 0, 0, SPEED]
    assert controller.step(near, reference=d3roc.Path(LINE.waypoints, SPEED)).progress < 5.5
    assert controller.step(far, reference=d3roc.Path([[1, 0], [30, 0]])).progress > 13.9
    assert controller.step(far).progress is None


def test_the_worst_case_is_for_the_plans_own_place_on_the_path():
    controller = d3roc.Controller(car(), kl_bound=0.1)
    controller.step([5, 0.2, 0, SPEED], reference=LINE)
    plan = controller.step([7, 0.2, 0, SPEED], reference=LINE)  # ahead of its progress
    worst = d3roc.worst_case_noise(controller.problem, plan, kl_bound=0.1, reference=LINE)
    assert worst.expected_cost == pytest.approx(plan.objective, rel=1e-3)
    with pytest.raises(ValueError, match="follows a Path"):
        d3roc.worst_case_noise(controller.problem, plan, kl_bound=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: d3roc.Path([1, 2, 3]), "waypoints"),
        (lambda: d3roc.Path([[0, 0], [1, np.nan]]), "waypoints"),
        (lambda: d3roc.Path([[0, 0], [1, 0]], speed=0), "speed"),
        (lambda: d3roc.Path([[0, 0], [1, 0]], speed=[1, 2, 3]), "speed"),
        (lambda: d3roc.Path([[0, 0, 0], [1, 0, 0]]), "3 columns"),
        (lambda: d3roc.Path([[0, 0], [1, 0]], states=["x", "z"]), "states"),
    ],
)
def test_a_path_that_does_not_fit_is_refused_by_name(make, message):
    with pytest.raises(ValueError, match=message):
        d3roc.Controller(car(), kl_bound=0).step([0, 0, 0, 0], reference=make())
