"""From a problem to the samples that a search starts with, and the checks that need them."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._data.inputs.problem import Problem
from .._data.inputs.table import flatness_notice
from .._data.samples.array_grid import ArrayGrid
from .._data.samples.axis import make_axes
from .._data.samples.base import Samples
from .._data.samples.box import Box, box_of_grid
from .._data.samples.grid import Grid, TooManyMissingError
from .._data.samples.rows import Rows
from .._data.sources.black_box import BlackBox
from .._data.sources.memo import Points
from .._data.sources.sampler import CompiledFunction, Sampler
from .._kernels.arrays import cast
from .._systems.passivity import port_count
from . import budgets, plan
from .gaps import predict_gaps
from .options import Options, more_precision
from .report import Progress
from .sampling.experiment import Experiment
from .sampling.grids import coarse_grid, function_grid


def make_sampler(problem: Problem, options: Options, progress: Progress) -> Sampler:
    source = problem.source
    if not isinstance(source, BlackBox):
        dtypes = [cast(axis[:0], options.precision).dtype for axis in problem.axes]
        source = CompiledFunction(source, dtypes, problem.has_x64)
    sampler = Sampler(source, options.max_samples, problem.settings, progress.on_samples)
    sampler.start_with(_held_runs(problem, options)[1])
    return sampler


def box_for_runs(problem: Problem, options: Options, sampler: Sampler) -> Box | None:
    """Where `loop.py` spends the runs; None if one search will do."""
    if problem.has_bounds:
        box = Box(problem.bounds, options.precision)
        is_for_loop = budgets.are_dear(sampler, options)
    else:
        _check_degrees([axis.size for axis in make_axes(problem.axes, options.conjugate)], options)
        box = box_of_grid(problem.axes, options.precision)
        points = math.prod(map(len, problem.axes)) - sampler.free
        is_for_loop = budgets.is_short_of_grid(options, points)
    if not (box and is_for_loop):
        return None
    sizes_rank = np.ndim(options.relative_to)
    if not (options.passive or options.max_size or sizes_rank):
        return box
    # These options depend on the output's shape, which one run shows.
    if not sampler.count:
        sampler(box.rows(np.full((1, len(box.bounds)), 0.5)))
    _, values = sampler.highest()
    if np.isfinite(values).all():
        _check_outputs(values.shape[1:], options)
    # Rows have no sizes by grid point.
    return None if box.levels and sizes_rank >= values.ndim else box


def make_experiment(problem: Problem, options: Options, sampler: Sampler, box: Box) -> Experiment:
    return Experiment(sampler, box, options, *_held_runs(problem, options))


def _held_runs(problem: Problem, options: Options) -> tuple[Points, Points]:
    """A black box's points that this fit could ask for, and those among them that were added."""
    points = np.zeros((0, len(problem.axes)))
    are_added = np.zeros(0, bool)
    if isinstance(problem.source, BlackBox):
        points, are_added = problem.source._held(len(problem.axes))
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
        samples = _given_array(problem, options)
        if options.max_samples and options.max_samples < samples.count:
            raise ValueError(
                f"`max_samples` is {options.max_samples:,}, but `values` holds {samples.count:,} "
                "samples, and all are used. It limits the calls to a function; pass fewer values."
            )
        return samples
    if not problem.has_bounds:
        return function_grid(sampler, problem.axes, options)
    return coarse_grid(sampler, Box(problem.bounds, options.precision), options)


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


def check_samples(samples: Samples, options: Options) -> None:
    if isinstance(samples, Grid):
        _check_degrees(samples.shape, options)
    elif options.degrees and not samples.sampler:
        lengths = [len(np.unique(x)) for x in samples.at_hand()[0]]
        # Like separable weights, rows need only the nodes.
        _check_degrees(lengths, dataclasses.replace(options, weights="separable"))
    _check_outputs(samples.output_shape, options)
    _check_range(samples, options.precision)


def _check_outputs(shape: tuple[int, ...], options: Options) -> None:
    least = 3 * len(options.names) + 2 * math.prod(shape)
    if options.max_size and options.max_size < least:
        raise ValueError(f"`max_size` is {options.max_size:,}, but a constant may take {least:,}.")
    if options.passive:
        port_count(shape, "`values`")


def _check_degrees(lengths: Sequence[int], options: Options) -> None:
    for at, degree in enumerate(options.degrees or ()):
        least = options.least_points(at)
        if lengths[at] < least:
            raise ValueError(
                f"Too few points: variable {options.names[at]} has {lengths[at]}, but degree "
                f"{degree} in `degrees` needs at least {least}."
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
