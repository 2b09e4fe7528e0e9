"""`evaluate` in a world that changes in mid-run."""

import numpy as np
import pytest

import d3roc

SLIDER = d3roc.Linear([[1]], [[1]], dt=0.1)
PROBLEM = d3roc.Problem(
    SLIDER,
    d3roc.QuadraticCost([1], [1], goal=[1]),
    d3roc.StationaryNoise([1e-4]),
    horizon=5,
    constraints=[d3roc.StateLimits(upper=[0])],
    probability=0.95,
)


def study(changes, problem=PROBLEM, **options):
    controllers = {
        "fixed": d3roc.Controller(problem, kl_bound=0, margin=2, warn_of_margin=False),
        "online": d3roc.Controller(problem, kl_bound=0, margin="online"),
    }
    defaults = {"steps": 40, "runs": 3, "workers": 1}
    return d3roc.evaluate(controllers, [-0.1], changes=changes, **defaults | options)


def residuals(runs):
    return (np.diff(runs.x, axis=1) - runs.u)[..., 0]


def test_each_noise_holds_from_its_step_on():
    changes = {30: lambda x, u, rng: [0.5], 10: d3roc.StationaryNoise([9e-4])}
    usual, changed = (residuals(study(each)["online"]) for each in (None, changes))
    np.testing.assert_allclose(changed[:, :10], usual[:, :10], atol=1e-12)
    np.testing.assert_allclose(changed[:, 10:30], 3 * usual[:, 10:30], atol=1e-12)
    np.testing.assert_allclose(changed[:, 30:], 0.5)


def test_a_system_replaces_the_dynamics_the_actuators_and_the_delay():
    still = d3roc.StationaryNoise([1e-30])
    worn = d3roc.System(d3roc.Linear([[0.9]], [[1]], dt=0.1), still, gains=0.5, delay_steps=1)
    runs = study({20: worn})["fixed"]
    np.testing.assert_allclose(runs.x[:, 21:], 0.9 * runs.x[:, 20:-1] + 0.5 * runs.u[:, 19:-1])


def test_a_change_to_the_same_plant_changes_nothing():
    sensors = d3roc.Sensors(SLIDER, [0], sigma=0.01)
    problem = PROBLEM.replace(lags=0.2, drift=1e-3, delay_steps=1, sensors=sensors)
    usual, changed = (study(each, problem)["online"] for each in (None, {15: problem.system}))
    np.testing.assert_allclose(changed.x, usual.x, atol=1e-12)


def test_margins_and_changes_are_saved_and_drawn(tmp_path):
    result = study({10: d3roc.StationaryNoise([1e-2])})
    assert (result["fixed"].margins == 2).all()
    assert result["online"].margins[:, 10:].max() > 2
    result.save(tmp_path / "saved.json")
    loaded = d3roc.load_evaluation(tmp_path / "saved.json")
    assert loaded.change_steps == (10,)
    np.testing.assert_array_equal(loaded["online"].margins, result["online"].margins)
    labels = " ".join(axis.get_ylabel() for axis in loaded.plot().axes)
    assert all(word in labels for word in ("distance", "margin", "breaches"))


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({40: PROBLEM.noise}, ValueError, "a step of changes"),
        ([PROBLEM.noise], TypeError, "must map steps"),
        ({5: "storm"}, TypeError, r"changes\[5\] must be"),
        ({5: d3roc.StationaryNoise([1, 1])}, ValueError, "2 components"),
        ({5: d3roc.System(d3roc.Linear([[1]], [[1]], dt=1), PROBLEM.noise)}, ValueError, "dt"),
    ],
)
def test_a_bad_change_is_named(changes, error, cause):
    with pytest.raises(error, match=cause):
        study(changes)
