"""The data arguments of `fit` and `approximate`, checked and in one form."""

import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from .._kernels.arrays import has_x64, inexact_dtype
from .._kernels.placement import has_float64
from .._models.layout import Layout
from .._models.variables import checked_names
from .black_box import BlackBox
from .checks import check_leading_shape, checked_axis, flat_outputs, is_traced, per_variable
from .labelled import is_labelled, labelled_samples
from .table import read_table


class Problem(NamedTuple):
    """The data to fit. `axes` holds each variable's grid points, bounds or column."""

    source: Any
    axes: list[np.ndarray]
    has_bounds: bool
    names: tuple[str, ...]
    has_rows: bool = False
    layout: Layout | None = None
    has_x64: bool = True

    @property
    def is_function(self) -> bool:
        return not isinstance(self.source, np.ndarray | jax.Array)

    @property
    def precision(self) -> np.dtype:
        """The caller's precision: that of the arrays, as far as JAX and the device allow."""
        arrays = self.axes if self.is_function else [*self.axes, self.source]
        dtype = inexact_dtype(*{array.dtype for array in arrays})
        return np.dtype(
            float if jax.numpy.finfo(dtype).bits == 64 and has_float64() else np.float32
        )

    @property
    def bounds(self) -> list[tuple[complex, complex]]:
        return [(low, high) for low, high in ((axis * 1.0).tolist() for axis in self.axes)]


def make_problem(source: Any, grid: Any, bounds: Any, names: Any, points: Any) -> Problem:
    layout = None
    if points is not None:
        if grid is not None or bounds is not None:
            raise ValueError("Pass only one of `grid`, `bounds` and `points`.")
        if hasattr(source, "columns"):
            source = {key: source[key] for key in source.columns}
        if isinstance(source, Mapping):
            source, layout = flat_outputs(source, 1)
        source, columns, names = read_table(source, points, names)
        return Problem(source, columns, False, names, True, layout)
    if is_labelled(source):
        if grid is not None or bounds is not None:
            raise ValueError("A DataArray brings its own grid: pass neither `grid` nor `bounds`.")
        source, grid, layout = labelled_samples(source)
    if grid is None and hasattr(source, "columns"):
        raise TypeError(
            "`values` is a table. Pass its output columns as `values` and its inputs as "
            "`points=`; for the rows of a grid, use `jl.from_table`."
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
    if bounds is not None and _is_pair(axes):
        axes = [axes]
    if grid is not None and not is_function:
        _refuse_rows(source, axes)
    axes = per_variable(axes, argument)
    names = checked_names(names, len(axes))
    axes = [checked_axis(axis, argument, names[at], at) for at, axis in enumerate(axes)]
    if callable(source):
        _check_parameter_order(source, names, argument)
    if not is_function:
        source, own = flat_outputs(source, len(axes))
        layout = layout or own
        check_leading_shape(source.shape, [len(axis) for axis in axes], names, "`grid`")
    axes = [axis if is_traced(axis) else np.asarray(axis) for axis in axes]
    for name, axis in zip(names, axes, strict=True):
        if bounds is not None and not _is_interval(axis):
            given = f"shape {axis.shape}" if is_traced(axis) else axis.tolist()
            raise ValueError(f"`bounds` for {name} must be (low, high), got {given}.")
    return Problem(source, axes, bounds is not None, names, False, layout, has_x64())


def _is_interval(ends: Any) -> bool:
    if len(ends) != 2 or is_traced(ends):
        return len(ends) == 2
    return ends[0] != ends[1] if np.iscomplexobj(ends) else ends[0] < ends[1]


def _is_pair(bounds: Any) -> bool:
    """`(low, high)` on its own, for one variable."""
    is_sequence = isinstance(bounds, list | tuple) or np.ndim(bounds) == 1
    return is_sequence and len(bounds) == 2 and all(np.ndim(end) == 0 for end in bounds)


def _refuse_rows(values: Any, grid: Any) -> None:
    """A matrix is a grid if its rows are the axes of `values`."""
    shape, given = getattr(grid, "shape", ()), getattr(values, "shape", None)
    if (
        len(shape) == 2
        and given
        and given[0] == shape[0]
        and given[: shape[0]] != shape[1:] * shape[0]
    ):
        raise ValueError(
            f"`grid` has shape {shape}, like a table of points with one row per value. Pass it as "
            "`points=`; `grid` takes one 1-D array per variable."
        )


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
