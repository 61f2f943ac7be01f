"""On a fixed grid: the best factor of separable weights for each variable."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._data.grid import Grid
from .._data.samples import POOL, distance
from .._kernels.arrays import rms, spread, squares
from .._kernels.basis import leja_order, newton_basis, polynomial_weights
from .._kernels.linalg import thin_qr
from .._kernels.placement import CHUNK_NUMBERS, WORK
from .._solvers.aaa import Fibres, moved_to_present, shared_weights
from .._solvers.separable import Factor, blend, smoothing
from .estimate import (
    PROBES,
    baseline_error,
    beside_poles,
    critical_folds,
    held_out_error,
    noise_peak,
)
from .search import Rank, Search
from .variables import folds_of, greedy_steps

# Of Floater and Hormann's blends.
_ORDERS = (0, 1, 2, 3, 4, 6, 8)
# Each fold leaves out every fifth sample, far enough apart to act like one at a time.
_FOLDS = 5
# Another interpolant replaces the spline only if it cuts the error to this share.
_CLEARLY = 0.8
# A shorter axis cannot tell noise from the function.
_LEAST_NOISY = 10


class Estimated(NamedTuple):
    """A factor, with its largest error at the samples and its estimate between them."""

    factor: Factor
    residual: float
    between: float
    is_pole_free: bool

    @property
    def error(self) -> float:
        return self.residual + self.between


# From the error that will do to a variable's smallest factor within it, or else to its best.
Choice = Callable[[float], Estimated]


class Trial(NamedTuple):
    """A solver at one size. `level` is its residual, or if it smooths its RMS error when held out.

    `neighbours` are the same solver at the next orders, if it is free of poles.
    """

    level: float
    size: int
    solve: Callable[[Fibres], Factor]
    neighbours: Sequence[Callable[[Fibres], Factor]] = ()


class FactorSearch:
    """One variable's trials. Each kind is made when it is first needed."""

    def __init__(self, search: Search, grid: Grid, at: int, fibres: Fibres) -> None:
        self.search, self.grid, self.fibres = search, grid, fibres
        self.present = np.flatnonzero(fibres.is_present)
        self.most = min(search.options.most_nodes(at), 2 * POOL)
        self.folds = critical_folds(fibres)
        self.probes = fibres.axis.between(max(PROBES // 8, CHUNK_NUMBERS // 4 // fibres.axis.size))
        self._estimates: dict[Callable[[Fibres], Factor], Estimated] = {}

    def choose(self, target: float) -> Estimated:
        search, best = self.search, None

        def rank(entry: Estimated) -> Rank:
            error = max(entry.residual, noise_peak(search.noise, search.samples.count))
            return Rank(error + entry.between, len(entry.factor.nodes), entry.is_pole_free)

        for trials in self._kinds():
            if best and best.error <= max(target, search.floor / 4):
                break
            # The smallest that may meet the target come first, then the closest to the samples.
            waiting = sorted(trials, key=lambda t: (max(t.level, target), t.size))
            at = losses = 0
            while at < len(waiting) and not (best and waiting[at].level >= best.error):
                entry = self._estimated(waiting[at])
                is_better = not best or search.prefers(rank(entry), rank(best), target)
                best, losses = (entry, 0) if is_better else (best, losses + 1)
                if best and best.error <= target:
                    break
                # Neighbouring sizes share their faults: after losses in a row, more are skipped.
                at += max(1, losses)
        assert best
        return best

    def _kinds(self) -> Iterator[Sequence[Trial]]:
        yield self.greedy
        yield self.interpolant
        for trials in (self.polynomials, self.smoothed if self.search.noise else ()):
            least = min((trial.level for trial in trials), default=0)
            yield [
                trial
                for trial in trials
                if trial.level <= max(least / _CLEARLY, self.search.target / 4)
            ]

    def _estimated(self, trial: Trial) -> Estimated:
        if trial.solve in self._estimates:
            return self._estimates[trial.solve]
        axis, values, weights = self.fibres
        factor, probes = trial.solve(self.fibres), self.probes
        if not trial.neighbours and trial.size > 1:
            probes = np.append(probes, beside_poles(factor, axis.points))
        checked = self.present[spread(len(self.present), len(probes))]
        misses = distance(factor.predict(values, axis.points[checked]), values[checked])
        place = self.present[axis._replace(points=axis.points[self.present]).nearest(probes)]
        own, weights = factor.predict(values, probes), weights[place]
        folds = map(self.fibres.keeping, folds_of(self.folds, trial.size))
        refits = (trial.solve(fold).predict(values, probes) for fold in folds)
        between = held_out_error(own, refits, weights)
        is_wide = (
            np.abs(probes - axis.points[place]) > np.median(np.abs(np.diff(axis.points)))
            if axis.size > 1
            else place < 0
        )
        if is_wide.any():
            others = (f(self.fibres).predict(values, probes[is_wide]) for f in trial.neighbours)
            between = max(between, baseline_error(own[is_wide], others, weights[is_wide]))
        # Large weights that cancel magnify the model's own rounding.
        gains = np.linalg.norm(factor.cardinal(probes[:: 1 + len(factor.nodes) // PROBES]), axis=1)
        between += (
            self.search.epsilon
            * np.minimum(gains, np.abs(own).max() and gains)[
                np.abs(own[:: 1 + len(factor.nodes) // PROBES]).max(axis=1) < 4
            ].max(initial=1)
            / 4
        )
        residual = (misses * self.fibres.weights[checked]).max()
        found = Estimated(
            factor, float(residual), float(np.fmin(between, np.inf)), bool(trial.neighbours)
        )
        return self._estimates.setdefault(trial.solve, found)

    @functools.cached_property
    def greedy(self) -> list[Trial]:
        most = min(self.most, int((WORK / self.fibres.values.size) ** 0.5))
        tol = max(4 * self.search.epsilon, (self.search.options.tol or 0) / 1e3)
        steps = greedy_steps(self.grid, self.fibres, tol, most)

        def solve(count: int, fibres: Fibres) -> Factor:
            places, weights = steps.places[:count], steps.weights[count - 1, :count]
            if fibres is not self.fibres:
                places, count = moved_to_present(places, count, fibres.is_present)
                weights = shared_weights(fibres, places := places[:count], count)[0]
            return Factor(fibres.axis.points[places], weights, places)

        counts = 1 + np.flatnonzero(np.isfinite(steps.scores))
        return [Trial(steps.scores[k - 1], k, functools.partial(solve, k)) for k in counts]

    @functools.cached_property
    def interpolant(self) -> list[Trial]:
        return [self._best_interpolant[1]] if self._best_interpolant else []

    @functools.cached_property
    def _best_interpolant(self) -> tuple[float, Trial] | None:
        """By the RMS error at held-out samples: the spline, unless a blend is clearly better."""
        axis, values, weights = self.fibres
        count = len(self.present)
        if count < 2 or self.most < 2 + 2 * axis.mirrored.any():
            return None

        def solve(order: int, pieces: int, fibres: Fibres) -> Factor:
            places = np.flatnonzero(fibres.is_present)
            if len(places) <= self.most:
                return blend(axis, places, order, pieces)
            places = places[~axis.mirrored[places]]
            return blend(
                axis, places[spread(len(places), self.most // (1 + axis.mirrored.any()))], order
            )

        label = np.minimum(np.arange(axis.size), axis.partner) % _FOLDS
        is_inner = self.fibres.is_present & (
            np.convolve(np.pad(axis.is_gap, 1, constant_values=1), [1, 1], "valid") == 0
        )
        is_inner[self.present[[0, -1]]] = False
        held = [np.flatnonzero(is_inner & (label == each)) for each in np.unique(label[is_inner])]

        def rated(order: int, pieces: int) -> tuple[float, Trial]:
            misses = [np.zeros((1, values.shape[1]))]
            for places in held:
                fold = self.fibres.keeping(~np.isin(np.arange(axis.size), places))
                places = places[spread(len(places), len(self.probes) // _FOLDS)]
                found = solve(order, pieces, fold).predict(values, axis.points[places])
                misses.append((found - values[places]) * weights[places])
            own, *others = (
                functools.partial(solve, max(0, order + step), pieces)
                for step in (0, 1, -1 if order else 2)
            )
            return rms(np.concatenate(misses)), Trial(0, count * pieces, own, others)

        best = min(
            (rated(order, 1) for order in _ORDERS[::-1] if order < max(2, count - 1)),
            key=lambda entry: entry[0],
        )
        room = min(
            self.most / count,
            (CHUNK_NUMBERS / math.prod(self.grid.shape)) ** (1 / len(self.grid.axes)),
        )
        cells = np.abs(np.diff(axis.points)) / np.abs(axis.points[1:]).clip(
            np.abs(axis.points[:-1])
        )
        # Two merged grids have points a rounding apart, with no room for nodes between.
        if room < 2 or count < 4 or cells.min() < 16 * self.search.epsilon:
            return best
        spline = rated(3, 4 if room >= 4 else 2)
        return best if best[0] < _CLEARLY * spline[0] else spline

    @functools.cached_property
    def polynomials(self) -> list[Trial]:
        """Least-squares polynomials of rising degree. Their leverages give each error held out."""
        axis, present = self.fibres.axis, self.present
        # On even points, least squares is well conditioned up to a few times the root of their number.
        most = int(
            min(
                self.most,
                4 * len(present) ** 0.5,
                len(present) - 2,
                (WORK / 8 / len(present)) ** 0.5,
            )
        )
        if most < 1:
            return []
        order = present[
            leja_order(
                axis.points[present], most + 1, np.searchsorted(present, axis.partner[present])
            )
        ]
        weights = self.fibres.weights[present].max(axis=1, keepdims=True)
        basis = thin_qr(newton_basis(axis.points[present], axis.points[order[:most]]) * weights)[0]

        def solve(count: int, fibres: Fibres) -> Factor:
            nodes = axis.points[order[: max(1, min(count, fibres.is_present.sum()))]]
            return smoothing(Factor(nodes, polynomial_weights(nodes), order[:0]), fibres)

        trials, residuals, freedom = [], self.fibres.values[present] * weights, 1.0
        for count, column in enumerate(basis.T[..., None], 1):
            residuals, freedom = (
                residuals - column @ (column.conj().T @ residuals),
                freedom - squares(column),
            )
            own, *others = (functools.partial(solve, count + step) for step in (0, 1, -1))
            trials.append(Trial(rms((residuals / freedom)[1:-1]), count, own, others))
        return trials

    @functools.cached_property
    def smoothed(self) -> list[Trial]:
        """AAA's weights, with node values by least squares, rated by generalised cross-validation."""
        (axis, values, weights), present, trials = self.fibres, self.present, []
        for trial in self.greedy:
            if 2 * trial.size <= len(present):

                def solve(fibres: Fibres, trial: Trial = trial) -> Factor:
                    return smoothing(trial.solve(fibres), fibres)

                residuals = (
                    solve(self.fibres).predict(values, axis.points[present]) - values[present]
                )
                unknowns = trial.size * (1 + 1 / values.shape[1]) / (len(present) + 1)
                trials.append(
                    Trial(rms(residuals * weights[present]) / (1 - unknowns), trial.size, solve)
                )
        return trials

    def noise(self) -> tuple[float, float]:
        """The least RMS error at held-out samples; and the noise, if smoothing levels out there."""
        trials = [*self.polynomials, *self.smoothed]
        if len(self.present) < _LEAST_NOISY or not self._best_interpolant:
            return math.inf, 0.0
        best = min(trials, key=lambda trial: trial.level)
        larger = max(t.size for t in (self.polynomials if best.neighbours else self.smoothed))
        is_level = best.size + 2 <= larger * _CLEARLY and best.level < self._best_interpolant[0]
        noise = best.level * (1 - best.size / len(self.present)) ** 0.5
        return min(best.level, self._best_interpolant[0]), noise * is_level


def affordable(
    search: Search, choices: Sequence[Choice], target: float, cost: Callable[[Sequence[int]], float]
) -> list[Estimated]:
    """The factors for `target`, or for as much more as the budget demands."""
    while True:
        chosen = [choose(target) for choose in choices]
        if (
            cost([len(each.factor.places) for each in chosen]) <= search.samples.affordable
            or target > 1
        ):
            return chosen
        search.is_cut_short, target = True, 2 * target
