"""The searches of one fit. As a rule there is one; these causes add another.

| cause | the other search |
| --- | --- |
| runs are dear | is one of many, in `loop.py` |
| huge samples were taken for a pole, but the model has none there | counts them as a peak |
| there are outliers, or outputs that are only noise | leaves those out |
| the model is larger than `max_size` | has lower degrees |
| an option needs more samples than the runs give | samples the best model in their place |
"""

import contextlib
import dataclasses
import math

import numpy as np

from .._data.inputs.problem import Problem
from .._data.samples.grid import TooManyMissingError
from .._data.sources.sampler import Sampler
from . import budgets, plan
from .goal import make_goal
from .loop import Loop
from .options import Options
from .parts.shrinking import down_to_size
from .proposals import Limit
from .report import Progress
from .sampling.experiment import Experiment
from .sampling.grids import stand_in
from .search import Search
from .searches import cleaned, searched
from .start import box_for_runs, first_samples, make_experiment, make_sampler

# The share of the nodes that is kept, from one search for a smaller model to the next.
_NODES_KEPT = 3 / 4


def best_search(problem: Problem, options: Options, progress: Progress) -> Search:
    sampler = make_sampler(problem, options, progress) if problem.is_function else None
    box = sampler and box_for_runs(problem, options, sampler)
    if sampler and box:
        for_runs = budgets.options_for_runs(options)
        return _of_runs(make_experiment(problem, for_runs, sampler, box), options, progress)
    return _within_size(cleaned(_main_search(problem, options, sampler, progress)))


def _of_runs(experiment: Experiment, options: Options, progress: Progress) -> Search:
    """The runs go to the best model of any form. Another form is then fitted to that model."""
    is_as_asked = experiment.options is options
    loop = Loop(experiment, progress)
    found = loop.run()
    best = found.goal.best
    if not best or (is_as_asked and not _is_too_large(found)):
        return found
    samples = stand_in(experiment.box, found.samples, best.model, options)
    aim = budgets.options_for_stand_in(options, _aim(found, options))
    if is_as_asked:
        search = Search(samples, found.goal._replace(options=aim), progress, runs=found.runs)
    else:
        search = searched(samples, aim, progress, runs=found.runs)
    search = _within_size(search)
    search.stand_for(found, options)
    loop.test(search)
    return search


def _aim(found: Search, options: Options) -> float | None:
    """The error left to a model of a model. Digits beyond the first one's own would be wasted."""
    if options.tol:
        return max(options.tol - found.goal.error, options.tol / 2)
    return None if found.is_enough else found.typical_error / 2


def _main_search(
    problem: Problem, options: Options, sampler: Sampler | None, progress: Progress
) -> Search:
    """Samples that dwarf the others lie at a pole if the model has one there; else at a peak."""
    with contextlib.suppress(TooManyMissingError):
        search = searched(first_samples(problem, options, sampler), options, progress)
        best = search.goal.best
        if not best or search.samples.has_poles_of(best.model, search.goal.error):
            return search
    options = dataclasses.replace(options, has_poles=False)
    return searched(first_samples(problem, options, sampler), options, progress)


def _most_numbers(search: Search) -> float:
    """What `max_size` leaves to the model, without its offset."""
    offset = search.samples.offset
    most = search.goal.options.max_size or math.inf
    return most - offset.size if offset.any() else most


def _is_too_large(search: Search) -> bool:
    return search.goal.best is not None and search.goal.best.model.size > _most_numbers(search)


def _within_size(search: Search) -> Search:
    """Round the model down to `max_size`, and search again at lower degrees while that gains."""
    if not _is_too_large(search):
        return search
    goal = make_goal(search.samples, search.goal.options)
    goal = goal._replace(noise=search.goal.noise, limits=frozenset([Limit.SIZE]))
    small = Search(search.samples, goal, search.progress, runs=search.runs)
    _submit_smaller(small, search, int(_most_numbers(search)))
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
        search = searched(search.samples, options, search.progress, runs=search.runs)


def _lowered(degrees: np.ndarray, share: float) -> tuple[int, ...]:
    """The degrees of this share of the nodes. A variable goes idle only when all others do."""
    lower = ((degrees + 1) * share - 1).astype(int)
    lower = np.maximum(lower, np.minimum(degrees, 1))
    return tuple(lower.clip(max=degrees.max() - 1).tolist())
