"""Faults in closed loops, each beside a controller that is told of the fault.

A run has recovered if, from 15 to 17 s after its fault has ended, its RMS error is within twice
the usual one. That is the RMS error without a fault, over the whole run or over those same two
seconds with the same noise, whichever is larger.
"""

import itertools
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

import d3roc
from fault_plants import MAP, ROBOTS, Simulation

RECOVERY, WINDOW, SETTLING = 15.0, 2.0, 1.0  # seconds
OF_SENSORS = ("zeros", "huge values", "frozen sensor", "dropout", "slow bias")
OF_ACTUATORS = ("saturated", "jammed", "overridden")
FAULTS = (*OF_SENSORS, "true jump", "held", *OF_ACTUATORS, "stalled loop", "restart")


@dataclass(frozen=True)
class Trial:
    robot: str
    fault: str | None
    onset: float
    length: float
    origin: tuple
    seed: int
    variant: int = 0  # chooses the sensor or the control, and the form of the fault


@dataclass(frozen=True)
class Trace:
    errors: np.ndarray  # infinite once the run has ended
    flags: np.ndarray  # whether each step's plan showed trouble
    has_plan: np.ndarray


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    recovers: bool
    told_recovers: bool
    is_shown: bool  # by a plan, from the fault's onset until the robot was lost


def trials(robot, seeds, faults=FAULTS):
    """Each fault at three onsets, for three lengths, at the origin and at map coordinates."""
    own = ROBOTS[robot]()
    origins = [(0.0, 0.0), tuple(MAP) if own.has_position else (0.0, 0.0)]
    return [
        Trial(robot, fault, own.onsets[i], own.lengths[j], origins[k], 2 * seed + k, i + j + seed)
        for seed, fault, i, j, k in itertools.product(seeds, faults, range(3), range(3), range(2))
    ]


def shows_trouble(plan):
    """By whatever a release has to show it with."""
    belief = plan.belief
    return bool(
        not plan.ok
        or plan.fallback is d3roc.Fallback.PREVIOUS_PLAN
        or belief.rejected.any()
        or getattr(plan, "faults", (belief.silence > 20).any())
    )


class _Fault:
    def __init__(self, trial, is_told):
        self.trial, self.is_told, self.robot = trial, is_told, ROBOTS[trial.robot]()
        dt = self.robot.model.dt
        self.first = round(trial.onset / dt)
        self.end = self.first + round(trial.length / dt)
        self.group = self.robot.groups[trial.variant % len(self.robot.groups)]
        self.rng = np.random.default_rng([trial.seed, 3])
        self.last_good, self.last_command = np.zeros(self.robot.sensors.k), None

    def at(self, step):
        return self.trial.fault if self.first <= step < self.end else None

    def spoil_readings(self, step, readings):
        fault, group = self.at(step), self.group
        if fault not in OF_SENSORS:
            self.last_good = np.where(np.isnan(readings), self.last_good, readings)
        elif self.is_told or fault == "dropout":
            readings[group] = np.nan
        elif fault == "slow bias":  # up to 30 standard deviations
            share = (step - self.first + 1) / (self.end - self.first)
            readings[group] += 30 * share * self.robot.sensors.sigma[group]
        else:
            forms = [readings[group] + 1e6, 1e9, self.rng.uniform(-1e4, 1e4, len(group))]
            huge = forms[self.trial.seed % len(forms)]
            value = {"zeros": 0, "huge values": huge, "frozen sensor": self.last_good[group]}[fault]
            readings[group] = np.where(np.isnan(readings[group]), np.nan, value)
        return readings

    def spoil_command(self, step, command, problem):
        fault, acting, j = self.at(step), command.copy(), self.trial.variant % len(command)
        span = problem.u_max - problem.u_min
        if fault == "saturated":  # a little short of what the task needs
            acting[j] = min(command[j], self.robot.u0[j] - 0.03 * span[j])
        elif fault == "jammed":
            acting[j] = self.last_command[j]
        elif fault == "overridden":  # by an operator, who weaves
            weave = np.sin(step / 8 + np.arange(len(command)))
            acting = self.robot.u0 + 0.03 * span * weave
        self.last_command = acting
        return acting


def drive(problem, trial, is_told=False, watch=None):
    """`watch(step, state, plan)` sees each plan."""
    fault, robot = _Fault(trial, is_told), ROBOTS[trial.robot]()
    dt, (reference, error_of) = robot.model.dt, robot.task(trial.origin)
    steps = fault.end + round((RECOVERY + WINDOW) / dt)
    simulation = Simulation(robot, trial.origin, trial.seed, steps)
    controller = d3roc.Controller(problem, kl_bound=0)
    trace = Trace(np.full(steps, np.inf), np.zeros(steps, bool), np.zeros(steps, bool))
    command = acting = np.array(robot.u0, float)
    doubt = np.full(robot.model.n, robot.sensors.sigma.min() ** 2)
    for step in range(steps):
        now = fault.at(step)
        begins = now if step == fault.first else None
        if begins == "true jump":
            simulation.x += robot.jump
        if begins == "restart":
            controller.reset()
        if is_told and (begins in ("true jump", "restart") or fault.at(step - 1) == "held"):
            controller.reset(state=simulation.x, covariance=doubt)
        if not (error := error_of(simulation.x)) < robot.wrecked:
            break
        trace.errors[step] = error
        if now != "stalled loop":
            has_stalled = is_told and fault.at(step - 1) == "stalled loop"
            plan = controller.step(
                measurement=fault.spoil_readings(step, simulation.measure(step)),
                reference=reference,
                applied=acting if is_told else command,
                elapsed=dt * (fault.end - fault.first + 1) if has_stalled else None,
            )
            # Every run begins with a guess, so that is a sign of trouble only later.
            is_guess = step >= fault.first and getattr(plan.belief, "is_guess", False)
            trace.flags[step], trace.has_plan[step] = shows_trouble(plan) or is_guess, True
            command = plan.u[0] if plan.ok else command
            if watch:
                watch(step, simulation.x, plan)
        acting = fault.spoil_command(step, command, problem)
        simulation.move(step, acting, now == "held")
    return trace


@cache
def _quiet_drive(problem, trial, is_told):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return drive(problem, trial, is_told)


def without_fault(problem, trial):
    robot = ROBOTS[trial.robot]()
    longest = Trial(
        trial.robot, None, robot.onsets[-1], robot.lengths[-1], trial.origin, trial.seed
    )
    return _quiet_drive(problem, longest, False)


def run(problem, trial):
    robot = ROBOTS[trial.robot]()
    dt, own = robot.model.dt, _quiet_drive(problem, trial, False)
    # Told of any of these, it leaves the readings out.
    same = replace(trial, fault="dropout") if trial.fault in OF_SENSORS else trial
    told, clean = _quiet_drive(problem, same, True), without_fault(problem, trial).errors
    window = slice(len(own.errors) - round(WINDOW / dt), len(own.errors))
    usual = max(_rms(clean[round(SETTLING / dt) :]), _rms(clean[window]))
    is_lost = own.has_plan & ~(own.errors < robot.lost)
    last = np.argmax(is_lost) if is_lost.any() else len(is_lost)
    return Outcome(
        trial,
        _rms(own.errors[window]) <= 2 * usual,
        _rms(told.errors[window]) <= 2 * usual,
        own.flags[round(trial.onset / dt) : last + 1].any(),
    )


def _rms(errors):
    return np.sqrt(np.mean(errors**2))
