"""The grid that routes start from to sample a function, and the phase that gives it."""

import contextlib

import numpy as np

from ..._data.samples.axis import make_axis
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


def on_given_grid(experiment: Experiment) -> Offers:
    """Routes choose their own runs among the user's points."""
    assert experiment.box.levels
    with contextlib.suppress(TooManyMissingError, BudgetSpentError):
        yield function_grid(experiment.sampler, experiment.box.levels, experiment.options)


def on_grid(experiment: Experiment, may_fail: bool) -> Offers:
    """Routes choose their own runs, and the first Sobol points check them.

    Once more, if the first search overlooked a peak, or what the check then found.
    """
    sampler = experiment.sampler
    count = first_count(sampler)
    first = experiment.sobol(count)
    experiment.extend(first, sampler.affordable if not experiment.options.max_samples else count)
    first = first[sampler.has(first)] if sampler.has(first[:2]).all() else experiment.points[:count]
    try:
        grid = coarse_grid(sampler, experiment.box, experiment.options, first)
        goal, is_refuted = yield grid
        has_missed_peak = goal.best and not grid.has_poles_of(goal.best.model, goal.error)
        if (is_refuted or has_missed_peak) and sampler.affordable > 0:
            grid = coarse_grid(sampler, experiment.box, experiment.options, first)
            yield grid if goal.worst is None or not is_refuted else grid.through(goal.worst)
    except TooManyMissingError:
        if not may_fail:
            raise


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
    axes = [make_axis(x, options.conjugate and at == 0) for at, x in enumerate(points)]
    return FunctionGrid(sampler, axes, box, options, predict_gaps, first=first)
