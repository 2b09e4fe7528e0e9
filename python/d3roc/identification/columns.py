"""Checks a recording's columns against the model, as `read_log` does for exact states."""

from dataclasses import replace

import numpy as np

from d3roc._checks import Array
from d3roc.data.faults.units import ColumnFault, find_unit_fault, misfit_of
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Hypothesis
from d3roc.models import Model, Sensors
from d3roc.models.delays import longest

# Rows that are averaged, since a sensor's noise can hide the motion of one step.
WINDOW = 5
# A rough guess can be off by less than the first factor, and a guess of almost zero by more than
# the second.
BEYOND_GUESSES = (8.0, 3000.0)
MOST_ABSORBED_GAIN = 1.8


def column_faults(fit_data: FitData, fitted: Hypothesis, model: Model) -> list[str]:
    """`fit_data` has the model as it was guessed, and `model` is the fitted one.

    A fit absorbs a wrong column as best it can, so the guesses name it. A factor that a guess could
    be off by counts only if the fitted model shows a fault too.
    """
    sensors = fitted.sensors
    if not sensors.states or fit_data.states is None:
        return []
    # Half a period of delay or latency mimics a wrong sign, and the fit may have found just that.
    # So a gross fault counts on the rows as they were logged too, if it explains them better.
    prompt = replace(fitted, latency=0 * fitted.latency)
    tries = [(fit_data, prompt)] * bool(fitted.latency.any())
    tries += [(replace(fit_data, delay_steps=0), prompt)] * (longest(fit_data.delay_steps) > WINDOW)
    found = filter(None, (_fault(*each, model) for each in tries))
    faults = [each for each in found if each.is_familiar and _is_gross(each)]
    fault = min(faults, key=lambda each: each.misfit, default=None)
    if not fault or fault.misfit > misfit_of(
        fit_data.model, *_transitions(fit_data, sensors, fitted.latency)
    ):
        fault = _fault(fit_data, fitted, model)
    return [f"{fault.words}."] if fault else []


def _fault(fit_data: FitData, fitted: Hypothesis, model: Model) -> ColumnFault | None:
    sensors = fitted.sensors
    names = _names(fit_data, sensors)
    states, controls, changes = _transitions(fit_data, sensors, fitted.latency)
    # The model cannot be blamed for a gain that no parameter of it has taken up.
    is_plausible = (fitted.gains > 1 / MOST_ABSORBED_GAIN) & (fitted.gains < MOST_ABSORBED_GAIN)
    controls = controls.clip(*fitted.saturation)
    fault = find_unit_fault(fit_data.model, names, states, controls, changes)
    if fault is None or any(i < model.n and i not in sensors.states for i in fault.columns):
        return None
    acting = np.where(is_plausible, controls * fitted.gains + fitted.offsets, controls)
    is_sure = _is_gross(fault) or find_unit_fault(model, names, states, acting, changes)
    return fault if is_sure else None


def _is_gross(fault: ColumnFault) -> bool:
    if fault.factor is None or fault.factor < 0:
        return True
    return BEYOND_GUESSES[0] < max(fault.factor, 1 / fault.factor) < BEYOND_GUESSES[1]


def _names(fit_data: FitData, sensors: Sensors) -> list[str]:
    model = fit_data.model
    logged = fit_data.recording.provenance.names or (*sensors.names, *model.control_names)
    read = dict(zip(sensors.states or (), logged, strict=False))
    return [*(read.get(i, name) for i, name in enumerate(model.state_names)), *logged[sensors.k :]]


def _transitions(fit_data: FitData, sensors: Sensors, latency: Array) -> tuple[Array, Array, Array]:
    """A state is its sensor's reading where it has one, and else the smoother's."""
    assert fit_data.states is not None
    n, parts = fit_data.model.n, []
    for rows, readings, controls in fit_data.stretches:
        table, steps = np.c_[fit_data.states[rows], controls], np.arange(len(controls))
        for i, column, age in zip(sensors.states, readings.T, latency, strict=True):
            if (has_read := ~np.isnan(column)).any():
                table[:, i] = np.interp(steps, steps[has_read] - age, column[has_read])
        if len(table) > WINDOW:
            parts.append(np.lib.stride_tricks.sliding_window_view(table, WINDOW, 0).mean(axis=2))
    empty = np.empty((0, n + fit_data.model.m))
    before = np.vstack([empty, *(each[:-1] for each in parts)])
    after = np.vstack([empty, *(each[1:] for each in parts)])
    return before[:, :n], before[:, n:], (after - before)[:, :n]
