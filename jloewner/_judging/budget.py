"""A function within bounds and a budget too small for a grid: scattered samples, in batches."""

from typing import Any

import numpy as np

from .._samples.base import Samples
from .._samples.batches import BatchSamples, Points, held_points, most_doubtful, space_filling
from .._samples.box import Box
from .._samples.oracle import Oracle
from .._samples.records import Batches
from .goal import Goal
from .tables import grid_option

# A grid is worth its samples from about this many per variable.
_GRID_POINTS = 40
# A train is worth them from here: the scattered fits choose their terms on a few thousand rows.
_MOST_SCATTERED = 10_000
# Up to here, a grid or train may run out of samples before it beats scattered ones.
_MOST_SHARED = 100_000
# A probe is worth a run only while there are many more to choose from.
_MOST_CHOSEN = 150


def grid_budget(goal: Goal) -> int | None:
    """What a grid within bounds may take of `max_samples`. The rest is for scattered samples."""
    budget = goal.max_samples
    if not budget or budget > _MOST_SHARED or grid_option(goal):
        return budget
    if budget <= min(_MOST_SCATTERED, _GRID_POINTS ** len(goal.names)):
        return 0
    # A tolerance that the grid can just afford must not be missed for the sake of a fallback.
    return budget - min(budget // (10 if goal.tol else 3), _MOST_SCATTERED)


def first_batch(source: Any, box: Box, goal: Goal) -> Samples:
    """What a black box holds within the bounds counts as taken, and all of it is used."""
    held, least = held_points(source, box), _least_budget(goal)
    budget = max(goal.max_samples or 0, len(held))
    notices = (
        f"`max_samples` is {budget}, but the least useful budget for {len(goal.names)} variables "
        f"is {least}: twice what a linear function takes, so that some samples can check it.",
    ) * (budget < least)
    samples = _batch(Oracle(source, budget), box, held, _totals(budget, len(held), goal), goal)
    samples.notices = notices or samples.notices
    return samples


def next_batch(samples: Samples, goal: Goal) -> Samples | None:
    """More scattered samples, if the goal is not met and some of the budget is left for them."""
    oracle, batches = samples.oracle, samples.batches
    if oracle is None or goal.best_error <= (goal.error if goal.tol else 100 * goal.floor):
        return None
    if batches and batches.totals:
        box, taken, totals = batches
        if goal.best and (doubt := goal.best.candidate.doubt):
            count = min(totals[0] - len(taken), _MOST_CHOSEN)
            taken = np.concatenate([taken, most_doubtful(box, taken, *doubt, count)])
        return _batch(oracle, box, taken, totals, goal, samples)
    if not samples.box or grid_budget(goal) == goal.max_samples:
        return None
    oracle.budget = goal.max_samples or 0
    totals = [min(oracle.budget - oracle.count, _MOST_SCATTERED)]
    return _batch(oracle, samples.box, held_points(None, samples.box), totals, goal, samples)


def _batch(
    oracle: Oracle,
    box: Box,
    taken: Points,
    totals: list[int],
    goal: Goal,
    earlier: Samples | None = None,
) -> Samples:
    taken = np.concatenate([taken, space_filling(box, taken, totals[0] - len(taken), goal.seed)])
    samples = BatchSamples(oracle, Batches(box, taken, totals[1:]), goal.names, goal.seed, earlier)
    return samples.measured_against(goal.relative_to)


def _least_budget(goal: Goal) -> int:
    return 2 * (len(goal.names) + 1)


def _totals(budget: int, held: int, goal: Goal) -> list[int]:
    """The samples taken after each batch. A small budget's second half goes where the doubt is."""
    totals = [budget // 2, 3 * budget // 4, budget] if budget <= 4 * _MOST_CHOSEN else [budget]
    # Early stops let an easy function end early, which without `tol` is rare.
    growth, least = 2 if goal.tol else 4, _least_budget(goal)
    while totals[0] // growth >= (2 * least if goal.tol else max(60, 5 * least)):
        totals.insert(0, totals[0] // growth)
    return sorted({max(total, held) for total in totals if total >= min(budget, least)})
