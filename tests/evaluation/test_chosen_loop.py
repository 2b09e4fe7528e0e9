"""What `tune` finds out about the loop that it chooses."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import d3roc


def tuned(model, Q, R, **options):
    rng = np.random.default_rng(0)
    log = d3roc.NoiseData(
        np.zeros((400, model.n)), rng.normal(0, 0.01, (400, model.n)), model=model
    )
    cost, noise = d3roc.QuadraticCost(Q, R, "riccati"), d3roc.StationaryNoise([1e-4] * model.n)
    problem = d3roc.Problem(model, cost, noise, horizon=10, **options)
    return d3roc.tune(problem, log, follow=False, kl_bound=0, workers=1)


def radius(A, B, gain, factor=1.0, delay=0):
    """Of the state feedback u = -gain x, behind a line of `delay` steps."""
    n = len(A)
    if not delay:
        return np.abs(np.linalg.eigvals(A - factor * B @ gain)).max()
    loop = np.eye(n + delay, k=1)
    loop[:n], loop[-1] = 0, 0
    loop[:n, :n], loop[:n, n], loop[-1, :n] = A, factor * B[:, 0], -gain[0]
    return np.abs(np.linalg.eigvals(loop)).max()


@pytest.mark.parametrize("A", [[[1, 0.1], [0, 1]], [[1, 0.1], [0.5, 1]], [[0.9, 0.1], [0, 0.9]]])
def test_the_margins_are_where_the_linear_loop_loses_its_stability(A):
    A, B, Q, R = np.array(A), np.array([[0], [0.1]]), np.diag([10.0, 1]), np.array([[0.1]])
    P = solve_discrete_are(A, B, Q, R)
    gain = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    found = tuned(d3roc.Linear(A, B, dt=0.1), Q, R, u_min=-5, u_max=5).stability_margins["u0"]
    assert (
        radius(A, B, gain, 0.98 * found.upper_gain)
        < 1
        < radius(A, B, gain, 1.02 * found.upper_gain)
    )
    assert radius(A, B, gain, 1.02 * found.lower_gain + 0.02) < 1
    assert found.lower_gain == 0 or radius(A, B, gain, 0.98 * found.lower_gain) > 1
    steps = int(found.delay / 0.1)
    assert radius(A, B, gain, delay=steps) < 1 < radius(A, B, gain, delay=steps + 1)


def test_the_replay_is_drawn_beside_plain_ilqgs(tmp_path):
    tuning = tuned(d3roc.Linear([[1]], [[0.1]], dt=0.1), [1], [1])
    figure = tuning.plot_replay(tmp_path / "loop.png")
    assert [line.get_label() for line in figure.axes[0].lines] == ["plain iLQG", "tuned"]
    assert "stable for a gain of" in str(tuning)


def drive_with(lag, noise, R, memory=0.0):
    """A drive that is commanded in speed, with a precise encoder."""
    rng, model = np.random.default_rng(0), d3roc.Linear([[1]], [[0.1]], dt=0.1, control_names=["v"])
    u, x, speed, slip = rng.uniform(-1, 1, 20).repeat(20), [0.0], 0.0, 0.0
    for each in u[:-1]:
        share = lag / 0.1 * -np.expm1(-0.1 / lag)
        slip = memory * slip + rng.normal(0, 1e-3)
        x.append(x[-1] + 0.1 * (each + share * (speed - each)) + slip)
        speed = each + np.exp(-0.1 / lag) * (speed - each)
    log = d3roc.Recording(np.arange(400) / 10, np.c_[x], u[:, None])
    system = d3roc.System(model, noise, sensors=d3roc.Sensors(model, [0], sigma=1e-4), lags=lag)
    problem = system.problem(d3roc.QuadraticCost([10], [R]), horizon=20, u_min=-1.5, u_max=1.5)
    return problem, log


OBSERVER = d3roc.StationaryNoise([1e-6], rho=0.9, kappa=1.5)


@pytest.mark.filterwarnings("ignore:The gain is not sure", "ignore:The replay follows")
def test_an_observer_that_can_give_a_limit_cycle_at_rest_is_left_out():
    # The slip does have the memory, so the cost alone would keep the observer.
    tuning = d3roc.tune(*drive_with(0.3, OBSERVER, 1e-4, memory=0.9), kl_bound=0, workers=1)
    assert not tuning.problem.noise.has_memory
    assert any("limit cycle at rest" in each for each in tuning.notes)


@pytest.mark.filterwarnings("ignore:The gain is not sure", "ignore:The replay follows")
def test_a_limit_cycle_that_cannot_be_left_out_is_warned_of():
    problem, log = drive_with(0.3, d3roc.StationaryNoise([1e-6]), 1e-4)
    with pytest.warns(UserWarning, match="limit cycle at rest if the robot has.*v keeps swinging"):
        d3roc.tune(problem.replace(drift=0.02), log, kl_bound=0, workers=1)
