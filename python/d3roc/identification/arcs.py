"""Whether a logged robot turns during each step, as real ones do, or only between steps."""

import numpy as np

from d3roc.data import Recording

FEWEST_STEPS = 30


def follows_arcs(recording: Recording) -> bool:
    """It is False where the log cannot tell. The sensors must read a robot's first three states.

    Along an arc, a step has no sideways part in the frame of its mean heading. An Euler step has
    minus half its length times its turn.
    """
    read = recording.sensors.states if recording.sensors else ()
    if not {0, 1, 2} <= set(read):
        return False
    x, y, yaw = (recording.measurements[:, read.index(i)] for i in range(3))
    turns = np.angle(np.exp(1j * np.diff(yaw)))
    steps = np.diff(x + 1j * y) * np.exp(-1j * (yaw[:-1] + turns / 2))
    bends = np.where(recording.follows[1:], steps.real * turns, np.nan)
    # The neighbours' bends are an instrument: they share no reading, and so no noise, with a step.
    rows = np.column_stack([steps.imag[2:-2], bends[2:-2], bends[:-4] + bends[4:]])
    sideways, bend, instrument = rows[np.isfinite(rows).all(axis=1)].T
    if len(bend) < FEWEST_STEPS or bend @ instrument <= 0:
        return False
    slope = sideways @ instrument / (bend @ instrument)
    error = np.linalg.norm((sideways - slope * bend) * instrument) / (bend @ instrument)
    return bool(slope - 2 * error > -0.25)
