"""The prediction-error method, from the subspace fit's order and from those beside it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Indices
from d3roc.identification.black_box.subspace import SubspaceFit, fit_subspace
from d3roc.identification.coordinates import DYNAMICS, Coordinates, Kind, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.likelihood import Likelihood
from d3roc.identification.scales import measure
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.selection import lowers_held_out_loss
from d3roc.identification.stages.starts import with_best_process_noise
from d3roc.identification.stages.terms import choose_terms
from d3roc.identification.unknowns import Unknown
from d3roc.models import BlackBox, Sensors
from d3roc.models.black_box import with_dynamics
from d3roc.models.delays import shared_if_alike

SMALL_ENTRY = 0.1  # between signals of unit spread
FIRST_LAG = 5.0  # steps
SLIGHT = 0.005  # nats a reading. Less is not worth a state, however sure it is.
UNBOUNDED = (-np.inf, np.inf)


def require_black_box(sensors: Sensors, has_unknowns: bool) -> None:
    model = sensors.model
    readings = model.state_names[: model.n - model.hidden_states]
    if sensors.states != tuple(range(len(readings))):
        raise ValueError(
            f"the sensors of a BlackBox must be its readings, in order: {', '.join(readings)}"
        )
    if has_unknowns:
        raise ValueError("a BlackBox is fitted whole, so leave out unknown")


def fit_black_box(
    fit_data: FitData, blank: Sensors, has_actuators: bool, report: Callable[[str], object]
) -> Search:
    """The order moves on from the subspace fit's for as long as the BIC falls."""
    fits = fit_subspace(fit_data.recording, has_actuators and not fit_data.recording.delay)
    fit_data = _delayed(fit_data, fits[0].delays)
    found: dict[int, tuple[float, Search]] = {}

    def loss(order: int) -> float:
        if not 0 <= order < len(fits):
            return np.inf
        if order not in found:
            report(f"fitting with {order} hidden state(s)")
            search = _refined(fit_data, blank, fits[order], has_actuators, report)
            own, point = search.likelihood, search.point
            price = np.log(own.size) / 2 * point.is_free.sum() + SLIGHT * own.size * order
            found[order] = own.block_losses([point.t]).sum() + price, search
        return found[order][0]

    def descend(order: int) -> int:
        while (best := min(order, order - 1, order + 1, key=loss)) != order:
            order = best
        return order

    # The rhythm of a slow sensor looks like states to the subspace fit, so none is a start too.
    starts = [0, int(np.argmin([each.loss for each in fits]))]
    search = found[min(map(descend, starts), key=loss)][1]
    search.clean()
    choose_terms(search)
    if has_actuators and _try_lags(search):
        choose_terms(search)
    return search


def _delayed(fit_data: FitData, delays: Indices) -> FitData:
    """Without the readings that unknown commands have moved. A hidden state would learn those."""
    readings = fit_data.recording.measurements.copy()
    for each in fit_data.stretches:
        readings[each.rows][: min(delays.max(), len(each.controls) // 4)] = np.nan
    recording = fit_data.recording.replace(measurements=readings)
    return replace(fit_data, recording=recording, delay_steps=shared_if_alike(delays))


def _try_lags(search: Search) -> bool:
    """A lag has one number, so it shows in logs that are too noisy for another hidden state."""
    search.report("trying lags")
    first, lags = search.point, np.flatnonzero(search.coordinates.where(Kind.LAG))
    for i in lags[np.ptp(search.fit_data.controls, axis=0) > 0]:
        t, is_free = search.point.t.copy(), search.point.is_free.copy()
        t[i], is_free[i] = np.arcsinh(FIRST_LAG), True
        found = search.optimum(search.likelihood, Point(t, is_free), ROUGH).point
        before, after = search.likelihood.block_losses([search.point.t, found.t])
        if found.t[i] > 0 and np.isfinite(after).all() and lowers_held_out_loss(before - after):
            search.point = found
    return search.point is not first


def _free_entries(found: SubspaceFit, k: int) -> list[Unknown]:
    """Those of A and B, but for as many as only choose the hidden states' coordinates."""
    from scipy.linalg import qr

    n, spreads = len(found.a), found.spreads
    units = _flat(np.outer(spreads[:n], 1 / spreads))
    a, b = np.hsplit(np.hstack([found.a, found.b]) * spreads / spreads[:n, None], [n])
    # How A and B change with each entry of a hidden state's row in a change of coordinates.
    moves = [
        _flat(np.hstack([e @ a - a @ e, e @ b])) for e in np.eye(n * n)[k * n :].reshape(-1, n, n)
    ]
    fixed = qr(np.array(moves), pivoting=True)[-1][: len(moves)] if moves else np.empty(0)
    return [
        Unknown(i, SMALL_ENTRY * unit, UNBOUNDED, UNBOUNDED)
        for i, unit in enumerate(units.tolist())
        if i not in fixed
    ]


def _refined(
    fit_data: FitData,
    blank: Sensors,
    found: SubspaceFit,
    has_actuators: bool,
    report: Callable[[str], object],
) -> Search:
    """The noise first, since the dynamics are nearly right. B has the gains in it."""
    assert isinstance(blank.model, BlackBox)
    sensors = blank.replace(model=with_dynamics(blank.model, found.a, found.b, found.center))
    scales, fit_data, first = measure(replace(fit_data, model=sensors.model), sensors)
    coordinates = Coordinates(first, scales, _free_entries(found, blank.k), None)
    search = Search(coordinates, fit_data, has_actuators, report)
    search.is_actuator &= coordinates.where(Kind.OFFSET)
    is_free = search.point.is_free & ~coordinates.where(Kind.LAG)
    sample = Likelihood(coordinates, search.sample())
    start = Point(coordinates.nominal, is_free & ~coordinates.where(*DYNAMICS))
    t = search.optimum(sample, with_best_process_noise(sample, start), ROUGH).point.t
    search.point = Point(t, is_free)
    search.refit(ROUGH)
    search.restart()
    return search


def _flat(both: Array) -> Array:
    """From (A B) to the order of a linear model's parameters."""
    return np.append(both[:, : len(both)], both[:, len(both) :])
