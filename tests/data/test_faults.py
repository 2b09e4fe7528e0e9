"""Each fault is put into a simulated log whose true noise is known."""

import warnings
from functools import cache

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import d3roc
import real_car
from d3roc.cli import main

CAR, ROWS = d3roc.Car(2.7), 2000
STD = np.array([0.01, 0.01, 0.002, 0.02])
STATES, CONTROLS = ["x", "y", "yaw", "v"], ["a", "steer"]
pytestmark = pytest.mark.filterwarnings("error::d3roc.LogWarning")


@cache
def _simulated(seed, hold, delay, dt, rows, draw, persistence):
    rng, car = np.random.default_rng(seed), d3roc.Car(2.7, dt=dt)
    t = np.arange(rows) * dt
    if hold:
        commands = np.repeat(rng.normal(0, [0.6, 0.15], (rows, 2)), hold, axis=0)[:rows]
    else:
        phases = rng.uniform(0, 6, 2)
        commands = np.column_stack([np.sin(0.5 * t + phases[0]), 0.2 * np.sin(0.3 * t + phases[1])])
    noise = draw(rng, (rows, 4)) if draw else rng.normal(size=(rows, 4))
    noise = lfilter([np.sqrt(1 - persistence**2)], [1, -persistence], noise, axis=0)
    states = [np.array([30, -20, 0, 6.0])]
    for k in range(rows - 1):
        if hold and k % hold == 0:
            commands[k : k + hold, 0] += 0.1 * (6 - states[-1][3])
        states.append(car.step(states[-1], commands[max(k - delay, 0)]))
        states[-1] += noise[k] * STD * np.sqrt(dt / 0.1)
    frame = pd.DataFrame(np.column_stack([t, states, commands]), columns=["t", *STATES, *CONTROLS])
    return frame.assign(yaw=np.angle(np.exp(1j * frame["yaw"])))


def log(seed=0, hold=0, delay=0, dt=0.1, rows=ROWS, draw=None, persistence=0.0):
    """Commands are smooth, or else jump every `hold` rows."""
    return _simulated(seed, hold, delay, dt, rows, draw, persistence).copy()


def bound_of(data):
    return d3roc.kl_bound(data, d3roc.fit_noise(data, kind="stationary"), horizon=10).value


