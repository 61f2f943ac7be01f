"""The grid that routes start from to sample a function, and the phases that give it."""

import contextlib

import numpy as np

from ..._data.samples.axis import make_axes
from ..._data.samples.base import Samples
from ..._data.samples.box import Box
from ..._data.samples.function_grid import FunctionGrid, first_count
from ..._data.samples.grid import TooManyMissingError
from ..._data.sources.black_box import BlackBox
from ..._data.sources.memo import Points
from ..._data.sources.sampler import BudgetSpentError, Sampler
from ..._kernels.placement import padded_size
from ..._models.base import Model
from ..._models.trial import Columns, values_at
from ..gaps import predict_gaps
from ..options import Options
from .experiment import Experiment
from .phases import Offers


def before_rows(experiment: Experiment) -> Offers:
    """A regression follows. So stored runs count first, and many runs may fail."""
    first = experiment.sobol(first_count(experiment.sampler))
    experiment.extend(first, experiment.sampler.affordable)
    if experiment.sampler.affordable:
        with contextlib.suppress(TooManyMissingError, BudgetSpentError):
            yield from _grids(experiment, first)


def alone(experiment: Experiment) -> Offers:
    first = experiment.sobol(first_count(experiment.sampler))
    experiment.run(first)
    yield from _grids(experiment, first)


def _grids(experiment: Experiment, first: Points) -> Offers:
    """Routes choose their own runs. Those at the `first` points check them.

    Once more, if the search overlooked a peak, or what the check then found.
    """
    sampler = experiment.sampler
    box = experiment.box

    def make_grid() -> FunctionGrid:
        if box.levels:
            return function_grid(sampler, box.levels, experiment.options, first=first)
        return coarse_grid(sampler, box, experiment.options, first)

    grid = make_grid()
    goal, is_refuted = yield grid
    has_missed_peak = goal.best and not grid.has_poles_of(goal.best.model, goal.error)
    if is_refuted and goal.worst is not None:
        yield make_grid().through(goal.worst)
    elif has_missed_peak:
        yield make_grid()


def stand_in(box: Box, units: Samples, model: Model, options: Options) -> FunctionGrid:
    """A model of samples that are scaled as `units` are, as a function that costs no run."""

    def simulator(points: Points) -> np.ndarray:
        values = values_at(model, box.columns(points)) * units.scale + units.offset
        return values.reshape(len(points), *units.output_shape)

    sampler = Sampler(BlackBox(simulator), None, None, on_samples=lambda count: None)
    return coarse_grid(sampler, box._replace(levels=None), options).in_units_of(units)


def coarse_grid(
    sampler: Sampler, box: Box, options: Options, first: Points | None = None
) -> FunctionGrid:
    count = len(box.bounds)
    # It leaves the budget room for sixteen fibres of each variable.
    usual = int(np.clip(padded_size(sampler.budget // (32 * count) + 1), 2, 16))
    points = []
    for at in range(count):
        cells = max(usual, padded_size(options.least_points(at)))
        points.append(box.points(at, np.linspace(0, 1, cells + 1)))
    return function_grid(sampler, points, options, box, first)


def function_grid(
    sampler: Sampler,
    points: Columns,
    options: Options,
    box: Box | None = None,
    first: Points | None = None,
) -> FunctionGrid:
    axes = make_axes(points, options.conjugate)
    return FunctionGrid(sampler, axes, box, options, predict_gaps, first=first)
