"""A tensor train of a function's values, for dear samples and for many variables.

Fibres and ranks grow together, to ever finer tolerances. A model stands at every step, so a budget
may end anywhere.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.samples.base import random_stream
from ..._data.samples.function_grid import FunctionGrid
from ..._data.samples.grid import Grid
from ..._data.sources.sampler import BudgetSpentError
from ..._kernels.train import Core
from ..._solvers.greedy_cross import MOST_RANK, GreedyCross, IndexTable
from ..goal import Goal, Proposals
from ..parts.choices import NODE_MARGIN, choose_affordable
from ..parts.fibres import NotFiniteError, ResolvedFibres
from ..parts.places import (
    RANK_IN_ORDER,
    FixedFactors,
    Order,
    Space,
    drawn,
    finest_tol,
    suited_order,
)
from ..proposals import Limit, Review

# It ends after so many candidates that did not halve the error.
_MOST_STALLS = 2


def greedy_cross(grid: FunctionGrid, goal: Goal) -> Proposals[None]:
    """Within bounds. It gives way where a sample is not finite, or if it is behind at a review."""
    with contextlib.suppress(NotFiniteError):
        fibres = ResolvedFibres(grid, goal.options)
        has_held = yield from _grown(_Growth(fibres), goal)
        if has_held and grid.affordable < grid.count:
            yield Limit.SETTLED
        if fibres.is_smooth:
            yield Limit.RESOLVED


def cross_of_factors(grid: Grid, goal: Goal) -> Proposals[None]:
    """On the places of the factors that were chosen on a grid."""
    error = goal.sizing.error / NODE_MARGIN
    chosen = yield from choose_affordable(grid, goal.choices, error, _first_samples)
    yield from _grown(_Growth(FixedFactors(grid, goal.variables, chosen)), goal)


def _first_samples(counts: Sequence[int]) -> int:
    """About what the first two sweeps take. Few nodes keep ranks low too."""
    return sum(25 * count * min(count, 4) for count in counts)


class _Stage(NamedTuple):
    """How the growth at one tolerance ended. `rough` is the error that the fibres leave."""

    rough: float
    estimate: float
    is_due: bool
    is_spent: bool
    is_full: bool


def _grown(growth: "_Growth", goal: Goal) -> Proposals[bool]:
    """False if the cross gave way: it was behind, or found no model."""
    space = growth.space
    grid = space.grid
    count = len(grid.axes)
    finest = finest_tol(grid, goal)
    # The cross's own estimate at which a model is submitted.
    aim = goal.target / grid.weights(*grid.at_hand()).max() if goal.options.tol else 0.0
    tol = _first_tol(goal, aim, finest)
    allowance = _Allowance(grid, goal)
    least = math.inf
    stalls = 0
    while stalls < _MOST_STALLS:
        stage = growth.advance(tol, aim, allowance.limit, goal.review_at)
        if stage.is_due and growth.whole:
            cut = max(finest, _cut(growth, tol, aim, is_last=False))
            _, goal = yield Review(space.candidate(*growth.whole, cut))
            if Limit.BEHIND in goal.limits:
                return False
            continue
        if allowance.ends_budget(stage):
            yield Limit.BUDGET
        allowance.follow(stage.estimate)
        is_last = allowance.ends_budget(stage) or stage.is_full
        # Far below the error that the fibres leave, a finer tolerance gains nothing.
        is_finest = tol <= max(finest, stage.rough / 64 / count)
        if is_last or is_finest or stage.is_spent or stage.estimate <= aim:
            if not growth.whole:
                return False
            cut = _cut(growth, tol, aim, is_last)
            error, goal = yield space.candidate(*growth.whole, max(finest, cut))
            if stage.is_full:
                yield Limit.SETTLED
            if goal.is_met or is_last or error <= max(stage.rough, finest):
                return True
            if not error < least / 2:
                stalls += 1
            least = min(least, error)
            aim = min(aim, stage.estimate) / 4
            allowance.double()
            growth.reopen(goal.worst)
        tol = max(tol / 4, finest)
    return True


def _first_tol(goal: Goal, aim: float, finest: float) -> float:
    coarsest = 1 / (8 * len(goal.options.names))
    if aim and not goal.options.max_samples:
        return min(coarsest, max(finest, aim / 4))
    # A budget may end at any tolerance, so none is skipped.
    return coarsest


def _cut(growth: "_Growth", tol: float, aim: float, is_last: bool) -> float:
    """What each variable's series may leave out. At the end, a part of the cross's error too."""
    count = len(growth.order)
    share = min(tol, aim / count) if aim else tol
    if is_last:
        share += growth.error / 8 / count
    return share / 2


class _Allowance:
    """Near rounding, an error that no longer falls is noise, and not worth the whole budget."""

    def __init__(self, grid: Grid, goal: Goal) -> None:
        self.limit = math.inf
        self._grid = grid
        self._goal = goal
        self._budget = grid.affordable + grid.count
        self._lowest = math.inf

    def ends_budget(self, stage: _Stage) -> bool:
        """Whether the samples that ran out were the whole budget, and not just this allowance."""
        return stage.is_spent and self.limit >= self._budget

    def follow(self, estimate: float) -> None:
        if estimate < min(self._lowest / 2, self._goal.epsilon**0.5):
            growth = 4 if estimate > self._goal.floor else 3 / 2
            self.limit = self._grid.count * growth + 64 * len(self._grid.axes)
            self._lowest = estimate

    def double(self) -> None:
        self.limit *= 2


class _Growth:
    """A greedy cross in some order of the variables. Once, if its ranks grow, that may change.

    Attributes:
        whole: the latest whole train, and its order.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.order = np.arange(len(space.grid.axes))
        self.whole: tuple[list[Core], Order] | None = None
        self.error = math.inf
        self._random = random_stream(space.grid.seed, "tails")
        self._cross: GreedyCross | None = None
        self._may_reorder = True
        self._rank = 1
        self._size = 0

    def reopen(self, worst: np.ndarray | None) -> None:
        """The model was worse than the cross's own estimate, most of all at this point."""
        self.error = math.inf
        self.space.through([] if worst is None else [worst])

    def advance(self, tol: float, aim: float, limit: float, review_at: float) -> _Stage:
        """Refine the fibres to `tol`, then sweep until the estimate is within `aim` or stands."""
        rough = 0.0
        is_due = False
        is_spent = False
        try:
            with self.space.grid.limited_to(limit):
                rough = self.space.refine(tol)
                while not is_due and self._step(tol) and self.error + rough > aim:
                    is_due = self.space.grid.count >= review_at
        except BudgetSpentError:
            is_spent = True
        is_far = self.error > 4 * len(self.order) * tol
        is_full = bool(self._cross and self._cross.is_full and is_far)
        return _Stage(rough, self.error + rough, is_due, is_spent, is_full)

    def _step(self, tol: float) -> bool:
        """One sweep. False if nothing was left to gain at this `tol`."""
        order = self.order
        counts = [len(self.space.places[at]) for at in order]
        known = [core.shape[1] for core in self._cross.cores] if self._cross else []
        if self.error <= tol and counts == known:
            return False
        active = len(counts) - counts.count(1)
        fresh = drawn(self.space, min(16 + active * self._rank, MOST_RANK), self._random)
        cross = self._cross or self._started(fresh[:, order])
        if not self._cross and not cross.values.any():
            return False
        self._cross = cross
        before = cross.size
        try:
            cross.step(counts, self._tests(cross, fresh[:, order]), tol)
        finally:
            if cross.cores:
                self.whole = cross.cores, order
        self.error = cross.errors[0]
        self._rank = max(map(len, cross.cores))
        self._size = cross.size
        # The test of all pairs must cost less than the cross so far.
        is_worth_a_test = active > 2 and self._size > active**2
        if self._may_reorder and self._rank > RANK_IN_ORDER and is_worth_a_test:
            self._reorder(fresh)
        return self._size > before

    def _started(self, pool: IndexTable) -> GreedyCross:
        inverse = np.argsort(self.order)
        return GreedyCross(lambda table: self.space.sample(table[:, inverse]), pool)

    def _tests(self, cross: GreedyCross, fresh: IndexTable) -> IndexTable:
        """The fresh points, and some that differ little from the worst, and so climb."""
        random = self._random
        is_kept = random.random(fresh.shape) > random.random((len(fresh), 1)) ** 4
        near = np.where(is_kept, random.choice(cross.pool[:8], len(fresh)), fresh)
        return np.vstack([fresh, near[::2]])

    def _reorder(self, fresh: IndexTable) -> None:
        order = suited_order(self.space, fresh)
        self._may_reorder = False
        if (order != self.order).any():
            self.order = order
            self._cross = None
