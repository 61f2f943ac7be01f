"""The factors that one variable's fibres could get: AAA's, an interpolant, and smoothing ones."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.samples.axis import Axis
from ..._data.samples.base import POOL
from ..._data.samples.grid import Grid
from ..._kernels.arrays import rms, spread, squares
from ..._kernels.basis import barycentric_basis, leja_order, newton_basis, polynomial_weights
from ..._kernels.linalg import thin_qr
from ..._kernels.placement import CHUNK_NUMBERS, WORK
from ..._solvers.aaa import Fibres, alternating_signs, moved_to_present, shared_weights
from ..._solvers.rational import barycentric_fit
from ..._solvers.separable import Factor, blend, smoothing
from ..estimate import PROBES
from ..goal import Goal
from ..ranking import tie_on_axis
from .variables import greedy_steps, steadiest_places

Solve = Callable[[Fibres], Factor]
# The documented limit on a variable's nodes.
_MOST_NODES = 2 * POOL
# On a long axis, so many samples are enough to place poles and to rate a size.
_MOST_THINNED = 2 * POOL
# AAA goes on to this share of `tol`, since a step's error between the samples may be far larger.
_SHARE_OF_TOL = 1e-3
# A residual in double precision that is all rounding.
_AT_ROUNDING = 64 * np.finfo(float).eps
# Of Floater and Hormann's blends. An order may magnify rounding up to this error.
_ORDERS = (8, 6, 4, 3, 2, 1, 0)
_MOST_MAGNIFIED = 1e-3
# Each fold leaves out every fifth sample, far enough apart to act like one at a time.
_FOLDS = 5
# Beyond so many nodes, only every fourth size is smoothed: large sizes differ little.
_ALL_SMOOTHED = 32
# With a larger share of the equations spent, a residual may be small by chance.
_MOST_SPENT = 3 / 4
# A shorter axis cannot tell noise from the function.
_LEAST_NOISY = 10
# Among very many noisy samples, a level keeps falling by this share, by chance.
_CHANCE_FALL = 1e-3
# Down at the noise, a rational function needs no more than a polynomial's nodes and these.
_SPARE_NODES = 10
# Least squares skips one more size for each so many nodes, and ends this far above its best level.
_SIZES_PER_STEP = 12
_UNDERFITTED = 1.5


class Trial(NamedTuple):
    """A solver at one size. `level` is its residual, or if it smooths its RMS error when held out.

    `neighbours` are the same solver at the next orders, if it is free of poles.
    """

    level: float
    size: int
    solve: Solve
    neighbours: Sequence[Solve] = ()


class Interpolant(NamedTuple):
    """The pole-free trial through all samples, with its RMS error at those held out."""

    held_out: float
    trial: Trial


class NoiseEstimate(NamedTuple):
    """An axis's least RMS error at held-out samples; and the noise, if smoothing levels out."""

    held_out: float
    noise: float


