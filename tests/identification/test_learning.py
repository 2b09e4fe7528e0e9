"""`identify(learn=True)`: what it finds, what it leaves alone, and how that controls."""

import pickle
from functools import cache
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import d3roc
import real_cars
import worn_slide as slide
from d3roc.cli import main
from d3roc.identification.learning.limited import LimitedFolds
from d3roc.identification.likelihood import Expansion
from rough_models import cart_pole, heater, pendulum

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@cache
def slide_fit(learn):
    return slide.fit(learn=learn)


def slide_controller(fit):
    return d3roc.Controller(fit.problem(slide.COST, **slide.TASK), kl_bound=0)


def boat_log(seed, rows=800, drag=0.8):
    """Its speed obeys v' = 2 u − 0.5 v − drag v|v| + current."""
    rng, speed, thrust, table = np.random.default_rng(seed), 0.0, 0.0, []
    for t in range(rows):
        thrust, current = 0.95 * thrust + 0.3 * rng.normal(), np.sin(t / 30)
        table.append([speed + 0.005 * rng.normal(), thrust, current])
        speed += 0.1 * (2 * thrust - 0.5 * speed - drag * speed * abs(speed) + current)
        speed += 0.002 * rng.normal()
    y, u, current = np.hsplit(np.array(table), 3)
    return d3roc.Recording(0.1 * np.arange(rows), y, u, parameters={"current": current[:, 0]})


def boat(is_callback=False):
    names = {"state_names": ["speed"], "control_names": ["thrust"], "parameters": {"current": 0.0}}

    def step(x, u, p):
        return x + 0.1 * (2 * u - 0.5 * x + p[0])

    if is_callback:
        return d3roc.Sensors(d3roc.CallbackModel(step, 1, 1, dt=0.1, **names), ["speed"])
    symbols = [ca.SX.sym(name) for name in "xup"]
    model = d3roc.SymbolicModel(ca.Function("f", symbols, [step(*symbols)]), dt=0.1, **names)
    return d3roc.Sensors(model, ["speed"])


