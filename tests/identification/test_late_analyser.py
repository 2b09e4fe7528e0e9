"""A fit can explain a late analyser by a concentration that hardly moves, and so hide it."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import d3roc

DT, LATE = 3.0, 20
# Of the exothermic stirred tank in Henson and Seborg's Nonlinear Process Control, by the minute.
TRUE = {"k": 7.2e10 * np.exp(-8750 / 325), "E": 8750.0, "heat": 209.2, "cool": 2.092}


def tank(**parameters):
    x, jacket, p = ca.SX.sym("x", 2), ca.SX.sym("jacket"), ca.SX.sym("p", 5)
    k, energy, heat, cool, feed = p.elements()
    reaction = k * ca.exp(energy * (1 / 325 - 1 / x[1])) * x[0]
    rates = 1 - x[0] - reaction, feed - x[1] + heat * reaction + cool * (jacket - x[1])
    return d3roc.SymbolicModel(
        ca.Function("f", [x, jacket, p], [ca.vertcat(*rates) / 60]),
        dt=DT,
        integrator="rk4",
        state_names=["Ca", "T"],
        control_names=["jacket"],
        parameters=parameters | {"feed": 350.0},
    )


def run(plant, rng):
    x, acting, upset, rows = np.array([0.877, 324.5]), 300.0, 0.0, []
    set_points, feeds = rng.uniform(319, 329, 4).repeat(75), rng.uniform(344, 356, 10).repeat(30)
    for set_point, feed in zip(set_points, feeds, strict=True):
        reading = rng.normal(x, [0.002, 0.1])
        jacket = rng.normal(299 + 2 * (set_point - reading[1]), 0.5)
        rows.append([DT * len(rows), *reading, jacket, feed])
        # The jacket lags, and the feed's strength wanders.
        acting, upset = acting + 0.4 * (jacket - acting), rng.normal(0.99 * upset, 1e-4)
        x = plant.step(x, [acting], parameters={"feed": feed}) + np.array([upset, 0])
    log = pd.DataFrame(rows, columns=["t", "Ca", "T", "jacket", "feed"])
    return log.assign(Ca=log.Ca.shift(LATE).bfill().where(log.index % 10 == 0))


@pytest.mark.filterwarnings("ignore:The logs can hardly tell", "ignore:jacket stays near")
@pytest.mark.parametrize("seed", range(4))
def test_its_latency_is_found_beside_a_measured_input(seed):
    plant, rng = tank(**TRUE), np.random.default_rng(seed)
    sensors = d3roc.Sensors(tank(k=0.1, E=8000.0, heat=180.0, cool=2.5), ["Ca", "T"])
    logs = d3roc.read_recording([run(plant, rng) for _ in range(4)], sensors, parameters=["feed"])
    fit = d3roc.identify(logs, unknown=list(TRUE), threads=1)
    np.testing.assert_allclose(fit.sensors.latency, [LATE * DT, 0], rtol=0.15)
