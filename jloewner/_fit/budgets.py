"""Which phases dear runs go through, and what a budget is enough for.

A phase is entered if the budget covers what it takes to get started. It cannot waste much: the
regression comes last, and is fitted to the runs of all. `max_samples` is None at its default.
"""

import dataclasses
import math

import numpy as np

from .._data.samples.base import Samples
from .._data.sources.black_box import BlackBox
from .._data.sources.sampler import Sampler
from .estimate import MANY_VARIABLES
from .goal import Goal
from .options import Options
from .parts.coupled import MOST_WEIGHTS
from .proposals import Limit
from .sampling import batches, grids, sweeps
from .sampling.experiment import MOST_ROWS, Experiment, least_rows
from .sampling.phases import Phase

# A dense model suits this many variables.
DENSE_VARIABLES = 2
# Beside a larger budget, a regression is not worth a share.
_MOST_SHARED_BUDGET = 100_000
# The runs per variable that a sum or a product takes before it has a useful model, and a cross.
_LEAST_SUM_RUNS = 8
_LEAST_CROSS_RUNS = 128
# A grid that can be refined takes more points than this along each variable.
_LEAST_GRID_POINTS = 40
# A cross is compared with a regression after this share of the budget. Before, it shows little.
_REVIEW_SHARE = 0.6
# A few rows may meet so loose a `tol` before a cross has its fibres.
_LOOSE_TOL = 1e-6
# With more parameters, a sweep's lines take more runs than the other routes do.
_MOST_SWEPT_PARAMETERS = 2


def are_dear(sampler: Sampler, options: Options) -> bool:
    return isinstance(sampler.source, BlackBox) or options.max_samples is not None


def is_short_of_grid(options: Options, points: int) -> bool:
    """Whether a given grid of so many points needs the phases."""
    return _budget(options) < min(points, _MOST_SHARED_BUDGET)


def affords_routes(options: Options) -> bool:
    """Whether a cross, or a grid that is refined, can get started."""
    least = min(MOST_ROWS, _LEAST_GRID_POINTS ** len(options.names))
    return _affords_cross(options) or _budget(options) > least


def _affords_cross(options: Options) -> bool:
    count = len(options.names)
    has_runs = _budget(options) >= _LEAST_CROSS_RUNS * count
    return has_runs and options.is_plain and count > DENSE_VARIABLES


def _budget(options: Options) -> float:
    return options.max_samples or math.inf


def is_shared(options: Options) -> bool:
    """Whether a regression gets what the other routes leave of the budget."""
    return _budget(options) <= _MOST_SHARED_BUDGET and not options.for_grids


def rows_take_over(options: Options) -> bool:
    """Whether a regression, and not a finer grid, follows a cross that gives way."""
    return _budget(options) <= MOST_ROWS and not options.for_grids


def review_at(samples: Samples, options: Options) -> float:
    if not rows_take_over(options):
        return math.inf
    return samples.count + _REVIEW_SHARE * samples.affordable


def options_for_runs(options: Options) -> Options:
    """These; or others, for a first model that stands in for the runs where these need a grid."""
    is_ample = _affords_cross(options) or _budget(options) > MOST_ROWS
    if not options.for_grids or (is_ample and not options.stable):
        return options
    return dataclasses.replace(
        options,
        # The second model gets the other half.
        tol=options.tol and options.tol / 2,
        max_size=None,
        algorithm="auto",
        weights="auto",
        stable=False,
        passive=False,
        mesh=None,
    )


def options_for_stand_in(options: Options, tol: float | None) -> Options:
    """Its samples cost nothing, so no budget keeps a model of coupled weights small."""
    limits = options.max_degrees
    is_coupled = options.mesh is not None or not options.allows("separable", "tensor-train")
    if is_coupled and not (options.degrees or options.stable):
        count = len(options.names)
        most = int(MOST_WEIGHTS ** (1 / count)) - 1
        limits = tuple(min(most, options.most_nodes(at) - 1) for at in range(count))
    return dataclasses.replace(options, tol=tol, max_samples=None, max_degrees=limits)


# The phases' conditions. The goal is that of the best search so far.


def _has_added_runs(experiment: Experiment, goal: Goal | None) -> bool:
    options = experiment.options
    return experiment.sampler.free >= least_rows(options) and not options.for_grids


def _may_end_early(experiment: Experiment, goal: Goal | None) -> bool:
    """A sweep in one variable needs no other runs."""
    options = experiment.options
    if len(options.names) == 1 and _suits_sweep(experiment, goal):
        return False
    return (options.tol or 0) >= _LOOSE_TOL and rows_take_over(options)


def _suits_sweep(experiment: Experiment, goal: Goal | None) -> bool:
    options = experiment.options
    if experiment.box.levels or options.for_grids or options.degrees:
        return False
    is_complex, *others = (np.any(np.imag(ends)) for ends in experiment.box.bounds)
    if not is_complex or any(others) or len(others) > _MOST_SWEPT_PARAMETERS:
        return False
    return not others or experiment.sampler.affordable > 2 * sweeps.least_runs(len(others))


def _suits_grid(experiment: Experiment, goal: Goal | None) -> bool:
    sampler = experiment.sampler
    options = experiment.options
    if experiment.box.levels:
        return True
    count = len(options.names)
    # In few variables, a regression finds a sum from as few runs.
    least_for_sum = _LEAST_SUM_RUNS * max(count, MANY_VARIABLES)
    if options.is_plain and count > DENSE_VARIABLES and sampler.affordable >= least_for_sum:
        return True
    return affords_routes(options) and sampler.affordable > sampler.budget / 4


def has_regression(experiment: Experiment, goal: Goal | None = None) -> bool:
    """Not after a route that has held to the end, unless a review found a regression as good."""
    options = experiment.options
    limits = goal.limits if goal else ()
    is_ahead = Limit.AHEAD in limits or not rows_take_over(options)
    has_held = Limit.SEPARATED in limits or (Limit.SETTLED in limits and is_ahead)
    return is_shared(options) and not has_held


def _has_grid_and_rows(experiment: Experiment, goal: Goal | None) -> bool:
    return is_shared(experiment.options) and _suits_grid(experiment, goal)


def _has_grid_alone(experiment: Experiment, goal: Goal | None) -> bool:
    return not is_shared(experiment.options) and _suits_grid(experiment, goal)


PHASES = [
    Phase(batches.added, when=_has_added_runs),
    Phase(batches.early, when=_may_end_early),
    Phase(sweeps.sweeps, when=_suits_sweep),
    Phase(grids.before_rows, when=_has_grid_and_rows),
    Phase(grids.alone, when=_has_grid_alone),
    Phase(batches.growing, when=has_regression),
]
