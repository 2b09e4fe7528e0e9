import copy
import pickle

import numpy as np
import pytest

import d3roc
from d3roc import Safeguard

START = [-3, 0.05, 0, 1]


def swerve(hard=True):
    obstacle, cost = d3roc.Obstacle([-1.5, 0], 0.4), d3roc.QuadraticCost([1, 1, 0, 0.1], [0.1, 1])
    return d3roc.Problem(
        d3roc.Car(0.3),
        cost if hard else cost + obstacle,
        d3roc.StationaryNoise([1e-4] * 4),
        horizon=20,
        u_min=[-3, -0.6],
        u_max=[3, 0.6],
        constraints=[obstacle] * hard,
    )


@pytest.mark.parametrize("hard", [False, True])
def test_each_row_is_what_a_solve_cut_there_reports(hard):
    options = {"theta": 0.05, "u_init": [0, 0]}
    history = d3roc.solve(swerve(hard), START, history=True, **options).history
    rows = next(history.solves())
    assert len(rows) > 5
    assert [row.iteration for row in rows] == list(range(len(rows)))
    assert (rows[0].violation > 0.1) == hard
    for row in rows[3:]:
        cut = d3roc.solve(swerve(hard), START, max_iterations=row.iteration, **options)
        if cut.iterations == row.iteration and cut.breach is None:
            assert row.objective == pytest.approx(cut.objective, rel=1e-9)
            assert (row.theta, row.violation) == (0.05, cut.violation)
    assert cut.iterations == rows[-1].iteration


@pytest.mark.parametrize("search", ["bracket", "cross-entropy"])
@pytest.mark.parametrize("hard", [False, True])
def test_recording_changes_no_plan_and_shows_the_objective_falling(search, hard):
    plain, recording = (
        d3roc.Controller(swerve(hard), kl_bound=0.5, search=search, history=keeps)
        for keeps in (False, True)
    )
    x = START
    for t in range(4):
        plan, recorded = plain.step(x), recording.step(x)
        assert plan.history is None
        assert np.array_equal(plan.u, recorded.u)
        solves = list(recorded.history.solves())
        assert [rows[0].solve for rows in solves] == list(range(len(solves)))
        assert plan.objective in [pytest.approx(rows[-1].objective) for rows in solves]
        assert t > 0 or solves[0][0].safeguard is Safeguard.FIRST_GUESS
        for rows in solves:
            values = np.array([row.objective for row in rows])
            assert (np.diff(values) <= 1e-9 * values[:-1]).all()
        x, recording = plan.x[1], copy.copy(recording)
        recording.update(kl_bound=0.5)


def test_a_failed_line_search_shows_with_its_damping():
    def jacobians(x, u):
        return [[1]], [[-1]]  # the wrong sign

    model = d3roc.CallbackModel(lambda x, u: x + u, 1, 1, jacobians=jacobians)
    noise = d3roc.StationaryNoise([0.01])
    problem = d3roc.Problem(model, d3roc.QuadraticCost([1], [1]), noise, horizon=3)
    rows = next(d3roc.solve(problem, [1], u_init=[0], history=True).history.solves())
    assert [row.step_length for row in rows] == [0] * len(rows)
    assert rows[-1].regularization > rows[2].regularization > rows[1].regularization == 0
    assert rows[-1].safeguard is Safeguard.REGULARIZATION


def test_it_prints_draws_and_pickles(tmp_path):
    plans = d3roc.solve(swerve(), START, theta=[0, 0.05], history=True)
    assert [max(row.theta for row in plan.history) for plan in plans] == [0, 0.05]
    history = pickle.loads(pickle.dumps(plans[1])).history
    lines = str(history).splitlines()
    assert len(lines) == len(history) + 1
    assert float(lines[-1].split()[2]) == pytest.approx(plans[1].objective)
    drawn = history.plot(tmp_path / "history.png").axes[0].lines[0].get_ydata()
    assert drawn[~np.isnan(drawn)].tolist() == [row.objective for row in history]
