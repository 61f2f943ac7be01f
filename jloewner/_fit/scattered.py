"""Scattered samples: tables, grids full of holes, and budgets too small for a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact
from scipy.spatial import KDTree

from .._data.inputs.problem import Problem
from .._data.inputs.table import flatness_notice
from .._data.samples.base import Rows, even_places, random_stream
from .._data.samples.box import Box
from .._data.samples.grid import Grid
from .._data.sources.black_box import BlackBox
from .._data.sources.memo import among
from .._data.sources.runs import any_in_row
from .._data.sources.sampler import Sampler
from .._kernels.arrays import cast
from .expansions import expansion, sparse_ratio
from .options import Options
from .ratios import rational
from .rows import CHECKED, make_table
from .search import PROMISING, Search

Points = Inexact[np.ndarray, "m n"]
# Beyond this many samples a train makes better use of them.
MOST_SCATTERED = 10_000
# With fewer, a cross cannot even resolve its fibres.
_LEAST_PER_VARIABLE = 128


def table_rows(values: Any, columns: Sequence[np.ndarray], shape: tuple, options: Options) -> Rows:
    rows = Rows(columns, np.asarray(values), shape, options, None)
    rows.notices = tuple(filter(None, [flatness_notice(rows.covered, options.names)]))
    return rows


def grid_budget(options: Options) -> int | None:
    """What a grid within bounds may take of `max_samples`. The rest is for scattered samples."""
    budget, count = options.max_samples, len(options.names)
    if not budget or budget > 10 * MOST_SCATTERED or options.for_grids:
        return budget
    if options.is_plain and count > 2 and budget >= _LEAST_PER_VARIABLE * count:
        return budget
    if budget <= min(MOST_SCATTERED, 40**count):
        return 0
    # A tolerance that the grid can just afford must not be missed for the sake of a fallback.
    return budget - min(budget // (10 if options.tol else 3), MOST_SCATTERED)


def early_budget(options: Options, free: int) -> int:
    """A few scattered samples, which with the `free` ones may meet `tol` before a grid is laid."""
    budget, is_loose = options.max_samples or 0, (options.tol or 0) >= PROMISING**2
    if options.for_grids or grid_budget(options) == 0:
        return 0
    is_cross = budget <= MOST_SCATTERED and grid_budget(options) == budget
    few = min(budget // 8, 2 * _LEAST_PER_VARIABLE) if is_cross and is_loose else 0
    return few or 2 * (free >= _least_rows(options))


def _least_rows(options: Options) -> int:
    return 2 * (len(options.names) + 1)


def held_runs(sampler: Sampler, problem: Problem, options: Options) -> Points | None:
    """A black box's points that this fit could ask for. The sampler takes the added ones now."""
    if not isinstance(sampler.source, BlackBox):
        return None
    points, are_added = sampler.source._held(len(problem.axes))
    if problem.has_bounds:
        is_inside = Box(problem.bounds, options.precision).holds(points)
    else:
        is_inside = np.all(list(map(np.isin, points.T, problem.axes)), axis=0)
    points = points.astype(np.result_type(points, *{axis.dtype for axis in problem.axes}))
    if free := np.count_nonzero(are_added & is_inside):
        sampler.free = int(free)
        sampler(points[are_added & is_inside])
    return points[is_inside]


def first_batch(sampler: Sampler, box: Box, options: Options) -> Rows:
    none = box.rows(np.zeros((0, len(box.bounds))))
    taken = sampler.taken(np.arange)[0] if sampler.count else none
    rows = _batch(sampler, box, options, taken, max(len(taken), _totals(sampler, options)[0]))
    if sampler.budget + sampler.free < (least := _least_rows(options)):
        rows.notices = (
            f"`max_samples` is {sampler.budget}, but the least useful budget for "
            f"{len(box.bounds)} variables is {least}: twice what a linear function takes, so that "
            "some samples can check it.",
        )
    return rows


