"""A fit in progress: its fit_data, its best point so far, and how to move that."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from d3roc.identification.cleaning import cleaned
from d3roc.identification.coordinates import DYNAMICS, Coordinates, Kind, Point
from d3roc.identification.diagnosis import SURE, correlate_with_commands
from d3roc.identification.fit_data import FitData
from d3roc.identification.hypothesis import Basis
from d3roc.identification.likelihood import ForecastError, Likelihood
from d3roc.identification.pooling import Pooled, pool
from d3roc.identification.scoring import Optimum, minimize

# Early iterations use a subsample of the rows.
SAMPLE_ROWS = 700
SHORTEST_RUN = 100  # rows that are worth an estimate of their own
# In nats a reading, gained in one iteration: two tolerances, and a sign of a long way to go.
ROUGH, FINE, FAR = 2e-4, 1e-5, 0.01


class Search:
    """`report` is told of each stage."""

    def __init__(
        self,
        coordinates: Coordinates,
        fit_data: FitData,
        has_actuators: bool,
        report: Callable[[str], object],
    ) -> None:
        self.coordinates, self.fit_data, self.report = coordinates, fit_data, report
        self.has_actuators = has_actuators
        varies = np.ptp(fit_data.controls, axis=0) > 0
        self.is_actuator = coordinates.where(Kind.LAG, Kind.GAIN, Kind.OFFSET) & has_actuators
        for kind in (Kind.LAG, Kind.GAIN):
            self.is_actuator[coordinates.where(kind)] &= varies
        is_free = coordinates.where(Kind.CONSTANT, Kind.SENSOR)
        is_free[coordinates.where(Kind.PROCESS)] = ~coordinates.scales.is_quiet
        self.point = Point(
            coordinates.nominal,
            is_free | (self.is_actuator & coordinates.where(Kind.LAG, Kind.OFFSET)),
        )
        self.has_converged = True
        self.starts, self.agreeing = 0, 0
        self.warnings: list[str] = []
        self.divergences: list[str] = []
        self.outliers, self.jumps = 0, np.zeros(coordinates.first.sensors.k, dtype=np.intp)
        self.ahead: int | None = 1
        self.pooled: Pooled | None = None
        self.least_drift = np.zeros(len(varies))

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.coordinates, self.fit_data)

    def use_basis(self, basis: Basis) -> None:
        """Makes room for the noise's shape, whose weights start at zero."""
        old = self.coordinates
        self.coordinates = Coordinates(old.first, old.scales, old.unknowns, basis)
        is_bump = self.coordinates.where(Kind.BUMP)
        places = np.full(is_bump.sum(), np.argmax(is_bump))
        self.is_actuator = np.insert(self.is_actuator, places, False)
        t, is_free = self.point.t, self.point.is_free
        self.point = Point(np.insert(t, places, 0), np.insert(is_free, places, False))

    def clean(self) -> None:
        for _ in range(4):
            self.report("looking for diverged runs and outliers")
            self.fit_data, divergences, outliers, jumps = cleaned(
                self.fit_data, self.coordinates.hypothesis(self.point.t)
            )
            self.divergences += divergences
            self.outliers += outliers
            self.jumps += jumps
            if not divergences and outliers < 0.002 * self.fit_data.counts.sum():
                return
            self.refit(ROUGH)

    def restore_rows(self, whole: FitData) -> None:
        """Cleans `whole` anew, since a worse model may have taken sound rows for outliers."""
        self.fit_data = replace(self.fit_data, recording=whole.recording, states=whole.states)
        self.divergences, self.outliers, self.jumps = [], 0, 0 * self.jumps
        self.restart()
        self.clean()

    def has_input_correlation(self) -> bool:
        fit_data, hypothesis = self.fit_data, self.coordinates.hypothesis(self.point.t)
        whitened, follows = fit_data.whitened(hypothesis.native()), fit_data.recording.follows
        return (
            correlate_with_commands(whitened, fit_data.controls, follows, hypothesis.sensors).errors
            > SURE
        )

    def pool_runs(self) -> None:
        coordinates, point, runs = self.coordinates, self.point, self.fit_data.recording.runs
        is_dynamic = point.is_free & coordinates.where(*DYNAMICS)
        parts = [self.fit_data.part(runs == run) for run in np.unique(runs)]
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

    def judge(self, fit_data: FitData) -> Likelihood:
        """What the dynamics are judged by."""
        if self.ahead == 1:
            return Likelihood(self.coordinates, fit_data)
        return ForecastError(self.coordinates, fit_data, self.ahead, self.point.t)

    def sample(self) -> FitData:
        # Enough for the slowest sensor, too.
        rarest = self.fit_data.counts.mean(axis=0).min()
        most = max(SAMPLE_ROWS, int(100 / rarest))
        if len(self.fit_data) < 1.3 * most:
            return self.fit_data
        pieces = np.array_split(np.arange(len(self.fit_data)), 5)
        return self.fit_data.part(np.concatenate([each[: most // 5] for each in pieces]))

    def optimum(self, likelihood: Likelihood, start: Point, share: float) -> Optimum:
        return minimize(likelihood, start, self._tolerance(likelihood, share))

    def optimum_of_all(self, start: Point, share: float) -> Optimum:
        """While it is far from the optimum, it iterates on the subsample."""
        optimum = minimize(self.likelihood, start, self._tolerance(self.likelihood, share), 2)
        if optimum.has_converged or not np.isfinite(optimum.loss):
            return optimum
        start, sample = optimum.point, self.sample()
        if len(sample) < len(self.fit_data) and optimum.gain > FAR * self.likelihood.size:
            nearer = self.optimum(Likelihood(self.coordinates, sample), start, 3 * ROUGH).point
            start = nearer if self.likelihood.losses([nearer.t])[0] < optimum.loss else start
        return self.optimum(self.likelihood, start, share)

    def _tolerance(self, likelihood: Likelihood, share: float) -> float:
        return max(share * likelihood.size, 0.02)

    def refit(self, share: float) -> None:
        optimum = self.optimum_of_all(self.point, share)
        self.point, self.has_converged = optimum.point, optimum.has_converged

    def restart(self) -> None:
        self.fit_data = self.fit_data.restarted(self.coordinates.hypothesis(self.point.t).native())
