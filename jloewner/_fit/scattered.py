"""Scattered samples: tables, grids full of holes, and budgets too small for a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Inexact
from scipy.spatial import KDTree

from .._data.black_box import BlackBox
from .._data.box import Box
from .._data.sampler import Sampler
from .._data.samples import Rows, even_places, random_stream
from .._data.table import flatness_notice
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


def early_budget(options: Options) -> int:
    """A few scattered samples, which may meet a loose `tol` before a cross has its fibres."""
    budget, is_loose = options.max_samples or 0, (options.tol or 0) >= PROMISING**2
    is_cross = budget <= MOST_SCATTERED and grid_budget(options) == budget and not options.for_grids
    return min(budget // 8, 2 * _LEAST_PER_VARIABLE) if is_cross and is_loose else 0


def first_batch(sampler: Sampler, box: Box, options: Options) -> Rows:
    """What a black box holds within the bounds counts as taken, and all of it is used."""
    held, source = box.rows(np.zeros((0, len(box.bounds)))), sampler.source
    if isinstance(source, BlackBox) and source.points[:0].shape == held.shape:
        low, high = np.transpose(box.bounds)
        shares = (source.points - low) / (high - low)
        beyond = np.maximum(np.abs(shares.real - 0.5) - 0.5, np.abs(shares.imag))
        held = source.points[(beyond < 1e-6).all(axis=1)].astype(held.dtype)
    sampler.budget, least = max(sampler.budget, len(held)), 2 * (len(box.bounds) + 1)
    rows = _batch(sampler, box, options, held, max(len(held), _totals(sampler.budget, options)[0]))
    if sampler.budget < least:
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
    rest = [min(sampler.budget - sampler.count, MOST_SCATTERED)]
    for total in rest if share else _totals(sampler.budget, options):
        taken = sampler.taken(np.arange)[0][: 0 if share else None]
        if search.error <= search.target * (1 if options.tol else 100) or total <= len(taken) + 1:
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


def _totals(budget: int, options: Options) -> list[int]:
    """The samples after each batch. Early ones let an easy function end early."""
    totals = [budget // 2, 3 * budget // 4, budget] if budget <= CHECKED else [budget]
    growth, least = 2 if options.tol else 4, 2 * (len(options.names) + 1)
    while totals[0] // growth >= (2 * least if options.tol else max(60, 4 * least)):
        totals.insert(0, totals[0] // growth)
    return [total for total in totals if total >= min(budget, least)]


def _batch(
    sampler: Sampler, box: Box, options: Options, taken: Points, total: int, earlier: Any = None
) -> Rows:
    """The points `taken`, and the first others of one scrambled Sobol sequence up to `total`."""
    from scipy.stats import qmc  # It takes half a second to import.

    sequence = qmc.Sobol(len(box.bounds), rng=random_stream(options.seed, "batches"))
    fractions = sequence.random_base2((total + len(taken)).bit_length())
    points = np.concatenate([taken, box.rows(np.arcsin(fractions**0.5) / (np.pi / 2))])
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])[:total]]
    columns = [x if x.imag.any() else x.real for x in points.T]
    rows = Rows(columns, sampler(points), (1,), options, earlier)
    rows.sampler, rows.box = sampler, box
    rows.covered = list(map(np.append, rows.covered, box.bounds))
    return rows


def _most_uncertain(search: Search, rows: Rows, box: Box, count: int) -> Points:
    """Probes where the refits disagree, and that are far from the rows and from each other."""
    pool, deviation = search.uncertain or (box.rows(np.zeros((1, len(box.bounds)))), np.zeros(1))
    places, chosen = even_places(list(pool.T), rows.points), []
    distances = np.asarray(KDTree(even_places(rows.points, rows.points)).query(places)[0])
    # A probe is worth a run only while there are many more to choose from.
    while len(chosen) < min(count, len(pool) // 3) and (merit := deviation * distances).max() > 0:
        chosen.append(merit.argmax())
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return cast(cast(pool[chosen], box.precision), np.dtype(float))
