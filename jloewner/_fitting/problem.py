"""From `fit`'s data arguments to samples."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._judging.budget import first_batch, grid_budget
from .._judging.goal import Goal
from .._judging.tables import grid_samples, row_samples
from .._kernels.arrays import inexact_dtype
from .._kernels.placement import padded_size
from .._models.variables import checked_names
from .._samples.axes import make_axis
from .._samples.base import Samples
from .._samples.black_box import BlackBox
from .._samples.box import Box
from .._samples.checks import checked_axis, is_traced, numeric_array, per_variable
from .._samples.function import FunctionSamples
from .._samples.labelled import is_labelled, unlabelled
from .._samples.oracle import Oracle
from .._samples.rows import read_table


class Problem(NamedTuple):
    """The data to fit. `axes` holds each variable's grid points, bounds or column."""

    source: Any
    axes: list[np.ndarray]
    has_bounds: bool
    names: tuple[str, ...]
    has_rows: bool = False

    @property
    def is_function(self) -> bool:
        return not isinstance(self.source, np.ndarray | jax.Array)

    @property
    def precision(self) -> np.dtype:
        """The caller's precision: that of the arrays, as far as JAX's settings allow."""
        arrays = self.axes if self.is_function else [*self.axes, self.source]
        dtype = inexact_dtype(*{array.dtype for array in arrays})
        return np.dtype(np.float64 if jax.numpy.finfo(dtype).bits == 64 else np.float32)

    @property
    def bounds(self) -> list[tuple[complex, complex]]:
        return [(low, high) for low, high in ((axis * 1.0).tolist() for axis in self.axes)]


def make_problem(source: Any, grid: Any, bounds: Any, names: Any, points: Any) -> Problem:
    if points is not None:
        if grid is not None or bounds is not None:
            raise ValueError("Pass only one of `grid`, `bounds` and `points`.")
        source, columns, names = read_table(source, points, names)
        return Problem(source, columns, False, names, has_rows=True)
    if is_labelled(source):
        if grid is not None or bounds is not None:
            raise ValueError("A DataArray brings its own grid: pass neither `grid` nor `bounds`.")
        source, grid = unlabelled(source)
    if grid is None and hasattr(source, "columns"):
        raise TypeError(
            "`values` is a table. Pass its inputs as `points=`, or use `jl.from_table`."
        )
    is_function = callable(source) or isinstance(source, BlackBox)
    if (grid is None) == (bounds is None) or (bounds is not None and not is_function):
        raise ValueError(
            "Pass either `grid` or `bounds` with a function, and `grid` or `points` with an array."
        )
    argument, axes = ("grid", grid) if bounds is None else ("bounds", bounds)
    if isinstance(axes, Mapping):
        keys, axes = tuple(axes), list(axes.values())
        names = keys if names is None else checked_names(names, len(keys))
        if names != keys and set(names) & set(keys):
            raise ValueError(f"`names` is {names}, but `{argument}` names the variables {keys}.")
    axes = per_variable(axes, argument)
    names = checked_names(names, len(axes))
    axes = [checked_axis(axis, argument, names[at], at) for at, axis in enumerate(axes)]
    if callable(source):
        _check_parameter_order(source, names, argument)
    source = source if is_function else numeric_array(source, "`values`")
    if any(map(is_traced, (source, *axes))):
        raise TypeError("`jl.fit` chooses shapes, so it cannot be traced. Use `jl.interpolate`.")
    axes = [np.asarray(axis) for axis in axes]
    for name, axis in zip(names, axes, strict=True):
        is_interval = len(axis) == 2 and axis[0] != axis[1]
        if bounds is not None and not (
            is_interval and (np.iscomplexobj(axis) or axis[0] < axis[1])
        ):
            raise ValueError(f"`bounds` for {name} must be (low, high), got {axis.tolist()}.")
    return Problem(source, axes, bounds is not None, names)


