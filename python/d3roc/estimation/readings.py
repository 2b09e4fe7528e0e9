"""What a step is told of its readings: their values, their own sigma and their own latency."""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from d3roc import _checks
from d3roc._checks import FLOAT, Array
from d3roc.models import Sensors

# In steps. The filter makes room for readings up to this age by itself. One stray packet must not
# slow it down for good.
AUTOMATIC_ROOM = 50
# Of a reading's age, so that the next one that is a little older needs no rebuild.
SPARE_ROOM = 1.5


class Readings(NamedTuple):
    """`sensors` are those that were given, or a copy with room for these latencies."""

    measurement: Array
    sigma: Array | None
    latency: Array | None  # in steps
    sensors: Sensors


def checked_measurement(measurement: ArrayLike, sensors: Sensors) -> Array:
    if (
        type(measurement) is np.ndarray
        and measurement.dtype is FLOAT
        and measurement.shape == (sensors.k,)
    ):
        return measurement  # the core refuses an infinity
    values = np.atleast_1d(_checks.with_holes(measurement, "measurement"))
    if values.shape != (sensors.k,):
        raise ValueError(
            f"measurement must have shape ({sensors.k},), for {', '.join(sensors.names)}, not "
            f"{values.shape}"
        )
    return values


def checked_readings(
    measurement: ArrayLike, sigma: ArrayLike | None, latency: ArrayLike | None, sensors: Sensors
) -> Readings:
    values = checked_measurement(measurement, sensors)
    sigmas = None if sigma is None else sensors.per_reading(sigma, "sigma").copy()
    if latency is None:
        return Readings(values, sigmas, None, sensors)
    dt, room = sensors.model.dt or 1.0, sensors.max_latency
    ages = np.where(np.isnan(values), np.nan, sensors.per_reading(latency, "latency"))
    if (is_beyond := ages > room + 1e-9 * dt).any():
        most = AUTOMATIC_ROOM * dt
        if (is_lost := is_beyond & (ages > most)).any():
            _warn_of_lost(sensors, int(np.argmax(is_lost)))
            values = np.where(is_lost, np.nan, values)
        if (grows := is_beyond & ~is_lost).any():
            wanted = np.minimum(np.ceil(SPARE_ROOM * ages / dt) * dt, most)
            sensors = sensors.replace(max_latency=np.where(grows, wanted, room))
    return Readings(values, sigmas, ages / dt, sensors)


# The text has no age in it, so that Python shows it once.
def _warn_of_lost(sensors: Sensors, index: int) -> None:
    most = max(sensors.max_latency[index], AUTOMATIC_ROOM * (sensors.model.dt or 1.0))
    warnings.warn(
        f"a reading of {sensors.names[index]} is over {most:g} s old, and was left out. Check that "
        "latency is an age in seconds, or give the sensors a greater max_latency=",
        stacklevel=4,
    )
