"""The gain and delay margins of a closed loop, filter included, one control at a time.

A small push on a command gives the impulse response of the complementary sensitivity T. With a
factor g on that command, the loop has a pole on the unit circle where 1 + (g - 1) T = 0.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from d3roc._checks import Array
from d3roc.evaluation.closed_loop import Run
from d3roc.evaluation.replay import Episode, without_noise

PUSH = 0.02  # of a command's spread
TOLERANCE = 1e-10  # of the solver, which would otherwise not answer so small an error
MOST_STEPS, SETTLING_SHARE = 400, 0.15
FREQUENCIES = 8192
# Of the response's peak: an end above this has not died out, and has no spectrum.
LEFT_OVER = 0.2
WIDEST_GAIN = 100.0


@dataclass(frozen=True)
class StabilityMargins:
    """How far one control's actuator may differ from the model before the loop is unstable.

    They hold for small errors along the replayed task, with no limit or constraint active, and
    while the other controls are as modelled. All are NaN if the response to a push does not die out
    within the replay.

    Attributes:
        lower_gain, upper_gain: The least and the greatest factor on the command. They are zero and
            infinite beyond a hundredfold.
        delay: The greatest extra delay, in seconds.
    """

    lower_gain: float = math.nan
    upper_gain: float = math.nan
    delay: float = math.nan


def pushed(episode: Episode, spread: Array) -> list[Episode]:
    """Without noise: as it is, and then with a push on each control."""
    quiet = without_noise(episode, min(episode.task.steps, MOST_STEPS))
    step = int(SETTLING_SHARE * quiet.task.steps)
    tasks = [replace(quiet.task, pushes={step: PUSH * each}) for each in np.diag(spread)]
    return [quiet, *(replace(quiet, task=each) for each in tasks)]


def stability_margins(runs: list[Run], spread: Array, dt: float) -> list[StabilityMargins]:
    """`runs` are those of `pushed`."""
    (base, *others), step = runs, int(SETTLING_SHARE * len(runs[0].u))
    return [
        _margins((base.u - run.u)[step:, j] / (PUSH * spread[j]), dt)
        for j, run in enumerate(others)
    ]


def _margins(response: Array, dt: float) -> StabilityMargins:
    sizes, tail = np.abs(response), max(len(response) // 5, 2)
    if not sizes[-tail:].max() < LEFT_OVER * sizes.max():
        return StabilityMargins()
    taper = np.minimum(np.arange(len(response), 0, -1) / tail, 1)
    spectrum = np.fft.rfft(response * taper, 2 * FREQUENCIES)
    frequencies = np.linspace(0, np.pi, FREQUENCIES + 1)

    real = np.r_[spectrum.real[[0, -1]], _where_zero(spectrum.imag, spectrum.real)]
    gains = 1 - 1 / real[real != 0]
    lower = gains[(gains < 1) & (gains > 1 / WIDEST_GAIN)].max(initial=0)
    upper = gains[(gains > 1) & (gains < WIDEST_GAIN)].min(initial=np.inf)
    # The loop's gain is one where the real part of T is a half. A delay then has to add the phase.
    crossovers, imaginary = (
        _where_zero(spectrum.real - 0.5, e) for e in (frequencies, spectrum.imag)
    )
    phases = -np.angle(1 - 1 / (0.5 + 1j * imaginary)) % (2 * np.pi)
    delay = (phases / np.maximum(crossovers, 1e-100)).min(initial=np.inf)
    return StabilityMargins(float(lower), float(upper), float(delay * dt))


def _where_zero(curve: Array, values: Array) -> Array:
    """The values where the curve changes its sign, by interpolation."""
    at = np.flatnonzero(curve[:-1] * curve[1:] < 0)
    found: Array = values[at] + np.diff(values)[at] * curve[at] / -np.diff(curve)[at]
    return found
