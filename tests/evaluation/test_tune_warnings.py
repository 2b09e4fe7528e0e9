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
