"""The stages of a fit. Each starts from the last one's optimum."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.cleaning import cleaned
from d3roc.identification.coordinates import DYNAMICS, Coordinates, Kind, Point
from d3roc.identification.evidence import BLOCKS, Evidence
from d3roc.identification.likelihood import ForecastError, Likelihood
from d3roc.identification.pooling import Pooled, pool
from d3roc.identification.scoring import Optimum, minimize
from d3roc.identification.selection import WORTHWHILE, Folds, pays

# The starts and the delay are tried on a sample of the rows.
SAMPLE_ROWS = 700
FEWEST_STARTS, MOST_STARTS = 3, 7
LONGEST_DELAY = 20
SHORTEST_RUN = 100  # rows that are worth an estimate of their own
# In nats a reading. Less than the first is not worth a term, however sure it is.
SLIGHT, ROUGH, FINE = 3e-4, 2e-4, 1e-5
# A longer forecast must gain this much a reading. The likelihood may lose this share of the gain.
LONG_GAIN, SHORT_LOSS = 0.15, 0.25
# Whatever the logs say, the filter learns a new offset of a control in about this many steps.
LEARNING_STEPS = 15
HARMLESS = 0.02  # of the error of forecasts
LARGEST_DRIFT = 0.05  # of a control's spread


class Search:
    """`report` is told of each stage."""

    def __init__(
        self,
        coordinates: Coordinates,
        evidence: Evidence,
        has_actuators: bool,
        report: Callable[[str], object],
    ) -> None:
        self.coordinates, self.evidence, self._report = coordinates, evidence, report
        varies = np.ptp(evidence.controls, axis=0) > 0
        self._is_actuator = coordinates.where(Kind.LAG, Kind.GAIN, Kind.OFFSET) & has_actuators
        for kind in (Kind.LAG, Kind.GAIN):
            self._is_actuator[coordinates.where(kind)] &= varies
        is_free = coordinates.where(Kind.CONSTANT, Kind.SENSOR)
        is_free[coordinates.where(Kind.PROCESS)] = ~coordinates.scales.is_quiet
        self.point = Point(
            coordinates.usual, is_free | (self._is_actuator & coordinates.where(Kind.LAG))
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

    def start(self) -> None:
        """White noise and lags, from several guesses, until two reach the best optimum."""
        sample, rng, found = (
            Likelihood(self.coordinates, self._sample()),
            np.random.default_rng(0),
            [],
        )
        while len(found) < FEWEST_STARTS or (self.agreeing < 2 and len(found) < MOST_STARTS):
            self._report(f"fitting from start {len(found) + 1}")
            found.append(self._minimize(sample, self._guess(sample, len(found), rng), ROUGH))
            best = min(found, key=lambda each: each.loss)
            self.agreeing = sum(each.loss < best.loss + 2 + 0.01 * sample.size for each in found)
        if not np.isfinite(best.loss):
            raise ValueError(
                "the filter is not finite along these logs, from any start: check the guesses, "
                "and whether the model's integrator needs substeps"
            )
        self.point, self.starts = best.point, len(found)
        self._restart()

    def find_delay(self) -> None:
        """The one that all controls share. What a control has beyond it goes into its lag."""
        self._report("trying delays")
        sample, tried = self._sample(), {0}

        def under(delay: int) -> Likelihood:
            return Likelihood(self.coordinates, replace(sample, delay_steps=delay))

        def shifted(t: Array, steps: int) -> Array:
            lags = self.coordinates.of(np.maximum(self.coordinates.values(t) - steps, 0))
            return np.where(self.coordinates.where(Kind.LAG) & self.point.is_free, lags, t)

        # A missing delay may have spoiled the parameters, so the guesses are tried too.
        guessed = np.where(self.coordinates.where(*DYNAMICS), self.coordinates.usual, self.point.t)
        scan = {
            delay: [shifted(self.point.t, delay), guessed] for delay in range(1, LONGEST_DELAY + 1)
        }
        losses = {delay: under(delay).losses(points) for delay, points in scan.items()}
        first = min(losses, key=lambda delay: losses[delay].min())
        best, queue = 0, [(first, scan[first][np.argmin(losses[first])])]
        while queue:
            delay, t = queue.pop(0)
            if delay in tried or delay > LONGEST_DELAY:
                continue
            tried.add(delay)
            point = self._minimize(under(delay), Point(t, self.point.is_free), ROUGH).point
            gains = (
                under(best).block_losses([self.point.t]) - under(delay).block_losses([point.t])
            )[0]
            if np.isfinite(gains).all() and pays(gains):
                best, self.point = delay, point
                queue = [(delay + side, shifted(point.t, side)) for side in (1, -1)]
        self.evidence = replace(self.evidence, delay_steps=best)

    def clean(self) -> None:
        for _ in range(4):
            self._report("looking for lost runs and wild readings")
            self.evidence, lost, wild = cleaned(
                self.evidence, self.coordinates.hypothesis(self.point.t)
            )
            self.lost += lost
            self.wild += wild
            if not lost and wild < 0.002 * self.evidence.counts.sum():
                return
            self._refit(ROUGH)

    def choose_terms(self) -> None:
        """The actuators' terms, and the noise's memory and correlation."""
        self._refit(ROUGH)
        self._step_through_terms()
        if self._add_drift():
            self._step_through_terms()
        self._refit(FINE)

    def _add_drift(self) -> bool:
        """Sets its floor, and fits it where the logs ask for more. Returns whether any do."""
        coordinates, likelihood, t = self.coordinates, self.likelihood, self.point.t
        is_offset, own = (
            coordinates.where(Kind.OFFSET),
            np.flatnonzero(coordinates.where(Kind.DRIFT)),
        )
        # A random walk of deviation q, of which a row has the information I, is learned in 1 / q√I.
        # I is taken without the memory, which learns an offset by itself where it is strong.
        white = np.where(coordinates.where(Kind.MEMORY), 0, t)
        information = np.diag(likelihood.expand(white, is_offset).informations.sum(axis=0))
        per_row = (
            np.maximum(information / len(self.evidence), 1e-100)
            / (coordinates.knees * np.cosh(t))[is_offset] ** 2
        )
        self.least_drift = np.minimum(
            per_row**-0.5 / LEARNING_STEPS, LARGEST_DRIFT * coordinates.scales.controls
        )

        chosen, is_free = t.copy(), self.point.is_free.copy()
        for i, least in zip(own, self.least_drift, strict=True):
            points = [
                np.where(np.arange(len(t)) == i, coordinates.of(size * least), t)
                for size in (0, 0.3, 1, 4, 16, 64)
            ]
            losses = likelihood.block_losses(points)
            best = np.argmin(losses.sum(axis=1))
            if pays(losses[0] - losses[best]):
                chosen[i], is_free[i] = points[best][i], True
        # Beside a drift, only a run's first rows would show the offset. It keeps its value.
        is_settled = np.zeros(len(t), dtype=bool)
        is_settled[is_offset] = is_free[own]
        if not is_settled.any():
            return False
        point = self._minimize(likelihood, Point(chosen, is_free & ~is_settled), ROUGH).point
        # A drift is carried ahead for good, which one step cannot judge.
        before, after = (
            ForecastError(coordinates, self.evidence, 10, each).sizes + 1e-100
            for each in (t, point.t)
        )
        if not np.log(after / before).mean() < HARMLESS:
            return False
        self.point, self._is_actuator = point, self._is_actuator & ~is_settled
        return True

    def _step_through_terms(self) -> None:
        coordinates = self.coordinates
        for _ in range(4):
            self._report("choosing the actuators and the noise")
            likelihood, point = self.likelihood, self.point
            is_optional = self._is_actuator | (
                self._has_noise() & coordinates.where(Kind.MEMORY, Kind.CORRELATION)
            )
            folds = Folds(likelihood.expand(point.t, point.is_free | is_optional), coordinates)
            is_free = folds.choose(
                point, is_optional, least := max(WORTHWHILE, SLIGHT * likelihood.size)
            )
            # Far from the expansion's point, dropping a term may cost more than it seemed to.
            loss = likelihood.losses([point.t])[0]
            for i in np.flatnonzero(point.is_free & ~is_free & is_optional):
                if self._loss_without(i, folds) > loss + 5 * least:
                    is_free[i] = True
            is_free[coordinates.where(Kind.PERSISTENCE)] = is_free[coordinates.where(Kind.MEMORY)]
            if (is_free == point.is_free).all():
                break
            self.point = Point(
                np.where(point.is_free & ~is_free, coordinates.usual, point.t), is_free
            )
            self._refit(ROUGH)
            self._restart()

    def _loss_without(self, i: int, folds: Folds) -> float:
        """With the others as they are, or moved to make up for it."""
        coordinates, which = self.coordinates, folds.expansion.which
        alone, helped = self.point.t.copy(), self.point.t.copy()
        alone[i] = coordinates.usual[i]
        helped[which] += (
            folds.steps(self.point.is_free[which] & (which != i)).mean(axis=0)
            * self.point.is_free[which]
        )
        return float(
            self.likelihood.losses([alone, helped.clip(coordinates.low, coordinates.high)]).min()
        )

    def shape_noise(self) -> None:
        """Lets the variances depend on the inputs, for each component where that pays."""
        self._report("fitting the noise's shape")
        coordinates, point = self.coordinates, self.point
        is_bump = coordinates.where(Kind.BUMP)
        folds = Folds(self.likelihood.expand(point.t, point.is_free | is_bump), coordinates)
        which, is_free = folds.expansion.which, point.is_free.copy()
        plain = folds.held_out_losses(folds.steps(point.is_free[which]))
        for own in np.flatnonzero(is_bump).reshape(len(coordinates.first.variances), -1):
            steps = folds.steps(point.is_free[which] | np.isin(which, own))
            is_free[own] = pays(plain - folds.held_out_losses(steps))
        self.point = Point(point.t, is_free)
        self._refit(ROUGH)

    def judged_ahead(self, ahead: int | None) -> tuple[Point, ForecastError]:
        """The dynamics by their forecasts, and then the noise by the likelihood."""
        self._report("judging forecasts")
        point, is_dynamic = self.point, self.coordinates.where(*DYNAMICS)
        for _ in range(2):
            error = ForecastError(self.coordinates, self.evidence, ahead, point.t)
            t = minimize(error, Point(point.t, point.is_free & is_dynamic), 0.01).point.t
            t = self._minimize(
                self.likelihood, Point(t, point.is_free & ~is_dynamic), ROUGH
            ).point.t
            point = Point(t, point.is_free)
        return point, ForecastError(self.coordinates, self.evidence, ahead, point.t)

    def choose_ahead(self) -> None:
        """One step, unless a long forecast settles what that can hardly tell apart.

        In a closed loop the later commands answer the noise, which biases a long forecast's fit.
        So it is never allowed to cost the one-step likelihood much.
        """
        likelihood, is_free = (
            self.likelihood,
            self.point.is_free & self.coordinates.where(*DYNAMICS),
        )
        longest = max(len(each.controls) for each in self.evidence.stretches)
        for ahead in (
            each
            for each in (10, 100)
            if 4 * each <= longest and BLOCKS * each <= len(self.evidence) and is_free.any()
        ):
            error = ForecastError(self.coordinates, self.evidence, ahead, self.point.t)
            if not np.isfinite(error.losses([self.point.t])[0]):
                break
            folds = Folds(error.expand(self.point.t, is_free), self.coordinates)
            gains = -folds.held_out_losses(folds.steps(is_free[is_free])) * ahead
            if not pays(gains, LONG_GAIN * error.size):
                continue
            point, better = self.judged_ahead(ahead)
            gain = (
                error.counts.sum(axis=0)
                @ np.log((error.sizes + 1e-100) / (better.sizes + 1e-100))
                / error.size
            )
            before, after = likelihood.losses([self.point.t, point.t]) / likelihood.size
            if after - before < SHORT_LOSS * gain:
                self.point, self.ahead = point, ahead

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
            noise = self._minimize(
                self.likelihood, Point(pooled.t, point.is_free & ~is_dynamic), ROUGH
            )
            self.point, self.pooled = Point(noise.point.t, point.is_free), pooled

    def judge(self, evidence: Evidence) -> Likelihood:
        """What the dynamics are judged by."""
        if self.ahead == 1:
            return Likelihood(self.coordinates, evidence)
        return ForecastError(self.coordinates, evidence, self.ahead, self.point.t)

    def _has_noise(self) -> Flags:
        """For memory and correlation: whether the components that they belong to are not zero."""
        coordinates, c = self.coordinates, len(self.coordinates.first.variances)
        is_noisy = self.point.t[coordinates.where(Kind.PROCESS)] > 0
        places = np.where(coordinates.where(Kind.MEMORY, Kind.CORRELATION), coordinates.places, 0)
        has_noise: Flags = is_noisy[places % c] & (
            is_noisy[places // c] | coordinates.where(Kind.MEMORY)
        )
        return has_noise | self.point.is_free

    def _guess(self, sample: Likelihood, number: int, rng: np.random.Generator) -> Point:
        coordinates, is_free = self.coordinates, self.point.is_free
        values = coordinates.values(coordinates.usual)
        values[coordinates.where(Kind.LAG) & is_free] = [1, 0.2, 4][number % 3]
        if number:
            is_constant = coordinates.where(Kind.CONSTANT)
            values[is_constant] *= 3.0 ** rng.uniform(-1, 1, is_constant.sum())
        # A wrong model needs more process noise than the readings' roughness suggests.
        points = [
            coordinates.of(values * np.where(coordinates.where(Kind.PROCESS), factor, 1)).clip(
                coordinates.low, coordinates.high
            )
            for factor in 10.0 ** np.arange(-2, 7)
        ]
        return Point(points[np.argmin(sample.losses(points))], is_free)

    def _sample(self) -> Evidence:
        # Enough for the slowest sensor, too.
        rarest = self.evidence.counts.mean(axis=0).min()
        most = max(SAMPLE_ROWS, int(100 / rarest))
        if len(self.evidence) < 1.3 * most:
            return self.evidence
        pieces = np.array_split(np.arange(len(self.evidence)), 5)
        return self.evidence.part(np.concatenate([each[: most // 5] for each in pieces]))

    def _minimize(self, likelihood: Likelihood, start: Point, share: float) -> Optimum:
        return minimize(likelihood, start, max(share * likelihood.size, 0.02))

    def _refit(self, share: float) -> None:
        optimum = self._minimize(self.likelihood, self.point, share)
        self.point, self.has_converged = optimum.point, optimum.has_converged

    def _restart(self) -> None:
        self.evidence = self.evidence.restarted(self.coordinates.hypothesis(self.point.t).native())