def assert_as_clean(data, clean_log):
    clean = d3roc.read_log(clean_log, CAR)
    assert len(data) > 0.95 * len(clean)
    np.testing.assert_allclose(data.residuals.std(axis=0), clean.residuals.std(axis=0), rtol=0.1)
    assert bound_of(data) == pytest.approx(bound_of(clean), abs=1, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("fast", [1, 10])
@pytest.mark.parametrize("fault", ["50 m", "0.4 m", "zeros", "frozen", "frozen pose", "moved"])
def test_glitches_are_dropped_and_named(fault, fast):
    clean = log(dt=0.1 / fast, rows=ROWS * fast)
    frame, at = clean.copy(), 700 * fast
    span = slice(at, at + 5 * fast - 1)
    if fault.endswith(" m"):
        frame.loc[at, "x"] += float(fault.split()[0])
    elif fault == "moved":
        frame.loc[at:, "y"] += 30
    else:
        columns = STATES[:3] if fault == "frozen pose" else STATES
        frame.loc[span, columns] = 0 if fault == "zeros" else frame.loc[at - 1, columns].to_numpy()
    with pytest.warns(d3roc.LogWarning, match=f"glitches at rows? 70[01]{0 if fast > 1 else ''}"):
        data = d3roc.read_log(frame, CAR)
    assert_as_clean(data, clean)
    assert 0 < data.dropped["transitions with a glitch"] < 9
    assert len(d3roc.read_log(frame, CAR, outliers="keep")) == ROWS - 1


def student(rng, shape):
    return rng.standard_t(3, shape)


def mixture(rng, shape):
    return rng.normal(size=shape) * np.where(rng.random(shape) < 0.03, 8, 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*glitches")
@pytest.mark.parametrize("draw", [student, mixture])
def test_heavy_tails_are_kept(draw):
    lost = [ROWS - 1 - len(d3roc.read_log(log(seed, draw=draw), CAR)) for seed in range(10)]
    assert max(lost) <= 0.001 * ROWS


@pytest.mark.slow
@pytest.mark.parametrize("every", [2, 7, 40])
@pytest.mark.parametrize("late", [0, 0.001])
def test_commands_hold_until_the_next(every, late):
    clean = log(hold=every)
    commands = clean[["t", *CONTROLS]][::every].assign(t=lambda rows: rows["t"] + late)
    messages = pd.concat([clean[["t", *STATES]], commands]).sort_values("t", kind="stable")
    assert_as_clean(d3roc.read_log(messages, CAR), clean)
    sparse = clean.copy()
    sparse.loc[sparse.index % every > 0, CONTROLS] = np.nan
    assert_as_clean(d3roc.read_log(sparse, CAR), clean)


@pytest.mark.slow
@pytest.mark.parametrize("hold", [0, 1, 10])
@pytest.mark.parametrize("steps", range(6))
def test_a_delay_is_found_exactly_and_named(steps, hold):
    frame = log(seed=steps, hold=hold, delay=steps)
    data = d3roc.read_log(frame, CAR, delay="auto")
    assert data.delay == pytest.approx(0.1 * steps)
    assert_as_clean(data, log(seed=steps, hold=hold))
    given = d3roc.read_log(frame, CAR, delay=0.1 * steps)
    np.testing.assert_array_equal(given.residuals, data.residuals)
    if steps:
        with pytest.warns(d3roc.LogWarning, match=f"delay of {steps} step"):
            d3roc.read_log(frame, CAR)


@pytest.mark.slow
def test_clean_logs_get_no_warning_and_no_delay():
    for seed in range(50):
        frame = log(seed, hold=[0, 1, 10][seed % 3], persistence=0.9 * (seed % 5 == 0))
        assert len(d3roc.read_log(frame, CAR)) == ROWS - 1
        assert d3roc.read_log(frame, CAR, delay="auto").delay == 0


def swapped(frame):
    order = np.arange(len(frame))
    order[7:-1:15], order[8::15] = order[8::15].copy(), order[7:-1:15].copy()
    return frame.iloc[order]


def in_bursts(frame, sizes):
    last = np.repeat(np.cumsum(sizes) - 1, sizes)[: len(frame)]
    step = frame["t"][1]
    return frame.assign(t=last * step + 1e-5 * (frame.index - last))


DISORDERS = {
    "swapped": swapped,
    "shuffled": lambda f: f.iloc[
        np.argsort(f.index + np.random.default_rng(0).uniform(0, 4, len(f)))
    ],
    "doubled": lambda f: f.iloc[np.arange(2 * len(f)) // 2],
    "coarse stamps": lambda f: f.assign(t=f["t"][f.index // 4 * 4].to_numpy()),
    "some stamps repeat": lambda f: f.assign(t=f["t"].mask(f.index % 15 == 7).ffill()),
    "bursts": lambda f: in_bursts(f, [5] * len(f)),
    "uneven bursts": lambda f: in_bursts(f, np.random.default_rng(0).integers(1, 7, len(f))),
}


@pytest.mark.slow
@pytest.mark.parametrize("fast", [1, 10])
@pytest.mark.parametrize("disorder", DISORDERS)
def test_rows_out_of_order_give_the_sorted_logs_bound(disorder, fast):
    clean = log(dt=0.1 / fast, rows=1000 * fast, persistence=0.9 ** (1 / fast))
    data = d3roc.read_log(DISORDERS[disorder](clean), CAR, delay=0)
    assert_as_clean(data, clean)
    assert data.follows.mean() > 0.99


@pytest.mark.parametrize("back", [0.5, 100])
def test_a_reset_of_the_clock_starts_a_new_stretch(back):
    frame = log()
    frame.loc[1000:, "t"] -= back
    data = d3roc.read_log(frame, CAR)
    assert np.flatnonzero(~data.follows).tolist() == [0, 999]
    assert_as_clean(data, log())


OFF_GRID = {
    "slow loop": lambda: log(dt=0.1005),
    "slow stamps": lambda: log().assign(t=lambda f: f["t"] * 1.005),
    "first row early": lambda: log().assign(t=lambda f: f["t"] - 0.05 * (f.index == 0)),
    "first row late": lambda: log().assign(t=lambda f: f["t"] + 0.05 * (f.index == 0)),
    "jittering stamps": lambda: log().assign(
        t=lambda f: f["t"] + np.random.default_rng(0).normal(0, 0.005, ROWS)
    ),
    "13 Hz": lambda: log(dt=1 / 13, rows=2600).iloc[:2000],
    "20.1 Hz": lambda: log(dt=1 / 20.1, rows=4020),
    "33 Hz": lambda: log(dt=0.03, rows=6660),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", OFF_GRID)
def test_rows_off_the_models_grid_keep_their_noise(case):
    assert_as_clean(d3roc.read_log(OFF_GRID[case](), CAR), log())


@pytest.mark.parametrize("declared", [True, False])
def test_a_quaternions_sign_flips_are_undone(declared):
    q, u, parts = ca.SX.sym("q", 4), ca.SX.sym("u"), ["qw", "qx", "qy", "qz"]
    turned = q + 0.05 * u * ca.vertcat(-q[3], q[2], -q[1], q[0])
    model = d3roc.SymbolicModel(
        ca.Function("f", [q, u], [turned / ca.norm_2(turned)]),
        dt=0.1,
        state_names=parts,
        control_names=["rate"],
        quaternions=[parts] if declared else [],
    )
    rng, rows = np.random.default_rng(0), [np.array([0.5, 0.5, 0.5, 0.5])]
    for _ in range(499):
        after = model.step(rows[-1], [1.0]) + rng.normal(0, 0.0006, 4)
        rows.append(after / np.linalg.norm(after))
    frame = pd.DataFrame(rows, columns=parts).assign(t=np.arange(500) / 10, rate=1.0)
    clean = d3roc.read_log(frame, model)
    frame[parts] *= np.where(frame[["qw"]] < 0, -1, 1)
    np.testing.assert_allclose(d3roc.read_log(frame, model).residuals, clean.residuals, atol=1e-12)


WRONG = {
    "'v' seems to be 2.2.*miles an hour": lambda f: f.assign(v=f["v"] * 2.23694),
    "'v' seems to be 3.*km/h": lambda f: f.assign(v=f["v"] * 3.6),
    "'x' and 'y' seem to be swapped": lambda f: f.assign(x=f["y"], y=f["x"]),
    "'a' and 'steer' seem to be swapped": lambda f: f.assign(a=f["steer"], steer=f["a"]),
    "'steer' seems to be 5.*degrees": lambda f: f.assign(steer=np.degrees(f["steer"])),
    "'steer' seems to have the wrong sign": lambda f: f.assign(steer=-f["steer"]),
    "'x' and 'y' seem to be .*millimetres": lambda f: f.assign(x=f["x"] * 1e3, y=f["y"] * 1e3),
}


@pytest.mark.parametrize("hold", [0, 10])
@pytest.mark.parametrize("message", WRONG)
def test_a_wrong_unit_or_order_is_named(message, hold):
    with pytest.warns(d3roc.LogWarning, match=message):
        d3roc.read_log(WRONG[message](log(hold=hold)), CAR)


@pytest.mark.slow
def test_the_command_names_a_doubled_wheelbase_and_gives_no_other_advice(tmp_path, capsys):
    log().to_csv(tmp_path / "log.csv")
    command = ["fit", str(tmp_path / "log.csv"), "--model", "car", "--length", "5.4"]
    with pytest.warns(d3roc.LogWarning):
        d3roc.read_log(log(), d3roc.Car(5.4))
    warnings.simplefilter("default")
    assert main([*command, "--kind", "stationary", "-o", str(tmp_path / "noise.d3roc")]) == 0
    advice = capsys.readouterr().out.partition("What to try")[2]
    assert "'yaw' changes 2 times as fast" in advice
    assert "--mean" not in advice


@pytest.mark.skipif(not real_car.DATA.exists(), reason="the real logs are not beside the project")
@pytest.mark.parametrize(
    ("run", "count", "rms"),
    [
        (0, 2625, [0.0168, 0.0190, 0.00100, 0.0237]),
        (1, 670, [0.0080, 0.0048, 0.00093, 0.0222]),
        (2, 659, [0.0079, 0.0066, 0.00152, 0.0280]),
    ],
)
def test_the_real_car_keeps_its_rows_and_its_reference_values(run, count, rms):
    path = real_car.DATA / "genesis" / f"{real_car.RUNS[run]}.csv"
    columns = {"state": ["x", "y", "psi", "v"], "control": ["a", "df"]}
    data = d3roc.read_log(path, d3roc.Car(3.02), max_standstill=None, **columns)
    assert len(data) >= 0.999 * count
    np.testing.assert_allclose(np.sqrt(np.mean(data.residuals**2, axis=0)), rms, rtol=0.01)
