"""Swing a pole up on a cart whose force is limited: a CasADi model and a nonlinear cost."""

import casadi as ca
import numpy as np

import d3roc

CART, POLE, LENGTH, GRAVITY = 1.0, 0.2, 0.5, 9.81
MAX_FORCE = 8.0
HANGING = np.array([0, np.pi, 0, 0])

x, u = ca.SX.sym("x", 4), ca.SX.sym("u")
position, angle, speed, spin = ca.vertsplit(x)  # the angle is zero upright
acceleration = (u + POLE * ca.sin(angle) * (LENGTH * spin**2 - GRAVITY * ca.cos(angle))) / (
    CART + POLE * ca.sin(angle) ** 2
)
tipping = (GRAVITY * ca.sin(angle) - acceleration * ca.cos(angle)) / LENGTH
rate = ca.Function("rate", [x, u], [ca.vertcat(speed, spin, acceleration, tipping)])
model = d3roc.SymbolicModel(
    rate,
    dt=0.05,
    integrator="rk4",
    state_names=["position", "angle", "speed", "spin"],
    control_names=["force"],
    angles=["angle"],
)

error = 5 * (1 - ca.cos(angle)) + position**2 + 0.05 * (speed**2 + spin**2)
stage = ca.Function("stage", [x, u], [error + 0.01 * u**2])
terminal = ca.Function("terminal", [x], [20 * error])
problem = d3roc.Problem(
    model,
    d3roc.SymbolicCost(stage, terminal),
    d3roc.StationaryNoise([1e-7, 1e-7, 1e-4, 4e-4]),
    horizon=50,
    u_min=-MAX_FORCE,
    u_max=MAX_FORCE,
)

if __name__ == "__main__":
    controller = d3roc.Controller(problem, kl_bound=1.0)
    rng = np.random.default_rng(0)
    # Hanging exactly straight, pushing left and pushing right would be equally good.
    state, largest_force = HANGING + np.array([0, 0.05, 0, 0]), 0.0
    for _ in range(150):
        plan = controller.step(state)
        if not plan.ok:
            raise SystemExit(f"no safe plan: {plan.status.name}")
        state = model.step(state, plan.u[0]) + problem.noise.sample(rng=rng)
        largest_force = max(largest_force, abs(plan.u[0, 0]))
    tilt = np.degrees(np.arccos(np.cos(state[1])))
    print(f"The pole ends {tilt:.1f} degrees from upright, with at most {largest_force:.2f} N.")
