"""From a problem to the samples that a search starts with, and the checks that need them."""

import math

import numpy as np

from .._data.inputs.problem import Problem
from .._data.inputs.table import flatness_notice
from .._data.samples.array_grid import ArrayGrid
from .._data.samples.axis import make_axis
from .._data.samples.base import Samples
from .._data.samples.box import Box
from .._data.samples.function_grid import FunctionGrid
from .._data.samples.grid import Grid, TooManyMissingError
from .._data.samples.rows import Rows
from .._data.sources.black_box import BlackBox
from .._data.sources.memo import Points
from .._data.sources.sampler import CompiledFunction, Sampler
from .._kernels.arrays import cast
from .._kernels.placement import padded_size
from .._models.trial import Columns
from .._systems.passivity import port_count
from . import plan
from .gaps import predict_gaps
from .options import Options, more_precision
from .report import Progress
from .sampling.batches import first_batch


def make_sampler(problem: Problem, options: Options, progress: Progress) -> Sampler:
    source = problem.source
    if not isinstance(source, BlackBox):
        dtypes = [cast(axis[:0], options.precision).dtype for axis in problem.axes]
        source = CompiledFunction(source, dtypes, problem.has_x64)
    budget = plan.first_budget(options) if problem.has_bounds else options.max_samples
    return Sampler(source, budget, problem.settings, progress.on_samples)


def held_runs(box: BlackBox, problem: Problem, options: Options) -> tuple[Points, Points]:
    """A black box's points that this fit could ask for, and those among them that were added."""
    points, are_added = box._held(len(problem.axes))
    if problem.has_bounds:
        is_inside = Box(problem.bounds, options.precision).holds(points)
    else:
        is_inside = np.all(list(map(np.isin, points.T, problem.axes)), axis=0)
    points = points.astype(np.result_type(points, *{axis.dtype for axis in problem.axes}))
    return points[is_inside], points[are_added & is_inside]


def first_samples(problem: Problem, options: Options, sampler: Sampler | None) -> Samples:
    if problem.has_rows:
        return _given_rows(problem, options)
    if not sampler:
        return _given_array(problem, options)
    if not problem.has_bounds:
        return _function_grid(sampler, problem.axes, None, options)
    box = Box(problem.bounds, options.precision)
    if plan.starts_with_rows(options):
        return first_batch(sampler, box, options)
    try:
        return _function_grid(sampler, _coarse_axes(box, sampler.budget, options), box, options)
    except TooManyMissingError:
        if not plan.rows_take_over(options):
            raise
        return first_batch(sampler, box, options)


def _given_rows(problem: Problem, options: Options) -> Rows:
    option = options.for_grids
    if option or options.max_samples:
        raise ValueError(
            f"`{option or 'max_samples'}` applies to a grid or to `bounds`, not to `points`."
        )
    values = np.asarray(problem.source)
    rows = Rows(problem.axes, values, values.shape[:1], options, has_margin=True)
    return _noting_flatness(rows, options)


def _noting_flatness(rows: Rows, options: Options) -> Rows:
    notice = flatness_notice(rows.covered, options.names)
    return rows.with_notice(notice) if notice else rows


def _given_array(problem: Problem, options: Options) -> Samples:
    try:
        grid = ArrayGrid(problem.source, problem.axes, options, predict_gaps)
    except TooManyMissingError:
        if not plan.may_fit_array_as_rows(options, math.prod(map(len, problem.axes))):
            raise
        return _array_as_rows(problem, options)
    grid.check_repeats(options.names)
    return grid


def _array_as_rows(problem: Problem, options: Options) -> Rows:
    shape = problem.source.shape
    count = len(problem.axes)
    columns = [column.ravel() for column in np.meshgrid(*problem.axes, indexing="ij")]
    values = np.reshape(problem.source, (-1, *shape[count:]))
    rows = _noting_flatness(Rows(columns, np.asarray(values), shape[:count], options), options)
    return rows.with_notice(
        f"The grid has {len(rows.left_out):,} holes in {len(values):,} points, too many to "
        "fill, so the rest were fitted as scattered samples."
    )


def _coarse_axes(box: Box, budget: int, options: Options) -> list[np.ndarray]:
    count = len(box.bounds)
    # The first grid leaves the budget room for sixteen fibres of each variable.
    usual = int(np.clip(padded_size(budget // (32 * count) + 1), 2, 16))
    axes = []
    for at in range(count):
        cells = max(usual, padded_size(options.least_points(at)))
        axes.append(box.points(at, np.linspace(0, 1, cells + 1)))
    return axes


def _function_grid(
    sampler: Sampler, points: Columns, box: Box | None, options: Options
) -> FunctionGrid:
    axes = [make_axis(x, options.conjugate and at == 0) for at, x in enumerate(points)]
    return FunctionGrid(sampler, axes, box, options, predict_gaps)


def check_samples(samples: Samples, options: Options) -> None:
    if not samples.sampler and options.max_samples and options.max_samples < samples.count:
        raise ValueError(
            f"`max_samples` is {options.max_samples:,}, but `values` holds {samples.count:,} "
            "samples, and all are used. It limits the calls to a function; pass fewer values."
        )
    _check_degrees(samples, options)
    least = 3 * len(options.names) + 2 * samples.outputs
    if options.max_size and options.max_size < least:
        raise ValueError(f"`max_size` is {options.max_size:,}, but a constant may take {least:,}.")
    if options.passive:
        port_count(samples.output_shape, "`values`")
    _check_range(samples, options.precision)


def _check_degrees(samples: Samples, options: Options) -> None:
    for at, degree in enumerate(options.degrees or ()):
        if isinstance(samples, Grid):
            length = samples.shape[at]
            least = options.least_points(at)
        else:
            points, _ = samples.at_hand()
            length = len(np.unique(points[at]))
            least = degree + 1
        if length < least:
            raise ValueError(
                f"Too few points: variable {options.names[at]} has {length}, but degree {degree} "
                f"in `degrees` needs at least {least}."
            )


def _check_range(samples: Samples, precision: np.dtype) -> None:
    limits = np.finfo(precision)
    if limits.bits >= 64:
        return
    for size in samples.scale * samples.peak + np.abs(samples.offset):
        if not limits.tiny / limits.eps < size < limits.max * limits.eps**0.5:
            raise ValueError(
                f"The values are of size {size:.0e}, beyond what a float32 model can hold. "
                f"{more_precision()}, or rescale them."
            )