@pytest.mark.parametrize("is_callback", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_known_term_is_found_with_its_size_in_the_users_names(is_callback):
    fit = d3roc.identify(boat_log(0), sensors=boat(is_callback), actuators=False, learn=True)
    first = fit.terms[0]
    weight, _, rest = first.formula.partition(" × ")
    assert (first.target, rest, first.sensor) == ("the command thrust", "speed|speed|", "speed")
    assert float(weight.replace("−", "-")) == pytest.approx(-0.8 / 2, rel=0.03)
    assert str(first) == f"the command thrust += {first.formula}"
    assert first.formula in str(fit)
    assert type(fit.model) is type(boat(is_callback).model)
    assert fit.held_out.errors[0] < 0.01
    assert not fit.warnings


def test_the_terms_cut_the_cost_of_a_worn_slide():
    plain, learned = (slide.cost(slide_controller(slide_fit(each))) for each in (False, True))
    assert learned < 0.9 * plain


def test_a_command_keeps_half_of_its_effect_everywhere():
    fit, rng = slide_fit(True), np.random.default_rng(0)
    x = np.c_[np.zeros(20000), rng.normal(0, 0.5, 20000)]
    u = rng.normal(0, 1, (20000, 1)) * rng.choice([0.3, 3, 30], (20000, 1))
    plain = fit.model.step(x, u + 1e-4) - fit.model.step(x, u)
    own = fit.correction.step(fit.model, x, u + 1e-4) - fit.correction.step(fit.model, x, u)
    assert 0.5 <= (own / plain)[:, 1].min() < 0.6  # the dead zone would take all of it


def test_outside_the_logs_it_is_the_plain_fit_with_wider_noise():
    plain, fit = slide_fit(False), slide_fit(True)
    assert fit.parameters == plain.parameters
    far, near = [0, 3.0], [0, 0.2]
    assert_allclose(fit.correction.step(fit.model, far, [1]), plain.model.step(far, [1]))
    variances = []
    for state in (near, far):
        estimator = d3roc.Estimator(fit.system.replace(state_ranges=None))
        estimator.reset(state=state, covariance=[0, 0])
        variances.append(
            [estimator.update([np.nan], applied=[0]) for _ in range(2)][1].covariance[1, 1]
        )
    assert variances[1] > 10 * variances[0]


def test_a_plain_fit_says_that_terms_would_help():
    assert any("learn=True" in each for each in slide_fit(False).warnings)
    assert not any("learn=True" in each for each in slide_fit(True).warnings)
    wrong, right = (d3roc.identify(boat_log(0, drag=each), sensors=boat()) for each in (0.8, 0))
    assert "learn=True" in str(wrong)
    assert "learn=True" not in str(right)


@pytest.mark.slow
@pytest.mark.parametrize("make", [pendulum, cart_pole, heater])
def test_a_right_model_gets_no_term(make):
    plant = make()
    fits = [
        d3roc.identify(
            plant.log(seed, 600), list(plant.truth), sensors=plant.rough(1.2), learn=True
        )
        for seed in range(10)
    ]
    assert sum(each.correction is None for each in fits) >= 9
    assert "No learned term" in str(next(each for each in fits if not each.terms))


@pytest.mark.parametrize("rows", [60, 150])
@pytest.mark.parametrize("pieces", [1, 5])
def test_a_short_log_is_fitted_or_left_plain(rows, pieces):
    log = boat_log(0, rows + 4 * pieces)
    log = log.replace(follows=np.arange(len(log)) % (len(log) // pieces) > 0)
    plain, fit = (d3roc.identify(log, sensors=boat(), learn=each) for each in (False, True))
    assert fit.validate(boat_log(1)).errors[0] <= 1.1 * plain.validate(boat_log(1)).errors[0]


def test_forecasts_that_leave_the_models_domain_do_not_stop_it():
    rng, level, valve, rows = np.random.default_rng(0), 1.0, 0.0, []
    for _ in range(700):
        valve = max(0, 0.97 * valve + 0.012 + 0.08 * rng.normal())
        rows.append([level + 0.003 * rng.normal(), valve])
        level = max(level + 0.1 * (valve + 0.6 * valve**2 - 0.8 * level**0.5), 0.02)
    log = d3roc.Recording(0.1 * np.arange(700), *np.hsplit(np.array(rows), 2))
    x, u, outlet = (ca.SX.sym(name) for name in "xup")
    step = ca.Function("f", [x, u, outlet], [x + 0.1 * (u - outlet * ca.sqrt(x))])
    sensors = d3roc.Sensors(d3roc.SymbolicModel(step, dt=0.1, parameters={"outlet": 0.7}), [0])
    plain, fit = (d3roc.identify(log, ["outlet"], sensors=sensors, learn=e) for e in (False, True))
    before, after = ((each.predict(log) - log.measurements)[20:] for each in (plain, fit))
    assert np.isnan(before).any()
    assert np.nanmean(after**2) < 0.25 * np.nanmean(before**2)


def test_stretches_that_are_too_short_for_a_forecast_are_named():
    log = boat_log(0).replace(follows=np.arange(800) % 5 > 0)
    fit = d3roc.identify(log, sensors=boat(), learn=True)
    assert fit.correction is None
    assert any("No term could be learned" in each for each in fit.warnings)


def test_a_fit_keeps_its_terms_in_a_file_and_in_a_pickle(tmp_path):
    fit = slide_fit(True)
    fit.save(tmp_path / "slide.fit")
    for other in (
        d3roc.load_identification(tmp_path / "slide.fit"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert str(other) == str(fit)
        assert_allclose(other.terms[0].samples, fit.terms[0].samples)
        assert slide.cost(slide_controller(other), [1]) == pytest.approx(
            slide.cost(slide_controller(fit), [1])
        )
        assert sum(axis.get_visible() for axis in other.plot_terms().axes) == len(fit.terms)
    with pytest.raises(ValueError, match="no learned terms"):
        slide_fit(False).plot_terms()


def test_tune_replays_the_plant_with_the_terms_and_without():
    problem = slide_fit(True).problem(slide.COST, **slide.TASK)
    tuning = d3roc.tune(problem, slide.log(101, 400), kl_bound=0, workers=1)
    assert tuning.problem.system.correction is problem.system.correction
    assert tuning.shares["none of the learned terms"] > tuning.share.value


def test_the_commands_learn_a_built_in_cars_understeer(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    car, rng, x, u, rows = d3roc.Car(0.3, 0.1), np.random.default_rng(0), [0, 0, 0, 1.0], 0, []
    for t in range(900):
        u = 0.9 * u + rng.normal(0, [0.3, 0.05]) + [0.05 * (2 - x[3]), 0]
        rows.append([0.1 * t, *rng.normal(x, 0.002), *u])
        x = rng.normal(car.step(x, u * [1, 1 / (1 + 0.06 * x[3] ** 2)]), 0.001)
    np.savetxt("run.csv", rows, delimiter=",", header="t,x,y,yaw,v,a,steer", comments="")
    shared = ["run.csv", "--model", "car", "--length", "0.3", "--unknown", "length", "--learn"]
    assert main(["identify", *shared]) == 0
    fit = d3roc.load_identification("robot.fit")
    assert fit.terms[0].formula in capsys.readouterr().out
    assert (tmp_path / "robot.fit.terms.png").exists()
    turn = fit.correction.step(fit.model, [0, 0, 0, 3], fit.gains * [0, 0.1] + fit.offsets)[2]
    assert turn == pytest.approx(np.tan(0.1 / (1 + 0.06 * 9)), rel=0.03)
    task = ["--Q", "10,10,5,1", "--R", "0.1,5", "--workers", "1", "--report", "report.html"]
    assert main(["tune", *shared, *task, "--controller", "car.controller"]) == 0
    assert "learned term" in (tmp_path / "report.html").read_text("utf-8")
    assert d3roc.load_controller("car.controller").problem.system.correction is not None


def test_the_limited_optimum_is_that_of_a_general_solver():
    rng, size = np.random.default_rng(0), 6
    slopes, inequalities = rng.normal(size=(20, size, 10)), rng.normal(size=(300, size))
    informations, gradients = slopes @ slopes.swapaxes(1, 2), rng.normal(20, 5, (20, size))
    zeros, ones = np.zeros(size), np.ones(size)
    coordinates = SimpleNamespace(
        widths=ones, nominal=zeros, knees=ones, low=zeros - np.inf, where=lambda _: ones > 0
    )
    expansion = Expansion(zeros, np.arange(size), gradients, informations)
    found = LimitedFolds(expansion, coordinates, inequalities, np.zeros(20, int)).optimum(ones > 0)
    whole = informations.sum(axis=0) + np.eye(size)
    best = minimize(
        lambda t: (gradients.sum(axis=0) @ t + t @ whole @ t / 2) / 100,
        zeros,
        constraints={"type": "ineq", "fun": lambda t: inequalities @ t + 1},
        tol=1e-12,
    )
    assert (inequalities @ best.x).min() == pytest.approx(-1)
    assert_allclose(found, best.x, atol=2e-3)


@pytest.mark.slow
def test_a_real_car_that_drifts_is_predicted_within_40_cm(real_logs):
    found = real_cars.fit_and_validate(real_cars.rc_car, learn=True)[1]
    assert np.hypot(*found.errors[:2]) <= 0.4
    assert found.coverage.min() >= 0.88


@pytest.mark.slow
@pytest.mark.parametrize("car", [real_cars.genesis, real_cars.dart, real_cars.f1tenth])
def test_terms_do_no_harm_on_another_run_of_a_real_car(real_logs, car):
    plain, own = (real_cars.fit_and_validate(car, learn=each)[1] for each in (False, True))
    assert np.hypot(*own.errors[:2]) <= 1.1 * np.hypot(*plain.errors[:2])
