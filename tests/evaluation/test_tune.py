import numpy as np
import pytest

import d3roc
import real_car
import windy_pendulum
from d3roc.cli import main
from drives import CAR, drive

slow = pytest.mark.slow


def simulated(seed):
    return d3roc.read_log(drive(200, seed)[0], CAR)


def test_it_reports_draws_and_returns_a_controller(tmp_path):
    problem = real_car.make_problem(CAR, d3roc.fit_noise(simulated(0), kind="stationary"))
    held_out = simulated(1)
    tuning = d3roc.tune(problem, held_out, workers=1)
    assert tuning.full_bound == d3roc.kl_bound(held_out, problem.noise, horizon=10).value
    assert [tuning.candidates[i].kl_bound for i in (0, -1)] == [0, pytest.approx(tuning.full_bound)]
    # White noise that the model describes leaves nothing to gain.
    assert tuning.kl_bound == tuning.controller().kl_bound == 0
    assert "that smaller ball only" in str(tuning)
    controller, x, total = tuning.controller(), held_out.states[0], 0.0
    for t in range(tuning.steps):
        path, usual = held_out.states[t : t + 11], held_out.controls[t : t + 10]
        u = controller.step(x, reference=path, u_reference=usual).u[0]
        error = CAR.difference(x, path[0])
        total += (
            error @ problem.cost.Q @ error + (u - usual[0]) @ problem.cost.R @ (u - usual[0])
        ) / 2
        x = CAR.step(x, u) + held_out.residuals[t]
    assert tuning.best.cost.value == pytest.approx(total)
    tuning.plot(tmp_path / "tuning.png")
    assert (tmp_path / "tuning.png").read_bytes().startswith(b"\x89PNG")


@slow
def test_it_chooses_the_bound_that_costs_least_where_too_little_and_too_much_both_lose():
    """A wind that persists, which white noise leaves out, calls for some more gain."""
    model, rng, wind = d3roc.Linear([[1]], [[1]]), np.random.default_rng(0), np.zeros((3000, 1))
    for t in range(1, len(wind)):
        wind[t] = 0.6 * wind[t - 1] + 0.1 * rng.standard_normal()
    noise = d3roc.StationaryNoise([wind.var()])
    problem = d3roc.Problem(model, d3roc.QuadraticCost([1], [20]), noise, horizon=15)
    held_out = d3roc.NoiseData(np.zeros_like(wind), wind, model=model)
    tuning = d3roc.tune(problem, held_out, follow=False, kl_bound=300, workers=1)

    def cost(controller):
        x, total = np.zeros(1), 0.0
        for w in wind:
            u = controller.step(x).u[0]
            total, x = total + (x @ x + 20 * u @ u) / 2, x + u + w
        return total

    bounds = [each.kl_bound for each in tuning.candidates]
    costs = [cost(d3roc.Controller(problem, kl_bound=d, search="bracket")) for d in bounds]
    assert [each.cost.value for each in tuning.candidates] == pytest.approx(costs)
    least = int(np.argmin(costs))
    assert 0 < least < len(costs) - 1
    assert tuning.kl_bound == tuning.controller().kl_bound == bounds[least]


def test_it_warns_of_a_harmful_mean():
    problem = real_car.make_problem(CAR, d3roc.StationaryNoise([1e-4] * 4, mean=[0, 0, 0.05, 0.2]))
    with pytest.warns(UserWarning, match="more than plain iLQG.*mean"):
        d3roc.tune(problem, simulated(1), kl_bound=1, workers=1)


def test_it_warns_of_limits_that_the_log_breaks(recwarn):
    held_out = simulated(1)
    problem = real_car.make_problem(CAR, d3roc.fit_noise(simulated(0), kind="stationary"))
    most, usual = held_out.controls.max(axis=0), np.median(held_out.controls, axis=0)
    d3roc.tune(problem.replace(u_max=most), held_out, kl_bound=0, workers=1)
    assert not [each for each in recwarn if "beyond the limits" in str(each.message)]
    with pytest.warns(UserWarning, match=r"(49|50)% of the held-out commands steer lie beyond"):
        d3roc.tune(problem.replace(u_max=[most[0], usual[1]]), held_out, kl_bound=0, workers=1)