class Trials:
    """One variable's trials. Each kind is made when it is first needed.

    Args:
        may_be_noisy: whether to look for noise, and to spend no nodes on it.
    """

    def __init__(self, grid: Grid, goal: Goal, at: int, fibres: Fibres, may_be_noisy: bool) -> None:
        self.grid = grid
        self.fibres = fibres
        self.present = np.flatnonzero(fibres.is_present)
        self.tie = tie_on_axis(len(self.present))
        self.probes = fibres.axis.between(max(PROBES // 4, CHUNK_NUMBERS // 4 // fibres.axis.size))
        self._goal = goal
        self._most = min(goal.options.most_nodes(at), _MOST_NODES)
        self._may_be_noisy = may_be_noisy and len(self.present) >= _LEAST_NOISY
        axis = fibres.axis
        self._kept = spread(axis.size, axis.size if axis.mirrored.any() else _MOST_THINNED)
        self._thinned = _thinned(fibres, self._kept)

    @functools.cached_property
    def greedy(self) -> list[Trial]:
        """AAA's steps; and its best with the nodes moved to where they magnify rounding least."""
        tol = max(4 * self.grid.epsilon, (self._goal.options.tol or 0) * _SHARE_OF_TOL)
        most = min(self._most_greedy, int((WORK / self.fibres.values.size) ** 0.5))
        steps = greedy_steps(self.grid, self._thinned, tol, most)
        # The first step at rounding has no node to spare for a false pole, so it pays no price for
        # one. If the function has true poles, all later steps only add false ones.
        levels = np.array(steps.scores)
        first = np.flatnonzero(np.isfinite(levels) & (steps.residuals <= _AT_ROUNDING))[:1]
        levels[first] = steps.residuals[first]
        trials = []
        for step in np.flatnonzero(np.isfinite(levels)).tolist():
            size = step + 1
            places = self._kept[steps.places[:size]]
            solve = functools.partial(self._at_nodes, places, steps.weights[step, :size])
            trials.append(Trial(levels[step], size, solve))
        if trials and not self.fibres.axis.mirrored.any():
            best = min(trials, key=lambda trial: trial.level)
            factor = best.solve(self.fibres)
            places = steadiest_places(self.fibres, factor.places, factor.weights)
            trials.append(best._replace(solve=functools.partial(self._at_nodes, places, None)))
        return trials

    def _at_nodes(self, places: np.ndarray, weights: np.ndarray | None, fibres: Fibres) -> Factor:
        """`weights`, if given, are those for all of the samples."""
        if weights is None or fibres is not self.fibres:
            places, count = moved_to_present(places, len(places), fibres.is_present)
            places = places[:count]
            weights = shared_weights(fibres, places, count)[0]
        return Factor(fibres.axis.points[places], weights, places)

    @functools.cached_property
    def interpolant(self) -> Interpolant | None:
        """The spline, unless a blend has a clearly lower RMS error at held-out samples."""
        count = len(self.present)
        if count < 2 or self._most < 2 * self._bands:
            return None
        highest = self._highest_order()
        orders = [order for order in _ORDERS if order <= min(highest, max(1, count - 2))]
        best = min((self._blend(order, 1) for order in orders), key=lambda each: each.held_out)
        pieces = self._spline_pieces()
        if pieces == 1:
            return best
        spline = self._blend(min(3, highest), pieces)
        return best if best.held_out * self.tie < spline.held_out else spline

    @property
    def _bands(self) -> int:
        return 2 if self.fibres.axis.mirrored.any() else 1

    def _highest_order(self) -> int:
        """Where neighbouring cells differ, each order magnifies rounding by their ratio."""
        axis = self.fibres.axis
        cells = np.log(np.abs(np.diff(axis.points))[~axis.is_gap])
        per_order = np.abs(np.diff(cells)).max(initial=0.5) * min(2, len(self.grid.axes))
        return max(1, int(np.log(_MOST_MAGNIFIED / self._goal.epsilon) / per_order))

    def _spline_pieces(self) -> int:
        """Into how many each cell is cut for a factor that follows the spline; 1 for no such."""
        points = self.fibres.axis.points
        shape = self.grid.shape
        count = len(self.present)
        room = min(self._most / count, (CHUNK_NUMBERS / math.prod(shape)) ** (1 / len(shape)))
        # Two merged grids have points a rounding apart, with no room for nodes between.
        is_tight = np.isclose(points[1:], points[:-1], 16 * self._goal.epsilon, 0).any()
        # Passivity costs the cube of the nodes.
        if room < 2 or count < 4 or is_tight or self._goal.options.passive:
            return 1
        return 4 if room >= 4 else 2

    def _blend(self, order: int, pieces: int) -> Interpolant:
        axis, values, weights = self.fibres

        def solver(order: int) -> Solve:
            return functools.partial(self._blended, order, pieces)

        solve = solver(order)
        misses = [0 * values[:1]]
        for held, fold in self._blend_folds:
            found = solve(fold).predict(values, axis.points[held])
            misses.append((found - values[held]) * weights[held])
        neighbours = [solver(order + 1), solver(order - 1 if order else 2)]
        trial = Trial(0, len(self.present) * pieces, solve, neighbours)
        return Interpolant(rms(np.concatenate(misses)), trial)

    @functools.cached_property
    def _blend_folds(self) -> list[tuple[np.ndarray, Fibres]]:
        """For each fold, the held-out places that are checked, and the fibres without them."""
        axis = self.fibres.axis
        is_gap = np.pad(axis.is_gap, 1)
        inner = np.setdiff1d(self.present[1:-1], np.flatnonzero(is_gap[:-1] | is_gap[1:]))
        labels = np.minimum(inner, axis.partner[inner]) % _FOLDS
        folds = []
        for label in np.unique(labels):
            held = inner[labels == label]
            fold = self.fibres.keeping(~np.isin(np.arange(axis.size), held))
            folds.append((held[spread(len(held), len(self.probes) // _FOLDS)], fold))
        return folds

    def _blended(self, order: int, pieces: int, fibres: Fibres) -> Factor:
        axis = fibres.axis
        places = np.flatnonzero(fibres.is_present)
        if len(places) <= self._most:
            return blend(axis, places, order, pieces)
        places = places[~axis.mirrored[places]]
        return blend(axis, places[spread(len(places), self._most // self._bands)], order)

    @functools.cached_property
    def polynomials(self) -> list[Trial]:
        """Least-squares polynomials of rising degree. Their leverages give each error held out."""
        present = self.present
        length = len(present)
        # On even points, least squares is well conditioned up to a few roots of their number.
        most = int(min(self._most, 4 * length**0.5, length - 2, (WORK / 4 / length) ** 0.5))
        if most < 1:
            return []
        points = self.fibres.axis.points[present]
        weights = self.fibres.weights[present].max(axis=1)[:, None]
        partners = np.searchsorted(present, self.fibres.axis.partner[present])
        order = leja_order(points, most + 1, partners)
        basis, _ = thin_qr(newton_basis(points, points[order[:most]]) * weights)

        def solve(count: int, fibres: Fibres) -> Factor:
            nodes = points[order[: max(1, min(count, fibres.is_present.sum()))]]
            return smoothing(Factor(nodes, polynomial_weights(nodes), order[:0]), fibres)

        trials = []
        residuals = self.fibres.values[present] * weights
        freedom = np.ones(())
        for count, column in enumerate(basis.T[..., None], 1):
            residuals = residuals - column @ (column.conj().T @ residuals)
            freedom = freedom - squares(column)
            level = rms((residuals / freedom)[1:-1])
            neighbours = [functools.partial(solve, count + 1), functools.partial(solve, count - 1)]
            trials.append(Trial(level, count, functools.partial(solve, count), neighbours))
        return trials

    @functools.cached_property
    def smoothed(self) -> list[Trial]:
        """AAA's weights with least-squares node values. They are cheap, and show the noise."""
        trials = []
        for trial in self.greedy[:_ALL_SMOOTHED] + self.greedy[_ALL_SMOOTHED::4]:
            is_checked = self._spent(trial.size) <= _MOST_SPENT
            if is_checked and 2 * trial.size <= self._thinned.is_present.sum():
                level = self._cross_validated(trial.solve, trial.size)
                trials.append(Trial(level, trial.size, functools.partial(_smoothed, trial.solve)))
        return trials

    @functools.cached_property
    def least_squares(self) -> list[Trial]:
        """The same with the weights by least squares too, from the best size down."""
        if not self.smoothed:
            return []
        best = min(self.smoothed, key=lambda trial: trial.level)
        places = max(self.greedy, key=lambda trial: trial.size).solve(self.fibres).places
        trials = []
        size = best.size
        while size:
            own = np.searchsorted(self._kept, places[:size])
            weights = _least_squares_weights(own, self._thinned)
            solve = functools.partial(self._refitted, own, weights)
            trials.append(
                Trial(self._cross_validated(solve, size), size, functools.partial(_smoothed, solve))
            )
            if trials[-1].level > _UNDERFITTED * min(trial.level for trial in trials):
                break
            size -= 1 + size // _SIZES_PER_STEP
        return trials

    def _refitted(self, places: np.ndarray, weights: np.ndarray, fibres: Fibres) -> Factor:
        """`places` are on the thinned axis, and `weights` are those for all of the samples."""
        if fibres is not self.fibres:
            weights = _least_squares_weights(places, _thinned(fibres, self._kept))
        return Factor(self._thinned.axis.points[places], weights, self._kept[places])

    def _cross_validated(self, solve: Solve, size: int) -> float:
        """The generalised cross-validation error of these weights, with free node values."""
        axis, values, weights = self._thinned
        present = np.flatnonzero(self._thinned.is_present)
        factor = smoothing(solve(self.fibres), self._thinned)
        misses = factor.predict(values, axis.points[present]) - values[present]
        return rms(misses * weights[present]) / (1 - self._spent(size))

    def _spent(self, size: int) -> float:
        """The share of the equations that so many weights and node values use up."""
        fibres = self._thinned
        return size * (1 + 1 / fibres.values.shape[1]) / (fibres.is_present.sum() + 1)

    @functools.cached_property
    def _most_greedy(self) -> int:
        """Fewer than for other factors, if a polynomial of low degree is down to the noise."""
        if not (self._may_be_noisy and self.interpolant):
            return self._most
        least = min(trial.level for trial in self.polynomials) * (1 + _CHANCE_FALL)
        size = min(trial.size for trial in self.polynomials if trial.level <= least)
        is_noise = self._goal.floor < least < self.interpolant.held_out
        if is_noise and 2 * size <= len(self.polynomials):
            return min(self._most, size + _SPARE_NODES)
        return self._most

    def noise(self) -> NoiseEstimate:
        if not (self._may_be_noisy and self.interpolant):
            return NoiseEstimate(math.inf, 0.0)
        best = min(self.polynomials + self.smoothed, key=lambda trial: trial.level)
        if not best.level < self.interpolant.held_out:
            return NoiseEstimate(min(best.level, self.interpolant.held_out), 0.0)
        largest = max(t.size for t in (self.polynomials if best.neighbours else self.smoothed))
        is_level = best.size + 2 <= largest * 3 / 4 or self._most_greedy < self._most
        noise = best.level * (1 - best.size / len(self.present)) ** 0.5
        return NoiseEstimate(best.level, noise if is_level else 0.0)


def _thinned(fibres: Fibres, kept: np.ndarray) -> Fibres:
    axis, values, weights = fibres
    shorter = Axis(*(field[kept] for field in axis))
    shorter = shorter._replace(partner=np.searchsorted(kept, shorter.partner))
    return Fibres(shorter, values[kept], weights[kept])


def _least_squares_weights(places: np.ndarray, fibres: Fibres) -> np.ndarray:
    axis, values, weights = fibres
    basis = barycentric_basis(axis.points, axis.points[places])
    signs = alternating_signs(places, places >= 0)
    found = barycentric_fit(basis, signs, values, weights.max(axis=1)).denominator
    return found / abs(found).max()


def _smoothed(solve: Solve, fibres: Fibres) -> Factor:
    return smoothing(solve(fibres), fibres)
