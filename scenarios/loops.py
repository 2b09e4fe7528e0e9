"""Small tasks, and closed loops without noise. The benchmarks use them too."""

from functools import cache

import numpy as np

import d3roc

CAR, UNICYCLE = d3roc.Car(0.3, 0.1), d3roc.Unicycle(0.1)
CART = d3roc.Linear([[1, 0.1], [0, 1]], [[0], [0.1]])
Q, R, LIMITS = [1, 1, 0, 0.3], [0.1, 1], {"u_min": [-4, -0.5], "u_max": [3, 0.5]}


def task(model, cost, *constraints, horizon=20, noise=None, **options):
    noise = noise or d3roc.StationaryNoise([1e-5] * model.n)
    return d3roc.Problem(model, cost, noise, horizon=horizon, constraints=constraints, **options)


def drive(problem, x0, steps, kl_bound=0, search="bracket", **options):
    """The states and the plans."""
    controller = d3roc.Controller(problem, kl_bound=kl_bound, search=search, **options)
    x, plans = [np.array(x0, float)], []
    for _ in range(steps):
        plans.append(controller.step(x[-1]))
        assert plans[-1].ok
        x.append(plans[-1].x[1])
    return np.array(x), plans


class Listening(d3roc.Controller):
    """Keeps what each step was given, and the command that it sent."""

    def __init__(self, problem, kl_bound=0):
        super().__init__(problem, kl_bound=kl_bound)
        self.heard, self.sent = heard, sent = [], []
        # `evaluate` drives copies, which must write to the same lists.
        self._keep = lambda given, u: (heard.append(given), sent.append(u))

    def step(self, x=None, **given):
        plan = super().step(x, **given)
        self._keep(given, plan.u[0])
        return plan

    @property
    def readings(self):
        return [given["measurement"] for given in self.heard]


def converged(plans):
    return np.mean([plan.status is d3roc.Status.CONVERGED for plan in plans])


def swerve():
    """A problem with a long horizon and tight rate limits, a start and a number of steps."""
    cost, pillar = d3roc.QuadraticCost(Q, R, goal=[10, 0, 0, 0]), d3roc.Obstacle([5, 0.05], 0.5)
    problem = task(d3roc.Car(0.3, 0.03), cost, pillar, horizon=80, du_max=[0.2, 0.02], **LIMITS)
    return problem, [0, 0, 0, 2], 120


@cache
def steering_noise(mean=False):
    """A full-size car's, learned. As on a real one, it grows sixfold once the car steers."""
    rng, model = np.random.default_rng(0), d3roc.Car(3.02, noise_frame="body")
    states = rng.uniform([0, 0, -3, 0], [1, 1, 3, 10], (3000, 4))
    controls = rng.normal(0, [1, 0.08], (3000, 2))
    scale = (1 + 5 * np.tanh(controls[:, 1:] / 0.05) ** 2) * [4e-3, 3e-3, 4e-4, 1e-2]
    bias = mean * 0.005 * np.sin(20 * controls[:, 1:]) * [0, 1, 0.1, 0]
    residuals = bias + scale * rng.normal(size=(3000, 4))
    data = d3roc.NoiseData(states, residuals, controls=controls, model=model)
    return model, d3roc.fit_noise(data, inputs=["v", "steer"], mean=mean)