def test_what_cannot_be_replayed_is_named():
    problem, data = real_car.make_problem(CAR, d3roc.StationaryNoise([1e-4] * 4)), simulated(0)
    body = d3roc.read_log(drive(200)[0], d3roc.Car(2.5, noise_frame="body"))
    for message, held_out in [
        ("order of time", data[::2]),
        ("50 are needed", data[:40]),
        ("noise_frame", body),
    ]:
        with pytest.raises(ValueError, match=f"^held_out.*{message}"):
            d3roc.tune(problem, held_out)


@slow
def test_the_command_holds_a_run_out_and_saves(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for seed in range(2):
        drive(200, seed)[0].to_csv(f"run{seed}.csv")
    task = ["--Q", "10,10,5,1", "--R", "0.1,5", "--u-min", "-4,-0.5", "--u-max", "3,0.5"]
    arguments = ["tune", "run0.csv", "run1.csv", "--model", "car", "--length", "2.5", *task]
    assert main([*arguments, "--Q", "1,1"]) == 1
    assert "Q is 2×2" in capsys.readouterr().err
    assert main(arguments) == 0
    assert "Held out: run1.csv" in capsys.readouterr().out
    expected = d3roc.kl_bound(simulated(1), d3roc.load_noise("noise.d3roc"), horizon=10)
    assert d3roc.load_bound("noise.d3roc").value == pytest.approx(expected.value)
    assert (tmp_path / "noise.d3roc.png").exists()


@slow
@pytest.mark.parametrize(
    ("persistence", "mean", "most"), [(0.7, False, 0.75), (0.7, True, 1.05), (0.0, False, 1.05)]
)
def test_on_the_windy_pendulum_tuning_pays(persistence, mean, most):
    inputs = ["spin", "torque"] if mean else None
    tuning = windy_pendulum.tuned(persistence, memory=True, mean=mean, inputs=inputs)
    tuned, plain = (
        windy_pendulum.costs(c, persistence) for c in (tuning.controller(), windy_pendulum.plain())
    )
    assert tuned.mean() <= most * plain.mean()
    assert tuned.max() < 5  # a fall costs hundreds


@slow
def test_a_mean_from_a_closed_loop_does_not_take_the_feedback_for_an_effect():
    noise = d3roc.fit_noise(windy_pendulum.logs(0.7), inputs=["torque"], mean=True)
    pushes = noise.mean(np.zeros((2, 2)), [[-0.5], [0.5]])[:, 1]
    assert abs(pushes[1] - pushes[0]) < 0.1 * 0.15  # of the true effect of a torque of one


@slow
@pytest.mark.parametrize("held_out", real_car.RUNS)
def test_on_the_real_car_memory_pays(real_logs, held_out):
    problem, bound, run = real_car.task(held_out, memory=True)
    assert real_car.gain(problem.noise, held_out) >= 5
    assert bound <= 12
    tuning = real_car.tuned(held_out)
    drive = real_car.replay(tuning.controller(), run, control_reference=True)
    white = d3roc.Controller(real_car.task(held_out, "body", mean=False)[0], kl_bound=0)
    assert drive.cost <= real_car.replay(white, run, control_reference=True).cost / 4
    assert np.sqrt(np.mean(drive.errors**2)) <= 0.03
    assert max(drive.misses(ahead) for ahead in (1, 3, 10)) <= 0.12


@slow
def test_adaptation_keeps_the_small_cars_band_honest(real_logs):
    for run in (0, 1):
        assert 0.90 <= real_car.dart_coverage(run) <= 0.98


@slow
def test_a_tuned_margin_keeps_the_real_car_beside_a_wall(real_logs):
    tuning, distances = real_car.wall("rfs_path2", memory=True)
    assert tuning.margin < 6
    assert np.mean(distances < 0) <= 0.075
    assert distances.mean() <= 0.05
