"""The online margin keeps its probability on robots whose world differs from their logs."""

import numpy as np
import pytest

import d3roc
import sensed_car
import shifts
from shifts import breaches, gaussian, online

slow = pytest.mark.slow


def beside_wall(make, weather):
    return np.array([shifts.along_wall(make(shifts.wall()), weather, seed) for seed in range(8)])


@pytest.mark.parametrize("weather", shifts.WEATHERS)
def test_the_car_keeps_off_the_wall_in_any_weather(weather):
    h = beside_wall(online, weather)
    assert breaches(h).mean() <= 0.01
    if weather == "calm":
        assert -h.mean() <= 0.023
    elif weather != "tails":
        assert breaches(beside_wall(gaussian, weather)).mean() > 0.02


@slow
@pytest.mark.parametrize("weather", ["tails", "bursts"])
def test_a_small_risk_holds_over_a_long_run(weather):
    controller = online(shifts.wall(0.999))
    count = breaches(shifts.along_wall(controller, weather, 0, 20_000 + shifts.ONSET)).sum()
    assert count <= min(25, controller.breach_bound)


def test_tune_on_a_short_log_keeps_close_to_the_wall():
    held_out = shifts.calm_log(901, 300)
    tuning = d3roc.tune(shifts.wall(), held_out, follow=False, workers=1, progress=False)
    gap = beside_wall(lambda _: tuning.controller(), "calm").mean()
    assert 0 < gap / beside_wall(gaussian, "calm").mean() <= 2


def test_a_robot_among_pillars_keeps_its_rate():
    h = [shifts.among_pillars(online(shifts.pillars()), seed) for seed in range(2)]
    assert breaches(h).mean() <= 0.01


@slow
@pytest.mark.parametrize("has_sensors", [False, True])
def test_the_drone_under_a_ceiling_keeps_its_rate(has_sensors):
    h = [shifts.under_ceiling(online(shifts.ceiling(has_sensors)), seed) for seed in range(8)]
    assert breaches(h).mean() <= 0.01


@slow
def test_the_car_slows_down_on_rough_ground_and_only_there():
    def drive(roughness, seeds):
        runs = [shifts.down_lane(online(shifts.lane()), roughness, seed) for seed in range(seeds)]
        return np.mean([[(h > 0).any(), speed] for h, speed in runs], axis=0)

    share_that_leaves, speed = drive(3, 80)
    assert share_that_leaves <= 0.1
    assert speed >= 3.05
    assert drive(1, 10)[1] >= 3.9


@slow
def test_a_car_with_sensors_keeps_its_rate_when_its_servo_slows_down():
    problem = sensed_car.fitted_beside_wall()
    h = np.array([sensed_car.with_slow_servo(online(problem), seed) for seed in range(8)])
    assert breaches(h).mean() <= 0.06
    assert -h.mean() <= 0.30


@slow
@pytest.mark.parametrize(
    ("run", "share", "gap"),
    [("rfs_path1", 0.006, 0.015), ("rfs_path2", 0.006, 0.015), ("dart", 0.015, 0.12)],
)
def test_real_noise_that_was_held_out(real_logs, run, share, gap):
    h = shifts.along_road(
        online, *(shifts.dart_road() if run == "dart" else shifts.full_size_road(run))
    )
    assert breaches(h).mean() <= share
    assert -h.mean() <= gap
