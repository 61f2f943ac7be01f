"""A tensor train of a function's values, for dear samples and for many variables.

Fibres and ranks grow together, to ever finer tolerances. A round takes one batch of samples for all
of them, so that many workers can share it. A model stands after each, so a budget may end anywhere.
"""

import contextlib
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._data.samples.base import random_stream
from ..._data.samples.function_grid import FunctionGrid
from ..._data.samples.grid import Grid
from ..._data.sources.sampler import BudgetSpentError
from ..._kernels.train import Core
from ..._solvers.greedy_cross import MOST_RANK, Demand, GreedyCross, IndexTable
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
# From one tolerance to the next.
_TOL_STEP = 4
# A round of fewer samples than this, or than this part of a small budget, leaves workers idle.
_FULL_ROUND = 128
_BUDGET_PARTS = 20
# How far the tolerance runs ahead of each variable's share of the error. A long lead spends samples
# that the budget may end before using.
_LEAST_LEAD = 4
_MOST_LEAD = 1024
# A round takes at most this share of the samples left, since only the next one completes it.
_ROUND_SHARE = 3 / 4
# A train is least often right at the places that it got last. Tests take them with this chance.
_LATEST_SHARE = 1 / 2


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


class _Round(NamedTuple):
    """How a round ended. It `stands` if nothing is left to gain at its tolerance."""

    samples: int
    estimate: float
    stands: bool
    is_spent: bool
    is_full: bool


def _grown(growth: "_Growth", goal: Goal) -> Proposals[bool]:
    """False if the cross gave way: it was behind, or found no model."""
    space = growth.space
    grid = space.grid
    count = len(grid.axes)
    # The cross's own estimate at which a model is submitted.
    aim = goal.target / grid.weights(*grid.at_hand()).max() if goal.options.tol else 0.0
    pace = _Pace(grid, goal, aim)
    allowance = _Allowance(grid, goal)
    least = math.inf
    stalls = 0
    while stalls < _MOST_STALLS:
        last = growth.advance(pace.tol, allowance.limit)
        is_last = allowance.ends_budget(last) or last.is_full
        if allowance.ends_budget(last):
            yield Limit.BUDGET
        allowance.follow(last.estimate)
        # Far below the error that the fibres leave, a finer tolerance gains nothing.
        is_finest = last.stands and pace.tol <= max(pace.finest, space.error / 64 / count)
        if is_last or is_finest or last.is_spent or last.estimate <= aim:
            if not growth.whole:
                return False
            cut = _cut(growth, pace, aim, is_last)
            error, goal = yield space.candidate(*growth.whole, cut)
            if last.is_full:
                yield Limit.SETTLED
            if goal.is_met or is_last or error <= max(space.error, pace.finest):
                return True
            if not error < least / 2:
                stalls += 1
            least = min(least, error)
            aim = min(aim, last.estimate) / 4
            allowance.double()
            growth.reopen(goal.worst)
        elif growth.whole and grid.count >= goal.review_at:
            cut = _cut(growth, pace, aim, is_last=False)
            _, goal = yield Review(space.candidate(*growth.whole, cut))
            if Limit.BEHIND in goal.limits:
                return False
        pace.follow(last, last.estimate if growth.whole else space.error, aim)
    return True


class _Pace:
    """The tolerance of each round: fibres and cores that miss by more get samples.

    It runs ahead of the error. After a small round it runs further, so that work which would be due
    later is done together.
    """

    def __init__(self, grid: Grid, goal: Goal, aim: float) -> None:
        self.finest = finest_tol(grid, goal)
        self.tol = 1 / (8 * len(grid.axes))
        # A budget may end at any tolerance, so none is skipped.
        if aim and not goal.options.max_samples:
            self.tol = min(self.tol, max(self.finest, aim / _TOL_STEP))
        self._variables = len(grid.axes)
        self._full_round = min(_FULL_ROUND, (grid.count + grid.affordable) / _BUDGET_PARTS)
        self._coarsest = self.tol
        self._lead = _LEAST_LEAD

    def follow(self, last: _Round, error: float, aim: float) -> None:
        if last.stands:
            self._coarsest = self.tol / _TOL_STEP
        if last.samples < self._full_round:
            self._lead = min(self._lead * _TOL_STEP, _MOST_LEAD)
        else:
            self._lead = max(self._lead / _TOL_STEP, _LEAST_LEAD)
        ahead = max(error / self._variables / self._lead, aim / _TOL_STEP)
        self.tol = max(min(self._coarsest, ahead), self.finest)


def _cut(growth: "_Growth", pace: _Pace, aim: float, is_last: bool) -> float:
    """What each variable's series may leave out. At the end, a part of the cross's error too."""
    count = len(growth.order)
    share = min(pace.tol, aim / count) if aim else pace.tol
    if is_last:
        share += growth.error / 8 / count
    return max(share / 2, pace.finest)


