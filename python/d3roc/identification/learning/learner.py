"""The search for terms, in rounds: shortlist, choose, fit, and fit the noise again.

The model's own parameters keep the values of the plain fit, since that is what the terms fade to.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from d3roc._checks import Array, Flags
from d3roc.identification.coordinates import Coordinates, Entry, Kind, Point
from d3roc.identification.fit_data import FitData
from d3roc.identification.learning.library import Factors, Library, values_of
from d3roc.identification.learning.limited import LimitedFolds
from d3roc.identification.learning.motion import motion_of
from d3roc.identification.learning.shortlist import Regression
from d3roc.identification.learning.slopes import SlopeLimits
from d3roc.identification.learning.weights import PredictionError, fit_weights
from d3roc.identification.scoring import minimize
from d3roc.identification.search import ROUGH, Search
from d3roc.identification.stages.starts import with_best_process_noise
from d3roc.models import Sensors
from d3roc.models.correction import Correction, Product
from d3roc.models.delays import shared_if_alike

BASES_TRIED = 3
MOST_ROUNDS, SHORTLIST, MOST_TERMS = 6, 40, 18
# Of the squared error of one sensor's forecasts: what a term, and a basis, must save.
LEAST_GAIN, LEAST_BASIS_GAIN = 0.025, 0.1
COMPLEX = 0.5  # more, for each factor
CLEAR = 15.0  # nats, since the best of thousands of terms gains a few by chance
# In multiples of the noise: the prior of a term's weight and of a bump's, and their knee.
WIDE, SHRUNK, KNEE = 100.0, 0.2, 1e4
LEAST_NOISE = 0.3  # of its scale, for the smoother, so that it shows a push on any component
NOISE = (Kind.SENSOR, Kind.PROCESS, Kind.CORRELATION, Kind.DRIFT)
COLORED = (Kind.MEMORY, Kind.PERSISTENCE, Kind.BUMP)


class Learner:
    """`search` is a copy of the plain one, whose coordinates end with the terms' weights."""

    def __init__(self, plain: Search) -> None:
        self._plain, self.search = plain.coordinates, copy.copy(plain)
        self._entries: dict[Product, Entry] = {}
        self._rejected: set[Product] = set()  # in the last round, so others get their turn
        # The noise's memory has absorbed the missing terms, and would hide them.
        is_colored, point = self._plain.where(*COLORED), plain.point
        # So has a drift. But a sensor that reads a command sees its offset, and sees no term.
        if not _reads_commands(self._plain.first.sensors, plain.fit_data):
            is_colored |= self._plain.where(Kind.DRIFT)
        is_noise = point.is_free & self._plain.where(*NOISE) & ~is_colored
        self._is_lag = point.is_free & self._plain.where(Kind.LAG)
        self.search.point = Point(np.where(is_colored, self._plain.nominal, point.t), is_noise)
        if (point.is_free & is_colored).any():
            self.search.point = with_best_process_noise(self.search.likelihood, self.search.point)
            self.search.refit(3 * ROUGH)
        self.regression = self._regress()
        fitted = self._plain.hypothesis(point.t)
        commands = plain.fit_data.controls.clip(*fitted.saturation) * fitted.gains + fitted.offsets
        self._library = Library(
            self.regression.motion, commands, self._plain.first.sensors, self.regression.deviations
        )
        self._slopes = SlopeLimits(self.regression.motion, self._library.ranges)

    @property
    def correction(self) -> Correction | None:
        coordinates = self.search.coordinates
        if coordinates.correction is None:
            return None
        weights = coordinates.values(self.search.point.t)[coordinates.where(Kind.WEIGHT)]
        return Correction(coordinates.correction.products, weights, coordinates.correction.ranges)

    def learn(self) -> None:
        failures = 0
        for count in range(MOST_ROUNDS):
            self.search.report(f"learning terms, round {count + 1}")
            has_grown = self._try_library()
            if count == 1 and self._products:  # by now the main terms are in
                has_grown |= self._try_linear_terms()
                has_grown |= (
                    bool(self._products) and self.search.has_actuators and self._try_delays()
                )
            failures = 0 if has_grown else failures + 1
            if failures > bool(self._products):
                break
        self.search.report("learning what the library lacks")
        self._try_basis()
        if correction := self.correction:
            self._use(self._slopes.made_safe(correction))

    def _regress(self) -> Regression:
        search = self.search
        fitted = search.coordinates.hypothesis(search.point.t)
        deviations = np.maximum(np.sqrt(fitted.variances), LEAST_NOISE * self._plain.scales.noise)
        noisy = replace(fitted, variances=deviations**2, correlation=np.eye(len(deviations)))
        states = search.fit_data.restarted(noisy.native()).states
        assert states is not None
        motion = motion_of(search.fit_data, fitted, states).thinned()
        return Regression(motion, self.correction, deviations)

    def fitted_on(self, fit_data: FitData, guess: Array | None = None) -> Array:
        """The point with the weights that these rows alone give."""
        coordinates, t = self.search.coordinates, self.search.point.t
        assert coordinates.correction is not None
        error = PredictionError(coordinates, fit_data, t)
        inequalities = self._slopes.inequalities(coordinates.correction.products)
        is_free = coordinates.where(Kind.WEIGHT) | self._padded(self._is_lag)
        first = t.copy()
        first[is_free] = t[is_free] if guess is None else guess
        return fit_weights(error, Point(t, is_free), inequalities, first)

    def _try_library(self) -> bool:
        barred = {*self._products, *self._rejected}
        picks = self.regression.picks(self._library, self._products, self._rejected)
        variants = (other for each in picks for other in self._library.variants(each.product))
        new = [each for each in dict.fromkeys(variants) if each not in barred][:SHORTLIST]
        has_grown = self._choose(new, starts_with_all=False)
        self._rejected = set(new) - set(self._products)
        return has_grown

    def _try_linear_terms(self) -> bool:
        """The parameters have bent to make up for a missing term, and these bend them back.

        They do that only together, so all are added, and the useless ones are dropped. So
        are the other widths of each sign, since the first may have used up the room for its slope.
        """
        kept = self._products
        targets = dict.fromkeys(each.target for each in kept)
        every = [Product(target, each) for target in targets for each in self._library.linear()]
        every += [other for each in kept for other in self._library.variants(each)]
        return self._choose(
            [e for e in dict.fromkeys(every) if e not in kept][:SHORTLIST], starts_with_all=True
        )

    def _choose(self, new: list[Product], starts_with_all: bool) -> bool:
        """Among those and the ones so far. Returns whether it has added any."""
        kept = self._products
        if not new or not (tried := self._try(new, WIDE)):
            return False
        folds, is_in, unit = tried
        sizes = np.array([len(each.factors) for each in self._products])
        least = np.maximum(LEAST_GAIN * unit * (1 + COMPLEX * sizes), CLEAR + sizes)
        least = np.append(np.full(self._is_lag.sum(), np.nan), least)
        chosen = folds.choose(is_in | starts_with_all, least, MOST_TERMS)
        gains = folds.held_out_losses(is_in) - folds.held_out_losses(chosen)
        self._keep(folds, is_in if starts_with_all and not folds.is_sure(gains) else chosen, kept)
        return bool(set(self._products) - set(kept))

    def _try_delays(self) -> bool:
        """Without the terms, a lag and a delay could hardly be told apart."""
        search, m = self.search, self.search.fit_data.model.m
        coordinates, t, old = search.coordinates, search.point.t, search.fit_data
        error = PredictionError(coordinates, old, t)
        inequalities = self._slopes.inequalities(self._products)
        is_free = coordinates.where(Kind.WEIGHT) | self._padded(self._is_lag)
        is_lag = coordinates.where(Kind.LAG)
        lags, delays = coordinates.values(t)[is_lag], np.broadcast_to(old.delay_steps, m)
        best, found = error.losses([t])[0] - max(LEAST_GAIN * error.unit, CLEAR), None
        for change in np.unique(np.vstack([np.eye(m, dtype=int), np.ones((1, m), int)]), axis=0):
            if (lags < 0.5 * change).any() or not is_free[is_lag][change > 0].all():
                continue
            later = replace(old, delay_steps=shared_if_alike(delays + change))
            start = t.copy()
            start[is_lag] = np.arcsinh(np.maximum(lags - change, 0.3 * lags))
            own = error.on(later)
            end = fit_weights(own, Point(start, is_free), inequalities, start, 2)
            if (loss := own.losses([end])[0]) < best:
                best, found = loss, (later, end)
        if found:
            search.fit_data, search.point = found[0], Point(found[1], search.point.is_free)
            self._refit_noise()
        return found is not None

    def _try_basis(self) -> None:
        regression, kept = self.regression, self._products
        best: dict[int, tuple[float, list[Factors]]] = {}
        for basis in self._library.bases():
            values = values_of(regression.motion.model, basis, regression.motion.points)
            for target in self._library.targets:
                share = regression.held_out_share(values, target)
                best[target] = max(best.get(target, (0.0, [])), (share, basis))
        ranked = sorted(best, key=best.__getitem__, reverse=True)[:BASES_TRIED]
        targets = [each for each in ranked if best[each][0] > LEAST_BASIS_GAIN / 4]
        new = [Product(target, each) for target in targets for each in best[target][1]]
        if not new or not (tried := self._try(new, SHRUNK)):
            return
        folds, is_in, unit = tried
        owners = np.append(np.full(is_in.sum(), -1), [each.target for each in new])
        without = folds.held_out_losses(is_in)
        gains = {
            each: without - folds.held_out_losses(is_in | (owners == each)) for each in targets
        }
        target = max(gains, key=lambda each: folds.total(gains[each]))
        least = max(LEAST_BASIS_GAIN * unit, 2 * CLEAR)
        helps = folds.total(gains[target]) > least and folds.is_sure(gains[target])
        self._keep(folds, is_in | (helps & (owners == target)), kept)

    def _try(self, new: list[Product], prior: float) -> tuple[LimitedFolds, Flags, float] | None:
        """Adds them with no weight. Returns the folds, which were in, and the unit of loss."""
        motion, old = self.regression.motion, self.correction
        values = values_of(motion.model, [each.factors for each in new], motion.points)
        for product, own in zip(new, values, strict=True):
            size = 1.0 if prior == SHRUNK else np.sqrt(np.mean(own**2))
            knee = KNEE * self.regression.unit(product.target) / size
            self._entries[product] = Entry(Kind.WEIGHT, 0, knee, 0, prior / KNEE)
        kept, search = self._products, self.search
        weights = np.append(old.weights if old else [], np.zeros(len(new)))
        self._use(Correction([*kept, *new], weights, self._library.ranges))
        error = PredictionError(search.coordinates, search.fit_data, search.point.t)
        if not np.isfinite(error.losses([search.point.t])[0]):
            self._use(old)
            return None
        is_wanted = search.coordinates.where(Kind.WEIGHT) | self._padded(self._is_lag)
        folds = error.folds(search.point.t, is_wanted, self._slopes.inequalities(self._products))
        return folds, np.arange(is_wanted.sum()) < self._is_lag.sum() + len(kept), error.unit

    def _keep(self, folds: LimitedFolds, is_in: Flags, before: Sequence[Product]) -> None:
        every, is_kept = self.correction, is_in[self._is_lag.sum() :]
        assert every is not None
        products = [each for each, keeps in zip(every.products, is_kept, strict=True) if keeps]
        self._use(Correction(products, every.weights[is_kept], every.ranges) if products else None)
        if not products or products == list(before):
            return
        search = self.search
        search.point = Point(
            self.fitted_on(search.fit_data, folds.optimum(is_in)[is_in]), search.point.is_free
        )
        self._refit_noise()

    def _refit_noise(self) -> None:
        search, likelihood = self.search, self.search.likelihood
        search.point = minimize(likelihood, search.point, 10 * ROUGH * likelihood.size, 6).point
        self.regression = self._regress()

    def _use(self, correction: Correction | None) -> None:
        plain, search = self._plain, self.search
        entries = [self._entries[each] for each in correction.products] if correction else []
        search.coordinates = Coordinates(
            plain.first, plain.scales, plain.unknowns, plain.first.basis, correction, entries
        )
        weights = (
            correction.weights / [each.knee for each in entries] if correction else np.empty(0)
        )
        t = np.append(search.point.t[: len(plain.kinds)], np.arcsinh(weights))
        search.point = Point(t, self._padded(search.point.is_free))
        search.is_actuator = np.zeros(len(t), dtype=bool)

    @property
    def _products(self) -> tuple[Product, ...]:
        correction = self.search.coordinates.correction
        return correction.products if correction else ()

    def _padded(self, flags: Flags) -> Flags:
        """From the plain coordinates to these."""
        return np.append(flags[: len(self._plain.kinds)], np.zeros(len(self._products), dtype=bool))


def _reads_commands(sensors: Sensors, fit_data: FitData) -> bool:
    assert fit_data.states is not None
    x, u = (each[:: len(fit_data) // 8 + 1] for each in (fit_data.states, fit_data.controls))
    return bool((sensors.measure(x, u) != sensors.measure(x, u + 0.1 * u.std(axis=0))).any())
