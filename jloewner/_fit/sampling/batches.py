"""Scattered samples of a function, batch by batch: Sobol points, then where fits disagree."""

import numpy as np
from jaxtyping import Bool
from scipy.spatial import KDTree

from ..._data.samples.base import Samples, random_stream
from ..._data.samples.box import Box
from ..._data.samples.function_grid import FunctionGrid
from ..._data.samples.rows import Rows, even_places
from ..._data.sources.memo import Points, among
from ..._data.sources.runs import any_in_row
from ..._data.sources.sampler import Sampler
from ..._kernels.arrays import cast
from ..goal import Goal, Proposals
from ..options import Options
from ..parts.table import CHECKED
from ..proposals import Budget

# Without `tol`, a fit of fewer rows is not worth its time.
_LEAST_WITHOUT_TOL = 60


def least_rows(options: Options) -> int:
    """Twice what a linear function takes, so that some samples can check it."""
    return 2 * (len(options.names) + 1)


def first_batch(sampler: Sampler, box: Box, options: Options) -> Rows:
    taken = _taken(sampler) if sampler.count else box.rows(np.zeros((0, len(box.bounds))))
    total = max(len(taken), _totals(sampler, options)[0])
    rows = _sampled(sampler, box, options, _filled_up(sampler, box, options, taken, total))
    least = least_rows(options)
    if sampler.budget + sampler.free >= least:
        return rows
    return rows.with_notice(
        f"`max_samples` is {sampler.budget}, but the least useful budget for "
        f"{len(box.bounds)} variables is {least}: twice what a linear function takes, so that "
        "some samples can check it."
    )


def whole_budget(samples: Samples, goal: Goal) -> Proposals[None]:
    """Release what a grid was to keep back."""
    if goal.options.max_samples:
        yield Budget(goal.options.max_samples)


def growing(rows: Rows, goal: Goal) -> Proposals[None]:
    """More rows, up to the budget. First come the points where the last fit was least sure."""
    sampler, box = _source(rows)
    for total in _totals(sampler, goal.options):
        taken = _taken(sampler)
        if total > len(taken) + 1:
            points = np.concatenate([taken, _most_uncertain(rows, goal, total - len(taken))])
            points = _filled_up(sampler, box, goal.options, points, total)
            rows = _sampled(sampler, box, goal.options, points, earlier=rows)
            _, goal = yield rows


def runs_of_other_fits(rows: Rows, goal: Goal) -> Proposals[None]:
    """Last, what else a black box holds within the bounds joins in."""
    sampler, box = _source(rows)
    taken = _taken(sampler)
    if sampler.held is not None and not among(sampler.held, taken).all():
        points = _distinct(np.concatenate([taken, sampler.held]))
        yield _sampled(sampler, box, goal.options, points, earlier=rows)


def rest(grid: FunctionGrid, goal: Goal, most: int) -> Proposals[None]:
    """The added runs, and what a grid or a cross has left of the budget, up to `most`."""
    sampler, box = _source(grid)
    added = _taken(sampler)[: sampler.free]
    total = sampler.free + min(sampler.affordable, most)
    if total > len(added) + 1:
        points = _with_sobol(sampler, box, goal.options, added, total)
        yield _sampled(sampler, box, goal.options, points, earlier=grid)


def _source(samples: Samples) -> tuple[Sampler, Box]:
    assert samples.sampler and samples.box
    return samples.sampler, samples.box


def _taken(sampler: Sampler) -> Points:
    points, _ = sampler.taken(np.arange)
    return points


def _totals(sampler: Sampler, options: Options) -> list[int]:
    """The samples after each batch. Early ones let an easy function end early."""
    budget = sampler.budget
    least = least_rows(options)
    totals = [budget // 2, 3 * budget // 4, budget] if budget <= CHECKED else [budget]
    growth = 2 if options.tol else 4
    smallest = 2 * least if options.tol else max(_LEAST_WITHOUT_TOL, 4 * least)
    while totals[0] // growth >= smallest:
        totals.insert(0, totals[0] // growth)
    totals = [sampler.free + total for total in (0, *totals)]
    return [total for total in totals if total >= min(totals[-1], least)]


def _with_sobol(sampler: Sampler, box: Box, options: Options, points: Points, total: int) -> Points:
    """These points, and the first others of one scrambled Sobol sequence up to `total`."""
    from scipy.stats import qmc  # It takes half a second to import.

    sequence = qmc.Sobol(len(box.bounds), rng=random_stream(options.seed, "batches"))
    fractions = sequence.random_base2((total + len(points)).bit_length() + 1)
    # Stations crowd to the edges, which this undoes.
    new = box.rows(np.arcsin(fractions**0.5) / (np.pi / 2))
    new = new[np.argsort(_are_near_failures(sampler, new), kind="stable")]
    return _distinct(np.concatenate([points, new]))[:total]


def _filled_up(sampler: Sampler, box: Box, options: Options, points: Points, total: int) -> Points:
    """A repeated fit retraces its steps. What other fits left in the box comes before new runs."""
    points = _with_sobol(sampler, box, options, points, total)
    held = sampler.held
    if held is None or among(points, held).all() or among(held, points).all():
        return points
    return _distinct(np.concatenate([held, points]))[: max(total, len(held))]


def _sampled(
    sampler: Sampler, box: Box, options: Options, points: Points, earlier: Samples | None = None
) -> Rows:
    # Only runs that a black box holds already can take the points past the budget.
    sampler.allow(len(points) - sampler.free)
    columns = [x if x.imag.any() else x.real for x in points.T]
    return Rows(columns, sampler(points), (1,), options, sampler=sampler, box=box, earlier=earlier)


def _most_uncertain(rows: Rows, goal: Goal, count: int) -> Points:
    """Probes where the refits disagree, and that are far from the rows and from each other."""
    sampler, box = _source(rows)
    if not goal.held_out:
        return box.rows(np.zeros((0, len(box.bounds))))
    probes = goal.held_out.probes
    deviation = np.where(_are_near_failures(sampler, probes), 0, goal.held_out.deviation)
    places = even_places(list(probes.T), rows.points)
    distances = np.asarray(KDTree(even_places(rows.points, rows.points)).query(places)[0])
    chosen = []
    # A probe is worth a run only while there are many more to choose from.
    for _ in range(min(count, len(probes) // 3)):
        merits = deviation * distances
        if not merits.max() > 0:
            break
        chosen.append(merits.argmax())
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return cast(cast(probes[chosen], box.precision), np.dtype(float))


def _distinct(points: Points) -> Points:
    _, first = np.unique(points, axis=0, return_index=True)
    return points[np.sort(first)]


def _are_near_failures(sampler: Sampler, points: Points) -> Bool[np.ndarray, " m"]:
    """Whether the nearest run failed. Failures come in regions, where no fit is ever certain."""
    none = np.zeros(len(points), bool)
    if not sampler.count:
        return none
    taken, values = sampler.taken(np.arange)
    has_failed = any_in_row(~np.isfinite(values))
    if not has_failed.any():
        return none
    columns = list(taken.T)
    _, nearest = KDTree(even_places(columns, columns)).query(even_places(list(points.T), columns))
    return has_failed[nearest]
