"""Closed loops from sensors, on CommonRoad's car and RotorPy's drone. `bench/` has more seeds."""

import numpy as np
import pytest

import d3roc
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
