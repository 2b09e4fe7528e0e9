"""What `tune` says when its replay cannot vouch for a gain or for a margin."""

import casadi as ca
import numpy as np
import pytest

import d3roc
from d3roc.models.uncertainty import ParameterUncertainty

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SLIDER = d3roc.Linear([[1]], [[1]])


def beside_a_wall(residuals, wall=0.0, probability=0.95):
    """The goal lies beyond the wall, and the fitted noise has a deviation of 0.01."""
    problem = d3roc.Problem(
        SLIDER,
        d3roc.QuadraticCost([1], [1], goal=[1]),
        d3roc.StationaryNoise([1e-4]),
        horizon=3,
        constraints=[d3roc.StateLimits(upper=[wall])],
        probability=probability,
    )
    log = d3roc.NoiseData(np.zeros((len(residuals), 1)), residuals[:, None], model=SLIDER)
    return d3roc.tune(problem, log, follow=False, kl_bound=0.1, workers=1)


def noise(rows, deviation=0.01):
    return np.random.default_rng(0).normal(0, deviation, rows)


def test_a_margin_is_found_where_the_noise_is_as_fitted():
    assert 1.6 < beside_a_wall(noise(3000)).margin < 2.2  # the Gaussian one is 1.645


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"residuals": noise(300), "wall": 5}, "never reaches a constraint"),
        (
            {"residuals": noise(60), "probability": 0.999},
            "too short, or too seldom near a constraint",
        ),
        ({"residuals": noise(1000, 0.1)}, "No margin up to"),
    ],
)
def test_without_evidence_the_default_margin_stays_and_the_cause_is_given(options, cause):
    tuning = beside_a_wall(**options)
    assert tuning.margin is None
    assert cause in str(tuning)


def tuned_within(error):
    """The fit found a gain of 1 within this error, from a guess of 4."""
    x, u, gain = (ca.SX.sym(name) for name in ("x", "u", "gain"))
    f = ca.Function("f", [x, u, gain], [0.9 * x + gain * u])
    model, rng = d3roc.SymbolicModel(f, parameters={"gain": 1.0}), np.random.default_rng(0)
    doubt = ParameterUncertainty({"gain": 4.0}, np.array([[1 + error], [1 - error]]))
    sensors = d3roc.Sensors(model, [0], sigma=0.01)
    system = d3roc.System(model, d3roc.StationaryNoise([0.01]), sensors=sensors, doubt=doubt)
    states = [0.0]
    for shock in rng.normal(0, 0.1, 499):
        states.append(0.9 * states[-1] + shock)
    log = d3roc.Recording(
        range(500), np.c_[states] + rng.normal(0, 0.01, (500, 1)), np.zeros((500, 1))
    )
    problem = system.problem(d3roc.QuadraticCost([1], [0.01]), horizon=3)
    return d3roc.tune(problem, log, follow=False, kl_bound=0, workers=1)


def test_a_gain_that_the_parameters_errors_undo_is_not_sure():
    assert tuned_within(0.05).share.high < 1
    with pytest.warns(
        UserWarning, match="The gain is not sure.*other parameters within their errors"
    ):
        assert tuned_within(0.9).share.high > 1


def test_without_preview_the_predicted_cost_is_that_of_a_loop_that_has_none():
    goals, shocks = np.random.default_rng(1).uniform(-1, 1, 20).repeat(20), noise(400)
    problem = d3roc.Problem(
        SLIDER, d3roc.QuadraticCost([1], [1], Qf=[2]), d3roc.StationaryNoise([1e-4]), horizon=8
    )
    log = d3roc.NoiseData(np.zeros((400, 1)), shocks[:, None], model=SLIDER)
    blind, seeing = (
        d3roc.tune(problem, log, reference=goals[:, None], preview=each, kl_bound=0, workers=1)
        for each in (False, True)
    )
    controller, x, cost = blind.controller(), 0.0, 0.0
    for goal, shock in zip(goals[: blind.steps], shocks, strict=False):
        u = controller.step([x], reference=[goal]).u[0, 0]
        x, cost = x + u + shock, cost + ((x - goal) ** 2 + u**2) / 2
    assert blind.best.cost.value == pytest.approx(cost, rel=1e-6)
    assert seeing.best.cost.value < cost / 2
    study = {"steps": 21, "runs": 1, "reference": goals[:, None], "workers": 1}
    runs = d3roc.evaluate({"": controller}, goals[:1], preview=False, noise=lambda *_: [0], **study)
    np.testing.assert_allclose(runs[""].x[0, :21], goals[0])


def test_a_log_that_begins_with_a_step_of_a_lagging_command_predicts_the_delivered_cost():
    model, left = d3roc.Linear([[1]], [[0.1]], dt=0.1), np.exp(-0.2)
    sensors = d3roc.Sensors(model, [0], sigma=1e-3)
    system = d3roc.System(model, d3roc.StationaryNoise([1e-6]), sensors=sensors, lags=0.5)
    problem = system.problem(d3roc.QuadraticCost([1], [0.1]), horizon=20, u_min=-3, u_max=3)

    def drive(policy, steps):
        x, acting, rows = 1.0, 0.0, []
        for t in range(steps):
            rows.append((x, u := policy(t, x)))
            x, acting = x + 0.1 * u + 0.5 * (1 - left) * (acting - u), u + left * (acting - u)
        return np.array(rows)

    logged = drive(lambda t, x: 2 * np.cos(t / 5), 100)
    log = d3roc.Recording(0.1 * np.arange(100), logged[:, :1], logged[:, 1:])
    tuning = d3roc.tune(problem, log, follow=False, kl_bound=0, workers=1)
    controller = tuning.controller()
    delivered = drive(lambda t, x: controller.step(measurement=[x]).u[0, 0], tuning.steps)
    assert tuning.best.cost.value == pytest.approx(np.sum(delivered**2 @ [1, 0.1]) / 2, rel=0.05)


def test_a_log_too_short_for_a_bound_is_tuned_without_one(tmp_path):
    problem = d3roc.Problem(
        SLIDER, d3roc.QuadraticCost([1], [1]), d3roc.StationaryNoise([1e-4]), horizon=3
    )
    log = d3roc.NoiseData(np.zeros((70, 1)), noise(70)[:, None], model=SLIDER)
    tuning = d3roc.tune(problem, log, workers=1)
    assert np.isnan(tuning.full_bound)
    assert "too short for a KL bound" in str(tuning)
    assert tuning.controller().step([1]).ok
    tuning.plot(tmp_path / "tuning.png")


def test_a_baseline_that_fails_gives_no_share_and_trials_give_no_warning():
    """With the guess from before the fit, the model is far too stiff for its step."""
    x, u, leak = (ca.SX.sym(name) for name in ("x", "u", "leak"))
    f = ca.Function("f", [x, u, leak], [u - leak * x])
    model = d3roc.SymbolicModel(f, dt=0.1, integrator="rk4", parameters={"leak": 1.0})
    doubt = ParameterUncertainty({"leak": 1e40}, np.array([[1.01], [0.99]]))
    sensors = d3roc.Sensors(model, [0], sigma=0.01)
    system = d3roc.System(model, d3roc.StationaryNoise([1e-4]), sensors=sensors, doubt=doubt)
    log = d3roc.Recording(np.arange(200) / 10, noise(200)[:, None], np.zeros((200, 1)))
    problem = system.problem(d3roc.QuadraticCost([1], [0.01]), horizon=5)
    tuning = d3roc.tune(problem, log, kl_bound=0, workers=1)
    assert np.isnan(tuning.share.value)
    assert "Plain iLQG fails on replay" in str(tuning)
