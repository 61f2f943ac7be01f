"""The data arguments of `fit` and `approximate`, checked and in one form."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._kernels.arrays import has_x64, inexact_dtype
from ..._kernels.placement import has_float64
from ..._models.layout import Layout
from ..._models.variables import checked_names
from ..sources.black_box import BlackBox
from ..sources.runs import Form, names_among
from ..sources.settings import CallerSettings
from .checks import (
    check_leading_shape,
    checked_axes,
    flat_outputs,
    is_traced,
    on_host,
    parameter_order,
)
from .labelled import is_labelled, labelled_samples
from .table import as_dict, check_rows, read_points


class Problem(NamedTuple):
    """The data to fit.

    Attributes:
        axes: each variable's grid points, bounds or column.
        given_names: what the user calls the function's variables. `names` may be defaults, or new
            names for the model.
    """

    source: Any
    axes: list[np.ndarray]
    has_bounds: bool
    names: tuple[str, ...]
    has_rows: bool = False
    layout: Layout | None = None
    has_x64: bool = True
    settings: CallerSettings | None = None
    given_names: tuple[str, ...] | None = None

    @property
    def variables(self) -> Form:
        return Form(len(self.axes), self.given_names, is_ordered=self.given_names is not None)

    @property
    def is_function(self) -> bool:
        return not isinstance(self.source, np.ndarray | jax.Array)

    @property
    def precision(self) -> np.dtype:
        """The caller's precision: that of the arrays, as far as JAX and the device allow."""
        arrays = self.axes if self.is_function else [*self.axes, self.source]
        dtype = inexact_dtype(*{array.dtype for array in arrays})
        is_double = dtype in (np.float64, np.complex128) and has_float64()
        return np.dtype(float if is_double else np.float32)

    @property
    def bounds(self) -> list[tuple[complex, complex]]:
        return [tuple((ends * 1.0).tolist()) for ends in self.axes]


def make_problem(source: Any, grid: Any, bounds: Any, names: Any, points: Any) -> Problem:
    is_function = callable(source) or isinstance(source, BlackBox)
    if points is None:
        return _problem_on_axes(source, grid, bounds, names, is_function=is_function)
    if grid is not None or bounds is not None:
        raise ValueError("Pass only one of `grid`, `bounds` and `points`.")
    if is_function:
        raise TypeError("With `points`, `values` holds the results. A function takes `bounds`.")
    return _problem_on_rows(source, points, names)


def _problem_on_rows(source: Any, points: Any, names: Any) -> Problem:
    values, layout = flat_outputs(as_dict(source), 1)
    columns = read_points(points)
    check_rows(values.shape, columns)
    keys = names_among(columns)
    if keys:
        names = _named_by_keys(names, keys, "points")
    names = checked_names(names, len(columns))
    return Problem(
        on_host(values),
        list(columns.values()),
        has_bounds=False,
        names=names,
        has_rows=True,
        layout=layout,
    )


def _problem_on_axes(
    source: Any, grid: Any, bounds: Any, names: Any, *, is_function: bool
) -> Problem:
    """An array on its grid, or a function on a grid or within bounds."""
    layout = None
    if is_labelled(source):
        if grid is not None or bounds is not None:
            raise ValueError("A DataArray brings its own grid: pass neither `grid` nor `bounds`.")
        source, grid, layout = labelled_samples(source)
    _check_grid_or_bounds(source, grid, bounds, is_function=is_function)

    has_bounds = bounds is not None
    argument = "bounds" if has_bounds else "grid"
    axes, names, given_names = _named_axes(source, grid, bounds, names, is_function=is_function)

    _check_parameter_order(source, given_names or names, argument)
    if not is_function:
        source, dict_layout = flat_outputs(source, len(axes))
        layout = layout or dict_layout
        check_leading_shape(source.shape, [len(axis) for axis in axes], names, "`grid`")
    if has_bounds:
        _check_intervals(axes, names)
    settings = CallerSettings.now() if isinstance(source, BlackBox) else None
    return Problem(
        source,
        axes,
        has_bounds=has_bounds,
        names=names,
        layout=layout,
        has_x64=has_x64(),
        settings=settings,
        given_names=given_names,
    )


