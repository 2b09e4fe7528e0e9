"""A quadratic loss under linear inequalities: its optimum, and the choice of its terms."""

import numpy as np

from d3roc._checks import Array, Flags, Indices
from d3roc.identification.coordinates import Coordinates, Kind
from d3roc.identification.likelihood import Expansion
from d3roc.identification.scoring import totals
from d3roc.identification.selection import lowers_held_out_loss

ROWS_A_PASS, MOST_PASSES = 6, 20
STIFF = 1e6
FEWEST_BLOCKS = 2  # of a run that is held out by itself
# Terms that mimic each other more would get huge weights that cancel only on the logs.
INDISTINCT = 100.0


class LimitedFolds:
    """`inequalities` are those of `SlopeLimits`. The coordinates keep their lower bounds too.

    `runs` has the run that each block belongs to.
    """

    def __init__(
        self, expansion: Expansion, coordinates: Coordinates, inequalities: Array, runs: Indices
    ) -> None:
        which, is_weight = expansion.which, coordinates.where(Kind.WEIGHT)
        gradient, information = totals(expansion, coordinates)
        self._start, self._units = expansion.t[which], np.diag(information) ** -0.5
        # From here on the unknowns are the coordinates themselves, in these units.
        square, start = np.outer(self._units, self._units), self._start / self._units
        self._information = information * square + 1e-10 * np.eye(len(which))
        self._gradient = gradient * self._units - self._information @ start
        members = np.unique(runs)[:, None] == runs
        members = members[members.sum(axis=1) >= FEWEST_BLOCKS]
        members = members if len(members) > 1 else members[:0]
        self._blocks, self._run_sizes = len(runs), members.sum(axis=1)
        parts = np.vstack([np.eye(len(runs)), members])
        self._informations = np.tensordot(parts, expansion.informations, 1) * square
        self._gradients = parts @ expansion.gradients * self._units - self._informations @ start
        rows, low = np.zeros((len(inequalities), len(is_weight))), coordinates.low[which]
        rows[:, is_weight] = inequalities * coordinates.knees[is_weight]
        self._rows = (
            np.vstack([rows[:, which], np.eye(len(which))[np.isfinite(low)]]) * self._units
        ).T.copy()
        self._least = np.append(np.full(len(rows), -1.0), low[np.isfinite(low)])

    def optimum(self, is_in: Flags) -> Array:
        """The coordinates, of which the others are zero."""
        t = np.zeros(len(is_in))
        t[is_in] = self._solve(is_in)[0]
        return t * self._units

    def held_out_losses(self, is_in: Flags) -> Array:
        """Of each block and then of each run, at the optimum of the rest.

        The same inequalities stay active.
        """
        best, active = self._solve(is_in)
        gradients, own = self._gradients[:, is_in], self._informations[:, is_in][:, :, is_in]
        whole = self._information[is_in][:, is_in]
        pulls = self._gradient[is_in] - gradients + (whole - own) @ best
        active = active / np.linalg.norm(active, axis=0)
        stiff = whole - own + STIFF * active @ active.T
        found = best - np.linalg.solve(stiff, pulls[..., None])[..., 0]
        losses: Array = np.sum(found * (gradients + (own @ found[..., None])[..., 0] / 2), axis=1)
        return losses

    def total(self, gains: Array) -> float:
        """Over the blocks."""
        return float(gains[: self._blocks].sum())

    def is_sure(self, gains: Array) -> bool:
        """On other runs too, since what holds on one track or one day need not hold on the next."""
        of_blocks, of_runs = np.split(gains, [self._blocks])
        return lowers_held_out_loss(of_blocks) and (
            not len(of_runs) or lowers_held_out_loss(of_runs / self._run_sizes, 0)
        )

    def choose(self, is_in: Flags, least: Array, most: int) -> Flags:
        """Adds and drops terms, the clearest first. `least` is the gain that each must bring.

        It is NaN for what stays as it is.
        """
        is_in, changes = is_in.copy(), np.where(np.isnan(least), 2, 0)
        toggles, hopes = np.eye(len(is_in), dtype=bool), np.full(len(is_in), np.inf)
        while True:
            now, is_open = self.held_out_losses(is_in), changes < 2
            worth = {
                i: self.total(self.held_out_losses(is_in ^ toggles[i]) - now) / least[i]
                for i in np.flatnonzero(is_in & is_open).tolist()
            }
            toggled = min(worth, key=worth.__getitem__, default=-1)
            if toggled < 0 or worth[toggled] > 1:
                toggled, best = -1, 1.0
                has_room = np.sum(is_in & ~np.isnan(least)) < most
                # A term seldom gains much more than it did beside fewer others.
                for i in sorted(
                    np.flatnonzero(~is_in & is_open & has_room).tolist(), key=lambda i: -hopes[i]
                ):
                    if toggled >= 0 and 2 * hopes[i] < best:
                        break
                    if self._inflation(i, is_in) > INDISTINCT:
                        continue
                    gains = now - self.held_out_losses(is_in ^ toggles[i])
                    hopes[i] = self.total(gains) / least[i]
                    if hopes[i] > best and self.is_sure(gains):
                        toggled, best = i, hopes[i]
            if toggled < 0:
                return is_in
            is_in[toggled] ^= True
            changes[toggled] += 1

    def _inflation(self, i: int, is_in: Flags) -> float:
        """Of a weight's variance, because the others are not known."""
        shared = self._information[is_in, i]
        return float(1 / (1 - shared @ np.linalg.solve(self._information[is_in][:, is_in], shared)))

    def _solve(self, is_in: Flags) -> tuple[Array, Array]:
        """The optimum, and the normals of its active inequalities as columns.

        It is a problem of least distance, which `nnls` solves on the rows that were broken so far.
        """
        from scipy.optimize import nnls

        whitening = np.linalg.inv(np.linalg.cholesky(self._information[is_in][:, is_in]))
        best = free = -whitening.T @ (whitening @ self._gradient[is_in])
        rows, listed, forces = self._rows[is_in], np.empty(0, dtype=np.intp), np.empty(0)
        for _ in range(MOST_PASSES):
            shortfalls = self._least - best @ rows
            if not len(broken := np.flatnonzero(shortfalls > 2e-3)):
                break
            listed = np.append(listed, broken[np.argsort(-shortfalls[broken])[:ROWS_A_PASS]])
            normals = whitening @ rows[:, listed]
            lengths = np.linalg.norm(normals, axis=0)
            distances = (self._least[listed] - free @ rows[:, listed]) / lengths
            matrix = np.vstack([normals / lengths, distances / distances.max()])
            wanted = np.eye(len(matrix))[-1]
            forces = nnls(matrix, wanted, maxiter=30 * sum(matrix.shape))[0]
            missed = matrix @ forces - wanted
            best = free - whitening.T @ (distances.max() * missed[:-1] / missed[-1])
        return best, rows[:, listed[forces > 0]]