class _Allowance:
    """Near rounding, an error that no longer falls is noise, and not worth the whole budget."""

    def __init__(self, grid: Grid, goal: Goal) -> None:
        self.limit = math.inf
        self._grid = grid
        self._goal = goal
        self._budget = grid.affordable + grid.count
        self._lowest = math.inf

    def ends_budget(self, last: _Round) -> bool:
        """Whether the samples that ran out were the whole budget, and not just this allowance."""
        return last.is_spent and self.limit >= self._budget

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
        whole: the latest whole train, and its order. One in a new order must first catch up.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.order = np.arange(len(space.grid.axes))
        self.whole: tuple[list[Core], Order] | None = None
        self.error = math.inf
        self._random = random_stream(space.grid.seed, "tails")
        self._cross: GreedyCross | None = None
        self._may_reorder = True
        self._before_reordering = math.inf
        self._rank = 1

    def reopen(self, worst: np.ndarray | None) -> None:
        """The model was worse than the cross's own estimate, most of all at this point."""
        self.error = math.inf
        self.space.through([] if worst is None else [worst])

    def advance(self, tol: float, limit: float) -> _Round:
        """One round, which may not take the count of samples past `limit`."""
        grid = self.space.grid
        before = grid.count
        rough = self.space.error
        has_grown = False
        is_spent = False
        try:
            with grid.limited_to(limit):
                has_grown = self._affordable_round(tol)
        except BudgetSpentError:
            is_spent = True
        # The fibres' latest error holds only once the train has their latest places.
        if self._has_all_places:
            rough = self.space.error
        is_far = self.error > 4 * len(self.order) * tol
        is_full = bool(not has_grown and self._cross and self._cross.is_full and is_far)
        return _Round(
            samples=grid.count - before,
            estimate=self.error + rough,
            stands=not has_grown,
            is_spent=is_spent,
            is_full=is_full,
        )

    @property
    def _counts(self) -> list[int]:
        return [len(self.space.places[at]) for at in self.order]

    @property
    def _has_all_places(self) -> bool:
        cores = self._cross.cores if self._cross else []
        return self._counts == [core.shape[1] for core in cores]

    @property
    def _active(self) -> int:
        return len(self.order) - self._counts.count(1)

    def _affordable_round(self, tol: float) -> bool:
        """Near the end of a budget, only the largest errors get samples. False if it stands."""
        grid = self.space.grid
        # The pool keeps the points of earlier rounds, so few new ones are enough.
        count = min((16 + self._active * self._rank) // 3, MOST_RANK)
        fresh = drawn(self.space, count, self._random, latest=_LATEST_SHARE)[:, self.order]
        limit = grid.count + _ROUND_SHARE * grid.affordable
        with contextlib.suppress(BudgetSpentError), grid.limited_to(limit):
            return self._round(tol, fresh)
        if self._cross:
            fresh = fresh[:0]
        while tol < 1:
            tol *= _TOL_STEP
            with contextlib.suppress(BudgetSpentError), grid.limited_to(limit):
                if self._round(tol, fresh):
                    return True
                break
        # The heads and places that are already chosen.
        self._round(math.inf, fresh)
        raise BudgetSpentError

    def _round(self, tol: float, fresh: IndexTable) -> bool:
        cross = self._cross
        if not cross:
            return self._start(tol, fresh)
        if self.error <= tol and self._has_all_places:
            return self.space.advance(tol, [])
        before = cross.size
        demands = cross.demands(self._counts, self._tests(cross, fresh), tol)
        have_fibres_grown = self._serve(tol, demands)
        self.error = cross.errors[0]
        if self.error <= self._before_reordering:
            self.whole = cross.cores, self.order
            self._before_reordering = math.inf
        self._rank = max(map(len, cross.cores))
        # The test of all pairs must cost less than the cross so far.
        is_worth_a_test = self._active > 2 and cross.size > self._active**2
        if self._may_reorder and self._rank > RANK_IN_ORDER and is_worth_a_test:
            self._reorder(cross.pool[:, np.argsort(self.order)])
        has_cross_grown = cross.size > before or cross.largest_miss > tol
        return have_fibres_grown or has_cross_grown or not self._cross

    def _start(self, tol: float, pool: IndexTable) -> bool:
        """Once the fibres have given places to choose from, or have none to give."""
        if max(self._counts) == 1 and self.space.advance(tol, []):
            return True

        def receive(values: np.ndarray) -> None:
            if values.any():
                self._cross = GreedyCross(pool, values)

        have_fibres_grown = self._serve(tol, [Demand(pool, receive)])
        return have_fibres_grown or self._cross is not None

    def _serve(self, tol: float, demands: Iterable[Demand]) -> bool:
        inverse = np.argsort(self.order)
        by_variable = (Demand(table[:, inverse], receive) for table, receive in demands)
        return self.space.advance(tol, by_variable)

    def _tests(self, cross: GreedyCross, fresh: IndexTable) -> IndexTable:
        """The fresh points, and some that differ little from the worst, and so climb."""
        random = self._random
        is_kept = random.random(fresh.shape) > random.random((len(fresh), 1)) ** 4
        near = np.where(is_kept, random.choice(cross.pool[:8], len(fresh)), fresh)
        return np.vstack([fresh, near[::2]])

    def _reorder(self, known: IndexTable) -> None:
        self._may_reorder = False
        order = suited_order(self.space, known)
        if (order != self.order).any():
            self.order = order
            self._before_reordering = self.error
            self._cross = None
