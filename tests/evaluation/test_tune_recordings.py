"""`tune` on sensors' logs, and what the older way says of them."""

from dataclasses import replace

import numpy as np
import pytest

import d3roc
from d3roc.evaluation.baselines import plain_problem
from loops import Listening
from rough_models import pendulum
from sensed_plants import cart, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLANT = pendulum()


def tune(problem, recording, **options):
    return d3roc.tune(problem, recording, **{"workers": 1, "kl_bound": 0, **options})


@pytest.mark.slow
def test_the_predicted_share_is_the_delivered_one():
    fit = d3roc.identify(
        PLANT.log(0, 800, lags=0.1), list(PLANT.truth), sensors=PLANT.rough(1.3, 0.7, 0.8)
    )
    problem, still = fit.problem(PLANT.cost, horizon=25), replace(PLANT, goals=np.zeros(2))
    tuning = tune(problem, still.log(1, 3000, lags=0.1), follow=False, kl_bound=None)
    own, plain = (
        np.mean([still.drive(each, seed, 1000, lags=0.1)[1] for seed in range(2, 8)])
        for each in (tuning.problem, plain_problem(problem, True))
    )
    assert own < 0.9 * plain
    assert tuning.share.value == pytest.approx(own / plain, rel=0.15)
    assert tuning.share.low < tuning.share.value < tuning.share.high
    assert len(tuning.shares) == 7
    assert "more lag" in str(tuning)
    assert tuning.controller().step(measurement=[0.1]).ok


@pytest.mark.slow
def test_replaying_the_logged_controller_gives_its_true_cost():
    problem = cart(every=3, lags=0.2, delay_steps=1)
    goals = np.c_[np.sin(np.arange(1000) / 20), np.zeros(1000)]
    listener = Listening(problem)
    run = d3roc.evaluate(
        {"own": listener},
        [0, 0],
        steps=1000,
        runs=1,
        reference=goals,
        workers=1,
    )["own"]
    tuning = tune(
        problem, d3roc.Recording(np.arange(1000) / 10, listener.readings, run.u[0]), reference=goals
    )
    costs = problem.stage_costs(run.x[0], run.u[0], reference=np.vstack([goals, goals[-1]]))
    assert tuning.best.cost.value == pytest.approx(costs[: tuning.steps].sum(), rel=0.05)


def test_a_loop_that_another_gain_would_lose_is_warned_of():
    """Its gain margin is about an eighth."""
    model = d3roc.Linear([[8]], [[1]])
    sensors, noise = d3roc.Sensors(model, [0], sigma=0), d3roc.StationaryNoise([1])
    problem = d3roc.Problem(model, d3roc.QuadraticCost([1], [1]), noise, horizon=5, sensors=sensors)
    recording = simulate(problem, [0], (200, lambda t, y: -8 * y))[0]
    with pytest.warns(UserWarning, match="lost if the robot has 15% more gain; or 15% less gain"):
        tune(problem, recording, follow=False)


def test_settings_worse_than_plain_ilqg_are_never_returned():
    problem = cart(sigma=1e-4, drift=30)
    with pytest.warns(UserWarning, match="costs more than plain iLQG"):
        tuning = tune(
            problem, simulate(cart(sigma=1e-4), [0, 0], np.zeros((300, 1)))[0], follow=False
        )
    assert tuning.best.cost.value <= 1.0001 * tuning.plain.cost.value
    assert tuning.controller().problem.drift is None


@pytest.mark.slow
def test_a_margin_is_found_for_the_true_state():
    problem = cart(constraints=[d3roc.StateLimits(upper=[-0.2, np.inf])], probability=0.9)
    recording = simulate(cart(), [-0.4, 0], np.zeros((1200, 1)))[0]
    tuning = tune(problem, recording, follow=False, kl_bound=1)
    study = d3roc.evaluate({"own": tuning.controller()}, [-0.4, 0], steps=500, runs=4, workers=1)
    assert 0.005 < np.mean(study["own"].x[:, :, 0] > -0.2) < 0.1


def test_a_recording_needs_sensors():
    with pytest.raises(ValueError, match="needs a problem with sensors"):
        tune(PLANT.problem().replace(sensors=None), PLANT.log(0))


def older_way(sigma=0, lags=0, **memory):
    model = PLANT.sensors.model
    plant = replace(
        PLANT,
        sensors=d3roc.Sensors(model, [0, 1], sigma=sigma),
        noise=d3roc.StationaryNoise([1e-6, 1e-3], **memory),
    )
    return d3roc.NoiseData.from_recording(plant.log(0, 600, lags=lags), model)


@pytest.mark.parametrize(
    ("fault", "message"),
    [({"sigma": 0.03}, "sensor is noisy"), ({"lags": 0.05}, "a lag that the model lacks")],
)
def test_the_older_way_points_to_identify(fault, message):
    data = older_way(**fault)
    with pytest.warns(UserWarning, match=f"{message}.*identify"):
        d3roc.fit_noise(data, kind="stationary", memory=True)
    problem = d3roc.Problem(
        data.model, PLANT.cost, d3roc.fit_noise(data, kind="stationary"), horizon=10
    )
    with pytest.warns(UserWarning, match=f"{message}.*identify"):
        tune(problem, data)


@pytest.mark.parametrize("memory", [{}, {"rho": 0.95, "kappa": 1}, {"rho": 0.99, "kappa": 0.1}])
def test_the_older_way_is_silent_on_a_right_model_with_exact_sensors(memory):
    data = older_way(**memory)
    noise = d3roc.fit_noise(data, kind="stationary", memory=True)
    assert noise.has_memory == bool(memory)
    assert tune(d3roc.Problem(data.model, PLANT.cost, noise, horizon=10), data).share.value < 1.001
