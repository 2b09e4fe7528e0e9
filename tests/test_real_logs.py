"""On logs from MPC-Berkeley/genesis_path_follower and Lorenzo-Lyons/DART, if they are present."""

import numpy as np
import pytest

import d3roc

RUNS = {
    "cpg_fast_lap": (2625, [0.0168, 0.0190, 0.00100, 0.0237]),
    "rfs_path1": (670, [0.0080, 0.0048, 0.00093, 0.0222]),
    "rfs_path2": (659, [0.0079, 0.0066, 0.00152, 0.0280]),
}


def genesis(folder, names, frame="world", suffix=".csv"):
    paths = [folder / "genesis" / f"{name}{suffix}" for name in names]
    model = d3roc.Car(3.02, noise_frame=frame)
    return d3roc.read_log(paths, model, state=["x", "y", "psi", "v"], control=["a", "df"])


@pytest.mark.parametrize("name", RUNS)
def test_residuals_match_the_reference_values(real_logs, name):
    data = genesis(real_logs, [name])
    assert len(data) == RUNS[name][0]
    np.testing.assert_allclose(
        np.sqrt(np.mean(data.residuals**2, axis=0)), RUNS[name][1], rtol=0.006
    )


def test_the_mat_file_and_the_csv_agree(real_logs):
    mat, text = (genesis(real_logs, ["rfs_path2"], suffix=suffix) for suffix in (".mat", ".csv"))
    # Times rounded to a microsecond move a car at 10 m/s by 1e-5 m.
    np.testing.assert_allclose(mat.residuals, text.residuals, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frame", "options", "gain"),
    [
        ("world", {"inputs": ["v", "steer"]}, 1.0),
        ("body", {"inputs": ["v", "a", "steer"], "mean": True}, 2.5),
    ],
)
def test_the_held_out_gain(real_logs, frame, options, gain):
    world, data = genesis(real_logs, RUNS), genesis(real_logs, RUNS, frame)
    constant = d3roc.fit_noise(world[world.runs < 2], kind="stationary", correlated=False)
    noise = d3roc.fit_noise(data[data.runs < 2], **options)
    assert (
        noise.log_likelihood(data[data.runs == 2]) - constant.log_likelihood(world[world.runs == 2])
        >= gain
    )


@pytest.mark.slow
def test_the_objective_stays_moderate_under_the_real_cars_large_bound(real_logs):
    data = genesis(real_logs, RUNS, "body")
    car, training, route = data.model, data[data.runs < 2], data[data.runs == 2]
    noise = d3roc.fit_noise(training, inputs=["v", "steer"], mean=True)
    cost = d3roc.QuadraticCost([10, 10, 5, 1], [0.1, 5])
    problem = d3roc.Problem(car, cost, noise, horizon=10, u_min=[-4, -0.5], u_max=[3, 0.5])
    controller, x = d3roc.Controller(problem, kl_bound=60, search="bracket"), route.states[0]
    for t in range(300):
        plan = controller.step(x, reference=route.states[t : t + 11])
        assert plan.objective < 50
        x = car.step(x, plan.u[0]) + car.noise_map(x, plan.u[0]) @ route.residuals[t]


@pytest.mark.slow
def test_the_small_car_is_learned_with_a_model_of_its_own(real_logs):
    def rate(x, u):
        return [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), x[3] * np.tan(0.3 * u[1]) / 0.1735, 0]

    model = d3roc.CallbackModel(rate, 4, 2, dt=0.1, integrator="euler", angles=[2])
    data = d3roc.read_log(
        sorted((real_logs / "dart").glob("*.csv")),
        model,
        time="vicon time",
        state=["vicon x", "vicon y", "vicon yaw", "vel encoder"],
        control=["throttle", "steering"],
    )
    assert data.dropped["transitions at a standstill"] > 300
    for run in (0, 1):
        training, test = data[data.runs != run], data[data.runs == run]
        assert len(test) > 400
        constant = d3roc.fit_noise(training, kind="stationary", correlated=False)
        assert d3roc.fit_noise(training, inputs=[3, 5]).log_likelihood(
            test
        ) > constant.log_likelihood(test)