def _named_axes(
    source: Any, grid: Any, bounds: Any, names: Any, *, is_function: bool
) -> tuple[list[np.ndarray], tuple[str, ...], tuple[str, ...] | None]:
    """A problem's `axes`, `names` and `given_names`, from whichever of the two is given."""
    argument = "grid" if bounds is None else "bounds"
    axes = grid if bounds is None else bounds
    is_named = names is not None
    keys = None
    if isinstance(axes, Mapping):
        keys = names_among(axes)
        names = _named_by_keys(names, tuple(axes), argument)
        axes = list(axes.values())
    if bounds is not None:
        axes = _listed_bounds(axes)
    elif not is_function:
        _refuse_rows(source, axes)
    axes, names = checked_axes(axes, argument, names)
    given_names = keys or (names if is_named else None)
    return axes, names, given_names


def _check_grid_or_bounds(source: Any, grid: Any, bounds: Any, *, is_function: bool) -> None:
    if grid is None and hasattr(source, "columns"):
        raise TypeError(
            "`values` is a table. Pass its output columns as `values` and its inputs as "
            "`points=`; for the rows of a grid, use `jl.from_table`."
        )
    if (grid is None) == (bounds is None) or (bounds is not None and not is_function):
        raise ValueError(
            "Pass either `grid` or `bounds` with a function, and `grid` or `points` with an array."
        )


def _listed_bounds(bounds: Any) -> Any:
    """For one variable, `(low, high)` may stand on its own."""
    if not np.iterable(bounds):
        return bounds
    bounds = list(bounds)
    is_one_pair = len(bounds) == 2 and not any(map(np.iterable, bounds))
    return [bounds] if is_one_pair else bounds


def _named_by_keys(names: Any, keys: tuple[str, ...], argument: str) -> tuple[str, ...]:
    names = checked_names(keys if names is None else names, len(keys))
    if names != keys and set(names) & set(keys):
        raise ValueError(f"`names` is {names}, but `{argument}` names the variables {keys}.")
    return names


def _check_intervals(bounds: list[np.ndarray], names: tuple[str, ...]) -> None:
    for name, ends in zip(names, bounds, strict=True):
        if not _is_interval(ends):
            given = f"shape {ends.shape}" if is_traced(ends) else ends.tolist()
            raise ValueError(f"`bounds` for {name} must be (low, high), got {given}.")


def _is_interval(ends: Any) -> bool:
    if len(ends) != 2:
        return False
    if is_traced(ends):
        return True
    return ends[0] != ends[1] if np.iscomplexobj(ends) else ends[0] < ends[1]


def _refuse_rows(values: Any, grid: Any) -> None:
    """A matrix is a grid if its rows are the axes of `values`."""
    shape = getattr(grid, "shape", ())
    values_shape = getattr(values, "shape", ())
    if len(shape) != 2:
        return
    rows, columns = shape
    has_value_per_row = values_shape[:1] == (rows,)
    has_axis_per_row = values_shape[:rows] == (columns,) * rows
    if has_value_per_row and not has_axis_per_row:
        raise ValueError(
            f"`grid` has shape {shape}, like a table of points with one row per value. Pass it as "
            "`points=`; `grid` takes one 1-D array per variable."
        )


def _check_parameter_order(source: Any, names: tuple[str, ...], argument: str) -> None:
    """A function is called by position, so a name at another place would swap variables."""
    function = source._function if isinstance(source, BlackBox) else source
    if not callable(function):
        return
    parameters = parameter_order(function, names)
    if parameters != names:
        raise ValueError(
            f"`{argument}` has the variables in the order {names}, but the function takes "
            f"{parameters}. List them in its order."
        )
