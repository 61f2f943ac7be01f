"""Phases that give rows, batch by batch: Sobol points, corners, and points where fits disagree."""

import numpy as np
from scipy.spatial import KDTree

from ..._data.samples.base import POOL
from ..._data.samples.function_grid import first_count
from ..._data.samples.rows import even_places
from ..._data.sources.memo import Points
from ..parts.table import CHECKED
from ..proposals import HeldOut
from .experiment import MOST_ROWS, Experiment, least_rows
from .phases import Offers

# Without `tol`, a fit of fewer rows is not worth its time.
_LEAST_WITHOUT_TOL = 60
# After so many runs, a simulator with no two successes counts as broken.
_MOST_FAILURES = 256


def added(experiment: Experiment) -> Offers:
    """A black box's added runs, which may be enough."""
    if experiment.has_rows:
        yield experiment.rows()


def early(experiment: Experiment) -> Offers:
    """The first Sobol points, which the other phases need too, and which may meet a loose `tol`."""
    sampler = experiment.sampler
    for total in _totals(experiment, first_count(sampler)):
        if total >= max(least_rows(experiment.options), sampler.free / 2):
            experiment.extend(experiment.sobol(2 * total), sampler.free + total - sampler.count)
            if experiment.has_rows:
                yield experiment.rows()


def growing(experiment: Experiment) -> Offers:
    """All runs so far with ever more scattered ones, up to the budget."""
    sampler = experiment.sampler
    before = sampler.count - sampler.free
    budget = min(before + sampler.affordable, before + MOST_ROWS)
    totals = _totals(experiment, budget)
    if budget <= CHECKED:
        # Few rows gain by going where the last fit was least sure.
        totals = [*_totals(experiment, budget // 2), 3 * budget // 4, budget]
    held_out = None
    for total in totals:
        count = sampler.free + total - sampler.count
        is_last = total == budget
        is_useful = count > 1 and sampler.count + count >= least_rows(experiment.options)
        if not (is_last or is_useful):
            continue
        experiment.extend(_batch(experiment, held_out, count), count)
        if is_last and not experiment.has_rows:
            experiment.run(experiment.check_points())
        # Rows raise an error if nearly all runs have failed. A few runs do not show that.
        if is_last or experiment.has_rows or sampler.count > _MOST_FAILURES:
            feedback = yield experiment.rows()
            held_out = feedback.goal.held_out


def _totals(experiment: Experiment, last: int) -> list[int]:
    """The runs after each batch. Early ones let an easy function end early."""
    least = least_rows(experiment.options)
    growth = 2 if experiment.options.tol else 4
    smallest = 2 * least if experiment.options.tol else max(_LEAST_WITHOUT_TOL, 4 * least)
    totals = [last]
    while totals[0] // growth >= smallest:
        totals.insert(0, totals[0] // growth)
    return totals


def _batch(experiment: Experiment, held_out: HeldOut | None, count: int) -> Points:
    count = max(0, count)
    total = experiment.sampler.count + count
    corners = experiment.corners()
    # All corners together take at most half of the runs.
    earlier = 2 ** len(experiment.box.bounds) - len(corners)
    parts = [corners[: max(0, total // 2 - earlier)], experiment.sobol(2 * total)]
    if held_out:
        parts.insert(1, _most_uncertain(experiment, held_out, count))
    return np.vstack(parts)


def _most_uncertain(experiment: Experiment, held_out: HeldOut, count: int) -> Points:
    """Probes where the refits disagree, and that are far from the runs and from each other."""
    probes = held_out.probes
    deviation = np.where(experiment.are_near_failures(probes), 0, held_out.deviation)
    runs = list(experiment.runs(POOL)[0].T)
    places = even_places(list(probes.T), runs)
    distances = np.asarray(KDTree(even_places(runs, runs)).query(places)[0])
    chosen = []
    # A probe is worth a run only while there are many more to choose from.
    for _ in range(min(count, len(probes) // 3)):
        merits = deviation * distances
        if not merits.max() > 0:
            break
        chosen.append(merits.argmax())
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return experiment.box.nearest(probes[chosen])