def scattered(search: Search) -> None:
    """Fit the rows; while some of a budget is left for them, take more and fit again."""
    options, sampler, box = search.options, search.samples.sampler, search.samples.box
    if isinstance(search.samples, Rows):
        _fit_rows(search, search.samples)
    if not (sampler and box and options.max_samples) or options.for_grids or search.is_settled:
        return
    if options.max_samples > 10 * MOST_SCATTERED:
        return
    share = grid_budget(options) and not isinstance(search.samples, Rows)
    sampler.budget = max(sampler.budget, options.max_samples)
    rest = [sampler.free + min(int(search.samples.affordable), MOST_SCATTERED)]
    for total in rest if share else [*_totals(sampler, options), 0]:
        taken = sampler.taken(np.arange)[0][: sampler.free if share else None]
        # Last, the runs of other fits join in.
        if not total and sampler.held is not None and not among(sampler.held, taken).all():
            total = len(taken := _distinct(np.concatenate([taken, sampler.held])))
        elif search.error <= search.target * (1 if options.tol else 100) or total <= len(taken) + 1:
            continue
        if isinstance(rows := search.samples, Rows):
            taken = np.concatenate([taken, _most_uncertain(search, rows, box, total - len(taken))])
            search.best, search.error = None, np.inf
        search.samples = rows = _batch(sampler, box, options, taken, total, rows)
        search.review()
        _fit_rows(search, rows)


def _fit_rows(search: Search, rows: Rows) -> None:
    table, count = make_table(search), len(rows.points)
    search.noise = rows.noise * (rows.noise > 8 * search.epsilon)
    if count <= 8:
        # Beyond four variables a dense fit is seldom the best, and each step tries every variable.
        rational(search, table, 320 if count <= 4 else 128)
    if not search.is_done:
        expansion(search, table)
    if not search.is_done and rows.outputs == 1 < count and len(rows.values) > 4:
        sparse_ratio(search, table)


def _totals(sampler: Sampler, options: Options) -> list[int]:
    """The samples after each batch. Early ones let an easy function end early."""
    budget = sampler.budget
    totals = [budget // 2, 3 * budget // 4, budget] if budget <= CHECKED else [budget]
    growth, least = 2 if options.tol else 4, _least_rows(options)
    while totals[0] // growth >= (2 * least if options.tol else max(60, 4 * least)):
        totals.insert(0, totals[0] // growth)
    totals = [sampler.free + total for total in (0, *totals)]
    return [total for total in totals if total >= min(totals[-1], least)]


def _batch(
    sampler: Sampler, box: Box, options: Options, taken: Points, total: int, earlier: Any = None
) -> Rows:
    """The points `taken`, and the first others of one scrambled Sobol sequence up to `total`."""
    from scipy.stats import qmc  # It takes half a second to import.

    sequence = qmc.Sobol(len(box.bounds), rng=random_stream(options.seed, "batches"))
    fractions = sequence.random_base2((total + len(taken)).bit_length() + 1)
    new = box.rows(np.arcsin(fractions**0.5) / (np.pi / 2))
    new = new[np.argsort(_are_near_failures(sampler, new), kind="stable")]
    points, held = _distinct(np.concatenate([taken, new]))[:total], sampler.held
    # A repeated fit retraces its steps. What other fits left in the box is used before any new run.
    held = points if held is None or isinstance(earlier, Grid) else held
    if not (among(points, held).all() or among(held, points).all()):
        points = _distinct(np.concatenate([held, points]))[: max(total, len(held))]
    sampler.budget = max(sampler.budget, len(points) - sampler.free)
    columns = [x if x.imag.any() else x.real for x in points.T]
    rows = Rows(columns, sampler(points), (1,), options, earlier)
    rows.sampler, rows.box = sampler, box
    rows.covered = list(map(np.append, rows.covered, box.bounds))
    return rows


def _most_uncertain(search: Search, rows: Rows, box: Box, count: int) -> Points:
    """Probes where the refits disagree, and that are far from the rows and from each other."""
    pool, deviation = search.uncertain or (box.rows(np.zeros((1, len(box.bounds)))), np.zeros(1))
    deviation = deviation * ~_are_near_failures(rows.sampler, pool)
    places, chosen = even_places(list(pool.T), rows.points), []
    distances = np.asarray(KDTree(even_places(rows.points, rows.points)).query(places)[0])
    # A probe is worth a run only while there are many more to choose from.
    while len(chosen) < min(count, len(pool) // 3) and (merit := deviation * distances).max() > 0:
        chosen.append(merit.argmax())
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return cast(cast(pool[chosen], box.precision), np.dtype(float))


def _distinct(points: Points) -> Points:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def _are_near_failures(sampler: Any, points: Points) -> np.ndarray:
    """Whether the nearest run failed. Failures come in regions, where no fit is ever certain."""
    taken, values = sampler.taken(np.arange) if sampler.count else (points[:0], np.zeros(0))
    if not (has_failed := any_in_row(~np.isfinite(values))).any():
        return np.zeros(len(points), bool)
    known, asked = (even_places(list(x.T), list(taken.T)) for x in (taken, points))
    return has_failed[KDTree(known).query(asked)[1]]  # pyright: ignore[reportIndexIssue]
