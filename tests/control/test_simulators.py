"""Closed loops from sensors, on CommonRoad's car and RotorPy's drone. `bench/` has more seeds."""

import numpy as np
import pytest

import d3roc
import real_cars
import sensed_car as car
import sensed_drone as drone

pytestmark = pytest.mark.slow
SEEDS = [200, 201]


@pytest.mark.parametrize("setting", "abc")
def test_the_car_does_as_well_as_a_hand_tuned_filter(setting):
    def cost(seed):
        controller = d3roc.Controller(car.by_hand(setting), kl_bound=0.1, search="bracket")
        return car.episode(car.sensing(controller, seed, setting), seed, setting).cost

    expert = [car.episode(car.expert(seed, setting), seed, setting).cost for seed in SEEDS]
    assert sum(map(cost, SEEDS)) < 1.2 * sum(expert)


def test_the_drone_does_as_well_as_a_hand_tuned_filter():
    pytest.importorskip("rotorpy")
    controller = d3roc.Controller(drone.by_hand(), kl_bound=0.1, search="bracket")
    assert drone.episode(drone.sensing(controller), 200)[1] < drone.episode(drone.expert(), 200)[1]


@pytest.mark.parametrize("setting", "bc")
def test_the_car_keeps_beside_a_wall(setting):
    runs = [car.along_wall(setting, seed) for seed in range(200, 208)]
    gaps = np.concatenate([0.5 - run.across[60:] for run in runs])
    assert all(np.isfinite(run.cost) for run in runs)
    assert np.mean(gaps < 0) <= 0.06
    assert setting == "c" or gaps.mean() < 0.25


def test_the_car_bears_faults_of_its_fixes():
    clean, wild, outage, jump = (
        car.with_fault("b", 200, each) for each in (None, "wild", "outage", "jump")
    )
    assert wild[0].cost < 1.1 * clean[0].cost
    assert car.recovery(outage[1]) <= 2
    assert 0 < car.recovery(jump[1]) <= 2


def test_from_a_rough_car_to_less_than_half_of_a_hand_tuned_filters_cost():
    logs = d3roc.read_recording(car.logs("b", (100, 101, 102, 103)), car.user_model("b")[1])
    fit = d3roc.identify(logs[logs.runs < 3], ["length"])
    problem = fit.problem(car.COST, horizon=car.HORIZON, **car.LIMITS)
    tuning = d3roc.tune(problem, logs[logs.runs == 3], kl_bound=0.1, workers=1)
    assert fit.parameters["length"] == pytest.approx(car.WHEELBASE, rel=0.02)
    assert fit.lags == pytest.approx([0, car.SERVO], rel=0.3)
    for offset, share in [(car.OFFSET, 0.4), (car.OFFSET + 0.015, 0.5)]:
        own = [
            car.episode(car.sensing(tuning.controller(), s, "b"), s, "b", offset=offset)
            for s in range(200, 208)
        ]
        expert = [car.episode(car.expert(s, "b"), s, "b", offset=offset) for s in range(200, 208)]
        assert sum(run.cost for run in own) < share * sum(run.cost for run in expert)


def test_a_drones_mass_is_not_shared_with_the_offsets_that_mimic_it():
    pytest.importorskip("rotorpy")
    logs = d3roc.read_recording(drone.logs()[:5], drone.user_model()[1])
    fit = d3roc.identify(logs, list(drone.GUESS))
    assert not fit.offsets.any()
    assert fit.parameters["mass"] == pytest.approx(drone.TRUTH["mass"], rel=0.02)


def test_a_drone_fitted_without_its_motors_is_warned_of():
    pytest.importorskip("rotorpy")
    logs = d3roc.read_recording(drone.logs()[:3], drone.user_model()[1])
    with pytest.warns(UserWarning, match="correlate with the command"):
        fit = d3roc.identify(logs[logs.runs < 2], list(drone.GUESS), actuators=False, ahead=1)
    problem = fit.problem(drone.COST, horizon=drone.HORIZON, **drone.LIMITS)
    with pytest.warns(UserWarning, match="A replay cannot see that"):
        d3roc.tune(problem, logs[logs.runs == 2], kl_bound=0, workers=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("case", "most"), [(real_cars.dart, 0.3), (real_cars.f1tenth, 0.125)])
def test_a_real_car_is_predicted_a_second_ahead(real_logs, case, most):
    found = real_cars.fit_and_validate(case)[1]
    assert np.hypot(*found.errors[:2]) < most
    assert any("left the fit's conditions" in each for each in found.notes) == (
        case is real_cars.dart
    )


def test_an_uneven_loop_costs_little_more_if_it_is_told():
    even, told, untold = (
        sum(car.uneven("b", seed, kind) for seed in range(200, 208))
        for kind in ("even", "told", "untold")
    )
    assert told < 1.2 * even
    assert untold > 5 * even


def test_the_drone_weighs_its_payload():
    pytest.importorskip("rotorpy")
    cost, errors = drone.with_payload(drone.by_hand(varying=["mass"]), 200)
    assert np.isfinite(cost)
    assert abs(errors[drone.PICK_UP + round(2 / drone.DT) :]).max() < 0.05
