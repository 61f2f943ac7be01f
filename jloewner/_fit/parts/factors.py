"""On a fixed grid: each variable's best factor of separable weights, chosen by hold-out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..._data.samples.base import distance
from ..._data.samples.grid import Grid
from ..._kernels.arrays import rms, spread, squares
from ..._kernels.placement import CHUNK_NUMBERS
from ..._solvers.separable import Factor
from ..estimate import baseline_error, beside_poles, critical_folds, held_out_error, jump
from ..goal import TIE, Goal
from ..proposals import Choices, RatedFactor
from ..ranking import Rank, prefers
from .trials import Solve, Trial, Trials
from .variables import folds_of, many_fibres

# The fibres of a function that a variable's factor is chosen on.
_FIBRES = 24
# A hold-out error of this many times the residual is measured again, one fold at a time.
_SUSPECT_RATIO = 1000


def all_trials(grid: Grid, goal: Goal, may_be_noisy: bool) -> list[Trials]:
    count = len(grid.axes)
    if goal.options.stable and count == 1:
        return []
    return [
        Trials(grid, goal, at, many_fibres(grid, at, _FIBRES), may_be_noisy) for at in range(count)
    ]


def choices_among(trials: Sequence[Trials], goal: Goal) -> Choices:
    """Stable poles take the place of the first variable's factor."""
    if goal.options.stable:
        trials = trials[1:]
    return [_Chooser(each, goal).choose for each in trials]


