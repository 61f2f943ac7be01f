"""The searches of one fit. As a rule there is one; these causes add another.

| cause | the other search |
| --- | --- |
| a black box's added runs, or a few new ones, may be enough | comes first, on rows alone |
| huge samples were taken for a pole, but the model has none there | counts them as a peak |
| there are outliers, or outputs that are only noise | leaves those out |
| the model is larger than `max_size` | has lower degrees |
"""

import contextlib
import dataclasses
import math

import numpy as np

from .._data.inputs.problem import Problem
from .._data.samples.array_grid import ArrayGrid
from .._data.samples.base import POOL, Samples
from .._data.samples.grid import Grid, TooManyMissingError
from .._data.samples.rows import Rows
from .._data.sources.black_box import BlackBox
from .._data.sources.sampler import BudgetSpentError, Sampler
from . import cleaning, plan
from .goal import make_goal
from .options import Options
from .parts.shrinking import down_to_size
from .proposals import Limit
from .report import Progress
from .search import Search
from .start import check_samples, first_samples, held_runs, make_sampler

# A node of little weight can meet an outlier, so a grid of no more samples is always checked.
_SMALL_GRID = 16 * POOL
# An output that is only noise leaves an error above this.
_NOISE_ONLY_ERROR = 0.1
# The share of the nodes that is kept, from one search for a smaller model to the next.
_NODES_KEPT = 3 / 4


def best_search(problem: Problem, options: Options, progress: Progress) -> Search:
    if problem.is_function:
        search = _of_function(problem, options, progress)
    else:
        search = _main_search(problem, options, None, progress)
    return _within_size(_cleaned(search))


def _searched(samples: Samples, options: Options, progress: Progress) -> Search:
    check_samples(samples, options)
    search = Search(samples, make_goal(samples, options), progress)
    search.follow(plan.PLAN)
    return search


def _of_function(problem: Problem, options: Options, progress: Progress) -> Search:
    sampler = make_sampler(problem, options, progress)
    held = None
    if isinstance(problem.source, BlackBox):
        held, added = held_runs(problem.source, problem, options)
        sampler.start_with(added)
    early = _early_search(problem, options, sampler, progress)
    if early and early.goal.is_met:
        return early
    if held is not None:
        sampler.hold(held)
    search = _main_search(problem, options, sampler, progress)
    # The main search need not have fitted the added runs, so the early one may be the better.
    if early and sampler.free and early.goal.error < search.goal.error:
        return early
    return search


def _early_search(
    problem: Problem, options: Options, sampler: Sampler, progress: Progress
) -> Search | None:
    budget = plan.early_budget(options, sampler.free) if problem.has_bounds else 0
    if not budget:
        return None
    options = dataclasses.replace(options, max_samples=budget)
    with sampler.limited_to(sampler.free + budget):
        return _searched(first_samples(problem, options, sampler), options, progress)


def _main_search(
    problem: Problem, options: Options, sampler: Sampler | None, progress: Progress
) -> Search:
    """Samples that dwarf the others lie at a pole if the model has one there; else at a peak."""
    with contextlib.suppress(TooManyMissingError):
        search = _searched(first_samples(problem, options, sampler), options, progress)
        best = search.goal.best
        if not best or search.samples.has_poles_of(best.model, search.goal.error):
            return search
    options = dataclasses.replace(options, has_poles=False)
    return _searched(first_samples(problem, options, sampler), options, progress)


def _cleaned(search: Search) -> Search:
    samples = search.samples
    if isinstance(samples, Rows):
        return _without_noisy_outputs(_without_outlying_rows(search, samples))
    assert isinstance(samples, Grid)
    cleaned = _cleaned_grid(search, samples)
    return _searched(cleaned, search.goal.options, search.progress) if cleaned else search


def _without_outlying_rows(search: Search, rows: Rows) -> Search:
    suspects = cleaning.outlying_rows(rows, search.goal)
    if not len(suspects):
        return search
    other = _searched(rows.without(suspects), search.goal.options, search.progress)
    return other if cleaning.are_outliers(suspects, rows, other.samples, other.goal) else search


def _without_noisy_outputs(search: Search) -> Search:
    rows = search.samples
    assert isinstance(rows, Rows)
    is_noise = cleaning.unpredictable_outputs(rows, search.goal)
    if not is_noise.any():
        return search
    means = np.real(rows.values.mean(axis=0))
    muted = rows.with_muted(np.where(is_noise, means, np.nan))
    return _searched(muted, search.goal.options, search.progress)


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


def _within_size(search: Search) -> Search:
    """Round the model down to `max_size`, and search again at lower degrees while that gains."""
    samples = search.samples
    options = search.goal.options
    if not options.max_size or not search.goal.best:
        return search
    most = options.max_size - samples.offset.size if samples.offset.any() else options.max_size
    if search.goal.best.model.size <= most:
        return search
    limits = frozenset([Limit.SIZE])
    goal = make_goal(samples, options)._replace(noise=search.goal.noise, limits=limits)
    small = Search(samples, goal, search.progress)
    _submit_smaller(small, search, most)
    if not small.goal.best:
        small.follow(plan.LAST_RESORT)
    return small


def _submit_smaller(small: Search, search: Search, most: int) -> None:
    """Give `small` the best model of `search`, and of searches at ever lower degrees, rounded."""
    least_error = math.inf
    while search.goal.best:
        model = search.goal.best.model
        candidate = down_to_size(search.goal.best, search.goal, most)
        if candidate:
            error = small.submit(candidate)
            if model.size <= most or small.goal.is_met or error > 2 * least_error:
                return
            least_error = min(least_error, error)
        degrees = np.array(model.degrees)
        if not degrees.any():
            return
        share = _NODES_KEPT if candidate else (most / model.size) ** (1 / np.count_nonzero(degrees))
        options = dataclasses.replace(small.goal.options, max_degrees=_lowered(degrees, share))
        search = _searched(search.samples, options, search.progress)


def _lowered(degrees: np.ndarray, share: float) -> tuple[int, ...]:
    """The degrees of this share of the nodes. A variable goes idle only when all others do."""
    lower = ((degrees + 1) * share - 1).astype(int)
    lower = np.maximum(lower, np.minimum(degrees, 1))
    return tuple(lower.clip(max=degrees.max() - 1).tolist())
