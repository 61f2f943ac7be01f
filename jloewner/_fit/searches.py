"""A search through the plan; and another without outliers, or outputs that are only noise."""

import contextlib

import numpy as np

from .._data.samples.array_grid import ArrayGrid
from .._data.samples.base import POOL, Samples
from .._data.samples.grid import Grid
from .._data.samples.rows import Rows
from .._data.sources.sampler import BudgetSpentError
from . import budgets, cleaning, plan
from .goal import make_goal
from .options import Options
from .report import Progress
from .search import Reviewer, Search
from .start import check_samples

# A node of little weight can meet an outlier, so a grid of no more samples is always checked.
_SMALL_GRID = 16 * POOL
# An output that is only noise leaves an error above this.
_NOISE_ONLY_ERROR = 0.1


def searched(
    samples: Samples,
    options: Options,
    progress: Progress,
    *,
    runs: Samples | None = None,
    reviewer: Reviewer | None = None,
) -> Search:
    """`runs` are the samples that were paid for, if these stand in for them."""
    check_samples(samples, options)
    goal = make_goal(samples, options, is_dear=bool(runs and runs.cost))
    if reviewer:
        goal = goal._replace(review_at=budgets.review_at(samples, options))
    search = Search(samples, goal, progress, runs=runs, reviewer=reviewer)
    search.follow(plan.PLAN)
    return search


def _again(search: Search, samples: Samples) -> Search:
    runs = None if search.runs is search.samples else search.runs
    return searched(samples, search.goal.options, search.progress, runs=runs)


def cleaned(search: Search) -> Search:
    samples = search.samples
    if isinstance(samples, Rows):
        return _without_noisy_outputs(_without_outlying_rows(search, samples))
    assert isinstance(samples, Grid)
    other = _cleaned_grid(search, samples)
    return _again(search, other) if other else search


def _without_outlying_rows(search: Search, rows: Rows) -> Search:
    suspects = cleaning.outlying_rows(rows, search.goal)
    if not len(suspects):
        return search
    other = _again(search, rows.without(suspects))
    return other if cleaning.are_outliers(suspects, rows, other.samples, other.goal) else search


def _without_noisy_outputs(search: Search) -> Search:
    rows = search.samples
    assert isinstance(rows, Rows)
    is_noise = cleaning.unpredictable_outputs(rows, search.goal)
    if not is_noise.any():
        return search
    means = np.real(rows.values.mean(axis=0))
    muted = rows.with_muted(np.where(is_noise, means, np.nan))
    return _again(search, muted)


def _cleaned_grid(search: Search, grid: Grid) -> Grid | None:
    """Without outputs that are only noise, or else without outliers; None if there are neither."""
    error = search.goal.error
    if error**2 < search.goal.epsilon and grid.count > _SMALL_GRID:
        return None
    if grid.outputs > 1 and error > _NOISE_ONLY_ERROR:
        with contextlib.suppress(BudgetSpentError):
            is_white, means = cleaning.white_outputs(grid)
            if is_white.any() and not is_white.all():
                return grid.with_muted(np.where(is_white, means, np.nan))
    if not isinstance(grid, ArrayGrid):
        return None
    outliers = cleaning.isolated_outliers(grid, error)
    return grid.without(outliers) if len(outliers) else None
