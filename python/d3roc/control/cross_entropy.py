"""The cross-entropy search over θ (Nishimura et al., "RAT iLQR", 2021), on log θ.

It works on lists, because with ten samples NumPy's overhead would exceed the solves. Even
`min`, `max` and keyword arguments show in a step's time.
"""

from collections.abc import Callable
from math import exp, inf, log, sqrt
from operator import itemgetter
from statistics import NormalDist

import numpy as np

SAMPLES = 10
ELITES = 3
ROUNDS = 5
# Of the objective. Around a minimum, the best of elites this close is within a solve's tolerance.
AGREEMENT = 4e-4
MAX_RETRIES = 12
FIRST_SPREAD = 1.0
MIN_FIRST_SPREAD = 0.2
MAX_SPREAD = 4.0
MIN_SPREAD = 1e-3
# Drawn once and cycled through, so that a step spends no time on random numbers.
STORED_ROUNDS = 127

# Of a round's ascending samples. The likeliest go first, and the rest then soon lose to them.
_INNER = itemgetter(*sorted(range(1, SAMPLES - 1), key=lambda i: abs(2 * i - SAMPLES + 1)))
_OUTER = itemgetter(0, -1)
_LOG = itemgetter(1)  # of an elite

Evaluate = Callable[[list[float]], list[float] | None]


class CrossEntropy:
    def __init__(self, seed: int) -> None:
        # One draw from each tenth of the normal distribution: no round can miss a whole side.
        offsets = np.random.default_rng(seed).uniform(1e-6, 1 - 1e-6, (STORED_ROUNDS, SAMPLES))
        quantiles = (np.arange(SAMPLES) + offsets) / SAMPLES
        self._draws = [list(map(NormalDist().inv_cdf, row)) for row in quantiles.tolist()]
        self.reset()

    def reset(self) -> None:
        self._position = 0
        self._spread = FIRST_SPREAD

    def search(self, evaluate: Evaluate, theta: float) -> None:
        """Proposes candidates around `theta` to `evaluate`, which keeps the best of them.

        It changes nothing here, so that a step that fails leaves no trace.
        """
        mean, spread = log(theta), self._spread
        lowest, highest = inf, -inf
        elites: list[tuple[float, float]] = []
        rounds = 0
        for attempt in range(ROUNDS + MAX_RETRIES):
            draws = self._draws[(self._position + attempt) % STORED_ROUNDS]
            logs = [mean + spread * draw for draw in draws]
            lowest = logs[0] if logs[0] < lowest else lowest
            highest = logs[-1] if logs[-1] > highest else highest
            for part in (_INNER, _OUTER):
                own = part(logs)
                objectives = evaluate([*map(exp, own)])
                if objectives is None:
                    return
                elites += zip(objectives, own)  # noqa: B905
                elites.sort()
                del elites[ELITES:]
                values = sorted(map(_LOG, elites))
                if elites[-1][0] < inf and logs[1] < values[0] and values[-1] < logs[-2]:
                    break  # the objective has one minimum in θ, so the outermost are worse
            best = elites[0][1]
            if elites[-1][0] == inf or best in (lowest, highest):
                # Too few are feasible, or the best is at an edge: move on outwards, and widen.
                upwards = best == highest and elites[-1][0] < inf
                spread = min(2 * spread, MAX_SPREAD)
                mean = min(best + spread, 600) if upwards else max(lowest - spread, -600)
                continue
            rounds += 1
            if rounds == ROUNDS or elites[-1][0] - elites[0][0] <= AGREEMENT * abs(elites[0][0]):
                return
            mean = sum(values) / ELITES
            scatter = sum([(value - mean) ** 2 for value in values]) / (ELITES - 1)
            spread = max(sqrt(scatter), MIN_SPREAD)

    def advance(self, start: float, found: float) -> None:
        """Carries the distribution to the next step: as wide as θ moved in this one."""
        self._position = (self._position + ROUNDS) % STORED_ROUNDS
        moved = abs(log(found / start)) if found > 0 else FIRST_SPREAD
        self._spread = min(max(moved, MIN_FIRST_SPREAD), FIRST_SPREAD)
