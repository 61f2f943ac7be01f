"""On a fixed grid: the best factor of separable weights for each variable."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._data.samples.axis import Axis
from .._data.samples.base import POOL, distance
from .._data.samples.grid import Grid
from .._kernels.arrays import rms, spread, squares
from .._kernels.basis import leja_order, newton_basis, polynomial_weights
from .._kernels.linalg import thin_qr
from .._kernels.placement import CHUNK_NUMBERS, WORK
from .._models.base import Model
from .._solvers.aaa import Fibres, moved_to_present, shared_weights
from .._solvers.separable import Factor, blend, smoothing
from .estimate import PROBES, baseline_error, beside_poles, critical_folds, held_out_error, jump
from .search import PROMISING, Candidate, Rank, Search, tie
from .variables import folds_of, greedy_steps, steadiest_places

# Of Floater and Hormann's blends.
_ORDERS = (8, 6, 4, 3, 2, 1, 0)
# Each fold leaves out every fifth sample, far enough apart to act like one at a time.
_FOLDS = 5
# A shorter axis cannot tell noise from the function.
_LEAST_NOISY = 10
# A residual in double precision that is all rounding.
_AT_ROUNDING = 64 * np.finfo(float).eps


class Estimated(NamedTuple):
    """A factor, with its largest and `typical` (RMS) error at the samples, and that between."""

    factor: Factor
    residual: float
    between: float
    is_pole_free: bool
    typical: float = 0.0

    @property
    def error(self) -> float:
        return self.residual + self.between


# From the error that will do to a variable's smallest factor within it, or else to its best.
Choice = Callable[[float], Estimated]
Choices = Sequence[Choice]
Solve = Callable[[Fibres], Factor]


class Trial(NamedTuple):
    """A solver at one size. `level` is its residual, or if it smooths its RMS error when held out.

    `neighbours` are the same solver at the next orders, if it is free of poles.
    """

    level: float
    size: int
    solve: Solve
    neighbours: Sequence[Solve] = ()


class FactorSearch:
    """One variable's trials. Each kind is made when it is first needed."""

    def __init__(self, search: Search, grid: Grid, at: int, fibres: Fibres) -> None:
        self.search, self.grid, self.fibres = search, grid, fibres
        self.present, self.folds = np.flatnonzero(fibres.is_present), critical_folds(fibres)
        self.most, self.tie = min(search.options.most_nodes(at), 2 * POOL), tie(len(self.present))
        self.probes = fibres.axis.between(max(PROBES // 4, CHUNK_NUMBERS // 4 // fibres.axis.size))
        self.most_greedy, (axis, values, weights) = self.most, fibres
        # On a long axis, a share of the samples is enough to place poles and to rate a size.
        self.kept = kept = spread(axis.size, axis.size if axis.mirrored.any() else 2 * POOL)
        partners = np.searchsorted(kept, axis.partner[kept])
        thinned = Axis(*(field[kept] for field in axis))._replace(partner=partners)
        self.few = Fibres(thinned, values[kept], weights[kept])
        self._estimates: dict[Solve, Estimated] = {}

    def choose(self, target: float) -> Estimated:
        search, best, old = self.search, None, Rank(math.inf, 0, False)
        for trials in self._kinds():
            # The smallest that may meet the target come first, then the closest to the samples.
            waiting, at, losses = sorted(trials, key=lambda t: (max(t.level, target), t.size)), 0, 0
            while at < len(waiting) and waiting[at].level < old.error > target:
                entry = self._estimated(waiting[at])
                new, losses = self._rank(waiting[at], entry), losses + 1
                if not best or search.prefers(new, old, target, self.tie):
                    best, old, losses = entry, new, 0
                # Neighbouring sizes share their faults: after losses in a row, more are skipped.
                at += max(1, losses)
            if old.error <= max(target, search.floor / 4):
                break
        assert best
        return best

    def _rank(self, trial: Trial, entry: Estimated) -> Rank:
        """Leaving a sample out doubles a cell, which overstates the interpolant's error.

        So a rival that misses the samples by half as much is behind, unless it only misses noise.
        """
        peak, size = self.search.noise_peak, len(entry.factor.nodes)
        error, is_safe = max(entry.residual, peak) + entry.between, entry.is_pole_free
        if trial.level and entry.typical**2 > self.search.epsilon and self.interpolant:
            held_out, own = self.interpolant[0]
            # An interpolant of noise has more peaks of gain than passivity can afford.
            is_ahead = trial.level < held_out or self.search.options.passive
            is_noise = entry.residual < tie() * peak and is_ahead
            spare = max(1, len(self.present) - size) / len(self.present)
            typical = trial.level if trial.neighbours else entry.typical / spare**0.5
            if not is_noise and 2 * typical > held_out and error > self.search.target:
                error = max(error, self._estimated(own).error)
            is_safe &= bool(is_noise)
        return Rank(error, size, is_safe)

    def _kinds(self) -> Iterator[Sequence[Trial]]:
        yield self.greedy
        yield [trial for _, trial in self.interpolant]
        for trials in (self.polynomials, self.smoothed if self.search.noise else ()):
            # Many noisy samples show even a faint trend.
            slack = min(1 / 3, 8 / self.fibres.values.size if self.search.noise else 1)
            least = min((trial.level for trial in trials), default=0) * (1 + slack)
            yield [trial for trial in trials if trial.level <= max(least, self.search.target / 4)]

    def _estimated(self, trial: Trial) -> Estimated:
        if trial.solve in self._estimates:
            return self._estimates[trial.solve]
        (axis, values, weights), factor, probes = self.fibres, trial.solve(self.fibres), self.probes
        if not trial.neighbours and trial.size > 1:
            probes = np.append(probes, beside_poles(factor, axis.points))
        checked = self.present[spread(len(self.present), len(probes))]
        misses = distance(factor.predict(values, axis.points[checked]), values[checked])
        residual, typical = (misses := misses * weights[checked]).max(), rms(misses)
        place = self.present[axis._replace(points=axis.points[self.present]).nearest(probes)]
        own, weights = factor.predict(values, probes), weights[place]

        def held_out(count: int) -> float:
            folds = map(self.fibres.keeping, folds_of(self.folds, count))
            refits = (trial.solve(fold).predict(values, probes) for fold in folds)
            return held_out_error(own, refits, weights)

        between, cells = held_out(trial.size), np.abs(np.diff(axis.points))
        # Beside a singularity, samples that are left out together add up or cancel by chance.
        if not trial.neighbours and between > max(residual / PROMISING, self.search.floor):
            between = held_out(len(self.present))
        if len(cells) and (is_wide := np.abs(probes - axis.points[place]) > np.median(cells)).any():
            others = (f(self.fibres).predict(values, probes[is_wide]) for f in trial.neighbours)
            between = max(between, baseline_error(own[is_wide], others, weights[is_wide]))
        # Large terms that cancel magnify the model's own rounding.
        some = spread(len(probes), CHUNK_NUMBERS // 4 // len(factor.nodes))
        terms = squares(factor.cardinal(probes[some])), factor.to_nodes(values[factor.places])
        rounding = self.search.epsilon / 2 * (terms[0] @ squares(terms[1])) ** 0.5
        between += (distance(own[some], own[some] + rounding) * weights[some]).max()
        if not trial.neighbours:
            places, epsilon = factor.places[None], self.search.epsilon
            between += jump(lambda x: factor.predict(values, x[0]), [axis], places, epsilon)
        between = np.fmin(between, np.inf)
        found = Estimated(factor, residual, between, bool(trial.neighbours), typical)
        return self._estimates.setdefault(trial.solve, found)

    @functools.cached_property
    def greedy(self) -> list[Trial]:
        """AAA's steps; and its best with the nodes moved to where they magnify rounding least."""
        (axis, values, _), trials = self.fibres, []
        tol = max(4 * self.grid.epsilon, (self.search.options.tol or 0) * PROMISING)
        most = min(self.most_greedy, int((WORK / values.size) ** 0.5))
        steps = greedy_steps(self.grid, self.few, tol, most)

        def solve(places: np.ndarray, known: np.ndarray | None, fibres: Fibres) -> Factor:
            if known is None or fibres is not self.fibres:
                places, count = moved_to_present(places, len(places), fibres.is_present)
                known = shared_weights(fibres, places := places[:count], count)[0]
            return Factor(axis.points[places], known, places)

        # The first step at rounding has no node to spare for a false pole, so it pays no price for
        # one. If the function has true poles, all later steps only add false ones.
        levels = np.array(steps.scores)
        first = np.flatnonzero(np.isfinite(levels) & (steps.residuals <= _AT_ROUNDING))[:1]
        levels[first] = steps.residuals[first]
        for k in (1 + np.flatnonzero(np.isfinite(levels))).tolist():
            own = functools.partial(solve, self.kept[steps.places[:k]], steps.weights[k - 1, :k])
            trials.append(Trial(levels[k - 1], k, own))
        if trials and not axis.mirrored.any():
            factor = (best := min(trials, key=lambda trial: trial.level)).solve(self.fibres)
            places = steadiest_places(self.fibres, factor.places, factor.weights)
            trials.append(best._replace(solve=functools.partial(solve, places, None)))
        return trials

    @functools.cached_property
    def interpolant(self) -> list[tuple[float, Trial]]:
        """The spline, unless a blend has a clearly lower RMS error at held-out samples."""
        (axis, values, weights), count = self.fibres, len(self.present)
        if count < 2 or self.most < 2 * (bands := 1 + axis.mirrored.any()):
            return []

        def solve(order: int, pieces: int, fibres: Fibres) -> Factor:
            if len(places := np.flatnonzero(fibres.is_present)) > self.most:
                places, pieces = places[~axis.mirrored[places]], 1
                places = places[spread(len(places), self.most // bands)]
            return blend(axis, places, max(0, order), pieces)

        is_end = np.convolve(np.pad(axis.is_gap, 1), [1, 1], "valid") > 0
        inner = np.setdiff1d(self.present[1:-1], np.flatnonzero(is_end))
        labels = np.minimum(inner, axis.partner[inner]) % _FOLDS

        def rated(order: int, pieces: int) -> tuple[float, Trial]:
            misses = [0 * values[:1]]
            for held in (inner[labels == label] for label in np.unique(labels)):
                fold = self.fibres.keeping(~np.isin(np.arange(axis.size), held))
                held = held[spread(len(held), len(self.probes) // _FOLDS)]
                found = solve(order, pieces, fold).predict(values, axis.points[held])
                misses.append((found - values[held]) * weights[held])
            orders = order, order + 1, order - 1 if order else 2
            own, *others = (functools.partial(solve, each, pieces) for each in orders)
            return rms(np.concatenate(misses)), Trial(0, count * pieces, own, others)

        # Where neighbouring cells differ, each order magnifies rounding by their ratio.
        cells, shape = np.log(np.abs(np.diff(axis.points))[~axis.is_gap]), self.grid.shape
        step = np.abs(np.diff(cells)).max(initial=0.5) * min(2, len(shape))
        most = max(1, int(np.log(PROMISING / self.search.epsilon) / step))
        found = [rated(order, 1) for order in _ORDERS if order <= min(most, max(1, count - 2))]
        best = min(found, key=lambda entry: entry[0])
        room = min(self.most / count, (CHUNK_NUMBERS / math.prod(shape)) ** (1 / len(shape)))
        # Two merged grids have points a rounding apart, with no room for nodes between.
        is_tight = np.isclose(axis.points[1:], axis.points[:-1], 16 * self.search.epsilon, 0).any()
        # Passivity costs the cube of the nodes.
        if room < 2 or count < 4 or is_tight or self.search.options.passive:
            return [best]
        spline = rated(min(3, most), 4 if room >= 4 else 2)
        return [best if best[0] * self.tie < spline[0] else spline]

    @functools.cached_property
    def polynomials(self) -> list[Trial]:
        """Least-squares polynomials of rising degree. Their leverages give each error held out."""
        axis, present, length = self.fibres.axis, self.present, len(self.present)
        # On even points, least squares is well conditioned up to a few roots of their number.
        most = int(min(self.most, 4 * length**0.5, length - 2, (WORK / 4 / length) ** 0.5))
        if most < 1:
            return []
        points, weights = axis.points[present], self.fibres.weights[present].max(axis=1)[:, None]
        order = leja_order(points, most + 1, np.searchsorted(present, axis.partner[present]))
        basis = thin_qr(newton_basis(points, points[order[:most]]) * weights)[0]

        def solve(count: int, fibres: Fibres) -> Factor:
            nodes = points[order[: max(1, min(count, fibres.is_present.sum()))]]
            return smoothing(Factor(nodes, polynomial_weights(nodes), order[:0]), fibres)

        trials, residuals, freedom = [], self.fibres.values[present] * weights, np.ones(())
        for count, column in enumerate(basis.T[..., None], 1):
            residuals = residuals - column @ (column.conj().T @ residuals)
            freedom = freedom - squares(column)
            own, *others = (functools.partial(solve, count + step) for step in (0, 1, -1))
            trials.append(Trial(rms((residuals / freedom)[1:-1]), count, own, others))
        return trials

    @functools.cached_property
    def smoothed(self) -> list[Trial]:
        """AAA's weights with least-squares node values, rated by generalised cross-validation."""
        (axis, values, weights), present, trials = self.few, np.flatnonzero(self.few.is_present), []
        # Each costs a solve, and large sizes differ little from their neighbours.
        sizes = [*self.greedy[: (few := 32)], *self.greedy[few::4]]
        for trial in (trial for trial in sizes if 2 * trial.size <= len(present)):

            def solve(fibres: Fibres, trial: Trial = trial) -> Factor:
                return smoothing(trial.solve(fibres), fibres)

            factor = smoothing(trial.solve(self.fibres), self.few)
            misses = factor.predict(values, axis.points[present]) - values[present]
            spent = trial.size * (1 + 1 / values.shape[1]) / (len(present) + 1)
            trials.append(Trial(rms(misses * weights[present]) / (1 - spent), trial.size, solve))
        return trials

    def noise(self) -> tuple[float, float]:
        """The least RMS error at held-out samples; and the noise, if smoothing levels out there."""
        if len(self.present) < _LEAST_NOISY or not self.interpolant:
            return math.inf, 0.0
        # Among very many samples the level keeps falling a little, by chance.
        least = min(trial.level for trial in self.polynomials) * (1 + PROMISING)
        size = min(trial.size for trial in self.polynomials if trial.level <= least)
        if 2 * size <= len(self.polynomials) and self.interpolant[0][0] > least > self.search.floor:
            # A polynomial is down to the noise, and a rational function needs no more nodes.
            self.most_greedy = min(self.most, size + _LEAST_NOISY)
        best = min([*self.polynomials, *self.smoothed], key=lambda trial: trial.level)
        largest = max(t.size for t in (self.polynomials if best.neighbours else self.smoothed))
        is_level = best.size + 2 <= largest * 3 / 4 or self.most_greedy < self.most
        is_level &= best.level < self.interpolant[0][0]
        noise = best.level * (1 - best.size / len(self.present)) ** 0.5
        return min(best.level, self.interpolant[0][0]), noise * is_level


def affordable(search: Search, choices: Choices, target: float, cost: Callable) -> list[Estimated]:
    """The factors for `target`, or for as much more as the budget demands."""
    while True:
        chosen = [choose(target) for choose in choices]
        if cost([len(c.factor.places) for c in chosen]) <= search.samples.affordable or target > 1:
            return chosen
        search.is_cut_short, target = True, 2 * target


def with_factors(model: Model, chosen: Sequence[Estimated], algorithm: str, kind: str) -> Candidate:
    """The variables' errors between the samples add up."""
    between, is_pole_free = sum(c.between for c in chosen), all(c.is_pole_free for c in chosen)
    return Candidate(model, algorithm, kind, lambda _: between, is_pole_free)
