"""A fit in progress: its evidence, its best point so far, and how to move that."""

from collections.abc import Callable

import numpy as np

from d3roc.identification.cleaning import cleaned
from d3roc.identification.coordinates import DYNAMICS, Coordinates, Kind, Point
from d3roc.identification.diagnosis import SURE, find_echo
from d3roc.identification.evidence import Evidence
from d3roc.identification.likelihood import ForecastError, Likelihood
from d3roc.identification.pooling import Pooled, pool
from d3roc.identification.scoring import Optimum, minimize

# Long ways are gone on a sample of the rows.
SAMPLE_ROWS = 700
SHORTEST_RUN = 100  # rows that are worth an estimate of their own
# In nats a reading, gained in one iteration: two tolerances, and a sign of a long way to go.
ROUGH, FINE, FAR = 2e-4, 1e-5, 0.01


class Search:
    """`report` is told of each stage."""

    def __init__(
        self,
        coordinates: Coordinates,
        evidence: Evidence,
        has_actuators: bool,
        report: Callable[[str], object],
    ) -> None:
        self.coordinates, self.evidence, self.report = coordinates, evidence, report
        varies = np.ptp(evidence.controls, axis=0) > 0
        self.is_actuator = coordinates.where(Kind.LAG, Kind.GAIN, Kind.OFFSET) & has_actuators
        for kind in (Kind.LAG, Kind.GAIN):
            self.is_actuator[coordinates.where(kind)] &= varies
        is_free = coordinates.where(Kind.CONSTANT, Kind.SENSOR)
        is_free[coordinates.where(Kind.PROCESS)] = ~coordinates.scales.is_quiet
        self.point = Point(
            coordinates.usual,
            is_free | (self.is_actuator & coordinates.where(Kind.LAG, Kind.OFFSET)),
        )
        self.has_converged = True
        self.starts, self.agreeing = 0, 0
        self.lost: list[str] = []
        self.wild = 0
        self.ahead: int | None = 1
        self.pooled: Pooled | None = None
        self.least_drift = np.zeros(len(varies))

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.coordinates, self.evidence)

    def clean(self) -> None:
        for _ in range(4):
            self.report("looking for lost runs and wild readings")
            self.evidence, lost, wild = cleaned(
                self.evidence, self.coordinates.hypothesis(self.point.t)
            )
            self.lost += lost
            self.wild += wild
            if not lost and wild < 0.002 * self.evidence.counts.sum():
                return
            self.refit(ROUGH)

    def has_echo(self) -> bool:
        evidence, hypothesis = self.evidence, self.coordinates.hypothesis(self.point.t)
        whitened, follows = evidence.whitened(hypothesis.native()), evidence.recording.follows
        return find_echo(whitened, evidence.controls, follows, hypothesis.sensors).errors > SURE

    def pool_runs(self) -> None:
        coordinates, point, runs = self.coordinates, self.point, self.evidence.recording.runs
        is_dynamic = point.is_free & coordinates.where(*DYNAMICS)
        parts = [self.evidence.part(runs == run) for run in np.unique(runs)]
        judges = [
            self.judge(part)
            for part in parts
            if len(part) >= max(SHORTEST_RUN, 4 * (self.ahead or 0))
        ]
        judges = [each for each in judges if each.size >= SHORTEST_RUN]
        if len(judges) < 2 or not coordinates.unknowns:
            return
        if pooled := pool(judges, Point(point.t, is_dynamic)):
            noise = self.optimum(
                self.likelihood, Point(pooled.t, point.is_free & ~is_dynamic), ROUGH
            )
            self.point, self.pooled = Point(noise.point.t, point.is_free), pooled

    def judge(self, evidence: Evidence) -> Likelihood:
        """What the dynamics are judged by."""
        if self.ahead == 1:
            return Likelihood(self.coordinates, evidence)
        return ForecastError(self.coordinates, evidence, self.ahead, self.point.t)

    def sample(self) -> Evidence:
        # Enough for the slowest sensor, too.
        rarest = self.evidence.counts.mean(axis=0).min()
        most = max(SAMPLE_ROWS, int(100 / rarest))
        if len(self.evidence) < 1.3 * most:
            return self.evidence
        pieces = np.array_split(np.arange(len(self.evidence)), 5)
        return self.evidence.part(np.concatenate([each[: most // 5] for each in pieces]))

    def optimum(self, likelihood: Likelihood, start: Point, share: float) -> Optimum:
        return minimize(likelihood, start, self._tolerance(likelihood, share))

    def optimum_of_all(self, start: Point, share: float) -> Optimum:
        """A long way is mostly gone on the sample."""
        optimum = minimize(self.likelihood, start, self._tolerance(self.likelihood, share), 2)
        if optimum.has_converged or not np.isfinite(optimum.loss):
            return optimum
        start, sample = optimum.point, self.sample()
        if len(sample) < len(self.evidence) and optimum.gain > FAR * self.likelihood.size:
            nearer = self.optimum(Likelihood(self.coordinates, sample), start, 3 * ROUGH).point
            start = nearer if self.likelihood.losses([nearer.t])[0] < optimum.loss else start
        return self.optimum(self.likelihood, start, share)

    def _tolerance(self, likelihood: Likelihood, share: float) -> float:
        return max(share * likelihood.size, 0.02)

    def refit(self, share: float) -> None:
        optimum = self.optimum_of_all(self.point, share)
        self.point, self.has_converged = optimum.point, optimum.has_converged

    def restart(self) -> None:
        self.evidence = self.evidence.restarted(self.coordinates.hypothesis(self.point.t).native())