def _check_parameter_order(function: Any, names: tuple[str, ...], argument: str) -> None:
    """A function is called by position, so a name at another place would swap variables."""
    try:
        parameters = tuple(inspect.signature(function).parameters)[: len(names)]
    except (TypeError, ValueError):
        return
    if parameters != names and set(parameters) == set(names):
        raise ValueError(
            f"`{argument}` has the variables in the order {names}, but the function takes "
            f"{parameters}. List them in its order."
        )


def make_samples(problem: Problem, goal: Goal) -> Samples:
    """Take the first samples, at the points that will judge every candidate."""
    _check_axes(problem, goal)
    if problem.is_function:
        samples = _function_samples(problem, goal)
    else:
        read = row_samples if problem.has_rows else grid_samples
        samples = read(problem.source, problem.axes, goal)
        if goal.max_samples is not None and goal.max_samples < samples.count:
            raise ValueError(
                f"`max_samples` is {goal.max_samples:,}, but `values` holds {samples.count:,} "
                "samples, and all are used. It limits the calls to a function; pass fewer values."
            )
    _check_samples(samples, goal)
    return samples


def _function_samples(problem: Problem, goal: Goal) -> Samples:
    dtypes = [np.dtype(complex if np.iscomplexobj(axis) else float) for axis in problem.axes]
    budget = grid_budget(goal) if problem.has_bounds else goal.max_samples
    if budget == 0:
        return first_batch(
            problem.source, dtypes, Box(problem.bounds, goal.conjugate, goal.precision), goal
        )
    oracle = Oracle(problem.source, dtypes, budget)
    if not problem.has_bounds:
        axes = [make_axis(x, goal.conjugate and at == 0) for at, x in enumerate(problem.axes)]
        return FunctionSamples(oracle, axes, goal.seed)
    box, stations = Box(problem.bounds, goal.conjugate, goal.precision), []
    cells = next((c for c in (16, 8, 4) if 16 * (c + 1) * len(dtypes) <= oracle.budget), 2)
    for at in range(len(dtypes)):
        stations.append(np.linspace(0, 1, max(cells, padded_size(goal.least_points(at) - 1)) + 1))
    axes = [box.axis(at, each) for at, each in enumerate(stations)]
    return FunctionSamples(oracle, axes, goal.seed, box, stations)


def _check_axes(problem: Problem, goal: Goal) -> None:
    for at, (name, axis) in enumerate(zip(goal.names, problem.axes, strict=True)):
        is_complex = bool(np.any(np.imag(axis)))
        if goal.conjugate and is_complex != (at == 0):
            raise ValueError(
                "`conjugate=True` needs a complex first variable, such as `1j * omega`, and real "
                f"others, but {name} is {'complex' if is_complex else 'real'}."
            )
        width = np.abs(axis * 1.0 - axis[0]).max()
        resolution = np.finfo(goal.precision).eps * np.abs(axis).max()
        if 0 < width < 100 * resolution:
            raise ValueError(
                f"Variable {name} spans {width:.3g} near {np.abs(axis).max():.3g}, which "
                f"{goal.precision} cannot resolve. {_MORE_PRECISION}, or shift the variable."
            )


def _check_samples(samples: Samples, goal: Goal) -> None:
    for at, (name, length) in enumerate(zip(goal.names, samples.shape, strict=True)):
        least = goal.most_nodes(at) if samples.scattered else goal.least_points(at)
        if goal.degrees and length < least:
            raise ValueError(
                f"Too few points: variable {name} has {length}, but degree "
                f"{goal.degrees[at]} in `degrees` needs at least {least}."
            )
    limits = np.finfo(goal.precision)
    for scale in samples.scale * samples.peak:
        if goal.precision == np.float32 and not limits.tiny * 1e6 < scale < limits.max / 1e3:
            raise ValueError(
                f"The values are of size {scale:.0e}, beyond what a float32 model can hold. "
                f"{_MORE_PRECISION}, or rescale them."
            )


_MORE_PRECISION = 'Use float64, with `jax.config.update("jax_enable_x64", True)`'