class _Chooser:
    """Rates one variable's trials as far as a choice needs, and each only once."""

    def __init__(self, trials: Trials, goal: Goal) -> None:
        self.trials = trials
        self.goal = goal
        self.fibres = trials.fibres
        self.folds = critical_folds(trials.fibres)
        self._ratings: dict[Solve, RatedFactor] = {}

    def choose(self, target: float) -> RatedFactor:
        best = None
        old = Rank(math.inf, 0, is_pole_free=False)
        for kind in self._kinds():
            # The smallest that may meet the target come first, then the closest to the samples.
            waiting = sorted(kind, key=lambda trial: (max(trial.level, target), trial.size))
            at = 0
            losses = 0
            while at < len(waiting) and old.error > target and waiting[at].level < old.error:
                new = self._rank(waiting[at])
                if not best or self._prefers(new, old, target):
                    best = self._rated(waiting[at])
                    old = new
                    losses = 0
                else:
                    losses += 1
                # Neighbouring sizes share their faults: after losses in a row, more are skipped.
                at += max(1, losses)
            if old.error <= max(target, self.goal.floor / 4):
                break
        assert best
        return best

    def _prefers(self, new: Rank, old: Rank, target: float) -> bool:
        return prefers(new, old, self.trials.grid, self.goal, target=target, tie=self.trials.tie)

    def _kinds(self) -> Iterator[Sequence[Trial]]:
        yield self.trials.greedy
        if self.trials.interpolant:
            yield [self.trials.interpolant.trial]
        yield self._near_best(self.trials.polynomials)
        if self.goal.noise:
            yield self._near_best(self.trials.smoothed + self.trials.least_squares)

    def _near_best(self, kind: Sequence[Trial]) -> list[Trial]:
        slack = 1 / 3
        if self.goal.noise:
            # Many noisy samples show even a faint trend.
            slack = min(slack, 8 / self.fibres.values.size)
        least = min((trial.level for trial in kind), default=0)
        limit = max(least * (1 + slack), self.goal.target / 4)
        return [trial for trial in kind if trial.level <= limit]

    def _rank(self, trial: Trial) -> Rank:
        """Leaving a sample out doubles a cell, which overstates the interpolant's error.

        So a rival that misses the samples by half as much is behind, unless it only misses noise.
        """
        rated = self._rated(trial)
        noise_peak = self.goal.noise_peak(self.trials.grid)
        error = max(rated.residual, noise_peak) + rated.between
        size = len(rated.factor.nodes)
        misses_samples = trial.level and rated.rms**2 > self.goal.epsilon
        interpolant = self.trials.interpolant if misses_samples else None
        if not interpolant:
            return Rank(error, size, rated.is_pole_free)
        # An interpolant of noise has more peaks of gain than passivity can afford.
        is_ahead = trial.level < interpolant.held_out or self.goal.options.passive
        if is_ahead and rated.residual < TIE * noise_peak:
            return Rank(error, size, rated.is_pole_free)
        count = len(self.trials.present)
        spare = max(1, count - size) / count
        held_out = trial.level if trial.neighbours else rated.rms / spare**0.5
        if 2 * held_out > interpolant.held_out and error > self.goal.target:
            error = max(error, self._rated(interpolant.trial).error)
        return Rank(error, size, is_pole_free=False)

    def _rated(self, trial: Trial) -> RatedFactor:
        if trial.solve not in self._ratings:
            self._ratings[trial.solve] = self._rate(trial)
        return self._ratings[trial.solve]

    def _rate(self, trial: Trial) -> RatedFactor:
        axis, values, weights = self.fibres
        present = self.trials.present
        factor = trial.solve(self.fibres)
        is_pole_free = bool(trial.neighbours)
        probes = self.trials.probes
        if not is_pole_free and trial.size > 1:
            probes = np.append(probes, beside_poles(factor, axis.points))
        checked = present[spread(len(present), len(probes))]
        found = factor.predict(values, axis.points[checked])
        misses = distance(found, values[checked]) * weights[checked]
        between = self._between(trial, factor, probes, misses.max())
        if not is_pole_free:
            between += self._jump(factor)
        return RatedFactor(
            factor,
            residual=misses.max(),
            between=np.fmin(between, np.inf),
            is_pole_free=is_pole_free,
            rms=rms(misses),
        )

    def _between(self, trial: Trial, factor: Factor, probes: np.ndarray, residual: float) -> float:
        axis, values, _ = self.fibres
        present = self.trials.present
        nearest = present[axis._replace(points=axis.points[present]).nearest(probes)]
        weights = self.fibres.weights[nearest]
        own = factor.predict(values, probes)

        def held_out(nodes: int) -> float:
            folds = (self.fibres.keeping(kept) for kept in folds_of(self.folds, nodes))
            refits = (trial.solve(fold).predict(values, probes) for fold in folds)
            return held_out_error(own, refits, weights)

        error = held_out(trial.size)
        # Beside a singularity, samples that are left out together add up or cancel by chance.
        if not trial.neighbours and error > max(_SUSPECT_RATIO * residual, self.goal.floor):
            error = held_out(len(present))
        cells = np.abs(np.diff(axis.points))
        usual_cell = np.median(cells) if len(cells) else np.inf
        is_far = np.abs(probes - axis.points[nearest]) > usual_cell
        if is_far.any():
            factors = (solve(self.fibres) for solve in trial.neighbours)
            others = (other.predict(values, probes[is_far]) for other in factors)
            error = max(error, baseline_error(own[is_far], others, weights[is_far]))
        some = spread(len(probes), CHUNK_NUMBERS // 4 // len(factor.nodes))
        rounded = own[some] + self._rounding(factor, probes[some])
        return error + (distance(own[some], rounded) * weights[some]).max()

    def _rounding(self, factor: Factor, probes: np.ndarray) -> np.ndarray:
        """Large terms that cancel magnify the model's own rounding."""
        at_nodes = factor.to_nodes(self.fibres.values[factor.places])
        return self.goal.epsilon / 2 * (squares(factor.cardinal(probes)) @ squares(at_nodes)) ** 0.5

    def _jump(self, factor: Factor) -> float:
        def predict(points: Sequence[np.ndarray]) -> np.ndarray:
            return factor.predict(self.fibres.values, points[0])

        return jump(predict, [self.fibres.axis], factor.places[None], self.goal.epsilon)
